//! Builds a container's startup, readiness and liveness probes.
//!
//! The kubelet runs the app's health check itself if that is a plain request to the app's port. Any
//! other check stays with pmr inside the pod, where it has the worker's folder, variables and
//! loopback interface. The kubelet then asks pmr for the result, with `pmr ping`.

use pmr_core::spec::{HealthCheck, Probe};
use serde_json::{Value, json};

use super::app::ExportedApp;
use super::environment::{ContainerEnv, escape_references};
use super::units::to_seconds;

/// Extra time for the startup probe. The kubelet counts from the start of the container, whereas
/// pmr's own timeouts count from the start of the worker.
const STARTUP_MARGIN_SECONDS: u64 = 10;

/// The timeout of a probe that does not come from a health check.
const DEFAULT_TIMEOUT_SECONDS: u64 = 3;

/// How often the readiness probe runs `pmr ping`.
const PING_PERIOD_SECONDS: u64 = 5;

#[derive(Default)]
pub(super) struct PodProbes {
    pub(super) startup: Option<Value>,
    pub(super) readiness: Option<Value>,
    pub(super) liveness: Option<Value>,
}

/// The fields of a Kubernetes probe other than its action.
struct PodProbeTiming {
    period_seconds: u64,
    timeout_seconds: u64,
    success_threshold: u32,
    failure_threshold: u64,
}

/// Returns the app's probes, and removes its health check if the kubelet can run that.
pub(super) fn take_probes(
    app: &mut ExportedApp,
    env: &ContainerEnv,
    port: Option<u16>,
) -> PodProbes {
    let ping = json!({"exec": {"command": ["pmr", "ping", "--", escape_references(&app.name)]}});
    let check = app.settings.health_check().cloned();
    let grace_seconds = check.as_ref().map_or(0, |check| to_seconds(check.grace_period));
    let startup_seconds =
        STARTUP_MARGIN_SECONDS + to_seconds(app.settings.listen_timeout()) + grace_seconds;

    if let Some(check) = check
        && let Some(port) = port
        && let Some(action) = kubelet_action(&check, env, port)
    {
        app.settings.health_check = None;
        let startup = if app.settings.wait_ready() {
            startup_probe(&ping, DEFAULT_TIMEOUT_SECONDS, startup_seconds)
        } else {
            startup_probe(&action, to_seconds(check.timeout), startup_seconds)
        };
        return PodProbes {
            startup: Some(startup),
            readiness: Some(readiness_probe(&action, &check)),
            liveness: Some(liveness_probe(&action, &check)),
        };
    }

    // Only a connection proves that the app listens on an address that the Service can reach.
    let startup_action = port.map_or_else(|| ping.clone(), tcp_action);
    let ping_timing = PodProbeTiming {
        period_seconds: PING_PERIOD_SECONDS,
        timeout_seconds: DEFAULT_TIMEOUT_SECONDS,
        success_threshold: 1,
        failure_threshold: 1,
    };
    PodProbes {
        startup: Some(startup_probe(&startup_action, DEFAULT_TIMEOUT_SECONDS, startup_seconds)),
        readiness: Some(build_probe(&ping, ping_timing)),
        liveness: None,
    }
}

/// Returns the action with which the kubelet can run `check` itself, if there is one.
fn kubelet_action(check: &HealthCheck, env: &ContainerEnv, port: u16) -> Option<Value> {
    // The kubelet does not expand variables, and a secret must not appear in a manifest.
    let is_plain = |text: &String| !text.contains("${") && !env.may_be_secret(text);
    let headers = &check.headers;
    if !check.probe.needs_own_port() || headers.has_secret() || !headers.0.values().all(is_plain) {
        return None;
    }
    match &check.probe {
        Probe::Http(path) if is_plain(path) => {
            let mut request = json!({"path": path, "port": port});
            if !headers.is_empty() {
                let to_json = |(name, value)| json!({"name": name, "value": value});
                request["httpHeaders"] = headers.0.iter().map(to_json).collect();
            }
            Some(json!({"httpGet": request}))
        }
        Probe::Tcp(_) => Some(tcp_action(port)),
        _ => None,
    }
}

fn tcp_action(port: u16) -> Value {
    json!({"tcpSocket": {"port": port}})
}

/// Returns a probe that runs once a second, and gives up after `startup_seconds`.
fn startup_probe(action: &Value, timeout_seconds: u64, startup_seconds: u64) -> Value {
    let timing = PodProbeTiming {
        period_seconds: 1,
        timeout_seconds,
        success_threshold: 1,
        failure_threshold: startup_seconds,
    };
    build_probe(action, timing)
}

/// Returns a probe that takes the pod out of service after a single failure.
fn readiness_probe(action: &Value, check: &HealthCheck) -> Value {
    let timing = PodProbeTiming {
        period_seconds: to_seconds(check.interval),
        timeout_seconds: to_seconds(check.timeout),
        success_threshold: check.healthy_threshold,
        failure_threshold: 1,
    };
    build_probe(action, timing)
}

fn liveness_probe(action: &Value, check: &HealthCheck) -> Value {
    let timing = PodProbeTiming {
        period_seconds: to_seconds(check.interval),
        timeout_seconds: to_seconds(check.timeout),
        success_threshold: 1,
        failure_threshold: check.unhealthy_threshold.into(),
    };
    build_probe(action, timing)
}

fn build_probe(action: &Value, timing: PodProbeTiming) -> Value {
    let mut probe = action.clone();
    probe["periodSeconds"] = timing.period_seconds.into();
    probe["timeoutSeconds"] = timing.timeout_seconds.into();
    if timing.success_threshold > 1 {
        probe["successThreshold"] = timing.success_threshold.into();
    }
    probe["failureThreshold"] = timing.failure_threshold.into();
    probe
}
