//! Parses and formats durations and sizes, such as `1.5s` and `500M`.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The suffixes of durations with their values in milliseconds, largest first.
const TIME_UNITS: [(&str, u64); 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// The suffixes of sizes with their values in bytes, largest first.
const SIZE_UNITS: [(&str, u64); 5] =
    [("T", 1 << 40), ("G", 1 << 30), ("M", 1 << 20), ("K", 1 << 10), ("", 1)];

/// Above this value, an `f64` cannot represent every whole number.
const MAX_EXACT_FLOAT: f64 = (1u64 << 53) as f64;

/// A duration in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Millis(pub u64);

impl FromStr for Millis {
    type Err = ();

    /// A number without a unit means milliseconds, as it does in pm2.
    fn from_str(text: &str) -> Result<Self, ()> {
        let (number, unit) = split_number_and_unit(text);
        let unit = if unit.is_empty() { "ms" } else { &unit };
        to_base_unit(number, unit, &TIME_UNITS).map(Self).ok_or(())
    }
}

impl Display for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_with_unit(self.0, &TIME_UNITS, f)
    }
}

impl From<Millis> for Duration {
    fn from(millis: Millis) -> Self {
        Self::from_millis(millis.0)
    }
}

/// A size in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Bytes(pub u64);

impl FromStr for Bytes {
    type Err = ();

    /// `K`, `KB` and `KiB` all mean 1024, as they do in pm2.
    fn from_str(text: &str) -> Result<Self, ()> {
        let (number, unit) = split_number_and_unit(text);
        let short_unit = match unit.strip_suffix("ib") {
            Some(prefix) if !prefix.is_empty() => prefix,
            _ => unit.strip_suffix('b').unwrap_or(&unit),
        };
        to_base_unit(number, short_unit, &SIZE_UNITS).map(Self).ok_or(())
    }
}

impl Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_with_unit(self.0, &SIZE_UNITS, f)
    }
}

/// Splits text such as `1.5 GiB` into `1.5` and the unit in lower case, `gib`.
fn split_number_and_unit(text: &str) -> (&str, String) {
    let text = text.trim();
    let number_len = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(number_len);
    (number, unit.trim_start().to_ascii_lowercase())
}

/// Multiplies a decimal number by the value that `unit` has in `units`, and rounds the result.
fn to_base_unit(number: &str, unit: &str, units: &[(&str, u64)]) -> Option<u64> {
    let number: f64 = number.parse().ok()?;
    let &(_, factor) = units.iter().find(|(suffix, _)| suffix.eq_ignore_ascii_case(unit))?;

    let value = (number * factor as f64).round();
    (value <= MAX_EXACT_FLOAT).then_some(value as u64)
}

/// Writes `value` in the largest unit that divides it exactly. Zero gets the smallest unit.
fn write_with_unit(value: u64, units: &[(&str, u64)], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    for &(suffix, factor) in units {
        if factor == 1 || (value > 0 && value.is_multiple_of(factor)) {
            return write!(f, "{}{suffix}", value / factor);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_units_and_fractions() {
        for (text, millis) in
            [("0", 0), ("250", 250), ("250ms", 250), ("1.5s", 1500), (" 2 M ", 120_000)]
        {
            assert_eq!(text.parse(), Ok(Millis(millis)), "{text}");
        }
        for text in ["", "s", "-1", "1e3", "1.2.3", "5 weeks", "99999999999999999999"] {
            assert_eq!(text.parse::<Millis>(), Err(()), "{text}");
        }
    }

    #[test]
    fn size_units_are_powers_of_1024() {
        for (text, bytes) in
            [("0", 0), ("100b", 100), ("2K", 2048), ("500mb", 500 << 20), ("1.5 GiB", 3 << 29)]
        {
            assert_eq!(text.parse(), Ok(Bytes(bytes)), "{text}");
            assert_eq!(Bytes(bytes).to_string().parse(), Ok(Bytes(bytes)));
        }
        for text in ["M", "1ib", "1 MM", "-1K"] {
            assert_eq!(text.parse::<Bytes>(), Err(()), "{text}");
        }
    }

    #[test]
    fn a_formatted_duration_parses_to_the_same_value() {
        for millis in [0, 1, 999, 1000, 1500, 60_000, 90_000, 86_400_000] {
            assert_eq!(Millis(millis).to_string().parse(), Ok(Millis(millis)));
        }
        assert_eq!(Millis(30_000).to_string(), "30s");
    }
}
