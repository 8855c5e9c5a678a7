//! Turns a cron pattern into alarms, by a clock that may be set or stand still meanwhile.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use pmr_core::spec::Schedule;
use pmr_engine::{AppId, Input, Trigger};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::journal::{JournalRecord, RecordHandle};

/// A timer notices neither that the clock is set nor that the machine has slept.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
/// As in cron: a clock that goes back further than this was wrong, and what ran by it runs again.
const CORRECTION: SignedDuration = SignedDuration::from_hours(3);

/// When an app's schedule is next due, in seconds since the epoch. A run that falls between two
/// daemons is made up for by the second.
#[derive(Serialize, Deserialize)]
pub(crate) struct NextRunRecord(i64);

impl JournalRecord for NextRunRecord {
    const KIND: &str = "due";
}

struct Alarm {
    schedule: Schedule,
    zone: TimeZone,
    next: Option<Timestamp>,
    last_look: Timestamp,
}

impl Alarm {
    /// Returns whether it rings. It does so once, however many times the clock has skipped.
    fn look(&mut self, now: Timestamp) -> bool {
        let rings = self.next.is_some_and(|next| next <= now);
        if rings || self.next.is_none() || self.last_look.duration_since(now) > CORRECTION {
            self.next = self.schedule.next_after(now, &self.zone);
        }
        self.last_look = now;
        rings
    }
}

pub(super) struct Timer {
    pub(super) setting: (Schedule, TimeZone),
    pub(super) next: Rc<Cell<Option<Timestamp>>>,
    /// It ends when this is dropped.
    _task: JoinSet<()>,
    /// Not in the task, which is dropped only later, when its successor may have the key.
    _entry: Rc<RecordHandle<NextRunRecord>>,
}

impl Timer {
    pub(super) fn start(
        app: AppId,
        setting: (Schedule, TimeZone),
        due: Option<NextRunRecord>,
        entry: RecordHandle<NextRunRecord>,
        inputs: mpsc::Sender<Input>,
    ) -> Self {
        let ((schedule, zone), now) = (setting.clone(), Timestamp::now());
        let next = due
            .and_then(|due| Timestamp::from_second(due.0).ok())
            .or_else(|| schedule.next_after(now, &zone));
        let mut alarm = Alarm { schedule, zone, next, last_look: now };
        let (shown, entry, mut task) = (Rc::new(Cell::new(next)), Rc::new(entry), JoinSet::new());
        let (next, record) = (shown.clone(), Rc::downgrade(&entry));
        task.spawn_local(async move {
            while let Some(moment) = alarm.next {
                record
                    .upgrade()
                    .into_iter()
                    .for_each(|entry| entry.put(&NextRunRecord(moment.as_second())));
                let left =
                    Duration::try_from(Timestamp::now().duration_until(moment)).unwrap_or_default();
                tokio::time::sleep(left.min(LONGEST_SLEEP)).await;
                if alarm.look(Timestamp::now()) {
                    let _ = inputs.send(Input::Trigger(app, Trigger::Schedule)).await;
                }
                next.set(alarm.next);
            }
        });
        Self { setting, next: shown, _task: task, _entry: entry }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Timestamp {
        format!("{text}Z").parse().unwrap()
    }

    /// The times, in UTC, at which it rings while the clock runs through each span in turn.
    fn rings(pattern: &str, spans: &[(&str, &str)]) -> Vec<String> {
        let (schedule, zone) = (Schedule(pattern.into()), TimeZone::get("Asia/Tokyo").unwrap());
        let mut alarm = Alarm { schedule, zone, next: None, last_look: at(spans[0].0) };
        let minutes = |&(from, to): &(&str, &str)| {
            let to = at(to);
            std::iter::successors(Some(at(from)), |&now| now.checked_add(LONGEST_SLEEP).ok())
                .take_while(move |&now| now < to)
        };
        spans
            .iter()
            .flat_map(minutes)
            .filter(|&now| alarm.look(now))
            .map(|now| now.strftime("%d %H:%M").to_string())
            .collect()
    }

    // Berlin's clocks go from 02:00 to 03:00 on 31 March 2030, and from 03:00 to 02:00 on 27 October.
    const SPRING: [(&str, &str); 1] = [("2030-03-30T00:00", "2030-04-01T12:00")];
    const AUTUMN: [(&str, &str); 1] = [("2030-10-26T00:00", "2030-10-28T12:00")];

    #[test]
    fn a_time_that_is_skipped_comes_once_just_after_the_gap() {
        for pattern in ["30 2 * * * Europe/Berlin", "CRON_TZ=Europe/Berlin 0 30 2 * * *"] {
            assert_eq!(rings(pattern, &SPRING), ["30 01:30", "31 01:00", "01 00:30"]);
        }
        assert_eq!(rings("15,45 2 31 * * Europe/Berlin", &SPRING), ["31 01:00"]);
    }

    #[test]
    fn a_time_that_is_repeated_comes_once() {
        assert_eq!(
            rings("30 2 * * * Europe/Berlin", &AUTUMN),
            ["26 00:30", "27 00:30", "28 01:30"]
        );
        assert_eq!(rings("30 2,14 27 * * Europe/Berlin", &AUTUMN), ["27 00:30", "27 13:30"]);
        // Not even for an app that is started in the second of the two hours.
        assert_eq!(
            rings("30 2 * * * Europe/Berlin", &[("2030-10-27T01:10", "2030-10-28T12:00")]),
            ["28 01:30"]
        );
    }

    #[test]
    fn an_interval_keeps_its_rhythm() {
        for spans in [SPRING, AUTUMN] {
            assert_eq!(rings("30 * * * * Europe/Berlin", &spans).len(), 60);
        }
    }

    #[test]
    fn without_a_zone_of_its_own_it_has_the_apps() {
        assert_eq!(rings("0 12 * * SUN", &SPRING), ["31 03:00"]);
    }

    #[test]
    fn a_clock_that_is_set_neither_repeats_nor_piles_up_runs() {
        let day = |from, to| {
            rings("0 12 * * * UTC", &[("2030-01-01T11:00", "2030-01-01T12:30"), (from, to)])
        };
        assert_eq!(day("2030-01-01T11:30", "2030-01-02T13:00"), ["01 12:00", "02 12:00"]);
        assert_eq!(
            day("2030-01-09T08:00", "2030-01-09T13:00"),
            ["01 12:00", "09 08:00", "09 12:00"]
        );
        assert_eq!(day("2029-06-05T08:00", "2029-06-05T13:00"), ["01 12:00", "05 12:00"]);
    }
}
