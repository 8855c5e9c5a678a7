//! The ids of apps, workers, seats, resolve requests and commands.
//!
//! All of them but tickets take their serial number from one counter, so they are never reused.
//! Slot ids, which users see, have a counter of their own.

use serde::{Deserialize, Serialize};

/// Identifies an app, also across a rename.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct AppId(pub u64);

/// Identifies one launch of a worker. A respawn gets a new id.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct WorkerId {
    pub app: AppId,
    pub serial: u64,
}

/// Identifies a seat: a set of listening sockets, one for each address, that outlives its worker.
///
/// A worker that is launched after the old one has exited takes over the seat, and with it the
/// connections that are queued there. A worker that overlaps with the old one gets a new seat.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct SeatId {
    pub app: AppId,
    pub(crate) serial: u64,
}

/// Ties an [`Input::Resolved`](crate::Input::Resolved) to the effect that asked for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResolveId {
    pub app: AppId,
    pub(crate) serial: u64,
}

/// Ties answers to their command. The client chooses the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ticket(pub u64);

/// The counters from which new ids come.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct IdAllocator {
    #[serde(rename = "last")]
    last_serial: u64,
    next_slot: u32,
}

impl IdAllocator {
    pub(crate) fn resume(last_serial: u64, next_slot: u32) -> Self {
        Self { last_serial, next_slot }
    }

    pub(crate) fn last_serial(&self) -> u64 {
        self.last_serial
    }

    pub(crate) fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    pub(crate) fn next_slot_id(&mut self) -> u32 {
        let id = self.next_slot;
        self.next_slot = id.wrapping_add(1);
        id
    }

    /// Makes slot ids count from 0 again. No slot may exist.
    pub(crate) fn reset_slot_ids(&mut self) {
        self.next_slot = 0;
    }
}
