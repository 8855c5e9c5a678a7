//! Formats single values for display: times, durations, sizes, health and status.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use pmr_core::protocol::report::{HealthStatus, SlotStatus, StallReport};

use super::output::AnsiStyle;
use super::sanitize::sanitize;
use super::table::TableCell;

const SECOND_MILLIS: u64 = 1000;
const MINUTE_MILLIS: u64 = 60 * SECOND_MILLIS;
pub(crate) const HOUR_MILLIS: u64 = 60 * MINUTE_MILLIS;
const DAY_MILLIS: u64 = 24 * HOUR_MILLIS;

/// Returns the current time in milliseconds since the Unix epoch, the unit of times in reports.
pub(crate) fn now_millis() -> u64 {
    Timestamp::now().as_millisecond() as u64
}

/// Formats a time from a report as a local date and time.
pub(crate) fn format_local_time(time_millis: u64) -> String {
    let time = Timestamp::from_millisecond(time_millis as i64).unwrap_or_default();
    time.to_zoned_datetime(TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

/// Formats a duration in its largest whole unit, such as `3h` or `45s`.
pub(crate) fn format_duration(millis: u64) -> String {
    for (unit, unit_millis) in [("d", DAY_MILLIS), ("h", HOUR_MILLIS), ("m", MINUTE_MILLIS)] {
        if millis >= unit_millis {
            return format!("{}{unit}", millis / unit_millis);
        }
    }
    format!("{}s", millis / SECOND_MILLIS)
}

/// Formats the time since a worker was launched, or `0` if it is not running.
pub(crate) fn format_uptime(launched_at: Option<u64>) -> String {
    match launched_at {
        Some(launched_at) => format_duration(now_millis().saturating_sub(launched_at)),
        None => "0".to_owned(),
    }
}

/// Formats a future time relative to now, such as `in 5m`.
pub(crate) fn format_time_until(time_millis: u64) -> String {
    format!("in {}", format_duration(time_millis.saturating_sub(now_millis())))
}

/// Formats a worker's health, with the reason if the worker is unhealthy.
pub(crate) fn format_health(health: &HealthStatus) -> String {
    match health {
        HealthStatus::Passing => health.to_string(),
        HealthStatus::Failing { cause } => format!("{health}: {}", sanitize(cause)),
        HealthStatus::Stalled => format!("{health}: it does not accept its connections"),
    }
}

/// Formats a stall as in "waiting 12s for its program /mnt/nfs/web".
pub(crate) fn format_stall(stall: &StallReport) -> String {
    format!("waiting {} for {}", format_uptime(Some(stall.since)), stall.waits_for)
}

/// Formats a size in its largest unit, such as `12.5mb`. The units are powers of 1024.
pub(crate) fn format_bytes(bytes: u64) -> String {
    for (unit, unit_bytes) in [("gb", 1 << 30), ("mb", 1 << 20), ("kb", 1 << 10)] {
        if bytes >= unit_bytes {
            return format!("{:.1}{unit}", bytes as f64 / unit_bytes as f64);
        }
    }
    format!("{bytes}b")
}

/// Returns the path to show for a log: `/dev/null` if the stream has no file.
pub(super) fn log_path(path: &Option<PathBuf>) -> &Path {
    path.as_deref().unwrap_or(Path::new("/dev/null"))
}

/// Returns a table cell that shows `status` in its colour.
pub(super) fn status_cell(status: SlotStatus) -> TableCell {
    let style = match status {
        SlotStatus::Online => AnsiStyle::GREEN,
        SlotStatus::Launching | SlotStatus::Stopping | SlotStatus::WaitingRestart => {
            AnsiStyle::YELLOW
        }
        SlotStatus::Stopped => AnsiStyle::DIM,
        SlotStatus::Errored => AnsiStyle::RED,
    };
    TableCell::from(status).styled(style)
}
