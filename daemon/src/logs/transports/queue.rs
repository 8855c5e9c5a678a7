//! The bounded queue between the log thread and one transport's thread.
//!
//! The log thread never waits for room. A record that does not fit is dropped and counted, and the
//! receiver gets a notice with the count once there is room again.

use std::mem;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use pmr_core::logs::{LogLevel, LogStream};
use pmr_core::protocol::report::TransportReport;

use super::backlog::{BacklogEntry, RecordBacklog};
use super::batch::{BatchPolicy, DeliveryReceipt};
use super::filter::TransportFilter;
use super::hand_over::{TransportId, UnreportedDrops, UnsentQueue};
use super::record::{RecordOrigin, TransportRecord};
use super::repeats::RepeatedAlerts;
use crate::support::clock;

/// Lines are dropped if they would fill the queue past this size.
const MAX_OUTPUT_BYTES: usize = 8 << 20;
/// Events may fill the queue further, so that a flood of output does not crowd out an alert.
const MAX_TOTAL_BYTES: usize = MAX_OUTPUT_BYTES + (1 << 20);
/// How long a transport may keep sending after its queue has been closed.
pub(in crate::logs) const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub(in crate::logs) struct TransportQueue {
    pub(super) id: TransportId,
    /// Identifies the transport's target from one daemon to the next.
    target_key: String,
    pub(super) filter: TransportFilter,
    state: Mutex<TransportQueueState>,
    /// Wakes the transport's thread.
    changed: Condvar,
}

struct TransportQueueState {
    /// The sink's policy, as of its last delivery.
    policy: BatchPolicy,
    /// The waiting records. A record stays here while it is being delivered.
    backlog: RecordBacklog,
    repeats: RepeatedAlerts,
    sent: u64,
    dropped: u64,
    unreported_drops: UnreportedDrops,
    /// The error of the last delivery.
    error: Option<String>,
    closed_at: Option<Instant>,
    /// Whether the queue was closed for a hand-over, so that the next daemon sends the rest.
    is_halted: bool,
}

impl TransportQueueState {
    fn is_past_flush_timeout(&self) -> bool {
        self.closed_at.is_some_and(|closed_at| closed_at.elapsed() > FLUSH_TIMEOUT)
    }
}

impl TransportQueue {
    /// Creates a queue, which continues from `inherited` if the previous daemon left one.
    pub(super) fn new(
        id: TransportId,
        target_key: String,
        filter: TransportFilter,
        inherited: Option<UnsentQueue>,
    ) -> Self {
        let mut state = TransportQueueState {
            policy: BatchPolicy::default(),
            backlog: RecordBacklog::default(),
            repeats: RepeatedAlerts::new(filter.repeat_window),
            sent: 0,
            dropped: 0,
            unreported_drops: UnreportedDrops::default(),
            error: None,
            closed_at: None,
            is_halted: false,
        };
        if let Some(inherited) = inherited {
            state.backlog = inherited.backlog;
            state.sent = inherited.sent;
            state.dropped = inherited.dropped;
            state.unreported_drops = inherited.unreported_drops;
            if let Some(lost) = inherited.omitted {
                let drops = &mut state.unreported_drops;
                drops.count = drops.count.saturating_sub(lost);
                let text = format!("{lost} lines were lost when the daemon was replaced");
                state.backlog.push(BacklogEntry::event(notice(&drops.app, &text)));
            }
        }
        Self { id, target_key, filter, state: Mutex::new(state), changed: Condvar::new() }
    }

    fn lock(&self) -> MutexGuard<'_, TransportQueueState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues the lines of `text` that pass the filter.
    pub(super) fn push_lines(&self, origin: RecordOrigin, stream: LogStream, text: &[u8]) {
        let accepted = self.filter.accepted_lines(stream, text);
        if accepted.is_empty() {
            return;
        }
        let entry = BacklogEntry::lines(TransportRecord::for_output(origin, stream), accepted);

        let mut state = self.lock();
        let has_too_many_records = state.backlog.record_count() >= state.policy.max_queued_records;
        let max_bytes = if has_too_many_records { 0 } else { MAX_OUTPUT_BYTES };
        self.push_or_drop(&mut state, entry, max_bytes);
    }

    /// Queues an event that has passed the filter, unless it repeats a recent alert.
    pub(super) fn push_event(&self, record: &TransportRecord) {
        let mut state = self.lock();
        if record.is_alert() && state.repeats.hold_if_repeat(record, Instant::now()) {
            return;
        }
        self.push_or_drop(&mut state, BacklogEntry::event(record.clone()), MAX_TOTAL_BYTES);
    }

    /// Queues an entry, or drops it if the queue would then hold more than `max_bytes`.
    fn push_or_drop(&self, state: &mut TransportQueueState, entry: BacklogEntry, max_bytes: usize) {
        let count_before = state.backlog.record_count();
        let was_empty = count_before == 0;

        // An empty queue takes an entry of any size, or a very long line could never be sent.
        if !was_empty && state.backlog.memory_bytes() + entry.memory_bytes() > max_bytes {
            let dropped = entry.record_count() as u64;
            state.dropped += dropped;
            state.unreported_drops.count += dropped;
            state.unreported_drops.app = entry.app().to_owned();
            return;
        }

        state.backlog.push(entry);
        let has_filled_batch =
            (count_before..=state.backlog.record_count()).contains(&state.policy.max_records);
        if was_empty || has_filled_batch {
            self.changed.notify_one();
        }
    }

