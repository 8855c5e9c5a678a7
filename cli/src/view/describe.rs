//! One worker in detail. The row labels are pm2's, as scripts search for them.

use comfy_table::Cell;
use pmr_core::plan::HandOver;
use pmr_core::report::{AppReport, SlotReport};

use super::{Secrets, clock_time, size, table};
use crate::output::Screen;

pub(crate) fn describe(app: &AppReport, slot: &SlotReport, screen: Screen) -> String {
    let mut facts = table(screen);
    facts.add_row([Cell::new("status"), super::status(slot.status)]);
    facts.add_rows(
        rows(app, slot).into_iter().filter_map(|(label, value)| Some([label.to_owned(), value?])),
    );
    let mut text = format!("{} worker {}\n{facts}", app.name, slot.id);

    if !app.logs.transports.is_empty() {
        let mut transports = table(screen);
        transports.set_header(["to", "level", "sent", "queued", "dropped", "fault"]);
        for transport in &app.logs.transports {
            let scope = if transport.daemon_wide { " (all apps)" } else { "" };
            let counts = [transport.sent, transport.queued, transport.dropped]
                .map(|count| count.to_string());
            let names = [format!("{}{scope}", transport.name), transport.level.clone()];
            transports.add_row(
                names
                    .into_iter()
                    .chain(counts)
                    .chain([transport.fault.clone().unwrap_or_default()]),
            );
        }
        text += &format!("\nTransports\n{transports}");
    }
    if !slot.exits.is_empty() {
        let mut exits = table(screen);
        exits.set_header(["time", "pid", "ending", "reason", "ran for"]);
        for past in slot.exits.iter().rev() {
            let forced = if past.exit.forced { ", after kill_timeout" } else { "" };
            exits.add_row([
                clock_time(past.time),
                past.pid.unwrap_or(0).to_string(),
                format!("{}{forced}", past.exit.ending),
                past.exit.reason.to_string(),
                format!("{:.1}s", past.exit.uptime.0 as f64 / 1000.0),
            ]);
        }
        text += &format!("\nRecent exits\n{exits}");
    }
    text
}

fn rows(app: &AppReport, slot: &SlotReport) -> Vec<(&'static str, Option<String>)> {
    let command = app.command.as_ref();
    let path = |path: &std::path::Path| Some(path.display().to_string());
    let words = |words: &Option<Vec<String>>| {
        shlex::try_join(words.as_ref()?.iter().map(String::as_str))
            .ok()
            .map(|line| Secrets::default().within(&line))
    };
    let addresses: Vec<String> = slot.addresses.iter().map(ToString::to_string).collect();
    let sharing = command.and_then(|command| match command.hand_over {
        HandOver::None => None,
        HandOver::NodeCluster => Some("by Node's cluster protocol"),
        HandOver::Activation => Some("by socket activation"),
        HandOver::Intercept => Some("by intercepting bind"),
    });
    vec![
        ("name", Some(app.name.clone())),
        ("namespace", Some(app.settings.namespace().to_owned())),
        ("version", command.and_then(|command| command.version.clone())),
        ("pid", slot.pid.map(|pid| pid.to_string())),
        ("instance", Some(format!("{} (of {})", slot.instance, app.instances))),
        ("generation", slot.generation.map(|number| number.to_string())),
        ("restarts", Some(slot.restarts.to_string())),
        ("unstable restarts", Some(slot.quick_deaths.to_string())),
        ("next launch", slot.next_launch_at.map(clock_time)),
        ("uptime", Some(super::uptime(slot))),
        ("cpu", Some(format!("{}%", slot.usage.cpu))),
        ("memory", Some(size(slot.usage.memory))),
        ("listening on", Some(addresses.join(", ")).filter(|text| !text.is_empty())),
        ("exec mode", command.map(|command| format!("{}_mode", command.mode))),
        ("port sharing", sharing.map(str::to_owned)),
        ("script path", command.and_then(|command| path(&command.script))),
        ("script args", words(&super::json::args(app))),
        ("interpreter", command.and_then(|command| path(command.interpreter.as_ref()?))),
        ("interpreter args", words(&app.settings.node_args)),
        ("exec cwd", command.and_then(|command| path(&command.cwd))),
        ("out log path", slot.logs.as_ref().and_then(|logs| path(super::log_path(&logs.out)))),
        ("error log path", slot.logs.as_ref().and_then(|logs| path(super::log_path(&logs.error)))),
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
        ("max memory restart", app.settings.max_memory_restart.map(|limit| limit.to_string())),
        ("created at", Some(clock_time(app.created_at))),
    ]
}
