//! Notices a worker whose accept queue has stopped moving, or whose Unix socket has been shut down.
//!
//! The kernel reports only a queue's length. If the queue never gets shorter, the worker is either
//! stuck or overloaded. In both cases the pool stops steering to it. The queue can then only
//! shrink, and a shorter queue shows that the worker accepts again.

use std::rc::Rc;
use std::time::Duration;

use pmr_core::spec::Millis;
use pmr_engine::WorkerEvent;

use crate::ports::WorkerSockets;
use crate::support::clock;

const POLL_INTERVAL: Millis = Millis(250);

/// The extra pause between polls while the worker has no TCP socket.
const NO_SOCKET_DELAY: Duration = Duration::from_secs(1);

/// After this many polls without progress, the pool steers around the worker.
const POLLS_BEFORE_AVOIDING: u32 = 2;

/// After this many polls without progress, the engine is told. A busy worker has shorter stalls all
/// the time.
const POLLS_BEFORE_REPORTING: u32 = 12;

/// Follows the length of an accept queue from one poll to the next.
#[derive(Default)]
struct QueueTracker {
    last_length: u32,
    polls_without_progress: u32,
}

impl QueueTracker {
    /// Takes the queue's present length. Returns for how many polls in a row the queue has held
    /// connections and has not become shorter.
    fn update(&mut self, length: u32) -> u32 {
        if self.last_length > 0 && length >= self.last_length {
            self.polls_without_progress = self.polls_without_progress.saturating_add(1);
        } else {
            self.polls_without_progress = 0;
        }
        self.last_length = length;
        self.polls_without_progress
    }
}

/// Polls the worker's accept queues until the task is dropped. `was_stalled` is what the engine
/// believes at the start.
pub(crate) async fn watch(sockets: Rc<WorkerSockets>, was_stalled: bool) {
    let mut tracker = QueueTracker::default();
    let mut is_avoided = false;
    let mut is_reported = was_stalled;

    loop {
        clock::sleep_until_multiple_of(POLL_INTERVAL).await;
        let queued = sockets.queued_connections();
        let polls_without_progress = tracker.update(queued.unwrap_or(0));

        let should_avoid = polls_without_progress >= POLLS_BEFORE_AVOIDING;
        if should_avoid != is_avoided {
            is_avoided = should_avoid;
            let _ = sockets.update_pool(|pool, seat| pool.set_seems_stalled(seat, is_avoided));
        }

        let should_report = polls_without_progress >= POLLS_BEFORE_REPORTING;
        if should_report != is_reported {
            is_reported = should_report;
            sockets.reporter.send(WorkerEvent::Stalled(is_reported)).await;
        }

        sockets.find_shut_down_sockets();
        if sockets.has_lost_unix_socket.get() {
            sockets.reporter.report_shut_down_socket().await;
        }

        if queued.is_none() {
            tokio::time::sleep(NO_SOCKET_DELAY).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polls_count_from_the_second_that_finds_a_queue_until_the_queue_shrinks() {
        let mut tracker = QueueTracker::default();
        let lengths = [0, 0, 3, 3, 5, 5, 4, 4, 0, 0, 1];
        let expected = [0, 0, 0, 1, 2, 3, 0, 1, 0, 0, 0];
        assert_eq!(lengths.map(|length| tracker.update(length)), expected);
    }
}
