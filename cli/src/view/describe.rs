//! One worker in detail. The row labels are pm2's, as scripts search for them.

use pmr_core::plan::SocketPassing;
use pmr_core::protocol::report::{AppReport, SlotReport, UsageSample};

use super::chart::{
    ChartWindow, {self},
};
use super::format::{
    format_bytes, format_duration, format_health, format_local_time, format_time_until,
    format_uptime, log_path, now_millis, status_cell,
};
use super::output::TerminalInfo;
use super::redact::Redactor;
use super::sanitize::sanitize;
use super::table::{CellOverflow, TableCell, TextTable};

pub(crate) fn format_worker_details(
    app: &AppReport,
    slot: &SlotReport,
    screen: TerminalInfo,
) -> String {
    let mut facts = TextTable::new(&[], CellOverflow::Wrap);
    facts.add([TableCell::from("status"), status_cell(slot.status)]);
    for (label, value) in rows(app, slot) {
        value.iter().for_each(|value| facts.add([label, value]));
    }
    let mut text = format!("{} worker {}\n{}", app.name, slot.id, facts.draw(screen));

    if slot.pid.is_some() || !slot.history.is_empty() {
        text += &format!("\nLast hour\n{}", last_hour(&slot.history, now_millis(), screen));
    }
    if !slot.metrics.is_empty() {
        let mut metrics = TextTable::new(&[], CellOverflow::Wrap);
        for (name, metric) in &slot.metrics {
            let value = metric.value.as_str().map_or_else(|| metric.value.to_string(), sanitize);
            let unit = metric.unit.as_deref().map(sanitize).unwrap_or_default();
            metrics.add([&sanitize(name), format!("{value} {unit}").trim_end()]);
        }
        text += &format!("\nCustom metrics\n{}", metrics.draw(screen));
    }
    if !app.logs.transports.is_empty() {
        let titles = ["to", "level", "sent", "queued", "dropped", "fault"];
        let mut transports = TextTable::new(&titles, CellOverflow::Wrap);
        for transport in &app.logs.transports {
            let scope = if transport.daemon_wide { " (all apps)" } else { "" };
            let counts = [transport.sent, transport.queued, transport.dropped]
                .map(|count| count.to_string());
            let names = [format!("{}{scope}", transport.name), transport.level.clone()];
            transports.add(
                names
                    .into_iter()
                    .chain(counts)
                    .chain([transport.fault.clone().unwrap_or_default()]),
            );
        }
        text += &format!("\nTransports\n{}", transports.draw(screen));
    }
    if !slot.exits.is_empty() {
        let mut exits =
            TextTable::new(&["time", "pid", "ending", "reason", "ran for"], CellOverflow::Wrap);
        for past in slot.exits.iter().rev() {
            let forced = if past.exit.forced { ", after kill_timeout" } else { "" };
            exits.add([
                format_local_time(past.time),
                past.pid.unwrap_or(0).to_string(),
                format!("{}{forced}", past.exit.ending),
                past.exit.reason.to_string(),
                format!("{:.1}s", past.exit.uptime.0 as f64 / 1000.0),
            ]);
        }
        text += &format!("\nRecent exits\n{}", exits.draw(screen));
    }
    text
}

/// Not a table, and with no label of the rows above: a script that looks for those must find one.
fn last_hour(history: &[UsageSample], now: u64, screen: TerminalInfo) -> String {
    const MARGINS: u16 = 20;
    let Some(first) = history.first() else {
        return format!("  No samples yet: one is taken every {}s.", UsageSample::SPAN.as_secs());
    };
    let width = screen.width.map_or(60, |width| width.saturating_sub(MARGINS).clamp(10, 60));
    let window = ChartWindow { end: now, span: chart::HOUR_MILLIS, width: width.into() };
    let load = window.columns(history, |sample| sample.cpu.into());
    let memory = window.columns(history, |sample| sample.memory as f64);
    let (most_load, most_memory) = (chart::peak(&load), chart::peak(&memory));
    format!(
        "  CPU {} peak {most_load:.0}%\n  RSS {} peak {}\n      {:>width$}",
        chart::bars(&load, most_load.max(chart::MIN_CPU_SCALE)),
        chart::bars(&memory, most_memory),
        format_bytes(most_memory as u64),
        format!("from {} ago to now", format_duration(now.saturating_sub(first.time))),
        width = window.width,
    )
}

