//! What stands between the log thread and one sink: the filter, the bound, the retries and the counts.

use std::collections::HashMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use pmr_core::logs::{
    LogLevel, LogStream, {self},
};
use pmr_core::protocol::report::TransportReport;
use serde::{Deserialize, Serialize};

use super::backlog::{Backlog, Parcel};
use super::{Context, Pace, Receipt, Record, Sink, Subject, Target};
use crate::support::clock;

const CAPACITY: usize = 8 << 20;
/// Events may fill this much more, so that a flood of output does not crowd out the alert about it.
const RESERVE: usize = 1 << 20;
/// Each holds a record. Past this, alerts are not folded.
const MOST_FOLDS: usize = 256;
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(30);
/// How long a transport that is no longer wanted may go on emptying its queue.
pub(in crate::logs) const FAREWELL: Duration = Duration::from_secs(2);

/// The options that every transport has.
pub(super) struct Filter {
    level: LogLevel,
    /// Whether it takes only events, or only output.
    only_events: Option<bool>,
    fold: Duration,
}

impl Filter {
    pub(super) fn from_options(target: &mut Target) -> Result<Self, String> {
        Ok(Self {
            level: target
                .parsed("level", "trace, debug, info, warn, error or fatal")?
                .unwrap_or(LogLevel::Info),
            only_events: target.one_of("only", &[("events", true), ("output", false)])?,
            fold: target.duration("fold", Duration::from_secs(60))?,
        })
    }
}

pub(in crate::logs) struct Queue {
    name: String,
    filter: Filter,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// The sink's, as of its last delivery.
    pace: Pace,
    /// Records stay here while they are being delivered.
    backlog: Backlog,
    sent: u64,
    dropped: u64,
    /// Those dropped that the receiver has not been told of, and the app that was last affected.
    untold: (u64, String),
    fault: Option<String>,
    /// By app and message.
    folds: HashMap<(String, String), Fold>,
    closed_at: Option<Instant>,
    /// Whether the next daemon is to send the rest.
    is_halted: bool,
}

/// A queue on its way from one daemon to the next.
#[derive(Serialize, Deserialize)]
pub(in crate::logs) struct Unsent {
    /// Its app, if it has one, and its name.
    pub(super) owner: (Option<String>, String),
    backlog: Backlog,
    sent: u64,
    dropped: u64,
    untold: (u64, String),
}

/// An alert that was sent lately.
struct Fold {
    until: Instant,
    /// The latest repeat, which counts them all.
    held: Option<Record>,
}

impl Queue {
    pub(super) fn new(name: String, filter: Filter, pace: Pace, unsent: Option<Unsent>) -> Self {
        let state = unsent.map(|Unsent { backlog, sent, dropped, untold, .. }| State {
            backlog,
            sent,
            dropped,
            untold,
            ..State::default()
        });
        let state = Mutex::new(State { pace, ..state.unwrap_or_default() });
        Self { name, filter, state, changed: Condvar::new() }
    }

    /// Ends the thread once the delivery under way is over.
    pub(super) fn halt(&self) {
        self.state().is_halted = true;
        self.close();
    }

