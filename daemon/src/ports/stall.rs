//! Notices a worker whose accept queue has stopped moving.
//!
//! The kernel tells only a queue's length. One that never gets shorter is either stuck or overrun,
//! and the remedy is the same: no new connections. Then it can only shrink, and that shows it moves.

use std::rc::Rc;
use std::time::Duration;

use pmr_engine::{Tick, WorkerEvent};

use super::WorkerSockets;
use crate::support::clock;

const LOOK_MILLIS: u64 = 250;
/// After so many looks at a queue that has not shrunk, the pool steers around it.
const SUSPECT: u32 = 2;
/// After so many it is worth telling anyone. A busy worker has short stalls all the time.
const STALLED: u32 = 12;

#[derive(Default)]
struct Queue {
    length: u32,
    stood: u32,
}

impl Queue {
    /// Returns for how many looks it has stood still.
    fn look(&mut self, length: u32) -> u32 {
        self.stood =
            if self.length > 0 && length >= self.length { self.stood.saturating_add(1) } else { 0 };
        self.length = length;
        self.stood
    }
}

pub(crate) async fn watch(sockets: Rc<WorkerSockets>, was_stalled: bool) {
    let (mut queue, mut is_suspect, mut is_stalled) = (Queue::default(), false, was_stalled);
    loop {
        // All workers look at the same moment, so they cost one wake-up.
        let next = Tick((clock::tick().0 / LOOK_MILLIS + 1) * LOOK_MILLIS);
        clock::sleep_until(clock::instant(next)).await;
        let lengths = sockets.read_pool(|pool| {
            pool.tcp_sockets(sockets.seat).map(|it| it.queue_length()).reduce(u32::saturating_add)
        });
        let stood = queue.look(lengths.unwrap_or(0));

        if is_suspect != (stood >= SUSPECT) {
            is_suspect = !is_suspect;
            let _ = sockets.update_pool(|pool, seat| pool.suspect(seat, is_suspect));
        }
        if is_stalled != (stood >= STALLED) {
            is_stalled = !is_stalled;
            sockets.reporter.send(WorkerEvent::Stalled(is_stalled)).await;
        }
        if lengths.is_none() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_stands_still_from_its_second_look_until_it_shrinks() {
        let mut queue = Queue::default();
        assert_eq!(
            [0, 0, 3, 3, 5, 5, 4, 4, 0, 0, 1].map(|length| queue.look(length)),
            [0, 0, 0, 1, 2, 3, 0, 1, 0, 0, 0]
        );
    }
}
