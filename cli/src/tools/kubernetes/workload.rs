//! Builds the objects of one app: a Deployment with its Service and autoscaler, a CronJob, or a
//! Job.

use pmr_core::spec::{Autoscale, MAX_INSTANCES, Millis, Schedule, Settings};
use serde_json::{Value, json};

use super::app::ExportedApp;
use super::environment::ContainerEnv;
use super::pod::{self, PodOptions};
use super::units::to_seconds;
use super::{names, probes, schedule};

/// The number of CPUs for settings such as `instances = "max"`. A cluster has no one such number.
const ASSUMED_CPUS: u32 = 4;

/// The highest `minReadySeconds` that is exported, because every step of a rollout waits this long.
const MIN_READY_LIMIT_SECONDS: u64 = 300;

/// The default of Kubernetes for `progressDeadlineSeconds`.
const DEFAULT_PROGRESS_DEADLINE_SECONDS: u64 = 600;

/// The longest `stabilizationWindowSeconds` that Kubernetes accepts.
const MAX_STABILIZATION_SECONDS: u64 = 3600;

/// How long a finished Job is kept.
const JOB_TTL_SECONDS: u64 = 7 * 24 * 3600;

const MILLICORES_PER_PERCENT: u64 = 10;

/// Returns the app's manifests. The list is empty if the app's schedule cannot be converted.
pub(super) fn build_manifests(app: &mut ExportedApp, env: ContainerEnv, image: &str) -> Vec<Value> {
    let namespace = app.settings.namespace.take();
    let labels = json!({
        "app.kubernetes.io/name": app.object_name,
        "app.kubernetes.io/part-of": namespace.as_deref().map(names::dns_label),
    });

    // A schedule that is turned off counts as no schedule.
    app.settings.cron_restart.take_if(|schedule| schedule.pattern_and_zone().is_none());
    let is_job = is_job(&app.settings);
    // The port is already in `env`, as `PORT`.
    app.settings.port = None;

    let mut builder = ManifestBuilder { app, image, labels };
    let manifests = if !is_job {
        builder.server_objects(env)
    } else if let Some(schedule) = builder.app.settings.cron_restart.take() {
        let Some(cron_job) = builder.cron_job(&schedule, env) else { return Vec::new() };
        vec![cron_job]
    } else {
        vec![builder.job(env)]
    };

    app.warn_of_remaining_settings();
    manifests
}

/// Whether the app runs to completion: it is not restarted, and shows no sign of being a server.
fn is_job(settings: &Settings) -> bool {
    let is_server = settings.wait_ready()
        || settings.health_check().is_some()
        || settings.declares_ports()
        || (settings.port.is_some() && settings.cron_restart.is_none());
    !settings.autorestart() && !is_server
}

/// Builds the objects of one app. Its methods remove the settings that they convert.
struct ManifestBuilder<'a> {
    app: &'a mut ExportedApp,
    image: &'a str,
    /// The labels of every object and pod.
    labels: Value,
}