    pub(in crate::logs) fn take_unsent(&self, app: Option<String>) -> Unsent {
        let mut state = self.state();
        let (backlog, untold) = (std::mem::take(&mut state.backlog), state.untold.clone());
        Unsent {
            owner: (app, self.name.clone()),
            backlog,
            sent: state.sent,
            dropped: state.dropped,
            untold,
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn takes(&self, is_event: bool, level: LogLevel) -> bool {
        level >= self.filter.level
            && self.filter.only_events.is_none_or(|events| events == is_event)
    }

    pub(super) fn offer_lines(&self, subject: Subject, stream: LogStream, text: &[u8]) {
        if !self.takes(false, LogLevel::Fatal) {
            return;
        }
        let is_wanted =
            |line: &&[u8]| self.takes(false, LogLevel::of(logs::without_newline(line), stream));
        let mut wanted = Vec::new();
        logs::lines(text).filter(is_wanted).for_each(|line| wanted.extend_from_slice(line));
        if !wanted.is_empty() {
            let head = Record::new(subject, if stream == LogStream::Err { "err" } else { "out" });
            let (parcel, mut state) = (Parcel::lines(head, wanted), self.state());
            let room = if state.backlog.records < state.pace.backlog { CAPACITY } else { 0 };
            self.push(&mut state, parcel, room);
        }
    }

    pub(super) fn offer_event(&self, record: &Record) {
        let mut state = self.state();
        if record.is_alert() {
            let has_room = state.folds.len() < MOST_FOLDS;
            let key = (record.app.clone(), record.message.clone());
            if let Some(Fold { held, .. }) = state.folds.get_mut(&key) {
                let repeats = held.as_ref().map_or(0, |held| held.repeats) + 1;
                *held = Some(Record { repeats, ..record.clone() });
                return;
            } else if has_room && !self.filter.fold.is_zero() {
                state
                    .folds
                    .insert(key, Fold { until: Instant::now() + self.filter.fold, held: None });
            }
        }
        self.push_event(&mut state, record.clone());
    }

    fn push_event(&self, state: &mut State, record: Record) {
        self.push(state, Parcel::event(record), CAPACITY + RESERVE);
    }

    /// An empty queue has `room` for anything, or a very long line could never be sent.
    fn push(&self, state: &mut State, parcel: Parcel, room: usize) {
        let before = state.backlog.records;
        if before > 0 && state.backlog.bytes + parcel.cost() > room {
            state.dropped += parcel.records() as u64;
            state.untold = (state.untold.0 + parcel.records() as u64, parcel.app().to_owned());
            return;
        }
        state.backlog.push(parcel);
        if before == 0 || (before..=state.backlog.records).contains(&state.pace.batch) {
            self.changed.notify_one();
        }
    }

    pub(super) fn close(&self) {
        self.state().closed_at = Some(Instant::now());
        self.changed.notify_one();
    }

    /// Whether a sink that is waiting for something should give up.
    pub(super) fn is_out_of_time(&self) -> bool {
        self.state().closed_at.is_some_and(|at| at.elapsed() > FAREWELL)
    }

    pub(in crate::logs) fn report(&self, daemon_wide: bool) -> TransportReport {
        let state = self.state();
        TransportReport {
            name: self.name.clone(),
            level: self.filter.level.to_string(),
            daemon_wide,
            sent: state.sent,
            queued: state.backlog.records as u64,
            dropped: state.dropped,
            fault: state.fault.clone(),
        }
    }

    /// The life of the transport's thread.
    pub(super) fn feed(&self, sink: &mut dyn Sink, context: &Context, target: &Target) {
        let (mut not_before, mut retry) = (Instant::now(), FIRST_RETRY);
        while let Some(batch) = self.next_batch(not_before) {
            let result = sink.deliver(&batch, context);
            let pace = sink.pace();
            self.state().pace = pace;
            let pause = if result.is_ok() { pace.every } else { retry };
            retry = if result.is_ok() { FIRST_RETRY } else { (retry * 2).min(LAST_RETRY) };
            let has_failed = result.is_err();
            let mut receipt = result.unwrap_or_else(|fault| Receipt::rejected(0, fault));
            receipt.fault = receipt.fault.map(|fault| target.redact(&fault));
            if self.settle(receipt) && has_failed {
                std::thread::sleep(FIRST_RETRY);
            }
            not_before = Instant::now() + pause;
        }
        let state = self.state();
        let left = state.backlog.records;
        if left > 0 && !state.is_halted {
            tracing::warn!("{} closes with {left} records unsent", self.name);
        }
    }

    /// Waits until a batch is due. `None` once the queue is closed and empty, or out of time.
    fn next_batch(&self, not_before: Instant) -> Option<Vec<Record>> {
        let mut state = self.state();
        let mut waiting_since = None;
        loop {
            let next_unfolding = self.unfold(&mut state);
            let is_full = state.backlog.records >= state.pace.batch;
            let linger = if is_full { Duration::ZERO } else { state.pace.linger };
            let due = (state.backlog.records > 0)
                .then(|| not_before.max(*waiting_since.get_or_insert_with(Instant::now) + linger));
            match state.closed_at {
                Some(at) if at.elapsed() > FAREWELL || due.is_none() || state.is_halted => {
                    return None;
                }
                Some(_) => break,
                None if due.is_some_and(|due| due <= Instant::now()) => break,
                None => {}
            }
            let wake_at = due.into_iter().chain(next_unfolding).min();
            let wait =
                wake_at.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
            state =
                self.changed.wait_timeout(state, wait).unwrap_or_else(PoisonError::into_inner).0;
        }
        let unpack = state.backlog.peek(state.pace.batch);
        drop(state);
        Some(unpack())
    }

    /// Queues the repeats whose time is up, and returns when the next one's is.
    fn unfold(&self, state: &mut State) -> Option<Instant> {
        let (now, is_closed, mut due) = (Instant::now(), state.closed_at.is_some(), Vec::new());
        state.folds.retain(|_, fold| {
            if fold.until > now && !is_closed {
                return true;
            }
            fold.until = now + self.filter.fold;
            fold.held.take().map(|held| due.push(held)).is_some()
        });
        due.into_iter().for_each(|record| self.push_event(state, record));
        state.folds.values().map(|fold| fold.until).min()
    }

    /// Returns whether the queue is closed.
    fn settle(&self, Receipt { sent, dropped, fault }: Receipt) -> bool {
        let mut state = self.state();
        state.backlog.advance(sent + dropped);
        state.sent += sent as u64;
        state.dropped += dropped as u64;
        if let (Some(fault), None) = (&fault, &state.fault) {
            tracing::warn!("cannot send to {}: {fault}", self.name);
        }
        state.fault = fault;

        if state.untold.0 > 0 && state.backlog.bytes < CAPACITY / 2 {
            let (count, app) = std::mem::take(&mut state.untold);
            let subject = Subject {
                app: &app,
                id: None,
                instance: None,
                pid: None,
                stamp: clock::wall_micros(),
            };
            let text =
                format!("{count} lines were dropped because this transport's queue was full");
            self.push_event(
                &mut state,
                Record::new(subject, "notice").saying(LogLevel::Warn, text.as_bytes()),
            );
        }
        state.closed_at.is_some()
    }
}
