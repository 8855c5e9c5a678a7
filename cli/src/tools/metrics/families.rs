//! Defines pmr's metrics, and reads their values from the daemon's reports.

use pmr_core::protocol::DaemonInfo;
use pmr_core::protocol::releases::GenerationSummary;
use pmr_core::protocol::report::{
    AppReport, HealthStatus, SlotReport, SlotStatus, TransportReport,
};
use serde_json::Value;

use super::text_format::{MetricLabels, MetricsPage};
use crate::view;

/// A metric that has one series for each report of a kind.
struct MetricFamily<Report> {
    /// The metric's name, without the `pmr_` prefix.
    name: &'static str,
    help: &'static str,
    /// Reads the value from a report. `None` leaves that report's series out.
    value: fn(&Report) -> Option<f64>,
}

const APP_FAMILIES: [MetricFamily<AppReport>; 9] = [
    MetricFamily {
        name: "app_instances",
        help: "How many workers the app is to have",
        value: |app| Some(app.instances.into()),
    },
    MetricFamily {
        name: "app_waiting",
        help: "Whether it waits for an app that it depends on",
        value: |app| Some(f64::from(!app.waits_for.is_empty())),
    },
    MetricFamily {
        name: "app_next_run_time_seconds",
        help: "When its schedule is next due",
        value: |app| app.next_run_at.map(millis_to_seconds),
    },
    MetricFamily {
        name: "app_log_dropped_lines_total",
        help: "Lines that could not be written to its files",
        value: |app| Some(app.logs.dropped_lines as f64),
    },
    MetricFamily {
        name: "app_log_failing",
        help: "Whether one of its files cannot be written",
        value: |app| Some(f64::from(app.logs.fault.is_some())),
    },
    MetricFamily {
        name: "app_on_probation",
        help: "Whether old and new workers run side by side",
        value: |app| Some(f64::from(app.probation.is_some())),
    },
    MetricFamily {
        name: "app_canary_held",
        help: "Whether a canary waits for a promote or a rollback",
        value: |app| Some(f64::from(app.probation.as_ref().is_some_and(|it| it.is_held()))),
    },
    MetricFamily {
        name: "app_probation_end_time_seconds",
        help: "When its probation is due to end",
        value: |app| app.probation.as_ref()?.ends_at.map(millis_to_seconds),
    },
    MetricFamily {
        name: "app_rejected_on_disk",
        help: "Whether a respawn would load the files of a rejected release",
        value: |app| Some(f64::from(app.rejected_on_disk.is_some())),
    },
];

const GENERATION_FAMILIES: [MetricFamily<GenerationSummary>; 4] = [
    MetricFamily {
        name: "generation_traffic_ratio",
        help: "The generation's share of the connections",
        value: |generation| Some(f64::from(generation.percent) / 100.0),
    },
    MetricFamily {
        name: "generation_workers",
        help: "How many of its workers run",
        value: |generation| Some(generation.pids.len() as f64),
    },
    MetricFamily {
        name: "generation_restarts_total",
        help: "Restarts of its workers since the probation began",
        value: |generation| Some(generation.restarts.into()),
    },
    MetricFamily {
        name: "generation_error_lines_total",
        help: "Its error-level log lines since the probation began",
        value: |generation| Some(generation.error_lines as f64),
    },
];

const WORKER_FAMILIES: [MetricFamily<SlotReport>; 9] = [
    MetricFamily {
        name: "worker_up",
        help: "Whether the worker is online",
        value: |slot| Some(f64::from(slot.status == SlotStatus::Online)),
    },
    MetricFamily {
        name: "worker_healthy",
        help: "Whether it passes its health check and accepts connections",
        value: |slot| {
            slot.health.as_ref().map(|health| f64::from(*health == HealthStatus::Passing))
        },
    },
    MetricFamily {
        name: "worker_restarts_total",
        help: "How often it has been restarted",
        value: |slot| Some(slot.restarts.into()),
    },
    MetricFamily {
        name: "worker_unstable_restarts",
        help: "Runs in a row that were shorter than min_uptime",
        value: |slot| Some(slot.quick_deaths.into()),
    },
    MetricFamily {
        name: "worker_start_time_seconds",
        help: "When it was launched",
        value: |slot| slot.running_since().map(millis_to_seconds),
    },
    MetricFamily {
        name: "worker_cpu_seconds_total",
        help: "CPU time of its process tree",
        value: |slot| slot.pid.is_some().then_some(slot.usage.cpu_seconds),
    },
    MetricFamily {
        name: "worker_memory_bytes",
        help: "Resident memory of its process tree",
        value: |slot| slot.pid.is_some().then_some(slot.usage.memory as f64),
    },
    MetricFamily {
        name: "worker_connections",
        help: "TCP connections that it has accepted and holds",
        value: |slot| slot.usage.connections.map(f64::from),
    },
    MetricFamily {
        name: "worker_last_exit_code",
        help: "Of its latest exit; 128 plus the number for a signal",
        value: |slot| slot.exits.last().map(|last| last.exit.ending.exit_code().into()),
    },
];

