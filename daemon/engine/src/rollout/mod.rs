//! Rollouts, which replace the workers of some slots with workers of a given generation.
//!
//! A rollout has one of two strategies, and each strategy is a small state machine:
//!
//! - [`in_place`]: all old workers end first, and the new workers take over their seats.
//! - [`overlapping`]: new workers start beside the old ones, one batch of slots at a time. Traffic
//!   moves when every new worker in the batch has passed its [`trial`].
//!
//! [`cause`] has the rules for each reason to replace workers. [`begin`] applies those rules to
//! choose the slots, the generation and the strategy, and [`finish`] acts on the result.

mod begin;
mod cause;
mod finish;
mod in_place;
mod overlapping;
mod trial;

use std::collections::BTreeMap;

pub(crate) use begin::{RolloutRequest, RolloutStrategy};
pub(crate) use cause::{OverlapRule, RolloutCause};
use overlapping::BatchProgress;
use pmr_core::event::{EventKind, ExitReason};
use serde::{Deserialize, Serialize};
use trial::CandidateTrial;

use crate::Generation;
use crate::context::UpdateContext;
use crate::queue::OperationFailure;
use crate::slot::{DesiredState, Slot};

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
    /// Overlapping: the batch's candidates are on trial. The keys are slot ids.
    #[serde(rename = "Trying")]
    TryingCandidates(BTreeMap<u32, CandidateTrial>),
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

    pub(crate) fn cause(&self) -> RolloutCause {
        RolloutCause::from_exit_reason(self.exit_reason)
    }

    fn is_overlapping(&self) -> bool {
        match self.stage {
            RolloutStage::StoppingOld | RolloutStage::StartingNew => false,
            RolloutStage::TryingCandidates(_) | RolloutStage::Retiring => true,
        }
    }

    /// Takes one step, if the slots allow it.
    pub(crate) fn advance(
        &mut self,
        slots: &mut [Slot],
        ctx: &mut UpdateContext,
    ) -> RolloutProgress {
        match &mut self.stage {
            RolloutStage::StoppingOld => self.launch_when_old_workers_end(slots, ctx),
            RolloutStage::StartingNew => self.finish_when_new_workers_start(slots, ctx),
            RolloutStage::TryingCandidates(trials) => match trial::check_all(trials, slots, ctx) {
                Ok(false) => RolloutProgress::Waiting,
                Ok(true) => self.promote_batch(slots, ctx),
                Err(failure) => self.roll_back(failure, slots, ctx),
            },
            RolloutStage::Retiring => self.start_next_batch(slots, ctx),
        }
    }

    /// Prepares the rollout to continue under a new daemon.
    pub(crate) fn resume(&mut self) {
        if let RolloutStage::TryingCandidates(trials) = &mut self.stage {
            for trial in trials.values_mut() {
                trial.resume();
            }
        }
    }
}

/// Rejects all candidates and releases all reserved slots, so that no slot waits for a rollout.
pub(crate) fn release_slots(slots: &mut [Slot], ctx: &mut UpdateContext) {
    for slot in slots {
        slot.reject_candidate(ctx);
        if slot.desired == DesiredState::Reserved {
            // A slot with no generation was added for the rollout, and has nothing to go back to.
            slot.desired = match slot.generation {
                Some(_) => DesiredState::Running,
                None => DesiredState::Removed,
            };
        }
    }
}
