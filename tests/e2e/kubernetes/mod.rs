//! `pmr export kubernetes`. The tests use no real cluster: [`kubelet`] has a stand-in.

mod kubelet;
mod manifests;
mod pods;

use serde_json::Value;

use crate::harness::Sandbox;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples");

/// Runs `pmr export kubernetes ARGS`, and returns the exported objects and the notes on stderr.
#[track_caller]
fn export(pmr: &Sandbox, args: &str) -> (Vec<Value>, String) {
    let output = pmr.ok(&format!("export kubernetes {args} --image example.org/app:1 --json"));
    (output.json()["items"].as_array().unwrap().clone(), output.stderr)
}

/// Returns the pod spec of a Deployment, a Job or a CronJob.
fn pod_spec(object: &Value) -> &Value {
    let job = object.pointer("/spec/jobTemplate").unwrap_or(object);
    &job["spec"]["template"]["spec"]
}

/// Returns the first container of a Deployment, a Job or a CronJob.
fn container(object: &Value) -> &Value {
    &pod_spec(object)["containers"][0]
}
