//! Arguments of `pmr logs`, and the parser for `--since`.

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
    #[arg(long, value_name = "FORMAT", num_args = 0..=1, default_missing_value = DateFormat::DEFAULT_PATTERN)]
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
    /// Put a stamp before each past line and a blank line after them, so that hosts can be merged
    #[arg(long, hide = true)]
    pub(crate) stamped: bool,
}

/// A span before now, or a moment, as a stamp.
pub(crate) fn parse_since(text: &str) -> Result<u64, &'static str> {
    since(text.trim(), Timestamp::now(), &TimeZone::system())
        .map(|moment| moment.as_microsecond().max(0) as u64)
        .ok_or("expected a span such as 10m or 2h, or a time such as 03:04 or \"2030-01-02 03:04\"")
}

fn since(text: &str, now: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
    // A bare number could be anything.
    if let (Ok(span), true) = (text.parse::<Millis>(), text.ends_with(char::is_alphabetic)) {
        return Some(
            now.checked_sub(std::time::Duration::from(span)).unwrap_or(Timestamp::UNIX_EPOCH),
        );
    }
    let local = |moment: civil::DateTime| zone.to_timestamp(moment).ok();
    let last_time_it_was = || {
        let time: civil::Time = text.parse().ok().filter(|_| text.contains(':'))?;
        let today = zone.to_datetime(now).date();
        local(today.to_datetime(time))
            .filter(|&then| then <= now)
            .or_else(|| local(today.yesterday().ok()?.to_datetime(time)))
    };
    text.parse().ok().or_else(|| local(text.parse().ok()?)).or_else(last_time_it_was)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn since_takes_spans_and_local_times() {
        let (now, zone) =
            ("2030-01-02T10:00:00Z".parse().unwrap(), TimeZone::fixed(jiff::tz::offset(2)));
        for (text, moment) in [
            ("90m", "2030-01-02T08:30:00Z"),
            ("11:30", "2030-01-02T09:30:00Z"),
            ("12:30", "2030-01-01T10:30:00Z"),
            ("2030-01-01", "2029-12-31T22:00:00Z"),
            ("2030-01-01 03:04", "2030-01-01T01:04:00Z"),
            ("2030-01-01T03:04:05Z", "2030-01-01T03:04:05Z"),
        ] {
            assert_eq!(since(text, now, &zone).unwrap().to_string(), moment, "{text}");
        }
        for text in ["10", "soon", "25:00", ""] {
            assert_eq!(since(text, now, &zone), None, "{text}");
        }
    }
}
