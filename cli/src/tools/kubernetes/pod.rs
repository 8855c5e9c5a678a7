//! Builds the pod template, which has one container that runs `pmr runtime`.

use serde_json::{Value, json};

use super::app::ExportedApp;
use super::command;
use super::environment::ContainerEnv;
use super::probes::PodProbes;
use super::units::{to_quantity, to_seconds};

/// How long SIGTERM is delayed in a pod that has ports. Kubernetes would otherwise send it while
/// Services are only beginning to remove the pod from their endpoints.
const PRE_STOP_SECONDS: u64 = 5;

/// The extra grace period in which pmr forwards the last output and exits.
const EXIT_MARGIN_SECONDS: u64 = 5;

/// The parts of a pod that depend on the kind of workload.
#[derive(Default)]
pub(super) struct PodOptions {
    pub(super) ports: Vec<u16>,
    pub(super) probes: PodProbes,
    /// Whether the app runs in cluster mode unless its `exec_mode` says otherwise.
    pub(super) defaults_to_cluster: bool,
    /// `None` leaves the default of Kubernetes, which is `Always`.
    pub(super) restart_policy: Option<&'static str>,
}

/// Returns the spec of the app's pod, and removes the settings that go into it.
pub(super) fn take_pod_spec(
    app: &mut ExportedApp,
    mut env: ContainerEnv,
    image: &str,
    options: PodOptions,
) -> Value {
    let PodOptions { ports, probes, defaults_to_cluster, restart_policy } = options;

    let mut grace_seconds = to_seconds(app.settings.drain_timeout())
        + to_seconds(app.settings.kill_timeout())
        + EXIT_MARGIN_SECONDS;
    let mut lifecycle = None;
    if !ports.is_empty() {
        lifecycle = Some(json!({"preStop": {"sleep": {"seconds": PRE_STOP_SECONDS}}}));
        grace_seconds += PRE_STOP_SECONDS;
    }

    let resources = take_resources(app);
    let command = command::take_command(app, &mut env, defaults_to_cluster);
    env.warn_of_needed_secret(app);

    let ports: Vec<Value> = ports.iter().map(|port| json!({"containerPort": port})).collect();
    let container = json!({
        "name": app.object_name,
        "image": image,
        "command": command,
        "env": env.env_field(),
        "envFrom": env.env_from_field(),
        "ports": ports,
        "resources": resources,
        "startupProbe": probes.startup,
        "readinessProbe": probes.readiness,
        "livenessProbe": probes.liveness,
        "lifecycle": lifecycle,
    });
    json!({
        "restartPolicy": restart_policy,
        "terminationGracePeriodSeconds": grace_seconds,
        // With service links, a Service called `db` would set `DB_PORT` to a URL.
        "enableServiceLinks": false,
        "containers": [container],
    })
}

/// Converts `max_memory_restart` to a memory limit.
fn take_resources(app: &mut ExportedApp) -> Option<Value> {
    let limit = app.settings.max_memory_restart.take().filter(|limit| limit.0 > 0)?;
    app.warn("max_memory_restart is its memory limit, at which it is killed and not drained");
    Some(json!({"limits": {"memory": to_quantity(limit)}}))
}
