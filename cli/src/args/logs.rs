//! Arguments of `pmr logs`, and the parser for `--since`.

use std::time::Duration;

use clap::Args;
use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};
use pmr_core::logs::{DateFormat, LogLevel};
use pmr_core::spec::Millis;
use regex_lite::Regex;

#[derive(Args, Default)]
pub(crate) struct LogsArgs {
    #[arg(value_name = "TARGET")]
    pub(crate) targets: Vec<String>,
    /// How many past lines to show [default: 15, or with --since all]
    #[arg(long, value_name = "N")]
    pub(crate) lines: Option<usize>,
    /// Begin so long ago (10m), or at this local time (03:04, 2030-01-02, "2030-01-02 03:04")
    #[arg(long, value_name = "WHEN", value_parser = parse_since)]
    pub(crate) since: Option<u64>,
    /// Only this level and above: trace, debug, info, warn, error or fatal
    #[arg(long)]
    pub(crate) level: Option<LogLevel>,
    /// Only lines that match
    #[arg(long, value_name = "REGEX", allow_hyphen_values = true)]
    pub(crate) grep: Option<Regex>,
    /// Show when each line was captured
    #[arg(long, value_name = "FORMAT", num_args = 0..=1)]
    #[arg(default_missing_value = DateFormat::DEFAULT_PATTERN)]
    pub(crate) timestamp: Option<String>,
    /// Show the past lines and exit
    #[arg(long)]
    pub(crate) nostream: bool,
    /// Only standard output
    #[arg(long)]
    pub(crate) out: bool,
    /// Only standard error
    #[arg(long)]
    pub(crate) err: bool,
    /// Lines as they stand in the files, with no label and no events
    #[arg(long)]
    pub(crate) raw: bool,
    /// Print key=value pairs
    #[arg(long, conflicts_with = "raw")]
    pub(crate) format: bool,
    /// Prefix each past line with its stamp, and end the past lines with a blank line. `--host`
    /// uses this to merge the logs of several hosts
    #[arg(long, hide = true)]
    pub(crate) stamped: bool,
}

/// Parses the value of `--since` into a stamp: microseconds since the Unix epoch.
fn parse_since(text: &str) -> Result<u64, &'static str> {
    let time = parse_time(text.trim(), Timestamp::now(), &TimeZone::system()).ok_or(
        "expected a span such as 10m or 2h, or a time such as 03:04 or \"2030-01-02 03:04\"",
    )?;
    Ok(time.as_microsecond().max(0) as u64)
}

/// Parses a span before `now`, a time with an offset, a local date and time, or a time of day.
fn parse_time(text: &str, now: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
    // A span needs a unit, because a bare number is ambiguous.
    if text.ends_with(char::is_alphabetic)
        && let Ok(span) = text.parse::<Millis>()
    {
        return Some(now.checked_sub(Duration::from(span)).unwrap_or(Timestamp::UNIX_EPOCH));
    }
    if let Ok(timestamp) = text.parse::<Timestamp>() {
        return Some(timestamp);
    }
    if let Ok(local) = text.parse::<civil::DateTime>()
        && let Ok(timestamp) = zone.to_timestamp(local)
    {
        return Some(timestamp);
    }
    if text.contains(':')
        && let Ok(time_of_day) = text.parse::<civil::Time>()
    {
        return latest_occurrence(time_of_day, now, zone);
    }
    None
}

/// Returns today's `time_of_day` if it has already passed, and otherwise yesterday's.
fn latest_occurrence(
    time_of_day: civil::Time,
    now: Timestamp,
    zone: &TimeZone,
) -> Option<Timestamp> {
    let on_date = |date: civil::Date| zone.to_timestamp(date.to_datetime(time_of_day)).ok();
    let today = zone.to_datetime(now).date();
    match on_date(today) {
        Some(timestamp) if timestamp <= now => Some(timestamp),
        _ => on_date(today.yesterday().ok()?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn since_takes_spans_and_local_times() {
        let now = "2030-01-02T10:00:00Z".parse().unwrap();
        let zone = TimeZone::fixed(jiff::tz::offset(2));
        for (text, expected) in [
            ("90m", "2030-01-02T08:30:00Z"),
            ("11:30", "2030-01-02T09:30:00Z"),
            ("12:30", "2030-01-01T10:30:00Z"),
            ("2030-01-01", "2029-12-31T22:00:00Z"),
            ("2030-01-01 03:04", "2030-01-01T01:04:00Z"),
            ("2030-01-01T03:04:05Z", "2030-01-01T03:04:05Z"),
        ] {
            assert_eq!(parse_time(text, now, &zone).unwrap().to_string(), expected, "{text}");
        }
        for text in ["10", "soon", "25:00", ""] {
            assert_eq!(parse_time(text, now, &zone), None, "{text}");
        }
    }
}
