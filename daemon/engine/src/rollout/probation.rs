//! Probation: the time in which new workers get traffic, and a failure still brings the old ones back.
//!
//! A reload has up to three periods, in this order:
//!
//! | Period | When | New workers get | Lasts |
//! |---|---|---|---|
//! | Canary | With `--canary`, in the first batch | Their percentage | `probation`, or until `promote` |
//! | First batch | Without `--canary`, if more batches follow | Their slots' traffic | `probation` |
//! | Last batch | Always | All traffic | `probation`, and until `post_start` has ended |
//!
//! A rollout in place has only the last period. Its old workers are gone by then, so going back
//! means launching the previous generation again.

use pmr_core::Error;
use pmr_core::event::EventKind;
use pmr_core::spec::{CanaryOptions, DEFAULT_PROBATION, HookKind, Millis};
use serde::{Deserialize, Serialize};

use super::{Rollout, RolloutProgress, RolloutStage};
use crate::context::UpdateContext;
use crate::hooks::HookRun;
use crate::queue::OperationFailure;
use crate::slot::{DesiredState, Slot, slots_with_ids};
use crate::worker::Worker;
use crate::{Now, Tick};

const ALL_TRAFFIC: u8 = 100;

/// The least time that a period has left under a new daemon. That daemon must first report the
/// workers that have exited while none ran.
const RESUME_DELAY: Millis = Millis(250);

/// What a rollout does to find out that a new generation is bad, once its workers have started.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReleaseChecks {
    pub(crate) probation: Millis,
    /// The canary that the first batch has yet to go through.
    pub(crate) canary: Option<CanaryOptions>,
    pub(crate) runs_post_start: bool,
    /// Whether the generation is itself a rollback.
    pub(crate) is_rollback: bool,
    /// Whether `pmr rollback` has rejected the generation.
    pub(crate) is_aborted: bool,
}

impl ReleaseChecks {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// Returns the error of a reload that `pmr rollback` has cut short.
pub(crate) fn rolled_back_error() -> Error {
    Error::new("it was rolled back by `pmr rollback`")
}

/// One period of probation.
#[derive(Serialize, Deserialize)]
pub(crate) struct ProbationPeriod {
    pub(crate) started_at: Now,
    /// `None` while a canary is held.
    pub(crate) ends_at: Option<Tick>,
    /// The new workers' share of the connections, if this period is a canary.
    canary_percent: Option<u8>,
    /// The sum of the slots' restart counts when the period began.
    pub(crate) restarts_before: u32,
}

impl ProbationPeriod {
    /// Returns the new workers' share of the connections.
    pub(crate) fn percent(&self) -> u8 {
        self.canary_percent.unwrap_or(ALL_TRAFFIC)
    }

    pub(super) fn resume(&mut self, now: Tick) {
        self.ends_at = self.ends_at.map(|ends_at| ends_at.max(now + RESUME_DELAY));
    }

    /// Returns whether the period is over, or why `post_start` has failed.
    pub(super) fn has_passed(
        &self,
        hook: &mut Option<HookRun>,
        ctx: &mut UpdateContext,
    ) -> Result<bool, OperationFailure> {
        let has_hook_ended = HookRun::take_result(hook).transpose()?.is_some();
        Ok(has_hook_ended && self.ends_at.is_some_and(|ends_at| ctx.reached(ends_at)))
    }
}

impl Rollout {
    /// Returns the current period, if old and new workers run side by side in it.
    pub(crate) fn overlapping_probation(&self) -> Option<&ProbationPeriod> {
        match &self.stage {
            RolloutStage::OnProbation(period) => Some(period),
            _ => None,
        }
    }

    pub(super) fn is_on_probation_in_place(&self) -> bool {
        matches!(self.stage, RolloutStage::OnProbationInPlace(_))
    }

    pub(crate) fn is_canary(&self) -> bool {
        self.overlapping_probation().is_some_and(|period| period.canary_percent.is_some())
    }

    /// Returns the share of the connections for the new workers, while that is only a part.
    pub(crate) fn partial_share(&self) -> Option<u8> {
        Some(self.overlapping_probation()?.percent()).filter(|&percent| percent < ALL_TRAFFIC)
    }

