//! Formats single values for display: times, durations, sizes, health and status.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use pmr_core::protocol::report::{HealthStatus, SlotStatus};

use super::output::AnsiStyle;
use super::sanitize::sanitize;
use super::table::TableCell;

/// A moment, given in milliseconds since the epoch, in local time.
pub(crate) fn format_local_time(millis: u64) -> String {
    let moment = Timestamp::from_millisecond(millis as i64).unwrap_or_default();
    moment.to_zoned_datetime(TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

pub(crate) fn now_millis() -> u64 {
    Timestamp::now().as_millisecond() as u64
}

/// A length of time, in its largest whole unit.
pub(crate) fn format_duration(millis: u64) -> String {
    let units = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000)];
    let (unit, scale) =
        units.into_iter().find(|&(_, scale)| millis >= scale).unwrap_or(("s", 1000));
    format!("{}{unit}", millis / scale)
}

pub(crate) fn format_uptime(since: Option<u64>) -> String {
    since
        .map_or_else(|| "0".to_owned(), |since| format_duration(now_millis().saturating_sub(since)))
}

/// How long it is until a moment.
pub(crate) fn format_time_until(moment: u64) -> String {
    format!("in {}", format_duration(moment.saturating_sub(now_millis())))
}

/// A worker's health, with the reason if it is poor.
pub(crate) fn format_health(health: &HealthStatus) -> String {
    match health {
        HealthStatus::Passing => health.to_string(),
        HealthStatus::Failing { cause } => format!("{health}: {}", sanitize(cause)),
        HealthStatus::Stalled => format!("{health}: it does not accept its connections"),
    }
}

pub(crate) fn format_bytes(bytes: u64) -> String {
    let units = [("gb", 1 << 30), ("mb", 1 << 20), ("kb", 1 << 10)];
    match units.into_iter().find(|&(_, scale)| bytes >= scale) {
        Some((unit, scale)) => format!("{:.1}{unit}", bytes as f64 / scale as f64),
        None => format!("{bytes}b"),
    }
}

pub(super) fn log_path(path: &Option<PathBuf>) -> &Path {
    path.as_deref().unwrap_or("/dev/null".as_ref())
}

pub(super) fn status_cell(status: SlotStatus) -> TableCell {
    TableCell::from(status).styled(match status {
        SlotStatus::Online => AnsiStyle::GREEN,
        SlotStatus::Launching | SlotStatus::Stopping | SlotStatus::WaitingRestart => {
            AnsiStyle::YELLOW
        }
        SlotStatus::Stopped => AnsiStyle::DIM,
        SlotStatus::Errored => AnsiStyle::RED,
    })
}
