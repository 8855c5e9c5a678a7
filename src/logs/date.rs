//! Formats dates with the tokens that pm2 accepts, which are those of Day.js.

use std::fmt::Write;

use jiff::Timestamp;
use jiff::tz::TimeZone;

/// Each token and its meaning. A token comes before any shorter token that it starts with.
#[rustfmt::skip]
const TOKENS: [(&str, DatePart); 25] = {
    use DatePart::{Strftime, TwoLetterDay};
    [
        ("YYYY", Strftime("%Y")), ("YY", Strftime("%y")),
        ("MMMM", Strftime("%B")), ("MMM", Strftime("%b")),
        ("MM", Strftime("%m")), ("M", Strftime("%-m")),
        ("DD", Strftime("%d")), ("D", Strftime("%-d")),
        ("dddd", Strftime("%A")), ("ddd", Strftime("%a")),
        ("dd", TwoLetterDay), ("d", Strftime("%w")),
        ("HH", Strftime("%H")), ("H", Strftime("%-H")),
        ("hh", Strftime("%I")), ("h", Strftime("%-I")),
        ("mm", Strftime("%M")), ("m", Strftime("%-M")),
        ("ss", Strftime("%S")), ("s", Strftime("%-S")), ("SSS", Strftime("%3f")),
        ("ZZ", Strftime("%z")), ("Z", Strftime("%:z")),
        ("A", Strftime("%p")), ("a", Strftime("%P")),
    ]
};

#[derive(Clone, Debug)]
enum DatePart {
    Strftime(&'static str),
    /// The first two letters of the weekday, for which `strftime` has no directive.
    TwoLetterDay,
    Literal(String),
}

/// A parsed date pattern, with the time zone in which to show dates.
#[derive(Clone, Debug)]
pub struct DateFormat {
    parts: Vec<DatePart>,
    zone: TimeZone,
}

impl DateFormat {
    /// The pattern for `--time`, and for `--timestamp` without a value.
    pub const DEFAULT_PATTERN: &str = "YYYY-MM-DDTHH:mm:ss";

    /// Parses a pattern. Text in square brackets, and any text that is not a token, is literal.
    pub fn new(pattern: &str, zone: TimeZone) -> Self {
        let mut parts = Vec::new();
        let mut remaining = pattern;
        while let Some((part, rest)) = split_first_part(remaining) {
            parts.push(part);
            remaining = rest;
        }
        Self { parts, zone }
    }

    /// Formats a stamp, which is in microseconds since the Unix epoch.
    pub fn show(&self, stamp: u64) -> String {
        let time = to_timestamp(stamp).to_zoned_datetime(self.zone.clone());
        let mut text = String::new();
        for part in &self.parts {
            match part {
                DatePart::Strftime(directive) => {
                    let _ = write!(text, "{}", time.strftime(directive));
                }
                DatePart::TwoLetterDay => {
                    let weekday = time.strftime("%a").to_string();
                    text.extend(weekday.chars().take(2));
                }
                DatePart::Literal(literal) => text.push_str(literal),
            }
        }
        text
    }

    /// Formats a stamp as RFC 3339 in UTC, with milliseconds.
    pub fn iso(stamp: u64) -> String {
        format!("{:.3}", to_timestamp(stamp))
    }
}

/// Returns the first part of `pattern` and the text after it, or `None` if `pattern` is empty.
fn split_first_part(pattern: &str) -> Option<(DatePart, &str)> {
    let first = pattern.chars().next()?;
    let after_first = &pattern[first.len_utf8()..];

    if first == '['
        && let Some((literal, rest)) = after_first.split_once(']')
    {
        return Some((DatePart::Literal(literal.to_owned()), rest));
    }
    for (token, part) in &TOKENS {
        if let Some(rest) = pattern.strip_prefix(token) {
            return Some((part.clone(), rest));
        }
    }
    Some((DatePart::Literal(first.into()), after_first))
}

fn to_timestamp(stamp: u64) -> Timestamp {
    Timestamp::from_microsecond(stamp as i64).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_token_is_formatted_as_in_pm2() {
        let stamp =
            "2030-01-02T13:04:05.067Z".parse::<Timestamp>().unwrap().as_microsecond() as u64;
        for (pattern, expected) in [
            ("YY YYYY M MM MMM MMMM D DD", "30 2030 1 01 Jan January 2 02"),
            ("d dd ddd dddd", "3 We Wed Wednesday"),
            ("H HH h hh m mm s ss SSS A a", "15 15 3 03 4 04 5 05 067 PM pm"),
            ("Z ZZ", "+02:00 +0200"),
            ("[Day] D, 100% é [", "Day 2, 100% é ["),
            (DateFormat::DEFAULT_PATTERN, "2030-01-02T15:04:05"),
        ] {
            let format = DateFormat::new(pattern, TimeZone::fixed(jiff::tz::offset(2)));
            assert_eq!(format.show(stamp), expected);
        }
        assert_eq!(DateFormat::iso(stamp), "2030-01-02T13:04:05.067Z");
    }
}