const TRANSPORT_FAMILIES: [MetricFamily<TransportReport>; 4] = [
    MetricFamily {
        name: "transport_sent_total",
        help: "Lines and events that were delivered",
        value: |transport| Some(transport.sent as f64),
    },
    MetricFamily {
        name: "transport_dropped_total",
        help: "Lines and events that were given up",
        value: |transport| Some(transport.dropped as f64),
    },
    MetricFamily {
        name: "transport_queued",
        help: "Lines and events that wait",
        value: |transport| Some(transport.queued as f64),
    },
    MetricFamily {
        name: "transport_failing",
        help: "Whether its latest attempt failed",
        value: |transport| Some(f64::from(transport.fault.is_some())),
    },
];

const ALL_STATUSES: [SlotStatus; 6] = [
    SlotStatus::Launching,
    SlotStatus::Online,
    SlotStatus::Stopping,
    SlotStatus::Stopped,
    SlotStatus::Errored,
    SlotStatus::WaitingRestart,
];

/// A report, with the labels that identify it in each of its series.
struct LabelledReport<'a, Report> {
    labels: MetricLabels,
    report: &'a Report,
}

/// Returns all metrics in Prometheus's text format. `daemon` is `None` if no daemon is running.
pub(super) fn render(daemon: Option<&DaemonInfo>, apps: &[AppReport]) -> String {
    let mut page = MetricsPage::default();

    let is_up = (MetricLabels::default(), f64::from(daemon.is_some()));
    page.add_family("up", "Whether the daemon runs", [is_up]);
    let version = daemon.map(|info| (MetricLabels::default().with("version", &info.version), 1.0));
    page.add_family("daemon_info", "The daemon's version", version);

    let app_info = apps.iter().map(|app| (app_info_labels(app), 1.0));
    page.add_family("app_info", "What the app is", app_info);
    let labelled_apps = label_apps(apps);
    add_families(&mut page, &APP_FAMILIES, &labelled_apps);
    add_stalls(&mut page, &labelled_apps);
    add_families(&mut page, &GENERATION_FAMILIES, &label_generations(apps));

    let workers = label_workers(apps);
    add_families(&mut page, &WORKER_FAMILIES, &workers);
    add_worker_statuses(&mut page, &workers);

    add_families(&mut page, &TRANSPORT_FAMILIES, &label_transports(apps));
    add_custom_metrics(&mut page, &workers);
    page.into_text()
}

fn add_families<Report>(
    page: &mut MetricsPage,
    families: &[MetricFamily<Report>],
    reports: &[LabelledReport<Report>],
) {
    for family in families {
        let mut series = Vec::new();
        for LabelledReport { labels, report } in reports {
            if let Some(value) = (family.value)(report) {
                series.push((labels.clone(), value));
            }
        }
        page.add_family(family.name, family.help, series);
    }
}

fn add_stalls(page: &mut MetricsPage, apps: &[LabelledReport<AppReport>]) {
    let mut series = Vec::new();
    for app in apps {
        for stall in &app.report.stalls {
            let labels = app.labels.clone().with("waits_for", &stall.waits_for);
            series.push((labels, millis_to_seconds(stall.since)));
        }
    }
    let help = "Since when it has been waiting for something that does not answer";
    page.add_family("app_stall_start_time_seconds", help, series);
}

/// Adds a series for every status of every worker. Only that of its present status has the value 1.
fn add_worker_statuses(page: &mut MetricsPage, workers: &[LabelledReport<SlotReport>]) {
    let mut series = Vec::new();
    for worker in workers {
        for status in ALL_STATUSES {
            let labels = worker.labels.clone().with("status", &status.to_string());
            series.push((labels, f64::from(status == worker.report.status)));
        }
    }
    page.add_family("worker_status", "1 for the status that it has", series);
}

