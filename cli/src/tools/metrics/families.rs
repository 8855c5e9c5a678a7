//! Reports in Prometheus's text format, version 0.0.4.

use pmr_core::protocol::DaemonInfo;
use pmr_core::protocol::report::{
    AppReport, HealthStatus, SlotReport, SlotStatus, TransportReport,
};
use serde_json::Value;

use crate::view::{
    WorkerRef, {self},
};

/// A name, its help, and how to read its value, if there is one. A name in `_total` is a counter's.
type MetricFamily<Subject> = (&'static str, &'static str, fn(&Subject) -> Option<f64>);

#[rustfmt::skip]
const OF_APPS: [MetricFamily<AppReport>; 5] = [
    ("app_instances", "How many workers the app is to have", |app| Some(app.instances.into())),
    ("app_waiting", "Whether it waits for an app that it depends on", |app| flag(!app.waits_for.is_empty())),
    ("app_next_run_time_seconds", "When its schedule is next due", |app| app.next_run_at.map(seconds)),
    ("app_log_dropped_lines_total", "Lines that could not be written to its files", |app| Some(app.logs.dropped_lines as f64)),
    ("app_log_failing", "Whether one of its files cannot be written", |app| flag(app.logs.fault.is_some())),
];

#[rustfmt::skip]
const OF_WORKERS: [MetricFamily<SlotReport>; 9] = [
    ("worker_up", "Whether the worker is online", |slot| flag(slot.status == SlotStatus::Online)),
    ("worker_healthy", "Whether it passes its health check and accepts connections", |slot| flag(*slot.health.as_ref()? == HealthStatus::Passing)),
    ("worker_restarts_total", "How often it has been restarted", |slot| Some(slot.restarts.into())),
    ("worker_unstable_restarts", "Runs in a row that were shorter than min_uptime", |slot| Some(slot.quick_deaths.into())),
    ("worker_start_time_seconds", "When it was launched", |slot| slot.pid.and(slot.launched_at).map(seconds)),
    ("worker_cpu_seconds_total", "CPU time of its process tree", |slot| slot.pid.map(|_| slot.usage.cpu_seconds)),
    ("worker_memory_bytes", "Resident memory of its process tree", |slot| slot.pid.map(|_| slot.usage.memory as f64)),
    ("worker_connections", "TCP connections that it has accepted and holds", |slot| slot.usage.connections.map(f64::from)),
    ("worker_last_exit_code", "Of its latest exit; 128 plus the number for a signal", |slot| Some(slot.exits.last()?.exit.ending.exit_code().into())),
];

#[rustfmt::skip]
const OF_TRANSPORTS: [MetricFamily<TransportReport>; 4] = [
    ("transport_sent_total", "Lines and events that were delivered", |it| Some(it.sent as f64)),
    ("transport_dropped_total", "Lines and events that were given up", |it| Some(it.dropped as f64)),
    ("transport_queued", "Lines and events that wait", |it| Some(it.queued as f64)),
    ("transport_failing", "Whether its latest attempt failed", |it| flag(it.fault.is_some())),
];

const STATUSES: [SlotStatus; 6] = [
    SlotStatus::Launching,
    SlotStatus::Online,
    SlotStatus::Stopping,
    SlotStatus::Stopped,
    SlotStatus::Errored,
    SlotStatus::WaitingRestart,
];

