//! The objects for one app: a Deployment with its Service and autoscaler, a CronJob, or a Job.

use pmr_core::spec::{Autoscale, Bytes, MAX_INSTANCES, Schedule};
use serde_json::{Value, json};

use super::environment::ContainerEnv;
use super::probes::{
    PodProbes, {self},
};
use super::{ExportedApp, command, names, schedule, seconds};

/// What `max` counts. A cluster has no such number.
const ASSUMED_CPUS: u32 = 4;

/// A pod gets its SIGTERM as Services only begin to forget it, so that is put off.
const PRE_STOP_SECONDS: u64 = 5;

/// For pmr to pass on the last output, and end.
const MARGIN_SECONDS: u64 = 5;

const LONGEST_WINDOW_SECONDS: u64 = 3600;

const JOB_KEPT_SECONDS: u64 = 7 * 24 * 3600;

struct ManifestBuilder<'a> {
    app: &'a mut ExportedApp,
    image: &'a str,
    labels: Value,
}

/// What only a pod that is meant to stay has.
#[derive(Default)]
struct ServerPodOptions {
    ports: Vec<u16>,
    probes: PodProbes,
    is_several: bool,
}

pub(super) fn manifests(app: &mut ExportedApp, env: ContainerEnv, image: &str) -> Vec<Value> {
    let settings = &mut app.settings;
    let labels = json!({
        "app.kubernetes.io/name": app.object,
        "app.kubernetes.io/part-of": settings.namespace.take().as_deref().map(names::label),
    });
    settings.cron_restart.take_if(|schedule| schedule.pattern_and_zone().is_none());
    let is_job = !settings.autorestart()
        && !settings.wait_ready()
        && settings.health_check().is_none()
        && (settings.port.is_none() || settings.cron_restart.is_some())
        && !settings.declares_ports();
    settings.port = None;
    if is_job && env.port.is_some() && settings.cron_restart.is_none() {
        app.note("it is taken for a job, as it has no autorestart; if it is a server, set `port`");
    }

    let mut builder = ManifestBuilder { app, image, labels };
    let manifests = match builder.app.settings.cron_restart.take_if(|_| is_job) {
        Some(schedule) => Vec::from_iter(builder.cron_job(&schedule, env)),
        None if is_job => vec![builder.job(env)],
        None => builder.deployment(env),
    };
    if !manifests.is_empty() {
        app.note_leftovers();
    }
    manifests
}