/// Adds the metrics that workers report about themselves.
///
/// The name that an app gives a metric becomes a label, and not part of the metric's name. A label
/// can hold any text, and cannot collide with pmr's own metrics.
fn add_custom_metrics(page: &mut MetricsPage, workers: &[LabelledReport<SlotReport>]) {
    let mut numbers = Vec::new();
    let mut texts = Vec::new();
    for worker in workers {
        for (name, metric) in &worker.report.metrics {
            let labels = worker.labels.clone().with("name", name);
            if let Some(number) = to_number(&metric.value) {
                let unit = metric.unit.as_deref().unwrap_or_default();
                numbers.push((labels.with("unit", unit), number));
            } else {
                let text = metric.value.as_str().unwrap_or_default();
                texts.push((labels.with("value", text), 1.0));
            }
        }
    }
    page.add_family("custom_metric", "A number that the worker reports", numbers);
    page.add_family("custom_metric_info", "A text that the worker reports", texts);
}

fn app_labels(app: &AppReport) -> MetricLabels {
    MetricLabels::default().with("app", &app.name)
}

fn app_info_labels(app: &AppReport) -> MetricLabels {
    let labels = app_labels(app).with("namespace", app.settings.namespace());
    let Some(command) = &app.command else { return labels };
    labels
        .with("mode", &command.mode.to_string())
        .with("version", command.version.as_deref().unwrap_or_default())
}

fn label_apps(apps: &[AppReport]) -> Vec<LabelledReport<'_, AppReport>> {
    apps.iter().map(|app| LabelledReport { labels: app_labels(app), report: app }).collect()
}

/// Returns both generations of each app that is on probation.
fn label_generations(apps: &[AppReport]) -> Vec<LabelledReport<'_, GenerationSummary>> {
    let mut generations = Vec::new();
    for app in apps {
        let Some(probation) = &app.probation else { continue };
        for (role, report) in probation.generations() {
            let number = report.generation.to_string();
            let labels = app_labels(app).with("generation", &number).with("role", role);
            generations.push(LabelledReport { labels, report });
        }
    }
    generations
}

fn label_workers(apps: &[AppReport]) -> Vec<LabelledReport<'_, SlotReport>> {
    let mut workers = Vec::new();
    for (app, slot) in view::workers_by_id(apps) {
        let labels = app_labels(app).with("id", &slot.id.to_string());
        workers.push(LabelledReport { labels, report: slot });
    }
    workers
}

/// Returns each app's own transports, and then the daemon-wide ones.
fn label_transports(apps: &[AppReport]) -> Vec<LabelledReport<'_, TransportReport>> {
    let mut transports = Vec::new();
    for app in apps {
        let own = app.logs.transports.iter().filter(|transport| !transport.daemon_wide);
        transports.extend(label_transport_group(app_labels(app), own));
    }

    // Every app's report repeats the daemon-wide transports, so only the first report is used.
    if let Some(app) = apps.first() {
        let daemon_wide = app.logs.transports.iter().filter(|transport| transport.daemon_wide);
        transports.extend(label_transport_group(MetricLabels::default(), daemon_wide));
    }
    transports
}

/// Labels each transport with its name, and also with its index because names need not be unique.
fn label_transport_group<'a>(
    group_labels: MetricLabels,
    transports: impl Iterator<Item = &'a TransportReport>,
) -> impl Iterator<Item = LabelledReport<'a, TransportReport>> {
    transports.enumerate().map(move |(index, report)| {
        let labels =
            group_labels.clone().with("transport", &report.name).with("index", &index.to_string());
        LabelledReport { labels, report }
    })
}

/// Converts the value of a custom metric to a number. Strings are parsed, because apps often send
/// the result of JavaScript's `toFixed`.
fn to_number(value: &Value) -> Option<f64> {
    match value {
        Value::Bool(is_on) => Some(f64::from(*is_on)),
        Value::String(text) => text.trim().parse::<f64>().ok().filter(|number| number.is_finite()),
        other => other.as_f64(),
    }
}

fn millis_to_seconds(millis: u64) -> f64 {
    millis as f64 / 1000.0
}