    /// Whether the rollout waits for `pmr promote` or `pmr rollback`.
    pub(crate) fn is_held(&self) -> bool {
        self.overlapping_probation().is_some_and(|period| period.ends_at.is_none())
    }

    /// Whether a failure of a new worker that has traffic would still reject the generation.
    pub(crate) fn is_judging_new_workers(&self) -> bool {
        let has_checks = self.checks.probation.0 > 0
            || self.checks.runs_post_start
            || self.checks.canary.is_some()
            || self.is_canary();
        has_checks && self.is_undecided()
    }

    /// Ends the current period's wait. Returns false if the rollout is not on probation.
    pub(crate) fn promote(&mut self, now: Tick) -> bool {
        match &mut self.stage {
            RolloutStage::OnProbation(period) | RolloutStage::OnProbationInPlace(period) => {
                period.ends_at = Some(now);
                true
            }
            _ => false,
        }
    }

    /// Has the rollout of a new generation go back to the previous one, if it still can.
    pub(crate) fn abort(&mut self) {
        let can_go_back = self.is_overlapping() || self.fallback.is_some();
        if self.has_new_generation() && can_go_back && self.is_undecided() {
            self.checks.is_aborted = true;
        }
    }

    pub(crate) fn is_rollback(&self) -> bool {
        self.checks.is_rollback
    }

    /// Whether the generation has neither failed nor been given all of its slots for good.
    fn is_undecided(&self) -> bool {
        !self.is_rolling_back() && !self.only_awaits_exits()
    }

    /// Fails if a new worker that has had traffic has failed, or if the user has aborted the rollout.
    pub(super) fn check_new_workers(&self, slots: &[Slot]) -> Result<(), OperationFailure> {
        if self.checks.is_aborted && self.is_undecided() {
            return Err(rolled_back_error().into());
        }
        if !self.is_judging_new_workers() {
            return Ok(());
        }

        // A rollout in place judges its workers by other rules until they have started.
        let judges_own_workers = self.is_overlapping() || self.is_on_probation_in_place();
        for slot in slots {
            let own_worker = slot.worker.iter().filter(|own| judges_own_workers && !own.is_job());
            // A candidate's trial covers everything but its memory.
            let candidate = slot.candidate.iter().filter(|worker| worker.is_over_memory_limit);
            for worker in slot.on_probation.iter().chain(own_worker).chain(candidate) {
                if worker.generation.serial == self.generation.serial
                    && let Some(problem) = worker.probation_problem()
                {
                    return Err(OperationFailure::of_worker(slot, worker, &problem));
                }
            }
        }
        Ok(())
    }

    /// Gives traffic to a batch whose candidates have passed their trial: on probation if the batch
    /// needs one, and otherwise for good.
    pub(super) fn move_traffic(
        &mut self,
        slots: &mut [Slot],
        hook: &mut Option<HookRun>,
        ctx: &mut UpdateContext,
    ) -> RolloutProgress {
        let is_last = self.is_last_batch();
        let runs_post_start = is_last && self.checks.runs_post_start;
        // A job is meant to exit, so its exit would say nothing.
        let has_only_jobs = slots.iter().flat_map(|slot| &slot.candidate).all(Worker::is_job);
        let has_probation = (is_last || !self.has_promoted_slots())
            && self.checks.probation.0 > 0
            && !has_only_jobs;
        let needs_period = self.checks.canary.is_some() || has_probation || runs_post_start;
        if !needs_period || !self.is_undecided() {
            self.announce_swap(slots, ctx);
            return self.promote_batch(slots, ctx);
        }

        for slot in slots_with_ids(slots, &self.batch) {
            slot.begin_probation();
        }
        match self.checks.canary.take() {
            Some(CanaryOptions { percent, hold, .. }) => {
                let duration = Some(self.checks.probation).filter(|_| !hold);
                let period = self.begin_period(duration, Some(percent), slots, ctx);
                self.stage = RolloutStage::OnProbation(period);
                if percent == ALL_TRAFFIC {
                    self.put_old_workers_on_standby(slots);
                }
            }
            None => self.begin_full_probation(slots, hook, ctx),
        }
        RolloutProgress::Advanced
    }

