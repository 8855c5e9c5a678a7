//! A seat's claim on a socket, and how long the claim lasts once no worker has the socket open.
//!
//! A port that no worker serves should refuse connections. But if a replacement worker is about to
//! ask for the socket, connections should queue for it. A lease therefore outlasts its worker for a
//! limited time.

use pmr_core::spec::Millis;
use pmr_engine::{Routing, SeatId, SeatState, Tick};
use serde::{Deserialize, Serialize};

use super::weight::Weight;

/// How long a lease lasts after a running worker has closed the socket. A worker often closes its
/// listener just before it exits, or in order to open it again.
pub(super) const CLOSE_GRACE: Millis = Millis(2000);

/// A worker that closes a new socket within this time was only checking whether the port is free.
pub(super) const PORT_CHECK_WINDOW: Millis = Millis(1000);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Lease {
    pub(super) seat: SeatId,
    state: LeaseState,
    /// When the lease entered `state`.
    since: Tick,
    /// Whether the worker seems to have stopped accepting. See [`crate::ports::stall`].
    #[serde(skip)]
    pub(super) seems_stalled: bool,
    /// This follows from what the worker holds at present, so the next daemon works it out again.
    #[serde(skip)]
    pub(super) weight: Weight,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum LeaseState {
    /// A worker has the socket open.
    Held {
        /// Whether the seat already had the socket when the worker asked for it.
        inherited: bool,
    },
    /// The worker has closed the socket or does not want it, and is still running.
    Closed,
    /// The worker has closed a new socket within [`PORT_CHECK_WINDOW`].
    #[serde(rename = "Tried")]
    ClosedAfterPortCheck,
    #[serde(rename = "Orphaned")]
    WorkerExited,
}

impl Lease {
    /// Grants the seat a socket that it did not have.
    pub(super) fn new(seat: SeatId, now: Tick) -> Self {
        let state = LeaseState::Held { inherited: false };
        Self { seat, state, since: now, seems_stalled: false, weight: Weight::FULL }
    }

    /// Whether a worker has the socket open.
    pub(super) fn is_held(&self) -> bool {
        matches!(self.state, LeaseState::Held { .. })
    }

    /// Notes that a worker has asked for the socket that its seat already has.
    pub(super) fn renew(&mut self, now: Tick) {
        self.set_state(LeaseState::Held { inherited: true }, now);
    }

    /// Notes that the seat's running worker no longer wants the socket.
    pub(super) fn handle_close(&mut self, now: Tick) {
        match self.state {
            LeaseState::Held { inherited: false }
                if now.since(self.since).0 < PORT_CHECK_WINDOW.0 =>
            {
                self.set_state(LeaseState::ClosedAfterPortCheck, now);
            }
            LeaseState::Held { .. } | LeaseState::WorkerExited => {
                self.set_state(LeaseState::Closed, now);
            }
            LeaseState::Closed | LeaseState::ClosedAfterPortCheck => {}
        }
    }

    /// Starts the wait for a replacement. Further exits do not restart the wait, so workers that
    /// keep crashing before they listen cannot keep the port open.
    pub(super) fn handle_worker_exit(&mut self, now: Tick) {
        if self.state != LeaseState::WorkerExited {
            self.set_state(LeaseState::WorkerExited, now);
        }
    }

    fn set_state(&mut self, state: LeaseState, now: Tick) {
        self.state = state;
        self.since = now;
        self.seems_stalled = false;
        self.weight = Weight::FULL;
    }

    /// Looks up the state of the lease's seat. Returns `None` if the engine has removed the seat.
    pub(super) fn seat_state(&self, routing: &Routing) -> Option<SeatState> {
        routing.seats.iter().find(|(seat, _)| *seat == self.seat).map(|&(_, state)| state)
    }

    /// Returns when the lease ends if nothing changes, or `None` if it does not end.
    pub(super) fn expiry(&self, routing: &Routing) -> Option<Tick> {
        use SeatState::{Canary, Candidate, Retiring, Serving, Standby, Unhealthy, Waiting};

        let Some(seat_state) = self.seat_state(routing) else { return Some(self.since) };
        let lifetime = match (self.state, seat_state) {
            (LeaseState::Held { .. }, _) => return None,
            // This includes a retiring seat: a replacement that is told to stop before it is up
            // still answers the connections that have queued for it.
            (LeaseState::WorkerExited, _) => routing.replacement_timeout,
            (_, Waiting) => routing.replacement_timeout,
            (_, Retiring) => Millis(0),
            (LeaseState::Closed, Serving | Canary | Standby | Unhealthy | Candidate) => CLOSE_GRACE,
            (
                LeaseState::ClosedAfterPortCheck,
                Serving | Canary | Standby | Unhealthy | Candidate,
            ) => Millis(0),
        };
        Some(self.since + lifetime)
    }

    pub(super) fn has_expired(&self, routing: &Routing, now: Tick) -> bool {
        self.expiry(routing).is_some_and(|expiry| expiry <= now)
    }
}
