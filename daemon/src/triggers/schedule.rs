//! Reports when an app's `cron_restart` is due.
//!
//! Schedules follow the wall clock, which may be set forward or back, or jump after a suspend.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use pmr_core::spec::Schedule;
use pmr_engine::{AppId, Generation, Input, Trigger};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::journal::{JournalRecord, RecordHandle};

/// The wall clock is read at least this often. A sleep does not notice that the clock has been set,
/// or that the machine has been suspended.
const MAX_SLEEP: Duration = Duration::from_secs(60);
/// If the clock goes back by up to this much, no run is repeated. If it goes back further, the old
/// time is taken to have been wrong, and the schedule starts over. cron has the same rule.
const MAX_CLOCK_ADJUSTMENT: SignedDuration = SignedDuration::from_hours(3);

/// When an app's schedule is next due, in seconds since the epoch. If that time passes while no
/// daemon runs, the next daemon makes up for the run.
#[derive(Serialize, Deserialize)]
pub(crate) struct NextRunRecord(i64);

impl JournalRecord for NextRunRecord {
    const KIND: &str = "due";
}

/// A cron pattern, and the time zone that applies unless the pattern names its own.
#[derive(Clone, PartialEq)]
pub(super) struct ZonedSchedule {
    pattern: Schedule,
    zone: TimeZone,
}

impl ZonedSchedule {
    /// Returns `None` if the app has no schedule.
    pub(super) fn from_generation(generation: &Generation) -> Option<Self> {
        let pattern = generation.spec.settings.cron_restart.clone()?;
        Some(Self { pattern, zone: generation.plan.env.time_zone() })
    }

    fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        self.pattern.next_after(time, &self.zone)
    }
}

/// Decides when a schedule is due. It is given the time, so that tests can control the clock.
struct ScheduleState {
    schedule: ZonedSchedule,
    next_run: Option<Timestamp>,
    last_check: Timestamp,
}

impl ScheduleState {
    /// Moves to the time `now`, and returns whether a run is due. If the clock has jumped over
    /// several runs, only one is due.
    fn advance(&mut self, now: Timestamp) -> bool {
        let is_due = self.next_run.is_some_and(|next_run| next_run <= now);
        let was_clock_wrong = self.last_check.duration_since(now) > MAX_CLOCK_ADJUSTMENT;
        if is_due || was_clock_wrong || self.next_run.is_none() {
            self.next_run = self.schedule.next_after(now);
        }
        self.last_check = now;
        is_due
    }
}

/// The task that runs one app's schedule. Dropping the timer ends the task and removes its record.
pub(super) struct ScheduleTimer {
    schedule: ZonedSchedule,
    /// The task keeps this up to date.
    next_run: Rc<Cell<Option<Timestamp>>>,
    _task: JoinSet<()>,
    /// The task has only a weak reference to this. An aborted task is dropped later, and would then
    /// remove the record of the app's next timer.
    _record_handle: Rc<RecordHandle<NextRunRecord>>,
}

impl ScheduleTimer {
    /// `recovered` is the previous daemon's record. It sets the time of the first run.
    pub(super) fn start(
        app: AppId,
        schedule: ZonedSchedule,
        recovered: Option<NextRunRecord>,
        record_handle: RecordHandle<NextRunRecord>,
        inputs: mpsc::Sender<Input>,
    ) -> Self {
        let now = Timestamp::now();
        let first_run = recovered
            .and_then(|NextRunRecord(second)| Timestamp::from_second(second).ok())
            .or_else(|| schedule.next_after(now));
        let state =
            ScheduleState { schedule: schedule.clone(), next_run: first_run, last_check: now };

        let next_run = Rc::new(Cell::new(first_run));
        let record_handle = Rc::new(record_handle);
        let mut task = JoinSet::new();
        task.spawn_local(run(app, state, next_run.clone(), Rc::downgrade(&record_handle), inputs));
        Self { schedule, next_run, _task: task, _record_handle: record_handle }
    }

    pub(super) fn schedule(&self) -> &ZonedSchedule {
        &self.schedule
    }

    pub(super) fn next_run(&self) -> Option<Timestamp> {
        self.next_run.get()
    }
}

