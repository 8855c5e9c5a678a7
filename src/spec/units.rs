//! Quantities as people write them.

use std::fmt::{
    Display, {self},
};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A length of time, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Millis(pub u64);

const TIME_UNITS: [(&str, u64); 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

impl FromStr for Millis {
    type Err = ();

    /// A bare number is milliseconds, as everywhere in pm2.
    fn from_str(text: &str) -> Result<Self, ()> {
        let scale = |unit: &str| match unit {
            "" => Some(1),
            unit => TIME_UNITS.iter().find(|(name, _)| *name == unit).map(|&(_, scale)| scale),
        };
        quantity(text, scale).map(Self).ok_or(())
    }
}

impl Display for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        show_exactly(self.0, &TIME_UNITS, f)
    }
}

impl From<Millis> for Duration {
    fn from(millis: Millis) -> Self {
        Self::from_millis(millis.0)
    }
}

/// A size, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Bytes(pub u64);

const SIZE_UNITS: [(&str, u64); 5] =
    [("T", 1 << 40), ("G", 1 << 30), ("M", 1 << 20), ("K", 1 << 10), ("", 1)];

impl FromStr for Bytes {
    type Err = ();

    /// `K`, `KB` and `KiB` all mean 1024, as in pm2.
    fn from_str(text: &str) -> Result<Self, ()> {
        let scale = |unit: &str| {
            let unit = unit
                .strip_suffix("ib")
                .filter(|u| !u.is_empty())
                .or(unit.strip_suffix('b'))
                .unwrap_or(unit);
            SIZE_UNITS
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(unit))
                .map(|&(_, scale)| scale)
        };
        quantity(text, scale).map(Self).ok_or(())
    }
}

impl Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        show_exactly(self.0, &SIZE_UNITS, f)
    }
}

/// Uses the largest of the `units` that loses nothing.
fn show_exactly(value: u64, units: &[(&str, u64)], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let fits =
        |&&(_, scale): &&(&str, u64)| scale == 1 || (value > 0 && value.is_multiple_of(scale));
    units.iter().find(fits).map_or(Ok(()), |(unit, scale)| write!(f, "{}{unit}", value / scale))
}

/// A decimal number times the `scale` of the unit, in lower case, that follows it.
fn quantity(text: &str, scale: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    // Past this a float no longer holds every whole number.
    const LARGEST: f64 = (1u64 << 53) as f64;
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let scale = scale(&unit.trim_start().to_ascii_lowercase())?;
    let value = (number.parse::<f64>().ok()? * scale as f64).round();
    (value <= LARGEST).then_some(value as u64)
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
    fn sizes_count_in_powers_of_1024() {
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
    fn a_shown_duration_reads_back_the_same() {
        for millis in [0, 1, 999, 1000, 1500, 60_000, 90_000, 86_400_000] {
            assert_eq!(Millis(millis).to_string().parse(), Ok(Millis(millis)));
        }
        assert_eq!(Millis(30_000).to_string(), "30s");
    }
}
