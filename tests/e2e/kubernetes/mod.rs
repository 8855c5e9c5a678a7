//! `pmr export kubernetes`. No cluster takes part: see [`kubelet`] for what stands in for one.

mod kubelet;
mod manifests;
mod pods;

use serde_json::Value;

use crate::harness::Sandbox;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples");

/// The objects, and what was said on stderr.
#[track_caller]
fn export(pmr: &Sandbox, words: &str) -> (Vec<Value>, String) {
    let output = pmr.ok(&format!("export kubernetes {words} --image example.org/app:1 --json"));
    (output.json()["items"].as_array().unwrap().clone(), output.stderr)
}

/// The pod of a Deployment, a Job or a CronJob.
fn pod(object: &Value) -> &Value {
    let job = object.pointer("/spec/jobTemplate").unwrap_or(object);
    &job["spec"]["template"]["spec"]
}

fn container(object: &Value) -> &Value {
    &pod(object)["containers"][0]
}
