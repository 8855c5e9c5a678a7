//! The value of the settings that take a cron pattern: `cron_restart` and `log_rotate`.

use croner::parser::{CronParser, FixedTimeRule};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::value::SettingValue;

/// A cron pattern with an optional time zone, as the user wrote it. `0` and `false` mean never.
///
/// The zone follows the pattern, as in `0 3 * * * Europe/Paris`. It may also come first as in a
/// crontab: `CRON_TZ=Europe/Paris 0 3 * * *`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule(pub String);

impl Schedule {
    /// Returns the first scheduled time after `moment`. `default_zone` applies if the schedule
    /// names no time zone.
    ///
    /// Daylight saving is handled as in Vixie cron. A time of day that the clock skips occurs just
    /// after the gap, and a time that the clock repeats occurs once. A pattern with `*` for its
    /// hours or minutes keeps its usual interval.
    pub fn next_after(&self, moment: Timestamp, default_zone: &TimeZone) -> Option<Timestamp> {
        let (pattern, zone) = self.split_zone()?;
        let zone = zone.unwrap_or_else(|| default_zone.clone());

        let parser = CronParser::builder().fixed_time_rule(FixedTimeRule::NoWildcard).build();
        let cron = parser.parse(pattern).ok()?;

        let whole_second = Timestamp::from_second(moment.as_second()).ok()?;
        let start = whole_second.to_zoned_datetime(zone);
        let include_start = false;
        let next = cron.find_next_occurrence(&start, include_start).ok()?;
        Some(next.timestamp())
    }

    /// Returns the cron pattern, and the name of the time zone if the schedule has one. Returns
    /// `None` if the schedule means never.
    pub fn pattern_and_zone(&self) -> Option<(&str, Option<String>)> {
        if self.is_never() {
            return None;
        }
        let (pattern, zone) = self.split_zone()?;
        let zone_name = zone.and_then(|zone| zone.iana_name().map(str::to_owned));
        Some((pattern, zone_name))
    }

    fn is_never(&self) -> bool {
        matches!(self.0.as_str(), "0" | "false")
    }

    /// Separates the pattern from the time zone. Returns `None` if a `TZ=` prefix is invalid.
    fn split_zone(&self) -> Option<(&str, Option<TimeZone>)> {
        let text = self.0.as_str();
        if let Some(rest) = text.strip_prefix("CRON_TZ=").or_else(|| text.strip_prefix("TZ=")) {
            let (zone_name, pattern) = rest.split_once(' ')?;
            let zone = TimeZone::get(zone_name).ok()?;
            return Some((pattern, Some(zone)));
        }

        // A last word that is not a known zone may be a field of the pattern, such as `MON`.
        if let Some((pattern, last_word)) = text.rsplit_once(' ')
            && last_word.starts_with(char::is_alphabetic)
            && let Ok(zone) = TimeZone::get(last_word)
        {
            return Some((pattern, Some(zone)));
        }
        Some((text, None))
    }
}

impl SettingValue for Schedule {
    const PLACEHOLDER: &'static str = "CRON";
    const FORMS: &'static str = "a cron pattern of five fields, or six with seconds first, and if \
                                 you like a time zone, such as \"0 3 * * * Europe/Paris\"";

    fn from_text(text: &str) -> Option<Self> {
        let schedule = Self(text.trim().to_owned());
        let is_valid =
            schedule.is_never() || schedule.next_after(Timestamp::now(), &TimeZone::UTC).is_some();
        is_valid.then_some(schedule)
    }
}
