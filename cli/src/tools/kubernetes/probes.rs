//! How Kubernetes learns that a pod has started, is ready, and is still of use.

use pmr_core::spec::{HealthCheck, Probe};
use serde_json::{Value, json};

use super::environment::{ContainerEnv, literal};
use super::{ExportedApp, seconds};

/// The kubelet counts from the container's start, and pmr's own limits from the worker's.
const HEAD_START_SECONDS: u64 = 10;

#[derive(Default)]
pub(super) struct PodProbes {
    pub(super) startup: Option<Value>,
    pub(super) readiness: Option<Value>,
    pub(super) liveness: Option<Value>,
}

/// Takes the health check if the kubelet can make it. Any other stays with pmr in the pod, where it
/// has the worker's folder, variables and loopback, and the kubelet asks pmr.
pub(super) fn take(app: &mut ExportedApp, env: &ContainerEnv, port: Option<u16>) -> PodProbes {
    let settings = &mut app.settings;
    let ping = json!({"exec": {"command": ["pmr", "ping", "--", literal(&app.name)]}});
    let connect = port.map(|port| json!({"tcpSocket": {"port": port}}));
    let check = settings.health_check().cloned();
    let request = check.as_ref().zip(port).and_then(|(check, port)| match &check.probe {
        Probe::Http(path) if check.probe.needs_own_port() && !path.contains("${") => {
            env.is_public(path).then(|| json!({"httpGet": {"path": path, "port": port}}))
        }
        Probe::Tcp(_) if check.probe.needs_own_port() => connect.clone(),
        _ => None,
    });

    let grace = check.as_ref().map_or(0, |check| seconds(check.grace_period));
    let patience = HEAD_START_SECONDS + seconds(settings.listen_timeout()) + grace;
    let startup = |action: &Value| probe(action, (1, 3), 1, patience);
    let Some((check, request)) = check.zip(request) else {
        return PodProbes {
            // Only a connection shows that it listens where the Service can reach it.
            startup: Some(startup(connect.as_ref().unwrap_or(&ping))),
            readiness: Some(probe(&ping, (5, 3), 1, 1)),
            liveness: None,
        };
    };
    settings.health_check = None;
    let HealthCheck { interval, timeout, healthy_threshold, unhealthy_threshold, .. } = check;
    let pace = (seconds(interval), seconds(timeout));
    PodProbes {
        startup: Some(match settings.wait_ready() {
            true => startup(&ping),
            false => probe(&request, (1, pace.1), 1, patience),
        }),
        readiness: Some(probe(&request, pace, healthy_threshold, 1)),
        liveness: Some(probe(&request, pace, 1, unhealthy_threshold.into())),
    }
}

fn probe(action: &Value, (period, timeout): (u64, u64), passes: u32, failures: u64) -> Value {
    let mut probe = action.clone();
    probe["periodSeconds"] = period.into();
    probe["timeoutSeconds"] = timeout.into();
    probe["successThreshold"] = Some(passes).filter(|&passes| passes > 1).into();
    probe["failureThreshold"] = failures.into();
    probe
}
