//! What an app has at hand while it deals with one input.

use pmr_core::Error;
use pmr_core::event::{Event, EventKind};
use serde::{Deserialize, Serialize};

use super::{AppId, Effect, Now, ResolveId, SeatId, Tick, WorkerId};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Serials {
    pub(super) last: u64,
    next_slot: u32,
}

impl Serials {
    fn next(&mut self) -> u64 {
        self.last += 1;
        self.last
    }

    pub(super) fn app(&mut self) -> AppId {
        AppId(self.next())
    }

    /// As in pm2, ids count from 0 again once the list is empty.
    pub(super) fn restart_slot_ids(&mut self) {
        self.next_slot = 0;
    }
}

pub(super) struct Turn<'a> {
    pub(super) now: Now,
    pub(super) effects: Vec<Effect>,
    /// The earliest moment that was asked about and has not come.
    pub(super) wake_at: Option<Tick>,
    /// A failure that the command under way should report, though it can go on.
    pub(super) trouble: Option<Error>,
    pub(super) app: AppId,
    name: String,
    serials: &'a mut Serials,
}

impl<'a> Turn<'a> {
    pub(super) fn new(app: AppId, name: &str, now: Now, serials: &'a mut Serials) -> Self {
        let name = name.to_owned();
        Self { now, effects: Vec::new(), wake_at: None, trouble: None, app, name, serials }
    }

    /// Whether `deadline` has come. If not, the app is woken when it does.
    pub(super) fn reached(&mut self, deadline: Tick) -> bool {
        if deadline > self.now.tick {
            self.wake_at = Some(self.wake_at.map_or(deadline, |other| other.min(deadline)));
        }
        deadline <= self.now.tick
    }

    pub(super) fn emit(&mut self, id: Option<u32>, change: EventKind) {
        self.emit_about(None, id, None, change);
    }

    pub(super) fn emit_about(
        &mut self,
        worker: Option<WorkerId>,
        id: Option<u32>,
        pid: Option<u32>,
        change: EventKind,
    ) {
        let event = Event { time: self.now.wall, app: self.name.clone(), id, pid, change };
        self.effects.push(Effect::Emit(event, worker));
    }

    pub(super) fn new_worker(&mut self) -> WorkerId {
        WorkerId { app: self.app, serial: self.serials.next() }
    }

    pub(super) fn new_seat(&mut self) -> SeatId {
        SeatId { app: self.app, serial: self.serials.next() }
    }

    pub(super) fn new_resolve(&mut self) -> ResolveId {
        ResolveId { app: self.app, serial: self.serials.next() }
    }

    pub(super) fn new_slot(&mut self) -> u32 {
        let id = self.serials.next_slot;
        self.serials.next_slot = id.wrapping_add(1);
        id
    }
}
