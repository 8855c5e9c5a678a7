//! Turns the daemon's reports and events into text.

pub(crate) mod chart;
mod describe;
mod json;
mod list;
mod printable;
mod progress;
mod secrets;
mod table;
mod timeline;

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use pmr_core::report::{AppReport, Health, SlotReport, Status};

pub(crate) use describe::describe;
pub(crate) use json::{json, variables};
pub(crate) use list::{Order, list, list_of_hosts, mini_list};
pub(crate) use printable::printable;
pub(crate) use progress::Progress;
pub(crate) use secrets::Secrets;
pub(crate) use timeline::{Timeline, unstamp};

use crate::output::{Screen, Style};
use table::{Cell, Overflow, Table};

pub(crate) type Worker<'a> = (&'a AppReport, &'a SlotReport);

pub(crate) fn by_id(apps: &[AppReport]) -> Vec<Worker<'_>> {
    let mut slots: Vec<_> =
        apps.iter().flat_map(|app| app.slots.iter().map(move |slot| (app, slot))).collect();
    slots.sort_by_key(|(_, slot)| slot.id);
    slots
}

/// A moment, given in milliseconds since the epoch, in local time.
pub(crate) fn clock_time(millis: u64) -> String {
    let moment = Timestamp::from_millisecond(millis as i64).unwrap_or_default();
    moment.to_zoned_datetime(TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

pub(crate) fn now() -> u64 {
    Timestamp::now().as_millisecond() as u64
}

/// A length of time, in its largest whole unit.
pub(crate) fn rough_span(millis: u64) -> String {
    let units = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000)];
    let (unit, scale) =
        units.into_iter().find(|&(_, scale)| millis >= scale).unwrap_or(("s", 1000));
    format!("{}{unit}", millis / scale)
}

pub(crate) fn uptime(since: Option<u64>) -> String {
    since.map_or_else(|| "0".to_owned(), |since| rough_span(now().saturating_sub(since)))
}

/// How long it is until a moment.
pub(crate) fn time_until(moment: u64) -> String {
    format!("in {}", rough_span(moment.saturating_sub(now())))
}

/// A worker's health, with the reason if it is poor.
pub(crate) fn diagnosis(health: &Health) -> String {
    match health {
        Health::Passing => health.to_string(),
        Health::Failing { cause } => format!("{health}: {}", printable(cause)),
        Health::Stalled => format!("{health}: it does not accept its connections"),
    }
}

pub(crate) fn size(bytes: u64) -> String {
    let units = [("gb", 1 << 30), ("mb", 1 << 20), ("kb", 1 << 10)];
    match units.into_iter().find(|&(_, scale)| bytes >= scale) {
        Some((unit, scale)) => format!("{:.1}{unit}", bytes as f64 / scale as f64),
        None => format!("{bytes}b"),
    }
}

fn log_path(path: &Option<PathBuf>) -> &Path {
    path.as_deref().unwrap_or("/dev/null".as_ref())
}

fn status(status: Status) -> Cell {
    Cell::from(status).styled(match status {
        Status::Online => Style::GREEN,
        Status::Launching | Status::Stopping | Status::WaitingRestart => Style::YELLOW,
        Status::Stopped => Style::DIM,
        Status::Errored => Style::RED,
    })
}

pub(crate) fn plain_table(
    titles: &[&str],
    rows: impl Iterator<Item = Vec<String>>,
    screen: Screen,
) -> String {
    let mut table = Table::new(titles, Overflow::Wrap);
    rows.for_each(|row| table.add(row));
    table.draw(screen)
}
