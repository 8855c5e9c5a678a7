//! Rollouts, which replace the workers of some slots with workers of a given generation.
//!
//! A rollout has one of two strategies, and each strategy is a small state machine:
//!
//! - [`in_place`]: all old workers end first, and the new workers take over their seats.
//! - [`overlapping`]: new workers start beside the old ones, one batch of slots at a time. Traffic
//!   moves when every new worker in the batch has passed its [`trial`].
//!
//! With either strategy, a new generation may then have to pass a [`probation`].
//!
//! [`cause`] has the rules for each reason to replace workers. [`begin`] applies those rules to
//! choose the slots, the generation and the strategy, and [`finish`] acts on the result.

mod begin;
mod cause;
mod finish;
mod in_place;
mod overlapping;
mod probation;
mod trial;

use std::collections::BTreeMap;

pub(crate) use begin::{RolloutRequest, RolloutStrategy};
use cause::GenerationSource;
pub(crate) use cause::{OverlapRule, RolloutCause};
use in_place::FallbackGeneration;
use overlapping::BatchProgress;
use pmr_core::event::{EventKind, ExitReason};
use probation::ProbationPeriod;
pub(crate) use probation::{ReleaseChecks, rolled_back_error};
use serde::{Deserialize, Serialize};
use trial::CandidateTrial;

use crate::context::UpdateContext;
use crate::hooks::HookRun;
use crate::queue::OperationFailure;
use crate::slot::Slot;
use crate::{Generation, Tick};

/// A rollout in progress.
#[derive(Serialize, Deserialize)]
pub(crate) struct Rollout {
    /// The generation that the slots move to.
    generation: Generation,
    /// What the exits of the old workers are recorded as. This also identifies the cause.
    #[serde(rename = "reason")]
    exit_reason: ExitReason,
    stage: RolloutStage,
    /// The ids of the slots that are being replaced now. A rollout in place has only one batch.
    batch: Vec<u32>,
    /// The state of an overlapping rollout. It stays empty in a rollout in place, but the journal's
    /// format has these fields in every rollout.
    #[serde(flatten)]
    batches: BatchProgress,
    #[serde(default, skip_serializing_if = "ReleaseChecks::is_empty")]
    checks: ReleaseChecks,
    /// What a rollout in place goes back to if it fails.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    fallback: Option<FallbackGeneration>,
}

/// The states of both strategies. A rollout never changes its strategy.
#[derive(Serialize, Deserialize)]
enum RolloutStage {
    /// In place: the old workers are stopping.
    #[serde(rename = "Clearing")]
    StoppingOld,
    /// In place: the new workers are starting.
    #[serde(rename = "Starting")]
    StartingNew,
    /// In place: the new workers have started, and must stay up.
    OnProbationInPlace(ProbationPeriod),
    /// Overlapping: the batch's candidates are on trial. The keys are slot ids.
    #[serde(rename = "Trying")]
    TryingCandidates(BTreeMap<u32, CandidateTrial>),
    /// Overlapping: the batch's new workers get traffic, and its old workers stay.
    OnProbation(ProbationPeriod),
    /// Overlapping: the replaced workers or the rejected candidates are ending.
    Retiring,
}

/// The result of [`Rollout::advance`].
pub(crate) enum RolloutProgress {
    /// The rollout needs an input or a deadline to go on.
    Waiting,
    /// The rollout took a step, and may be able to take another.
    Advanced,
    Finished(Result<(), OperationFailure>),
}

impl Rollout {
    /// Starts to move the slots with the ids `slot_ids` to `generation`.
    pub(crate) fn start(
        cause: RolloutCause,
        strategy: RolloutStrategy,
        generation: Generation,
        slot_ids: Vec<u32>,
        slots: &mut [Slot],
        ctx: &mut UpdateContext,
    ) -> Self {
        ctx.emit_for_app(EventKind::RolloutStarted { generation: generation.number });
        let exit_reason = cause.policy().exit_reason;
        match strategy {
            RolloutStrategy::InPlace => {
                Self::start_in_place(generation, exit_reason, slot_ids, slots, ctx)
            }
            RolloutStrategy::Overlapping { batch_size } => {
                Self::start_overlapping(generation, exit_reason, slot_ids, batch_size)
            }
        }
    }

