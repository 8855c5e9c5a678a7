//! Live output for `pmr logs`. A follower that falls behind misses lines, and is told how many.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pmr_core::logs::{AppFilter, BatchHeader, LogBatch, count_lines};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// How many bytes may wait for one follower.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// The memory that a queued batch takes in addition to its lines.
const BATCH_OVERHEAD_BYTES: usize = 256;

/// The next thing to send to a client that follows the logs.
pub(crate) enum FollowItem {
    Lines(LogBatch),
    /// The client fell behind, and missed this many lines.
    Missed(u64),
}

enum FollowMessage {
    /// A batch, with the permits for the memory that it takes.
    Lines(LogBatch, OwnedSemaphorePermit),
    /// Marks the start of missed lines. Their count grows until the receiver reaches this message.
    Gap,
}

/// The log thread's end of a follower's queue.
pub(in crate::logs) struct LogFollower {
    filter: AppFilter,
    sender: mpsc::UnboundedSender<FollowMessage>,
    /// Bounds the queue. It has one permit for each free byte.
    free_bytes: Arc<Semaphore>,
    missed_lines: Arc<AtomicU64>,
}

/// The client's end of a follower's queue.
pub(crate) struct FollowReceiver {
    receiver: mpsc::UnboundedReceiver<FollowMessage>,
    missed_lines: Arc<AtomicU64>,
}

/// Creates the queue for a follower of the apps that `filter` covers.
pub(in crate::logs) fn follower_channel(filter: AppFilter) -> (LogFollower, FollowReceiver) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let missed_lines = Arc::new(AtomicU64::new(0));
    let follower = LogFollower {
        filter,
        sender,
        free_bytes: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)),
        missed_lines: missed_lines.clone(),
    };
    (follower, FollowReceiver { receiver, missed_lines })
}

impl LogFollower {
    pub(super) fn filter(&self) -> &AppFilter {
        &self.filter
    }

    fn is_connected(&self) -> bool {
        !self.sender.is_closed()
    }

    /// Queues the lines if the follower wants them, or counts them as missed if it is behind.
    fn send(&self, app: &str, header: BatchHeader, lines: &[u8]) {
        if !self.filter.covers(app, header.slot) {
            return;
        }

        if let Some(permit) = self.reserve(lines.len()) {
            let batch = LogBatch { app: app.to_owned(), origin: header, bytes: lines.to_vec() };
            let _ = self.sender.send(FollowMessage::Lines(batch, permit));
        } else {
            let missed_before = self.missed_lines.fetch_add(count_lines(lines), Ordering::SeqCst);
            if missed_before == 0 {
                let _ = self.sender.send(FollowMessage::Gap);
            }
        }
    }

    /// Reserves room in the queue for a batch of `length` bytes.
    fn reserve(&self, length: usize) -> Option<OwnedSemaphorePermit> {
        // After a gap, nothing is queued until the client has caught up and been told of the gap.
        if self.missed_lines.load(Ordering::SeqCst) > 0 {
            return None;
        }
        // The cost is capped, so that a batch larger than the limit still fits in an empty queue.
        let cost = (length + BATCH_OVERHEAD_BYTES).min(MAX_QUEUED_BYTES);
        self.free_bytes.clone().try_acquire_many_owned(cost as u32).ok()
    }
}

/// All current followers. Those whose client has left are removed as a side effect of each call.
#[derive(Default)]
pub(super) struct LogFollowers(Vec<LogFollower>);

impl LogFollowers {
    pub(super) fn add(&mut self, follower: LogFollower) {
        self.0.retain(LogFollower::is_connected);
        self.0.push(follower);
    }

    pub(super) fn send(&mut self, app: &str, header: BatchHeader, lines: &[u8]) {
        for follower in &self.0 {
            follower.send(app, header, lines);
        }
        self.0.retain(LogFollower::is_connected);
    }

    pub(super) fn disconnect_all(&mut self) {
        self.0.clear();
    }
}

impl FollowReceiver {
    /// Waits for the next item. Returns `None` once the daemon has closed its logs.
    pub(crate) async fn next(&mut self) -> Option<FollowItem> {
        let item = match self.receiver.recv().await? {
            FollowMessage::Lines(batch, _permit) => FollowItem::Lines(batch),
            FollowMessage::Gap => FollowItem::Missed(self.missed_lines.swap(0, Ordering::SeqCst)),
        };
        Some(item)
    }
}
