//! A rollout in place: every old worker ends before any new worker starts.
//!
//! ```text
//! StoppingOld --(the slots are empty)--> StartingNew --(all online, or one fails)--> finished
//! ```
//!
//! The new workers take over the old workers' seats. The old workers are gone, so a failure can be
//! undone only by launching a [`FallbackGeneration`]. Without one, the restart policy decides what
//! happens.

use pmr_core::Error;
use pmr_core::event::ExitReason;
use pmr_core::spec::Millis;
use serde::{Deserialize, Serialize};

use super::cause::WaitScope;
use super::overlapping::BatchProgress;
use super::{ReleaseChecks, Rollout, RolloutProgress, RolloutStage};
use crate::context::UpdateContext;
use crate::generation::AppSpec;
use crate::queue::OperationFailure;
use crate::slot::{DesiredState, Slot, slots_with_ids};
use crate::{App, Generation};

/// The generation that an app had before a rollout in place, and gets back if the rollout fails.
#[derive(Serialize, Deserialize)]
pub(crate) struct FallbackGeneration {
    pub(super) generation: Generation,
    /// The app's spec at that time, which `scale` may have changed.
    spec: AppSpec,
}

impl App {
    /// Returns what a rollout in place can go back to, and drops the probation if that is nothing.
    ///
    /// Files that were changed in place would fail again, so only a frozen copy is worth waiting for.
    /// The failure of `post_start` always goes back, as it may be due to the settings.
    pub(crate) fn choose_fallback(&self, checks: &mut ReleaseChecks) -> Option<FallbackGeneration> {
        let is_running = self.slots.iter().any(Slot::wants_to_run);
        // The previous copy of a stopped server is started too, but a job must not run twice.
        let has_frozen_copy = self.serving.as_ref().is_some_and(Generation::is_frozen)
            && (is_running || self.spec.settings.autorestart());
        if !has_frozen_copy {
            checks.probation = Millis(0);
        }
        let can_go_back = has_frozen_copy || (is_running && checks.runs_post_start);
        let generation = self.serving.as_ref().filter(|_| can_go_back)?;
        Some(FallbackGeneration { generation: generation.clone(), spec: self.spec.clone() })
    }

    /// Gives the app its previous generation again, and returns the rollout that launches it in
    /// place of the workers in `failed_slots`.
    pub(super) fn begin_fallback(
        &mut self,
        FallbackGeneration { generation, spec }: FallbackGeneration,
        mut failed_slots: Vec<u32>,
        ctx: &mut UpdateContext,
    ) -> Rollout {
        let count = spec.instance_count();
        self.spec = spec;
        self.serving = Some(generation.clone());
        self.announce_generation(ctx);

        self.shrink_to(count, ctx);
        failed_slots.retain(|&id| self.kept_slots().any(|slot| slot.id == id));
        failed_slots.extend(self.grow_to(count, DesiredState::Reserved, ctx));
        Rollout::start_in_place(
            generation,
            ExitReason::Rejected,
            failed_slots,
            &mut self.slots,
            ctx,
        )
    }
}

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
            checks: ReleaseChecks::default(),
            fallback: None,
        }
    }

    /// Whether this rollout launches a [`FallbackGeneration`].
    pub(crate) fn is_fallback(&self) -> bool {
        self.exit_reason == ExitReason::Rejected
    }

    pub(crate) fn fallback_generation(&self) -> Option<&Generation> {
        self.fallback.as_ref().map(|fallback| &fallback.generation)
    }

    pub(crate) fn fallback_spec(&self) -> Option<&AppSpec> {
        self.fallback.as_ref().map(|fallback| &fallback.spec)
    }

    /// Whether the rollout is in place and only waits to see whether its new workers start.
    pub(crate) fn only_awaits_startup(&self) -> bool {
        matches!(self.stage, RolloutStage::StartingNew)
    }

    pub(super) fn launch_when_old_workers_end(
        &mut self,
        slots: &mut [Slot],
    ) -> Result<RolloutProgress, OperationFailure> {
        let waits_for_removals = match self.cause().policy().waits_for {
            WaitScope::AllSlots => slots.iter().any(|slot| slot.desired == DesiredState::Removed),
            WaitScope::OwnSlots => false,
        };
        if waits_for_removals
            || slots_with_ids(slots, &self.batch).any(|slot| slot.has_old_workers())
        {
            return Ok(RolloutProgress::Waiting);
        }

        // A reserved slot becomes errored when its old worker survives `SIGKILL`.
        let has_survivor =
            slots_with_ids(slots, &self.batch).any(|slot| slot.desired == DesiredState::Errored);
        for slot in slots_with_ids(slots, &self.batch) {
            slot.end_reservation();
        }
        if has_survivor {
            // The previous generation could not be launched beside the survivor either.
            self.fallback = None;
            return Err(Error::new("an old worker could not be stopped").into());
        }

        self.stage = RolloutStage::StartingNew;
        Ok(RolloutProgress::Advanced)
    }

    /// Returns whether every new worker has started, or else the first failure.
    pub(super) fn have_new_workers_started(
        &self,
        slots: &mut [Slot],
        ctx: &mut UpdateContext,
    ) -> Result<bool, OperationFailure> {
        // The loop goes on past a slot that is still starting, so as not to miss a later slot's
        // failure or deadline.
        let mut have_all_started = true;
        for slot in slots_with_ids(slots, &self.batch) {
            have_all_started &= has_started(slot, ctx)?;
        }
        Ok(have_all_started)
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