    /// Makes the rollout judge its new generation. Call this before the rollout first advances.
    pub(crate) fn with_checks(
        self,
        checks: ReleaseChecks,
        fallback: Option<FallbackGeneration>,
    ) -> Self {
        Self { checks, fallback, ..self }
    }

    pub(crate) fn cause(&self) -> RolloutCause {
        RolloutCause::from_exit_reason(self.exit_reason)
    }

    pub(crate) fn generation(&self) -> &Generation {
        &self.generation
    }

    /// Whether the rollout is to change the app's generation, and not only replace or add workers.
    pub(crate) fn has_new_generation(&self) -> bool {
        matches!(self.cause().policy().generation, GenerationSource::New(_))
    }

    pub(crate) fn is_overlapping(&self) -> bool {
        match self.stage {
            RolloutStage::StoppingOld
            | RolloutStage::StartingNew
            | RolloutStage::OnProbationInPlace(_) => false,
            RolloutStage::TryingCandidates(_)
            | RolloutStage::OnProbation(_)
            | RolloutStage::Retiring => true,
        }
    }

    /// Takes one step, if the slots allow it. `hook` is the app's hook, which runs `post_start`.
    pub(crate) fn advance(
        &mut self,
        slots: &mut [Slot],
        hook: &mut Option<HookRun>,
        ctx: &mut UpdateContext,
    ) -> RolloutProgress {
        match self.try_advance(slots, hook, ctx) {
            Ok(progress) => progress,
            Err(failure) => self.fail(failure, slots, hook, ctx),
        }
    }

    fn try_advance(
        &mut self,
        slots: &mut [Slot],
        hook: &mut Option<HookRun>,
        ctx: &mut UpdateContext,
    ) -> Result<RolloutProgress, OperationFailure> {
        self.check_new_workers(slots)?;

        let is_stage_over = match &mut self.stage {
            RolloutStage::StoppingOld => return self.launch_when_old_workers_end(slots),
            RolloutStage::Retiring => return Ok(self.start_next_batch(slots, ctx)),
            RolloutStage::StartingNew => self.have_new_workers_started(slots, ctx)?,
            RolloutStage::TryingCandidates(trials) => trial::check_all(trials, slots, ctx)?,
            RolloutStage::OnProbation(period) | RolloutStage::OnProbationInPlace(period) => {
                period.has_passed(hook, ctx)?
            }
        };
        Ok(match self.stage {
            _ if !is_stage_over => RolloutProgress::Waiting,
            RolloutStage::StartingNew => self.begin_probation_in_place(slots, hook, ctx),
            RolloutStage::TryingCandidates(_) => self.move_traffic(slots, hook, ctx),
            RolloutStage::OnProbation(_) => self.end_period(slots, hook, ctx),
            _ => RolloutProgress::Finished(Ok(())),
        })
    }

    /// Rolls back if a new worker has failed, and takes no other step.
    pub(crate) fn roll_back_if_failed(&mut self, slots: &mut [Slot], ctx: &mut UpdateContext) {
        if let Err(failure) = self.check_new_workers(slots) {
            self.roll_back(failure, slots, ctx);
        }
    }

    fn fail(
        &mut self,
        failure: OperationFailure,
        slots: &mut [Slot],
        hook: &mut Option<HookRun>,
        ctx: &mut UpdateContext,
    ) -> RolloutProgress {
        // Otherwise the hook belongs to an operation that this rollout has gone ahead of.
        if let Some(hook) = hook.as_mut().filter(|_| self.checks.runs_post_start) {
            hook.cancel(ctx);
        }
        if self.is_overlapping() {
            self.roll_back(failure, slots, ctx);
            RolloutProgress::Advanced
        } else {
            RolloutProgress::Finished(Err(failure))
        }
    }

    /// Prepares the rollout to continue under a new daemon.
    pub(crate) fn resume(&mut self, now: Tick) {
        match &mut self.stage {
            RolloutStage::TryingCandidates(trials) => {
                for trial in trials.values_mut() {
                    trial.resume();
                }
            }
            RolloutStage::OnProbation(period) | RolloutStage::OnProbationInPlace(period) => {
                period.resume(now);
            }
            RolloutStage::StoppingOld | RolloutStage::StartingNew | RolloutStage::Retiring => {}
        }
    }
}
