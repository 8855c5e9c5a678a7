//! A seat's claim on a socket, and how long it lasts once no worker has the socket open.
//!
//! A port that nobody serves should refuse connections. But a replacement worker may be about to
//! ask for the socket, and then they should wait.

use pmr_core::spec::Millis;
use pmr_engine::{Routing, SeatId, SeatState, Tick};
use serde::{Deserialize, Serialize};

use crate::support::clock::tick;

/// How long a socket outlasts its closing by a worker that lives on. A worker often closes its
/// listener just before it exits, or to open it again.
const GRACE: Millis = Millis(2000);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Lease {
    pub(super) seat: SeatId,
    state: State,
    since: Tick,
    /// See [`super::stall`].
    #[serde(skip)]
    pub(super) is_suspect: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum State {
    Held {
        inherited: bool,
    },
    Closed,
    /// Closed almost as soon as it was opened: the app was only looking for a free port.
    Tried,
    /// Its worker has ended.
    Orphaned,
}

impl Lease {
    pub(super) fn new(seat: SeatId) -> Self {
        Self { seat, state: State::Held { inherited: false }, since: tick(), is_suspect: false }
    }

    pub(super) fn is_held(&self) -> bool {
        matches!(self.state, State::Held { .. })
    }

    pub(super) fn renew(&mut self) {
        self.enter(State::Held { inherited: true });
    }

    pub(super) fn close(&mut self) {
        match self.state {
            State::Held { inherited: false } if tick().since(self.since).0 < GRACE.0 / 2 => {
                self.enter(State::Tried);
            }
            State::Held { .. } | State::Orphaned => self.enter(State::Closed),
            State::Closed | State::Tried => {}
        }
    }

    /// A crash loop that never gets as far as listening does not prolong the wait.
    pub(super) fn orphan(&mut self) {
        if self.state != State::Orphaned {
            self.enter(State::Orphaned);
        }
    }

    fn enter(&mut self, state: State) {
        (self.state, self.since, self.is_suspect) = (state, tick(), false);
    }

    pub(super) fn standing(&self, seating: &Routing) -> Option<SeatState> {
        seating.seats.iter().find(|(seat, _)| *seat == self.seat).map(|&(_, standing)| standing)
    }

    /// When it ends, if nothing changes.
    pub(super) fn expiry(&self, seating: &Routing) -> Option<Tick> {
        let lasts = match (self.state, self.standing(seating)) {
            (_, None) => Millis(0),
            (State::Held { .. }, Some(_)) => return None,
            // Even a replacement that is told to leave before it is up answers those who wait for it.
            (State::Orphaned, Some(_)) | (_, Some(SeatState::Waiting)) => {
                seating.replacement_timeout
            }
            (_, Some(SeatState::Retiring)) => Millis(0),
            (
                State::Closed,
                Some(SeatState::Serving | SeatState::Unhealthy | SeatState::Candidate),
            ) => GRACE,
            (
                State::Tried,
                Some(SeatState::Serving | SeatState::Unhealthy | SeatState::Candidate),
            ) => Millis(0),
        };
        Some(self.since + lasts)
    }

    pub(super) fn has_expired(&self, seating: &Routing) -> bool {
        self.expiry(seating).is_some_and(|expiry| expiry <= tick())
    }
}
