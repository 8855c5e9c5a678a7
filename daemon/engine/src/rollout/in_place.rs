//! A rollout in place: every old worker ends before any new worker starts.
//!
//! ```text
//! StoppingOld --(the slots are empty)--> StartingNew --(all online, or one fails)--> finished
//! ```
//!
//! The new workers take over the old workers' seats. A failure is reported but not undone, because
//! the old workers are gone. The restart policy then decides what happens to the slots.

use pmr_core::Error;
use pmr_core::event::ExitReason;

use super::cause::WaitScope;
use super::overlapping::BatchProgress;
use super::{Rollout, RolloutProgress, RolloutStage, release_slots};
use crate::Generation;
use crate::context::UpdateContext;
use crate::queue::OperationFailure;
use crate::slot::{DesiredState, Slot, slots_with_ids};

impl Rollout {
    pub(super) fn start_in_place(
        generation: Generation,
        exit_reason: ExitReason,
        slot_ids: Vec<u32>,
        slots: &mut [Slot],
        ctx: &mut UpdateContext,
    ) -> Self {
        for slot in slots_with_ids(slots, &slot_ids) {
            slot.stop_for_replacement(&generation, exit_reason, ctx);
        }
        Self {
            generation,
            exit_reason,
            stage: RolloutStage::StoppingOld,
            batch: slot_ids,
            batches: BatchProgress::default(),
        }
    }

    /// Whether the rollout is in place and only waits to see whether its new workers start.
    pub(crate) fn only_awaits_startup(&self) -> bool {
        matches!(self.stage, RolloutStage::StartingNew)
    }

    pub(super) fn launch_when_old_workers_end(
        &mut self,
        slots: &mut [Slot],
        ctx: &mut UpdateContext,
    ) -> RolloutProgress {
        let waits_for_removals = match self.cause().policy().waits_for {
            WaitScope::AllSlots => slots.iter().any(|slot| slot.desired == DesiredState::Removed),
            WaitScope::OwnSlots => false,
        };
        if waits_for_removals || slots_with_ids(slots, &self.batch).any(|slot| !slot.is_empty()) {
            return RolloutProgress::Waiting;
        }

        // A reserved slot becomes errored when its old worker survives `SIGKILL`.
        if slots_with_ids(slots, &self.batch).any(|slot| slot.desired == DesiredState::Errored) {
            release_slots(slots, ctx);
            let error = Error::new("an old worker could not be stopped");
            return RolloutProgress::Finished(Err(error.into()));
        }

        for slot in slots_with_ids(slots, &self.batch) {
            slot.desired = DesiredState::Running;
        }
        self.stage = RolloutStage::StartingNew;
        RolloutProgress::Advanced
    }

    pub(super) fn finish_when_new_workers_start(
        &self,
        slots: &mut [Slot],
        ctx: &mut UpdateContext,
    ) -> RolloutProgress {
        // The loop goes on past a slot that is still starting, so as not to miss a later slot's
        // failure or deadline.
        let mut progress = RolloutProgress::Finished(Ok(()));
        for slot in slots_with_ids(slots, &self.batch) {
            match has_started(slot, ctx) {
                Ok(true) => {}
                Ok(false) => progress = RolloutProgress::Waiting,
                Err(failure) => return RolloutProgress::Finished(Err(failure)),
            }
        }
        progress
    }
}

/// Whether the slot's new worker is online and has loaded, or is a job that has run to its end.
fn has_started(slot: &Slot, ctx: &mut UpdateContext) -> Result<bool, OperationFailure> {
    let Some(worker) = &slot.worker else { return Ok(!slot.wants_to_run()) };
    let failure = |problem: &str| OperationFailure::of_worker(slot, worker, problem);

    if let Some(exit) = &worker.exit {
        let is_finished_job =
            exit.reason == ExitReason::Finished && slot.desired == DesiredState::Stopped;
        if is_finished_job {
            // The job counts as done when the rest of its tree has exited too.
            return Ok(false);
        }
        return Err(failure(&exit.ending.to_string()));
    }
    if worker.is_up() {
        return Ok(true);
    }
    if worker.exceeded_failure_threshold(ctx) {
        return Err(failure(&worker.health.failure_message()));
    }

    let timeout = worker.settings().listen_timeout();
    if worker.settings().wait_ready() && !worker.reported_ready && worker.has_run_for(timeout, ctx)
    {
        return Err(failure(&format!("did not send \"ready\" within {timeout}")));
    }
    Ok(false)
}