fn rows(app: &AppReport, slot: &SlotReport) -> Vec<(&'static str, Option<String>)> {
    let command = app.command.as_ref();
    let path = |path: &std::path::Path| Some(path.display().to_string());
    let words = |words: &Option<Vec<String>>| {
        shlex::try_join(Redactor::default().redact_args(words.as_ref()?).iter().map(String::as_str))
            .ok()
    };
    let addresses: Vec<String> = slot.addresses.iter().map(ToString::to_string).collect();
    let sharing = command.and_then(|command| match command.hand_over {
        SocketPassing::None => None,
        SocketPassing::NodeCluster => Some("by Node's cluster protocol"),
        SocketPassing::Activation => Some("by socket activation"),
        SocketPassing::Intercept => Some("by intercepting bind"),
    });
    vec![
        ("health", slot.health.as_ref().map(format_health)),
        ("waits for", Some(app.waits_for.join(", ")).filter(|names| !names.is_empty())),
        ("name", Some(app.name.clone())),
        ("namespace", Some(app.settings.namespace().to_owned())),
        ("version", command.and_then(|command| command.version.clone())),
        ("pid", slot.pid.map(|pid| pid.to_string())),
        ("instance", Some(format!("{} (of {})", slot.instance, app.instances))),
        ("generation", slot.generation.map(|number| number.to_string())),
        ("restarts", Some(slot.restarts.to_string())),
        ("unstable restarts", Some(slot.quick_deaths.to_string())),
        ("next launch", slot.next_launch_at.map(format_local_time)),
        ("uptime", Some(format_uptime(slot.running_since()))),
        ("cpu", Some(format!("{}%", slot.usage.cpu))),
        ("memory", Some(format_bytes(slot.usage.memory))),
        ("listening on", Some(addresses.join(", ")).filter(|text| !text.is_empty())),
        ("connections", slot.usage.connections.map(|count| count.to_string())),
        ("exec mode", command.map(|command| format!("{}_mode", command.mode))),
        ("port sharing", sharing.map(str::to_owned)),
        ("script path", command.and_then(|command| path(&command.script))),
        ("script args", words(&super::json::args(app))),
        ("interpreter", command.and_then(|command| path(command.interpreter.as_ref()?))),
        ("interpreter args", words(&app.settings.node_args)),
        ("exec cwd", command.and_then(|command| path(&command.cwd))),
        ("out log path", slot.logs.as_ref().and_then(|logs| path(log_path(&logs.out)))),
        ("error log path", slot.logs.as_ref().and_then(|logs| path(log_path(&logs.error)))),
        ("entire log path", slot.logs.as_ref().and_then(|logs| path(logs.combined.as_ref()?))),
        (
            "dropped log lines",
            Some(app.logs.dropped_lines).filter(|&lines| lines > 0).map(|lines| lines.to_string()),
        ),
        ("log fault", app.logs.fault.clone()),
        ("pid path", slot.pid_file.as_deref().and_then(path)),
        ("user", app.settings.user.clone()),
        ("process file", app.file.clone()),
        ("--env", app.env_name.clone()),
        (
            "watching",
            Some(app.settings.watched_paths().join(", ")).filter(|paths| !paths.is_empty()),
        ),
        ("cron restart", app.settings.cron_restart.clone().map(|schedule| schedule.0)),
        (
            "next run",
            app.next_run_at
                .map(|at| format!("{} ({})", format_local_time(at), format_time_until(at))),
        ),
        ("max memory restart", app.settings.max_memory_restart.map(|limit| limit.to_string())),
        (
            "health check",
            app.settings
                .health_check()
                .map(|check| Redactor::default().redact_text(&check.to_string())),
        ),
        (
            "depends on",
            Some(app.settings.dependencies().join(", ")).filter(|names| !names.is_empty()),
        ),
        ("autoscale", app.settings.autoscale().map(ToString::to_string)),
        ("created at", Some(format_local_time(app.created_at))),
    ]
}
