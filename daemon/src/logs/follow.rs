//! Live output for `pmr logs`. A follower that falls behind misses lines, and is told how many.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pmr_core::logs::{
    AppFilter, BatchHeader, LogBatch, {self},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// How many bytes may wait for one follower.
const BACKLOG: usize = 4 << 20;
/// What a delivery costs beside its lines.
const OVERHEAD: usize = 256;

pub(crate) enum FollowItem {
    Lines(LogBatch),
    Missed(u64),
}

/// The log thread's end.
pub(super) struct Follower {
    interest: AppFilter,
    queue: mpsc::UnboundedSender<(FollowItem, Option<OwnedSemaphorePermit>)>,
    room: Arc<Semaphore>,
    missed: Arc<AtomicU64>,
}

/// The client's end.
pub(crate) struct FollowReceiver {
    queue: mpsc::UnboundedReceiver<(FollowItem, Option<OwnedSemaphorePermit>)>,
    missed: Arc<AtomicU64>,
}

pub(super) fn pair(interest: AppFilter) -> (Follower, FollowReceiver) {
    let (sender, queue) = mpsc::unbounded_channel();
    let (room, missed) = (Arc::new(Semaphore::new(BACKLOG)), Arc::<AtomicU64>::default());
    (
        Follower { interest, queue: sender, room, missed: missed.clone() },
        FollowReceiver { queue, missed },
    )
}

impl Follower {
    pub(super) fn is_listening(&self) -> bool {
        !self.queue.is_closed()
    }

    /// Returns false once the client has left.
    pub(super) fn offer(&self, app: &str, origin: BatchHeader, lines: &[u8]) -> bool {
        if self.interest.covers(app, origin.slot) {
            let cost = (lines.len() + OVERHEAD).min(BACKLOG) as u32;
            // A batch that is larger than that goes if nothing else waits.
            // After a gap nothing is queued until the client has caught up and heard of it.
            let in_gap = self.missed.load(Ordering::SeqCst) > 0;
            match self.room.clone().try_acquire_many_owned(cost).ok().filter(|_| !in_gap) {
                Some(room) => {
                    _ = self.queue.send((
                        FollowItem::Lines(LogBatch {
                            app: app.to_owned(),
                            origin,
                            bytes: lines.to_vec(),
                        }),
                        Some(room),
                    ))
                }
                None => {
                    let count = logs::count_lines(lines);
                    if self.missed.fetch_add(count, Ordering::SeqCst) == 0 {
                        let _ = self.queue.send((FollowItem::Missed(0), None));
                    }
                }
            }
        }
        self.is_listening()
    }
}

impl FollowReceiver {
    pub(crate) async fn next(&mut self) -> Option<FollowItem> {
        Some(match self.queue.recv().await? {
            (FollowItem::Missed(_), _) => FollowItem::Missed(self.missed.swap(0, Ordering::SeqCst)),
            (lines, _) => lines,
        })
    }
}