impl ManifestBuilder<'_> {
    fn object(&self, api_version: &str, kind: &str, spec: Value) -> Value {
        let metadata = json!({"name": self.app.object, "labels": self.labels});
        json!({"apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": spec})
    }

    fn deployment(&mut self, env: ContainerEnv) -> Vec<Value> {
        let app = &mut *self.app;
        let declared = app.settings.listen.iter().flatten().map(|it| it.address.port());
        let mut ports: Vec<u16> = Vec::new();
        for port in env.port.into_iter().chain(declared) {
            ports.extend(Some(port).filter(|port| !ports.contains(port)));
        }
        if ports.is_empty() {
            app.note("it has no Service, as no port is known; if it listens, set `port`");
        }
        if !app.settings.autorestart() || app.settings.stop_exit_codes.is_some() {
            app.note("a Deployment starts it again, however it ends");
        }

        let rule = app.settings.autoscale().copied();
        let (count, settings) = (self.count(rule.as_ref()), &mut self.app.settings);
        let is_sticky = settings.sticky.take() == Some(true);
        let is_several =
            rule.is_some() || is_sticky || settings.instances.is_some_and(|n| n.0 != 1);
        let is_several = is_several && settings.increment_var.is_none();
        let runs = settings.autostart.take() != Some(false);
        let surge =
            settings.surge.take().map_or(json!("25%"), |most| json!(most.get().min(MAX_INSTANCES)));
        // A release that soon dies must not have replaced another pod by then.
        let min_ready = seconds(settings.min_uptime()).min(300);
        let deadline = 600.max(2 * (min_ready + seconds(settings.listen_timeout())));
        settings.autoscale = None;

        let probes = probes::take(self.app, &env, ports.first().copied());
        let template =
            self.pod(env, Some(ServerPodOptions { ports: ports.clone(), probes, is_several }));
        let selector = json!({"app.kubernetes.io/name": self.app.object});
        let spec = json!({
            // Otherwise each `kubectl apply` would undo the autoscaler's work.
            "replicas": if runs { rule.is_none().then_some(count) } else { Some(0) },
            "minReadySeconds": min_ready,
            "progressDeadlineSeconds": Some(deadline).filter(|&deadline| deadline > 600),
            "strategy": {
                "type": "RollingUpdate",
                "rollingUpdate": {"maxUnavailable": 0, "maxSurge": surge},
            },
            "selector": {"matchLabels": selector},
            "template": template,
        });
        let port = |port| json!({"name": format!("tcp-{port}"), "port": port, "targetPort": port});
        let service = json!({
            "selector": selector,
            "ports": Value::from_iter(ports.iter().map(port)),
            "sessionAffinity": is_sticky.then_some("ClientIP"),
        });
        let mut objects = vec![self.object("apps/v1", "Deployment", spec)];
        objects.extend((!ports.is_empty()).then(|| self.object("v1", "Service", service)));
        objects.extend(rule.map(|rule| self.autoscaler(&rule)));
        objects
    }

    fn count(&mut self, rule: Option<&Autoscale>) -> u32 {
        let instances = self.app.settings.instances;
        let count = |cpus| match rule {
            Some(rule) => rule.clamp(u32::MAX, cpus),
            None => instances.map_or(1, |instances| instances.count(cpus)),
        };
        if count(ASSUMED_CPUS) != count(u32::MAX) {
            self.app.note(format!("its count goes by CPUs, and {ASSUMED_CPUS} are assumed"));
        }
        count(ASSUMED_CPUS)
    }

    fn autoscaler(&self, rule: &Autoscale) -> Value {
        let window =
            |span| json!({"stabilizationWindowSeconds": seconds(span).min(LONGEST_WINDOW_SECONDS)});
        // Ours is a percent of one CPU, and a `Utilization` would be one of the pod's request.
        let target = json!({"type": "AverageValue", "averageValue": format!("{}m", u64::from(rule.cpu) * 10)});
        let spec = json!({
            "scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": self.app.object},
            "minReplicas": rule.clamp(0, ASSUMED_CPUS),
            "maxReplicas": rule.clamp(u32::MAX, ASSUMED_CPUS),
            "metrics": [{"type": "Resource", "resource": {"name": "cpu", "target": target}}],
            "behavior": {"scaleUp": window(rule.up_after), "scaleDown": window(rule.down_after)},
        });
        self.object("autoscaling/v2", "HorizontalPodAutoscaler", spec)
    }

    fn cron_job(&mut self, schedule: &Schedule, env: ContainerEnv) -> Option<Value> {
        let (pattern, zone) = schedule.pattern_and_zone()?;
        let Some(converted) = schedule::convert(pattern) else {
            self.app
                .note(format!("it is left out, as Kubernetes has no schedule like {pattern:?}"));
            return None;
        };
        if pattern.split_whitespace().count() > 5 && !pattern.starts_with("0 ") {
            self.app.note("it runs at the start of its minute, as Kubernetes has no seconds");
        }
        let zone = zone.or_else(|| {
            // Kubernetes minds the case of its letters.
            let found = jiff::tz::TimeZone::get(env.time_zone.as_ref()?).ok()?;
            found.iana_name().map(str::to_owned)
        });
        if zone.is_none() {
            self.app.note("its schedule names no time zone, so the cluster's applies");
        }
        if self.app.settings.autostart.take() != Some(false) {
            self.app.note("it does not also run at once, as it does when pmr starts it");
        }
        let spec = json!({
            "schedule": converted,
            "timeZone": zone,
            "concurrencyPolicy": "Replace",
            "jobTemplate": {"spec": self.job_spec(env)},
        });
        Some(self.object("batch/v1", "CronJob", spec))
    }

    fn job(&mut self, env: ContainerEnv) -> Value {
        let is_held = self.app.settings.autostart.take() == Some(false);
        let mut spec = self.job_spec(env);
        // A Job cannot be changed, so each release needs one with a new name.
        let name = format!("{}-{}", self.app.object, names::digest(&spec.to_string()));
        spec["ttlSecondsAfterFinished"] = JOB_KEPT_SECONDS.into();
        spec["suspend"] = is_held.then_some(true).into();
        let mut job = self.object("batch/v1", "Job", spec);
        job["metadata"]["name"] = name.into();
        job
    }

    fn job_spec(&mut self, env: ContainerEnv) -> Value {
        let count = Some(self.count(None)).filter(|&count| count > 1);
        let template = self.pod(env, None);
        json!({"backoffLimit": 0, "completions": count, "parallelism": count, "template": template})
    }

    fn pod(&mut self, mut env: ContainerEnv, serving: Option<ServerPodOptions>) -> Value {
        let (app, is_job) = (&mut *self.app, serving.is_none());
        let ServerPodOptions { ports, probes, is_several } = serving.unwrap_or_default();
        let pre_stop = Some(PRE_STOP_SECONDS).filter(|_| !ports.is_empty());
        let stopping = seconds(app.settings.drain_timeout()) + seconds(app.settings.kill_timeout());
        let memory = app.settings.max_memory_restart.take().filter(|limit| limit.0 > 0);
        if memory.is_some() {
            app.note(
                "max_memory_restart is its memory limit, at which it is killed and not drained",
            );
        }
        let command = command::take(app, &mut env, is_several);
        let (env, env_from) = env.finish(app);
        let container = json!({
            "name": app.object,
            "image": self.image,
            "command": command,
            "env": env,
            "envFrom": env_from,
            "ports": Value::from_iter(ports.iter().map(|port| json!({"containerPort": port}))),
            "resources": memory.map(|limit| json!({"limits": {"memory": quantity(limit)}})),
            "startupProbe": probes.startup,
            "readinessProbe": probes.readiness,
            "livenessProbe": probes.liveness,
            "lifecycle": pre_stop.map(|seconds| json!({"preStop": {"sleep": {"seconds": seconds}}})),
        });
        let spec = json!({
            "restartPolicy": is_job.then_some("Never"),
            "terminationGracePeriodSeconds": pre_stop.unwrap_or(0) + stopping + MARGIN_SECONDS,
            // A Service called `db` would set `DB_PORT` to a URL.
            "enableServiceLinks": false,
            "containers": [container],
        });
        json!({"metadata": {"labels": self.labels}, "spec": spec})
    }
}

/// Our `M` is Kubernetes' `Mi`.
fn quantity(size: Bytes) -> String {
    let text = size.to_string();
    if text.ends_with(char::is_alphabetic) { text + "i" } else { text }
}