/// Reports each run when it is due, until the schedule has no more.
async fn run(
    app: AppId,
    mut state: ScheduleState,
    shared_next_run: Rc<Cell<Option<Timestamp>>>,
    record_handle: Weak<RecordHandle<NextRunRecord>>,
    inputs: mpsc::Sender<Input>,
) {
    while let Some(next_run) = state.next_run {
        if let Some(record_handle) = record_handle.upgrade() {
            record_handle.put(&NextRunRecord(next_run.as_second()));
        }

        // The conversion fails if the run is overdue, and then there is no wait.
        let remaining = Timestamp::now().duration_until(next_run);
        let remaining = Duration::try_from(remaining).unwrap_or_default();
        tokio::time::sleep(remaining.min(MAX_SLEEP)).await;

        if state.advance(Timestamp::now()) {
            let _ = inputs.send(Input::Trigger(app, Trigger::Schedule)).await;
        }
        shared_next_run.set(state.next_run);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A start and an end, in UTC.
    type ClockSpan = (&'static str, &'static str);

    /// Berlin's clocks go from 02:00 to 03:00 on 31 March 2030.
    const SPRING: [ClockSpan; 1] = [("2030-03-30T00:00", "2030-04-01T12:00")];
    /// Berlin's clocks go from 03:00 to 02:00 on 27 October 2030.
    const AUTUMN: [ClockSpan; 1] = [("2030-10-26T00:00", "2030-10-28T12:00")];

    fn utc(text: &str) -> Timestamp {
        format!("{text}Z").parse().unwrap()
    }

    /// Moves the clock through each span in turn, for an app in Tokyo. Returns the day and the time
    /// of each run, in UTC.
    fn runs(pattern: &str, spans: &[ClockSpan]) -> Vec<String> {
        let schedule = ZonedSchedule {
            pattern: Schedule(pattern.into()),
            zone: TimeZone::get("Asia/Tokyo").unwrap(),
        };
        let mut state = ScheduleState { schedule, next_run: None, last_check: utc(spans[0].0) };

        let mut runs = Vec::new();
        for &(start, end) in spans {
            let end = utc(end);
            let mut now = utc(start);
            while now < end {
                if state.advance(now) {
                    runs.push(now.strftime("%d %H:%M").to_string());
                }
                now += MAX_SLEEP;
            }
        }
        runs
    }

    #[test]
    fn a_time_skipped_by_daylight_saving_runs_once_after_the_gap() {
        for pattern in ["30 2 * * * Europe/Berlin", "CRON_TZ=Europe/Berlin 0 30 2 * * *"] {
            assert_eq!(runs(pattern, &SPRING), ["30 01:30", "31 01:00", "01 00:30"]);
        }
        assert_eq!(runs("15,45 2 31 * * Europe/Berlin", &SPRING), ["31 01:00"]);
    }

    #[test]
    fn a_time_repeated_by_daylight_saving_runs_once() {
        assert_eq!(runs("30 2 * * * Europe/Berlin", &AUTUMN), ["26 00:30", "27 00:30", "28 01:30"]);
        assert_eq!(runs("30 2,14 27 * * Europe/Berlin", &AUTUMN), ["27 00:30", "27 13:30"]);
        // An app that starts during the repeated hour does not get that day's run either.
        assert_eq!(
            runs("30 2 * * * Europe/Berlin", &[("2030-10-27T01:10", "2030-10-28T12:00")]),
            ["28 01:30"]
        );
    }

    #[test]
    fn an_hourly_schedule_runs_every_hour_across_daylight_saving() {
        for spans in [SPRING, AUTUMN] {
            assert_eq!(runs("30 * * * * Europe/Berlin", &spans).len(), 60);
        }
    }

    #[test]
    fn a_pattern_without_a_zone_uses_the_apps_zone() {
        assert_eq!(runs("0 12 * * SUN", &SPRING), ["31 03:00"]);
    }

    #[test]
    fn setting_the_clock_neither_repeats_nor_accumulates_runs() {
        let after_jump_to = |start, end| {
            runs("0 12 * * * UTC", &[("2030-01-01T11:00", "2030-01-01T12:30"), (start, end)])
        };
        // The clock goes back by an hour.
        assert_eq!(after_jump_to("2030-01-01T11:30", "2030-01-02T13:00"), ["01 12:00", "02 12:00"]);
        // The clock goes forward by a week.
        assert_eq!(
            after_jump_to("2030-01-09T08:00", "2030-01-09T13:00"),
            ["01 12:00", "09 08:00", "09 12:00"]
        );
        // The clock goes back by months.
        assert_eq!(after_jump_to("2029-06-05T08:00", "2029-06-05T13:00"), ["01 12:00", "05 12:00"]);
    }
}
