//! Converts pmr's cron patterns to those of Kubernetes.
//!
//! Kubernetes accepts only five plain fields: no seconds, and no `L`, `W` or `#`. It also knows
//! Sunday only as day 0, whereas pmr accepts 7 too.

use jiff::tz::TimeZone;
use regex_lite::Regex;

const NICKNAMES: [&str; 6] = ["@yearly", "@annually", "@monthly", "@weekly", "@daily", "@hourly"];

const DAY_NAMES: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];

/// The number of fields in a pattern that has no seconds.
const FIELD_COUNT: usize = 5;

/// Matches a number, or the name of a month or a day.
const VALUE_PATTERN: &str =
    r"(\d+|JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC|SUN|MON|TUE|WED|THU|FRI|SAT)";

/// Returns the pattern for Kubernetes, or `None` if no pattern there runs at the same times.
///
/// A fixed number of seconds is dropped, so the result may run up to a minute early.
pub(super) fn convert_pattern(pattern: &str) -> Option<String> {
    let lowercase = pattern.trim().to_ascii_lowercase();
    if NICKNAMES.contains(&lowercase.as_str()) {
        return Some(lowercase);
    }

    let uppercase = pattern.to_ascii_uppercase();
    let mut fields: Vec<&str> = uppercase.split_whitespace().collect();
    if fields.len() == FIELD_COUNT + 1 {
        let seconds = fields.remove(0);
        let is_single_second = seconds.parse::<u8>().is_ok();
        if !is_single_second {
            return None;
        }
    }

    let [minute, hour, day, month, weekdays] = fields[..] else { return None };
    if !has_only_plain_items(&fields) {
        return None;
    }
    let weekdays: Vec<String> = weekdays.split(',').map(convert_weekdays).collect::<Option<_>>()?;
    Some(format!("{minute} {hour} {day} {month} {}", weekdays.join(",")))
}

/// Whether `pattern` has a seconds field other than 0.
pub(super) fn has_nonzero_seconds(pattern: &str) -> bool {
    pattern.split_whitespace().count() > FIELD_COUNT && !pattern.starts_with("0 ")
}

/// Returns the IANA spelling of a time zone's name, because Kubernetes is case-sensitive.
pub(super) fn canonical_zone_name(name: &str) -> Option<String> {
    let zone = TimeZone::get(name).ok()?;
    zone.iana_name().map(str::to_owned)
}

/// Whether each item of each field is a wildcard, a value or a range, with an optional step.
fn has_only_plain_items(fields: &[&str]) -> bool {
    let item_pattern = format!(r"^([*?]|{VALUE_PATTERN}(-{VALUE_PATTERN})?)(/\d+)?$");
    let item_pattern = Regex::new(&item_pattern).expect("a valid pattern");
    fields.iter().flat_map(|field| field.split(',')).all(|item| item_pattern.is_match(item))
}

/// Converts one item of the weekday field. An item that ends on Sunday becomes a list of days, so
/// `FRI-SUN` becomes `5,6,0`. Any other item is unchanged.
fn convert_weekdays(item: &str) -> Option<String> {
    let (range, step) = item.split_once('/').unwrap_or((item, "1"));
    let (first, last) = range.split_once('-').unwrap_or((range, range));
    let Some(first_day) = parse_weekday(first) else { return Some(item.to_owned()) };

    let ends_on_sunday = last == "7" || (first_day > 0 && parse_weekday(last) == Some(0));
    if !ends_on_sunday {
        return Some(item.to_owned());
    }

    let step = step.parse().ok().filter(|&step| step > 0)?;
    let days: Vec<String> =
        (first_day..=7).step_by(step).map(|day| (day % 7).to_string()).collect();
    Some(days.join(","))
}

fn parse_weekday(day: &str) -> Option<usize> {
    day.parse().ok().or_else(|| DAY_NAMES.iter().position(|&name| name == day))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_pattern_keeps_its_times_or_is_refused() {
        for (pattern, expected) in [
            ("*/20 * * jan-jul 1-5", Some("*/20 * * JAN-JUL 1-5")),
            ("30 0 3 * * *", Some("0 3 * * *")),
            ("0 0 * * 7", Some("0 0 * * 0")),
            ("0 0 * * 1,FRI-SUN", Some("0 0 * * 1,5,6,0")),
            ("0 0 * * 1-7/3", Some("0 0 * * 1,4,0")),
            ("@daily", Some("@daily")),
            ("*/5 * * * * *", None),
            ("0 0 L * *", None),
            ("0 0 * * 5#2", None),
            ("0 0 15W * *", None),
        ] {
            assert_eq!(super::convert_pattern(pattern).as_deref(), expected, "{pattern}");
        }
    }
}
