//! A cron pattern, or `0` for one that never comes.

use croner::Cron;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::value::Kind;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule(pub String);

impl Schedule {
    /// The first time that it names after `moment`, on the clocks of `zone`.
    pub fn next_after(&self, moment: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
        let cron: Cron = self.0.parse().ok()?;
        let whole_second = Timestamp::from_second(moment.as_second()).ok()?;
        let next = cron.find_next_occurrence(&whole_second.to_zoned_datetime(zone.clone()), false);
        Some(next.ok()?.timestamp())
    }
}

impl Kind for Schedule {
    const PLACEHOLDER: &'static str = "CRON";
    const FORMS: &'static str =
        "a cron pattern of five fields, or six with seconds first, such as \"0 0 * * *\"";

    fn from_text(text: &str) -> Option<Self> {
        let schedule = Self(text.trim().to_owned());
        if matches!(schedule.0.as_str(), "0" | "false") {
            return Some(schedule);
        }
        schedule.next_after(Timestamp::now(), &TimeZone::UTC).map(|_| schedule)
    }
}
