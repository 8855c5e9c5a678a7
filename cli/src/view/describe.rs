//! Formats one worker in detail, for `pmr describe`.
//!
//! The row labels are the same as pm2's, because scripts search for them.

use std::fmt::Display;
use std::path::Path;

use pmr_core::plan::SocketPassing;
use pmr_core::protocol::report::{
    AppReport, PastExit, SlotReport, StopTarget, TransportReport, UsageSample,
};
use pmr_core::spec::HookKind;

use super::chart::{self, ChartWindow};
use super::format::{
    HOUR_MILLIS, format_bytes, format_duration, format_health, format_local_time,
    format_time_until, format_uptime, log_path, now_millis, status_cell,
};
use super::json::script_args;
use super::output::TerminalInfo;
use super::redact::Redactor;
use super::releases::{format_generations, format_probation_state, rejected_release_warning};
use super::sanitize::sanitize;
use super::table::{CellOverflow, TableCell, TextTable};

const MIN_CHART_WIDTH: u16 = 10;
const MAX_CHART_WIDTH: u16 = 60;

/// The columns that the text to the left and right of a chart needs.
const CHART_LABELS_WIDTH: u16 = 20;

/// Formats a table of the worker's state and settings, and then each section that has content.
pub(crate) fn format_worker_details(
    app: &AppReport,
    slot: &SlotReport,
    terminal: TerminalInfo,
) -> String {
    let mut details = DetailTable::new();
    details.add_state_rows(app, slot);
    details.add_command_rows(app);
    details.add_if_some("stop signal", describe_stop_signal(app, slot));
    details.add_file_rows(app, slot);
    details.add_setting_rows(app);
    let mut text = format!("{} worker {}\n{}", app.name, slot.id, details.table.draw(terminal));

    if let Some(probation) = &app.probation {
        text += &format!("\nRelease: {}\n", format_probation_state(probation));
        text += &format_generations(probation);
    }
    if slot.pid.is_some() || !slot.history.is_empty() {
        text += "\nLast hour\n";
        text += &format_usage_charts(&slot.history, now_millis(), terminal);
    }
    if !slot.metrics.is_empty() {
        text += "\nCustom metrics\n";
        text += &metrics_table(slot).draw(terminal);
    }
    if !app.logs.transports.is_empty() {
        text += "\nTransports\n";
        text += &transports_table(&app.logs.transports).draw(terminal);
    }
    if !slot.exits.is_empty() {
        text += "\nRecent exits\n";
        text += &exits_table(&slot.exits).draw(terminal);
    }
    text
}

/// A table whose rows are a label and a value.
struct DetailTable {
    table: TextTable,
}

impl DetailTable {
    fn new() -> Self {
        Self { table: TextTable::new(&[], CellOverflow::Wrap) }
    }

    fn add(&mut self, label: &str, value: impl Into<TableCell>) {
        self.table.add_row([TableCell::from(label), value.into()]);
    }