    fn begin_full_probation(
        &mut self,
        slots: &mut [Slot],
        hook: &mut Option<HookRun>,
        ctx: &mut UpdateContext,
    ) {
        self.announce_swap(slots, ctx);
        self.put_old_workers_on_standby(slots);
        let period = self.begin_period(Some(self.checks.probation), None, slots, ctx);
        self.stage = RolloutStage::OnProbation(period);
        if self.is_last_batch() {
            self.launch_post_start(hook, ctx);
        }
    }

    /// Takes traffic from the batch's old workers. In the last batch that includes the slots which
    /// the new generation no longer has.
    fn put_old_workers_on_standby(&self, slots: &mut [Slot]) {
        let new_count = self.generation.spec.instance_count() as usize;
        let kept = slots.iter_mut().filter(|slot| slot.desired != DesiredState::Removed);
        for (position, slot) in kept.enumerate() {
            let is_surplus = self.is_last_batch() && position >= new_count;
            slot.is_on_standby = self.batch.contains(&slot.id) || is_surplus;
        }
    }

    fn begin_period(
        &self,
        duration: Option<Millis>,
        canary_percent: Option<u8>,
        slots: &[Slot],
        ctx: &mut UpdateContext,
    ) -> ProbationPeriod {
        let period = ProbationPeriod {
            started_at: ctx.now,
            ends_at: duration.map(|duration| ctx.now.tick + duration),
            canary_percent,
            restarts_before: Slot::total_restarts(slots),
        };
        if duration != Some(Millis(0)) {
            let generation = self.generation.number;
            let percent = period.percent();
            ctx.emit_for_app(EventKind::Probation { generation, percent, duration });
        }
        period
    }

    fn launch_post_start(&self, hook: &mut Option<HookRun>, ctx: &mut UpdateContext) {
        if self.checks.runs_post_start
            && let Some(&slot) = self.batch.first()
        {
            *hook = HookRun::launch(HookKind::PostStart, &self.generation, slot, ctx);
        }
    }

    /// Goes on after a period in which old and new workers ran side by side.
    pub(super) fn end_period(
        &mut self,
        slots: &mut [Slot],
        hook: &mut Option<HookRun>,
        ctx: &mut UpdateContext,
    ) -> RolloutProgress {
        if !self.is_canary() {
            return self.promote_batch(slots, ctx);
        }

        // The canary has already run for the whole probation, so the period at full load is short.
        self.checks.probation = self.checks.probation.min(DEFAULT_PROBATION);
        if self.is_last_batch() {
            self.begin_full_probation(slots, hook, ctx);
            return RolloutProgress::Advanced;
        }
        self.announce_swap(slots, ctx);
        self.promote_batch(slots, ctx)
    }

    /// Begins the probation of a rollout in place, whose new workers have started.
    pub(super) fn begin_probation_in_place(
        &mut self,
        slots: &[Slot],
        hook: &mut Option<HookRun>,
        ctx: &mut UpdateContext,
    ) -> RolloutProgress {
        if slots.iter().filter_map(Slot::live_worker).all(Worker::is_job) {
            self.checks.probation = Millis(0);
        }
        if !self.is_judging_new_workers() {
            return RolloutProgress::Finished(Ok(()));
        }
        let period = self.begin_period(Some(self.checks.probation), None, slots, ctx);
        self.stage = RolloutStage::OnProbationInPlace(period);
        self.launch_post_start(hook, ctx);
        RolloutProgress::Advanced
    }
}

impl Worker {
    /// Returns why the worker fails its probation, if it does. The text completes "worker 3 ...".
    fn probation_problem(&self) -> Option<String> {
        if let Some(exit) = &self.exit {
            return Some(format!("{} on probation", exit.ending));
        }
        if self.health.is_failing() {
            return Some(self.health.failure_message());
        }
        let limit = self.settings().max_memory_restart.filter(|_| self.is_over_memory_limit)?;
        Some(format!("uses more than its max_memory_restart of {limit}"))
    }
}
