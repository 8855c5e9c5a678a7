//! A cron pattern, perhaps with a time zone; or `0` for one that never comes.

use croner::parser::{CronParser, FixedTimeRule};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::value::SettingValue;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule(pub String);

impl Schedule {
    /// The first time that it names after `moment`, on the clocks of its own zone or else of `zone`.
    ///
    /// As in Vixie cron, a time of day that daylight saving skips comes just after the gap, and one
    /// that it repeats comes once. A pattern with `*` for its hours or minutes keeps its rhythm.
    pub fn next_after(&self, moment: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
        let (pattern, own_zone) = self.parts()?;
        let cron = CronParser::builder()
            .fixed_time_rule(FixedTimeRule::NoWildcard)
            .build()
            .parse(pattern)
            .ok()?;
        let whole_second = Timestamp::from_second(moment.as_second()).ok()?;
        let start = whole_second.to_zoned_datetime(own_zone.unwrap_or_else(|| zone.clone()));
        Some(cron.find_next_occurrence(&start, false).ok()?.timestamp())
    }

    /// Its pattern, and the name of its zone if it has one. `None` if it never comes.
    pub fn pattern_and_zone(&self) -> Option<(&str, Option<String>)> {
        let (pattern, zone) = self.parts().filter(|_| !matches!(&*self.0, "0" | "false"))?;
        Some((pattern, zone.and_then(|zone| zone.iana_name().map(str::to_owned))))
    }

    /// The zone stands last, or first as in a crontab.
    fn parts(&self) -> Option<(&str, Option<TimeZone>)> {
        if let Some(rest) = ["CRON_TZ=", "TZ="].iter().find_map(|key| self.0.strip_prefix(key)) {
            let (name, pattern) = rest.split_once(' ')?;
            return Some((pattern, Some(TimeZone::get(name).ok()?)));
        }
        let may_be_zone = |word: &&str| word.starts_with(char::is_alphabetic);
        let last = self.0.rsplit_once(' ').filter(|(_, word)| may_be_zone(word));
        let zoned =
            last.and_then(|(pattern, name)| Some((pattern, Some(TimeZone::get(name).ok()?))));
        Some(zoned.unwrap_or((&self.0, None)))
    }
}

impl SettingValue for Schedule {
    const PLACEHOLDER: &'static str = "CRON";
    const FORMS: &'static str = "a cron pattern of five fields, or six with seconds first, and if you like a time zone, \
                                 such as \"0 3 * * * Europe/Paris\"";

    fn from_text(text: &str) -> Option<Self> {
        let schedule = Self(text.trim().to_owned());
        if matches!(schedule.0.as_str(), "0" | "false") {
            return Some(schedule);
        }
        schedule.next_after(Timestamp::now(), &TimeZone::UTC).map(|_| schedule)
    }
}