    fn add_if_some(&mut self, label: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.add(label, value);
        }
    }

    fn add_if_not_empty(&mut self, label: &str, values: &[String]) {
        let text = values.join(", ");
        if !text.is_empty() {
            self.add(label, text);
        }
    }

    fn add_state_rows(&mut self, app: &AppReport, slot: &SlotReport) {
        let version = app.command.as_ref().and_then(|command| command.version.as_ref());
        let addresses: Vec<String> = slot.addresses.iter().map(ToString::to_string).collect();

        self.add("status", status_cell(slot.status));
        if slot.is_crash_looping {
            self.add("crash loop", format!("{} quick deaths in a row", slot.quick_deaths));
        }
        self.add_if_some("health", slot.health.as_ref().map(format_health));
        self.add_if_not_empty("waits for", &app.waits_for);
        for stall in &app.stalls {
            self.add("stalled", super::format_stall(stall));
        }
        self.add("name", &app.name);
        self.add("namespace", app.settings.namespace());
        self.add_if_some("version", version);
        self.add_if_some("pid", slot.pid);
        self.add("instance", format!("{} (of {})", slot.instance, app.instances));
        self.add_if_some("generation", slot.generation);
        self.add_if_some("rejected on disk", app.rejected_on_disk.map(rejected_release_warning));
        self.add("restarts", slot.restarts);
        self.add("unstable restarts", slot.quick_deaths);
        self.add_if_some("next launch", slot.next_launch_at.map(format_local_time));
        self.add("uptime", format_uptime(slot.running_since()));
        self.add("cpu", format!("{}%", slot.usage.cpu));
        self.add("memory", format_bytes(slot.usage.memory));
        self.add_if_not_empty("listening on", &addresses);
        self.add_if_some("connections", slot.usage.connections);
    }

    fn add_command_rows(&mut self, app: &AppReport) {
        let command = app.command.as_ref();
        if let Some(command) = command {
            self.add("exec mode", format!("{}_mode", command.mode));
            self.add_if_some("port sharing", describe_socket_passing(command.hand_over));
            self.add("script path", command.script.display());
        }

        let interpreter = command.and_then(|command| command.interpreter.as_deref());
        let interpreter_args = app.settings.node_args.as_deref();
        self.add_if_some("script args", script_args(app).and_then(redact_and_quote));
        self.add_if_some("interpreter", interpreter.map(Path::display));
        self.add_if_some("interpreter args", interpreter_args.and_then(redact_and_quote));
        self.add_if_some("exec cwd", command.map(|command| command.cwd.display()));
        let working_folder = command.and_then(|command| command.frozen_from.as_deref());
        self.add_if_some("frozen copy of", working_folder.map(Path::display));
    }

    fn add_file_rows(&mut self, app: &AppReport, slot: &SlotReport) {
        if let Some(logs) = &slot.logs {
            self.add("out log path", log_path(&logs.out).display());
            self.add("error log path", log_path(&logs.error).display());
            self.add_if_some("entire log path", logs.combined.as_deref().map(Path::display));
        }
        if app.logs.dropped_lines > 0 {
            self.add("dropped log lines", app.logs.dropped_lines);
        }
        self.add_if_some("log fault", app.logs.fault.as_ref());
        self.add_if_some("pid path", slot.pid_file.as_deref().map(Path::display));
    }

    fn add_setting_rows(&mut self, app: &AppReport) {
        let settings = &app.settings;
        self.add_if_some("user", settings.user.as_ref());
        self.add_if_some("tty", settings.tty().then_some("on"));
        self.add_if_some("process file", app.file.as_ref());
        self.add_if_some("--env", app.env_name.as_ref());
        self.add_if_not_empty("watching", settings.watched_paths());
        if let Some(schedule) = &settings.cron_restart {
            self.add("cron restart", &schedule.0);
        }
        if let Some(time) = app.next_run_at {
            let text = format!("{} ({})", format_local_time(time), format_time_until(time));
            self.add("next run", text);
        }
        self.add_if_some("max memory restart", settings.max_memory_restart);
        if let Some(check) = settings.health_check() {
            self.add("health check", Redactor::default().redact_text(&check.to_string()));
        }
        self.add_if_not_empty("depends on", settings.dependencies());
        self.add_if_some("autoscale", settings.autoscale());
        self.add_release_rows(app);
        self.add("created at", format_local_time(app.created_at));
    }

    fn add_release_rows(&mut self, app: &AppReport) {
        let settings = &app.settings;
        self.add_if_some("probation", settings.probation);
        for kind in HookKind::ALL {
            let line = settings.hook(kind).map(|line| Redactor::default().redact_text(line));
            self.add_if_some(&kind.to_string(), line);
        }
        self.add_if_some("hook timeout", settings.has_hook().then(|| settings.hook_timeout()));
    }
}

/// Returns text such as `SIGTERM to gunicorn (4021)`.
fn describe_stop_signal(app: &AppReport, slot: &SlotReport) -> Option<String> {
    if app.settings.shutdown_with_message() {
        return Some("none: it gets the message \"shutdown\"".to_owned());
    }
    if slot.stop_targets.is_empty() {
        // Unless it is set, the signal depends on the program that turns out to run.
        return app.settings.kill_signal.map(|signal| signal.to_string());
    }

    let describe = |StopTarget { pid, program, signal }: &StopTarget| {
        format!("{signal} to {} ({pid})", sanitize(program))
    };
    Some(slot.stop_targets.iter().map(describe).collect::<Vec<_>>().join(", "))
}

