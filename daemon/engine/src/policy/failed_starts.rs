//! Stops holding connections for an app whose workers keep dying before they are up.
//!
//! After a crash, connections queue in the slot's seat for the respawned worker. If that worker
//! dies too, clients are better served by an error, on which a proxy can try another machine.

use pmr_core::spec::Millis;

use super::restart;
use crate::context::UpdateContext;
use crate::slot::{DesiredState, Slot};
use crate::worker::Worker;
use crate::{App, Tick};

/// How long connections wait, from the launch of the first worker that died before it was up.
const FAILED_STARTS_TIMEOUT: Millis = Millis(4000);

/// Whether a slot's latest workers died before they were up. This is not stored: a new daemon
/// learns it from the next such exit.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum FailedStarts {
    #[default]
    None,
    /// Every worker that was launched since this moment has failed, or is still starting.
    Since(Tick),
    /// That has gone on for [`FAILED_STARTS_TIMEOUT`].
    TimedOut,
}

/// Whether the worker has come up and has listened.
fn has_served(worker: &Worker) -> bool {
    worker.is_up() && worker.has_listened
}

impl Slot {
    /// Counts the exit of the slot's live worker as a failed start, unless the worker has served.
    /// Call it before the worker handles the exit.
    pub(crate) fn record_failed_start(&mut self, ctx: &UpdateContext) {
        let Some(worker) = self.live_worker().filter(|worker| !has_served(worker)) else { return };
        if self.failed_starts == FailedStarts::None {
            self.failed_starts = FailedStarts::Since(worker.launched_at.unwrap_or(ctx.now).tick);
        }
    }

    pub(crate) fn advance_failed_starts(&mut self, ctx: &mut UpdateContext) {
        if !self.wants_to_run() || self.worker.as_ref().is_some_and(has_served) {
            self.failed_starts = FailedStarts::None;
        } else if let FailedStarts::Since(since) = self.failed_starts
            && ctx.reached(since + FAILED_STARTS_TIMEOUT)
        {
            self.failed_starts = FailedStarts::TimedOut;
        }
    }
}

impl App {
    /// Returns how long a seat's socket stays open for the next worker.
    ///
    /// The time is the same for all seats. It is zero if some slot keeps failing to start, and no
    /// other slot waits for a worker that is likely to come.
    pub(crate) fn replacement_timeout(&self) -> Millis {
        let has_timed_out = |slot: &Slot| slot.failed_starts == FailedStarts::TimedOut;
        let awaits_worker = |slot: &Slot| {
            let will_launch = slot.wants_to_run() || slot.desired == DesiredState::Reserved;
            let is_listening = slot.live_worker().is_some_and(|worker| worker.has_listened);
            will_launch && !is_listening && !has_timed_out(slot)
        };
        if self.slots.iter().any(has_timed_out) && !self.slots.iter().any(awaits_worker) {
            return Millis(0);
        }
        restart::replacement_timeout(&self.spec.settings)
    }
}