    /// Makes the transport's thread end once the queue is empty, or after [`FLUSH_TIMEOUT`].
    pub(super) fn close(&self) {
        self.lock().closed_at = Some(Instant::now());
        self.changed.notify_one();
    }

    /// Makes the transport's thread end after its current delivery, for a hand-over.
    pub(in crate::logs) fn halt(&self) {
        self.lock().is_halted = true;
        self.close();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.lock().closed_at.is_some()
    }

    /// Whether the queue has been closed for so long that a waiting sink must give up.
    pub(super) fn is_past_flush_timeout(&self) -> bool {
        self.lock().is_past_flush_timeout()
    }

    /// Empties a halted queue, and returns its contents for the next daemon.
    pub(in crate::logs) fn take_unsent(&self) -> UnsentQueue {
        let mut state = self.lock();
        UnsentQueue {
            id: self.id.clone(),
            target_key: Some(self.target_key.clone()),
            backlog: mem::take(&mut state.backlog),
            omitted: None,
            sent: state.sent,
            dropped: state.dropped,
            unreported_drops: state.unreported_drops.clone(),
        }
    }

    pub(in crate::logs) fn report(&self) -> TransportReport {
        let state = self.lock();
        TransportReport {
            name: self.id.name.clone(),
            level: self.filter.min_level.to_string(),
            daemon_wide: self.id.app.is_none(),
            sent: state.sent,
            queued: state.backlog.record_count() as u64,
            dropped: state.dropped,
            fault: state.error.clone(),
        }
    }

    pub(super) fn set_batch_policy(&self, policy: BatchPolicy) {
        self.lock().policy = policy;
    }

    /// Waits until a batch is due, and returns a copy of its records. In an open queue, no batch is
    /// due earlier than `not_before`. Returns `None` when the transport's thread must end.
    pub(super) fn wait_for_batch(&self, not_before: Instant) -> Option<Vec<TransportRecord>> {
        let mut state = self.lock();
        let mut nonempty_since = None;
        loop {
            self.queue_due_repeats(&mut state);
            let record_count = state.backlog.record_count();

            if state.closed_at.is_some() {
                if record_count == 0 || state.is_halted || state.is_past_flush_timeout() {
                    return None;
                }
                break;
            }

            let mut batch_deadline = None;
            if record_count > 0 {
                let since = *nonempty_since.get_or_insert_with(Instant::now);
                let is_full = record_count >= state.policy.max_records;
                let linger = if is_full { Duration::ZERO } else { state.policy.linger };
                let deadline = not_before.max(since + linger);
                if deadline <= Instant::now() {
                    break;
                }
                batch_deadline = Some(deadline);
            }

            let deadlines = [batch_deadline, state.repeats.next_deadline()];
            let timeout = match deadlines.into_iter().flatten().min() {
                Some(deadline) => deadline.saturating_duration_since(Instant::now()),
                None => Duration::MAX,
            };
            let woken = self.changed.wait_timeout(state, timeout);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }

        // Building the records takes too long to do while the log thread may want the lock.
        let snapshot = state.backlog.peek(state.policy.max_records);
        drop(state);
        Some(snapshot.into_records())
    }

    /// Queues the repeated alerts whose window has ended. Closing the queue ends every window.
    fn queue_due_repeats(&self, state: &mut TransportQueueState) {
        let now = Instant::now();
        let due = if state.closed_at.is_some() {
            state.repeats.take_all(now)
        } else {
            state.repeats.take_due(now)
        };
        for record in due {
            self.push_or_drop(state, BacklogEntry::event(record), MAX_TOTAL_BYTES);
        }
    }

    /// Removes the records that the sink has sent or dropped, and updates the counts.
    pub(super) fn handle_receipt(&self, receipt: DeliveryReceipt) {
        let mut state = self.lock();
        state.backlog.advance(receipt.sent + receipt.dropped);
        state.sent += receipt.sent as u64;
        state.dropped += receipt.dropped as u64;

        // Only the first of several errors in a row is logged.
        if state.error.is_none()
            && let Some(error) = &receipt.error
        {
            tracing::warn!("cannot send to {}: {error}", self.id.name);
        }
        state.error = receipt.error;

        if state.unreported_drops.count > 0 && state.backlog.memory_bytes() < MAX_OUTPUT_BYTES / 2 {
            let notice = drop_notice(&mem::take(&mut state.unreported_drops));
            self.push_or_drop(&mut state, BacklogEntry::event(notice), MAX_TOTAL_BYTES);
        }
    }

    /// Logs a warning if records remain that no daemon is going to send.
    pub(super) fn warn_of_unsent_records(&self) {
        let state = self.lock();
        let unsent = state.backlog.record_count();
        if unsent > 0 && !state.is_halted {
            tracing::warn!("{} closes with {unsent} records unsent", self.id.name);
        }
    }
}

/// Returns the record that tells the receiver how many records it has missed.
fn drop_notice(drops: &UnreportedDrops) -> TransportRecord {
    let UnreportedDrops { count, app } = drops;
    notice(app, &format!("{count} lines were dropped because this transport's queue was full"))
}

fn notice(app: &str, text: &str) -> TransportRecord {
    let origin =
        RecordOrigin { app, slot: None, instance: None, pid: None, stamp: clock::wall_micros() };
    TransportRecord::new(origin, "notice").with_message(LogLevel::Warn, text.as_bytes())
}