fn describe_socket_passing(passing: SocketPassing) -> Option<&'static str> {
    match passing {
        SocketPassing::None => None,
        SocketPassing::NodeCluster => Some("by Node's cluster protocol"),
        SocketPassing::Activation => Some("by socket activation"),
        SocketPassing::Intercept => Some("by intercepting bind"),
    }
}

/// Masks the secrets in `args`, and quotes them for a shell. Returns `None` if one has a NUL byte.
fn redact_and_quote(args: &[String]) -> Option<String> {
    let args = Redactor::default().redact_args(args);
    shlex::try_join(args.iter().map(String::as_str)).ok()
}

/// Draws the charts of CPU and memory use.
///
/// The charts are not a table, and repeat no label of the detail table. A script that searches for
/// `cpu` or `memory` must find exactly one line.
fn format_usage_charts(history: &[UsageSample], now: u64, terminal: TerminalInfo) -> String {
    let Some(oldest) = history.first() else {
        return format!("  No samples yet: one is taken every {}s.", UsageSample::SPAN.as_secs());
    };

    let free_width = match terminal.width {
        Some(width) => width.saturating_sub(CHART_LABELS_WIDTH),
        None => MAX_CHART_WIDTH,
    };
    let width = usize::from(free_width.clamp(MIN_CHART_WIDTH, MAX_CHART_WIDTH));
    let window = ChartWindow { end_millis: now, span_millis: HOUR_MILLIS, width };

    let cpu = window.columns(history, |sample| sample.cpu.into());
    let peak_cpu = chart::peak(&cpu);
    let cpu_chart = chart::sparkline(&cpu, peak_cpu.max(chart::MIN_CPU_SCALE_PERCENT));

    let memory = window.columns(history, |sample| sample.memory as f64);
    let peak_memory = chart::peak(&memory);
    let memory_chart = chart::sparkline(&memory, peak_memory);

    let period = format!("from {} ago to now", format_duration(now.saturating_sub(oldest.time)));
    let lines = [
        format!("  CPU {cpu_chart} peak {peak_cpu:.0}%"),
        format!("  RSS {memory_chart} peak {}", format_bytes(peak_memory as u64)),
        format!("      {period:>width$}"),
    ];
    lines.join("\n")
}

fn metrics_table(slot: &SlotReport) -> TextTable {
    let mut table = TextTable::new(&[], CellOverflow::Wrap);
    for (name, metric) in &slot.metrics {
        let value = match metric.value.as_str() {
            Some(text) => sanitize(text),
            None => metric.value.to_string(),
        };
        let unit = metric.unit.as_deref().map(sanitize).unwrap_or_default();
        table.add_row([&sanitize(name), format!("{value} {unit}").trim_end()]);
    }
    table
}

fn transports_table(transports: &[TransportReport]) -> TextTable {
    let titles = ["to", "level", "sent", "queued", "dropped", "fault"];
    let mut table = TextTable::new(&titles, CellOverflow::Wrap);
    for transport in transports {
        let scope = if transport.daemon_wide { " (all apps)" } else { "" };
        table.add_row([
            format!("{}{scope}", transport.name),
            transport.level.clone(),
            transport.sent.to_string(),
            transport.queued.to_string(),
            transport.dropped.to_string(),
            transport.fault.clone().unwrap_or_default(),
        ]);
    }
    table
}

/// Returns a table of `exits`, newest first.
fn exits_table(exits: &[PastExit]) -> TextTable {
    let titles = ["time", "pid", "ending", "reason", "ran for"];
    let mut table = TextTable::new(&titles, CellOverflow::Wrap);
    for PastExit { time, pid, exit } in exits.iter().rev() {
        let forced = if exit.forced { ", after kill_timeout" } else { "" };
        let uptime_secs = exit.uptime.0 as f64 / 1000.0;
        table.add_row([
            format_local_time(*time),
            pid.unwrap_or(0).to_string(),
            format!("{}{forced}", exit.ending),
            exit.reason.to_string(),
            format!("{uptime_secs:.1}s"),
        ]);
    }
    table
}
