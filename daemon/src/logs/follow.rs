//! Live output for `pmr logs`. A follower that falls behind misses lines, and is told how many.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pmr_core::logs::{self, Batch, Origin};
use pmr_core::protocol::Interest;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// How many bytes may wait for one follower.
const BACKLOG: usize = 4 << 20;
/// What a delivery costs beside its lines.
const OVERHEAD: usize = 256;

pub(crate) enum Delivery {
    Lines(Batch),
    Missed(u64),
}

/// The log thread's end.
pub(super) struct Follower {
    interest: Interest,
    queue: mpsc::UnboundedSender<(Delivery, Option<OwnedSemaphorePermit>)>,
    room: Arc<Semaphore>,
    missed: Arc<AtomicU64>,
}

/// The client's end.
pub(crate) struct Feed {
    queue: mpsc::UnboundedReceiver<(Delivery, Option<OwnedSemaphorePermit>)>,
    missed: Arc<AtomicU64>,
}

pub(super) fn pair(interest: Interest) -> (Follower, Feed) {
    let (sender, queue) = mpsc::unbounded_channel();
    let (room, missed) = (Arc::new(Semaphore::new(BACKLOG)), Arc::<AtomicU64>::default());
    (Follower { interest, queue: sender, room, missed: missed.clone() }, Feed { queue, missed })
}

impl Follower {
    pub(super) fn is_listening(&self) -> bool {
        !self.queue.is_closed()
    }

    /// Returns false once the client has left.
    pub(super) fn offer(&self, app: &str, origin: Origin, lines: &[u8]) -> bool {
        if self.interest.covers(app, origin.slot) {
            let cost = (lines.len() + OVERHEAD).min(BACKLOG) as u32;
            // A batch that is larger than that goes if nothing else waits.
            // After a gap nothing is queued until the client has caught up and heard of it.
            let in_gap = self.missed.load(Ordering::SeqCst) > 0;
            match self.room.clone().try_acquire_many_owned(cost).ok().filter(|_| !in_gap) {
                Some(room) => {
                    _ = self.queue.send((
                        Delivery::Lines(Batch {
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
                        let _ = self.queue.send((Delivery::Missed(0), None));
                    }
                }
            }
        }
        self.is_listening()
    }
}

impl Feed {
    pub(crate) async fn next(&mut self) -> Option<Delivery> {
        Some(match self.queue.recv().await? {
            (Delivery::Missed(_), _) => Delivery::Missed(self.missed.swap(0, Ordering::SeqCst)),
            (lines, _) => lines,
        })
    }
}
