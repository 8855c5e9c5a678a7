//! The context that is passed down while one app handles an input and advances.

use pmr_core::Error;
use pmr_core::event::{Event, EventKind};

use crate::ids::IdAllocator;
use crate::{AppId, Effect, Generation, GenerationOutcome, Now, ResolveId, SeatId, Tick, WorkerId};

/// Gives an app the time and new ids, and collects the app's effects and its next deadline.
pub(crate) struct UpdateContext<'a> {
    pub(crate) app: AppId,
    pub(crate) now: Now,
    pub(crate) effects: Vec<Effect>,
    /// The earliest future moment that was passed to [`Self::reached`].
    pub(crate) next_deadline: Option<Tick>,
    /// An error that does not stop the current operation, but that its answer must report.
    pub(crate) pending_error: Option<Error>,
    /// Whether the whole daemon is shutting down.
    pub(crate) is_shutting_down: bool,
    /// The name that the app's events carry.
    pub(crate) app_name: String,
    ids: &'a mut IdAllocator,
}

impl<'a> UpdateContext<'a> {
    pub(crate) fn new(app: AppId, app_name: &str, now: Now, ids: &'a mut IdAllocator) -> Self {
        Self {
            app,
            now,
            effects: Vec::new(),
            next_deadline: None,
            pending_error: None,
            is_shutting_down: false,
            app_name: app_name.to_owned(),
            ids,
        }
    }

    /// Returns whether `deadline` has come. If it has not, the app will advance again at that time.
    ///
    /// Calling this method is the only way to set a timer. Every method that takes the context to
    /// answer a question, such as `Worker::has_run_for`, may therefore set one too.
    pub(crate) fn reached(&mut self, deadline: Tick) -> bool {
        if deadline <= self.now.tick {
            return true;
        }
        if self.next_deadline.is_none_or(|earliest| deadline < earliest) {
            self.next_deadline = Some(deadline);
        }
        false
    }

    /// Emits an event about the app as a whole.
    pub(crate) fn emit_for_app(&mut self, kind: EventKind) {
        self.effects.push(Effect::Emit(self.event(kind), None));
    }

    /// Emits an event about a slot, and not about one of its workers.
    pub(crate) fn emit_for_slot(&mut self, slot_id: u32, kind: EventKind) {
        let event = Event { id: Some(slot_id), ..self.event(kind) };
        self.effects.push(Effect::Emit(event, None));
    }

    /// Puts a message on the app's timeline.
    pub(crate) fn emit_notice(&mut self, message: impl Into<String>) {
        self.emit_for_app(EventKind::Notice { message: message.into() });
    }

    pub(crate) fn record_outcome(&mut self, generation: &Generation, outcome: GenerationOutcome) {
        self.effects.push(Effect::RecordOutcome(self.app, generation.clone(), outcome));
    }

    /// Returns an event of this app at the current time, with no slot and no pid.
    pub(crate) fn event(&self, kind: EventKind) -> Event {
        Event { time: self.now.wall, app: self.app_name.clone(), id: None, pid: None, change: kind }
    }

    pub(crate) fn new_worker_id(&mut self) -> WorkerId {
        WorkerId { app: self.app, serial: self.ids.next_serial() }
    }

    pub(crate) fn new_seat_id(&mut self) -> SeatId {
        SeatId { app: self.app, serial: self.ids.next_serial() }
    }

    pub(crate) fn new_resolve_id(&mut self) -> ResolveId {
        ResolveId { app: self.app, serial: self.ids.next_serial() }
    }

    pub(crate) fn new_slot_id(&mut self) -> u32 {
        self.ids.next_slot_id()
    }
}