pub(super) fn write(daemon: Option<&DaemonInfo>, apps: &[AppReport]) -> String {
    let (mut page, workers) = (MetricsPage::default(), view::workers_by_id(apps));
    page.family(
        "up",
        "Whether the daemon runs",
        [(MetricLabels::default(), daemon.is_some().into())],
    );
    let version = daemon.map(|it| (MetricLabels::default().and("version", &it.version), 1.0));
    page.family("daemon_info", "The daemon's version", version);

    page.family("app_info", "What the app is", apps.iter().map(|app| (identity(app), 1.0)));
    page.families(&OF_APPS, apps.iter().map(|app| (MetricLabels::of_app(app), app)));
    page.families(
        &OF_WORKERS,
        workers.iter().map(|worker| (MetricLabels::of_worker(worker), worker.1)),
    );
    page.family("worker_status", "1 for the status that it has", workers.iter().flat_map(statuses));
    page.families(&OF_TRANSPORTS, transports(apps));

    // Names that apps choose are labels, where any text is valid and none can collide with ours.
    let (mut numbers, mut texts) = (Vec::new(), Vec::new());
    for worker in &workers {
        for (name, metric) in &worker.1.metrics {
            let labels = MetricLabels::of_worker(worker).and("name", name);
            match number(&metric.value) {
                Some(value) => numbers
                    .push((labels.and("unit", metric.unit.as_deref().unwrap_or_default()), value)),
                None => texts
                    .push((labels.and("value", metric.value.as_str().unwrap_or_default()), 1.0)),
            }
        }
    }
    page.family("custom_metric", "A number that the worker reports", numbers);
    page.family("custom_metric_info", "A text that the worker reports", texts);
    page.0
}

fn identity(app: &AppReport) -> MetricLabels {
    let command = app.command.as_ref();
    MetricLabels::of_app(app)
        .and("namespace", app.settings.namespace())
        .and("mode", &command.map(|it| it.mode.to_string()).unwrap_or_default())
        .and("version", command.and_then(|it| it.version.as_deref()).unwrap_or_default())
}

fn statuses(worker: &WorkerRef) -> [(MetricLabels, f64); 6] {
    STATUSES.map(|status| {
        let labels = MetricLabels::of_worker(worker).and("status", &status.to_string());
        (labels, (status == worker.1.status).into())
    })
}

/// Every app reports the daemon's own, which count once. Two transports may have one name.
fn transports(apps: &[AppReport]) -> impl Iterator<Item = (MetricLabels, &TransportReport)> {
    let own = apps.iter().map(|app| (MetricLabels::of_app(app), app, false));
    let shared = apps.first().map(|app| (MetricLabels::default(), app, true));
    own.chain(shared).flat_map(|(labels, app, daemon_wide)| {
        let chosen = app.logs.transports.iter().filter(move |it| it.daemon_wide == daemon_wide);
        chosen.enumerate().map(move |(index, it)| {
            (labels.clone().and("transport", &it.name).and("index", &index.to_string()), it)
        })
    })
}

/// Apps often send the result of `toFixed`, which is a text.
fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Bool(is_on) => flag(*is_on),
        Value::String(text) => text.trim().parse().ok().filter(|it: &f64| it.is_finite()),
        other => other.as_f64(),
    }
}

fn flag(holds: bool) -> Option<f64> {
    Some(holds.into())
}

fn seconds(millis: u64) -> f64 {
    millis as f64 / 1000.0
}

#[derive(Clone, Default)]
struct MetricLabels(Vec<String>);

impl MetricLabels {
    fn of_app(app: &AppReport) -> Self {
        Self::default().and("app", &app.name)
    }

    fn of_worker((app, slot): &WorkerRef) -> Self {
        Self::of_app(app).and("id", &slot.id.to_string())
    }

    /// To Prometheus an empty label is the same as none.
    fn and(mut self, name: &str, value: &str) -> Self {
        let escaped = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        self.0.extend((!value.is_empty()).then(|| format!("{name}=\"{escaped}\"")));
        self
    }
}

#[derive(Default)]
struct MetricsPage(String);

impl MetricsPage {
    fn family(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (MetricLabels, f64)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let mut head = Some(format!("# HELP pmr_{name} {help}.\n# TYPE pmr_{name} {kind}\n"));
        for (MetricLabels(labels), value) in series {
            self.0.extend(head.take());
            self.0 += &match labels.is_empty() {
                true => format!("pmr_{name} {value}\n"),
                false => format!("pmr_{name}{{{}}} {value}\n", labels.join(",")),
            };
        }
    }

    fn families<'a, Subject: 'a>(
        &mut self,
        families: &[MetricFamily<Subject>],
        subjects: impl Iterator<Item = (MetricLabels, &'a Subject)>,
    ) {
        let subjects: Vec<_> = subjects.collect();
        for (name, help, read) in families {
            let series =
                subjects.iter().filter_map(|(labels, it)| Some((labels.clone(), read(it)?)));
            self.family(name, help, series);
        }
    }
}