impl ManifestBuilder<'_> {
    /// Returns a Deployment, a Service if a port is known, and an autoscaler if the app has one.
    fn server_objects(&mut self, env: ContainerEnv) -> Vec<Value> {
        let ports = known_ports(&self.app.settings, &env);
        if ports.is_empty() {
            self.app.warn("it has no Service, as no port is known; if it listens, set `port`");
        }
        if !self.app.settings.autorestart() || self.app.settings.stop_exit_codes.is_some() {
            self.app.warn("a Deployment starts it again, however it ends");
        }

        let settings = &mut self.app.settings;
        let autoscale = settings.autoscale().copied();
        settings.autoscale = None;
        let is_sticky = settings.sticky.take() == Some(true);

        // Each pod has only one worker, but it keeps the mode that it would have had among several.
        let may_have_several_workers = autoscale.is_some()
            || is_sticky
            || settings.instances.is_some_and(|instances| instances.0 != 1);
        let defaults_to_cluster = may_have_several_workers && settings.increment_var.is_none();

        let probes = probes::take_probes(self.app, &env, ports.first().copied());
        let pod_options =
            PodOptions { ports: ports.clone(), probes, defaults_to_cluster, restart_policy: None };

        let mut objects = vec![self.deployment(env, autoscale.as_ref(), pod_options)];
        if !ports.is_empty() {
            objects.push(self.service(&ports, is_sticky));
        }
        if let Some(autoscale) = &autoscale {
            objects.push(self.autoscaler(autoscale));
        }
        objects
    }

    fn deployment(
        &mut self,
        env: ContainerEnv,
        autoscale: Option<&Autoscale>,
        pod_options: PodOptions,
    ) -> Value {
        let worker_count = self.worker_count(autoscale);
        let replicas = if !self.take_autostart() {
            Some(0)
        } else if autoscale.is_some() {
            // With a number here, each `kubectl apply` would undo the autoscaler's work.
            None
        } else {
            Some(worker_count)
        };

        let probation_seconds = self.take_probation_seconds();
        let settings = &mut self.app.settings;
        let max_surge = match settings.surge.take() {
            Some(surge) => json!(surge.get().min(MAX_INSTANCES)),
            None => json!("25%"),
        };
        // A new pod must run for `min_uptime` and its probation before the rollout continues, so that
        // a release which soon crashes has not replaced another pod by then.
        let min_ready_seconds =
            to_seconds(settings.min_uptime()).max(probation_seconds).min(MIN_READY_LIMIT_SECONDS);
        let startup_seconds = min_ready_seconds + to_seconds(settings.listen_timeout());
        let progress_deadline = Some(2 * startup_seconds)
            .filter(|&seconds| seconds > DEFAULT_PROGRESS_DEADLINE_SECONDS);

        let template = self.pod_template(env, pod_options);
        let spec = json!({
            "replicas": replicas,
            "minReadySeconds": min_ready_seconds,
            "progressDeadlineSeconds": progress_deadline,
            "strategy": {
                "type": "RollingUpdate",
                "rollingUpdate": {"maxUnavailable": 0, "maxSurge": max_surge},
            },
            "selector": {"matchLabels": self.selector()},
            "template": template,
        });
        self.object("apps/v1", "Deployment", spec)
    }

    fn service(&self, ports: &[u16], is_sticky: bool) -> Value {
        let ports: Vec<Value> = ports
            .iter()
            .map(|port| json!({"name": format!("tcp-{port}"), "port": port, "targetPort": port}))
            .collect();
        let spec = json!({
            "selector": self.selector(),
            "ports": ports,
            "sessionAffinity": is_sticky.then_some("ClientIP"),
        });
        self.object("v1", "Service", spec)
    }

    fn autoscaler(&self, autoscale: &Autoscale) -> Value {
        // pmr's target is a percentage of one CPU. The `Utilization` type does not fit, because it
        // is a percentage of the pod's CPU request.
        let millicores = u64::from(autoscale.cpu) * MILLICORES_PER_PERCENT;
        let target = json!({"type": "AverageValue", "averageValue": format!("{millicores}m")});

        let spec = json!({
            "scaleTargetRef": {
                "apiVersion": "apps/v1",
                "kind": "Deployment",
                "name": self.app.object_name,
            },
            "minReplicas": autoscale.clamp(0, ASSUMED_CPUS),
            "maxReplicas": autoscale.clamp(u32::MAX, ASSUMED_CPUS),
            "metrics": [{"type": "Resource", "resource": {"name": "cpu", "target": target}}],
            "behavior": {
                "scaleUp": scaling_rules(autoscale.up_after),
                "scaleDown": scaling_rules(autoscale.down_after),
            },
        });
        self.object("autoscaling/v2", "HorizontalPodAutoscaler", spec)
    }

    /// Returns `None`, with a warning, if Kubernetes cannot express the schedule.
    fn cron_job(&mut self, schedule: &Schedule, env: ContainerEnv) -> Option<Value> {
        let (pattern, zone) = schedule.pattern_and_zone()?;
        let Some(converted) = schedule::convert_pattern(pattern) else {
            self.app
                .warn(format!("it is left out, as Kubernetes has no schedule like {pattern:?}"));
            return None;
        };
        if schedule::has_nonzero_seconds(pattern) {
            self.app.warn("it runs at the start of its minute, as Kubernetes has no seconds");
        }

        let zone = zone.or_else(|| schedule::canonical_zone_name(env.time_zone.as_deref()?));
        if zone.is_none() {
            self.app.warn("its schedule names no time zone, so the cluster's applies");
        }
        if self.take_autostart() {
            self.app.warn("it does not also run at once, as it does when pmr starts it");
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
        if env.port.is_some() {
            self.app.warn(
                "it is taken for a job, as it has no autorestart; if it is a server, set `port`",
            );
        }
        let autostart = self.take_autostart();
        let mut spec = self.job_spec(env);

        // A Job cannot be modified, so its name includes a hash that changes with its spec.
        let name = format!("{}-{}", self.app.object_name, names::stable_hash(&spec.to_string()));
        spec["ttlSecondsAfterFinished"] = JOB_TTL_SECONDS.into();
        if !autostart {
            spec["suspend"] = true.into();
        }

        let mut job = self.object("batch/v1", "Job", spec);
        job["metadata"]["name"] = name.into();
        job
    }

    fn job_spec(&mut self, env: ContainerEnv) -> Value {
        // One pod is the default of Kubernetes.
        let count = Some(self.worker_count(None)).filter(|&count| count > 1);
        let options = PodOptions { restart_policy: Some("Never"), ..PodOptions::default() };
        let template = self.pod_template(env, options);
        json!({"backoffLimit": 0, "completions": count, "parallelism": count, "template": template})
    }

    fn pod_template(&mut self, env: ContainerEnv, options: PodOptions) -> Value {
        let spec = pod::take_pod_spec(self.app, env, self.image, options);
        json!({"metadata": {"labels": self.labels}, "spec": spec})
    }

    /// Returns the number of workers, or with `autoscale` its maximum. Warns if that number depends
    /// on the number of CPUs.
    fn worker_count(&mut self, autoscale: Option<&Autoscale>) -> u32 {
        let instances = self.app.settings.instances;
        let count_for_cpus = |cpus| match autoscale {
            Some(autoscale) => autoscale.clamp(u32::MAX, cpus),
            None => instances.map_or(1, |instances| instances.count(cpus)),
        };

        let count = count_for_cpus(ASSUMED_CPUS);
        if count != count_for_cpus(u32::MAX) {
            self.app.warn(format!("its count goes by CPUs, and {ASSUMED_CPUS} are assumed"));
        }
        count
    }

    fn take_probation_seconds(&mut self) -> u64 {
        let seconds = self.app.settings.probation.take().map_or(0, to_seconds);
        if seconds > 0 {
            self.app.warn(format!(
                "its probation is a minReadySeconds of at most {MIN_READY_LIMIT_SECONDS}; a pod that \
                 fails it halts the rollout, until `kubectl rollout undo`"
            ));
        }
        seconds
    }

    fn take_autostart(&mut self) -> bool {
        self.app.settings.autostart.take().unwrap_or(true)
    }

    fn selector(&self) -> Value {
        json!({"app.kubernetes.io/name": self.app.object_name})
    }

    fn object(&self, api_version: &str, kind: &str, spec: Value) -> Value {
        let metadata = json!({"name": self.app.object_name, "labels": self.labels});
        json!({"apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": spec})
    }
}

/// Returns the app's `PORT` and then the ports in `listen`, without duplicates.
fn known_ports(settings: &Settings, env: &ContainerEnv) -> Vec<u16> {
    let mut ports: Vec<u16> = env.port.into_iter().collect();
    for listen in settings.listen.iter().flatten().filter(|listen| listen.path().is_none()) {
        let port = listen.address.port();
        if !ports.contains(&port) {
            ports.push(port);
        }
    }
    ports
}

/// Returns the rules with which an autoscaler waits for `delay` before it scales in one direction.
fn scaling_rules(delay: Millis) -> Value {
    json!({"stabilizationWindowSeconds": to_seconds(delay).min(MAX_STABILIZATION_SECONDS)})
}
