//! Live output for `pmr logs`. A follower that falls behind misses lines, and is told how many.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pmr_core::protocol::OutputSource;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// How many bytes may wait for one follower.
const BACKLOG: usize = 4 << 20;
/// What a delivery costs beside its lines.
const OVERHEAD: usize = 256;

/// The apps and slots that a client wants to hear of. Naming none means all.
#[derive(Default)]
pub(crate) struct Interest {
    pub(crate) apps: Vec<String>,
    pub(crate) slots: Vec<u32>,
}

impl Interest {
    pub(crate) fn covers(&self, app: &str, slot: Option<u32>) -> bool {
        (self.apps.is_empty() && self.slots.is_empty())
            || self.apps.iter().any(|name| name == app)
            || slot.is_some_and(|slot| self.slots.contains(&slot))
    }
}

pub(crate) enum Delivery {
    Lines(OutputSource, Vec<u8>),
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
    /// Returns false once the client has left.
    pub(super) fn offer(&self, source: &OutputSource, lines: &[u8]) -> bool {
        if self.interest.covers(&source.app, Some(source.id)) {
            let cost = (lines.len() + OVERHEAD).min(BACKLOG) as u32;
            // After a gap nothing is queued until the client has caught up and heard of it.
            let in_gap = self.missed.load(Ordering::SeqCst) > 0;
            match self.room.clone().try_acquire_many_owned(cost).ok().filter(|_| !in_gap) {
                Some(room) => {
                    _ = self
                        .queue
                        .send((Delivery::Lines(source.clone(), lines.to_vec()), Some(room)))
                }
                None => {
                    let count = memchr::memchr_iter(b'\n', lines).count().max(1) as u64;
                    if self.missed.fetch_add(count, Ordering::SeqCst) == 0 {
                        let _ = self.queue.send((Delivery::Missed(0), None));
                    }
                }
            }
        }
        !self.queue.is_closed()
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
