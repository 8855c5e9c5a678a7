//! An overlapping rollout: new workers start beside the old ones, one batch of slots at a time.
//!
//! ```text
//!           +----------+  the next batch is launched  +------------------+
//! start --> | Retiring | ---------------------------> | TryingCandidates |
//!           +----------+                              +------------------+
//!             |  ^    ^                                  |     | all pass
//!             |  |    +------ promoted or rejected ------+     v
//!             |  |                                    +-------------+
//!             |  +----------- promoted or rejected ---| OnProbation |
//!             v no slot is left                       +-------------+
//!         finished
//! ```
//!
//! After a failure, the slots of the earlier batches are rolled back by the same loop, with their
//! old generations as the target.

use std::collections::VecDeque;

use pmr_core::event::{EventKind, ExitReason};
use serde::{Deserialize, Serialize};

use super::cause::WaitScope;
use super::trial::CandidateTrial;
use super::{ReleaseChecks, Rollout, RolloutProgress, RolloutStage};
use crate::Generation;
use crate::context::UpdateContext;
use crate::queue::OperationFailure;
use crate::slot::{Slot, slots_with_ids};

/// The slots before and after the current batch of an overlapping rollout.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct BatchProgress {
    /// The id of each slot that has yet to be replaced, and the generation that it is to get.
    #[serde(rename = "queue")]
    pending: VecDeque<(u32, Generation)>,
    #[serde(rename = "surge")]
    batch_size: usize,
    /// The id of each slot that was replaced, and the generation that it had before. A slot that
    /// was added for this rollout had none.
    #[serde(rename = "undo")]
    promoted: Vec<(u32, Option<Generation>)>,
    /// The first failure. Once this is set, the rollout is rolling back.
    failure: Option<OperationFailure>,
}

impl Rollout {
    /// Returns a rollout that launches its first batch when it next advances.
    pub(super) fn start_overlapping(
        generation: Generation,
        exit_reason: ExitReason,
        slot_ids: Vec<u32>,
        batch_size: usize,
    ) -> Self {
        let pending = slot_ids.into_iter().map(|id| (id, generation.clone())).collect();
        Self {
            generation,
            exit_reason,
            stage: RolloutStage::Retiring,
            batch: Vec::new(),
            batches: BatchProgress { pending, batch_size, promoted: Vec::new(), failure: None },
            checks: ReleaseChecks::default(),
            fallback: None,
        }
    }

    /// Whether the last batch is over, so that the rollout only waits for workers to end.
    pub(crate) fn only_awaits_exits(&self) -> bool {
        matches!(self.stage, RolloutStage::Retiring) && self.batches.pending.is_empty()
    }

    pub(crate) fn has_promoted_slots(&self) -> bool {
        !self.batches.promoted.is_empty()
    }

    pub(super) fn is_last_batch(&self) -> bool {
        self.batches.pending.is_empty()
    }

    pub(super) fn is_rolling_back(&self) -> bool {
        self.batches.failure.is_some()
    }

    /// Launches the next batch's candidates, once the workers that were retired have ended.
    pub(super) fn start_next_batch(
        &mut self,
        slots: &mut [Slot],
        ctx: &mut UpdateContext,
    ) -> RolloutProgress {
        let waits_for = self.cause().policy().waits_for;
        let is_awaited = |slot: &Slot| match waits_for {
            WaitScope::AllSlots => true,
            WaitScope::OwnSlots => self.batch.contains(&slot.id),
        };
        if slots.iter().any(|slot| is_awaited(slot) && !slot.retiring.is_empty()) {
            return RolloutProgress::Waiting;
        }

        if self.batches.pending.is_empty() {
            return RolloutProgress::Finished(self.batches.failure.take().map_or(Ok(()), Err));
        }

        let size = self.batches.batch_size.clamp(1, self.batches.pending.len());
        self.batch.clear();
        for (id, generation) in self.batches.pending.drain(..size) {
            if let Some(slot) = slots.iter_mut().find(|slot| slot.id == id) {
                slot.launch_candidate(&generation, ctx);
            }
            self.batch.push(id);
        }

        let trials = self.batch.iter().map(|&id| (id, CandidateTrial::default())).collect();
        self.stage = RolloutStage::TryingCandidates(trials);
        RolloutProgress::Advanced
    }

    /// Emits the event that the batch's new workers get its traffic.
    pub(super) fn announce_swap(&self, slots: &mut [Slot], ctx: &mut UpdateContext) {
        // During a rollback, the candidates do not have the rollout's generation.
        let candidate = slots_with_ids(slots, &self.batch).find_map(|slot| slot.candidate.as_ref());
        let generation = candidate.map_or(&self.generation, |candidate| &candidate.generation);
        let workers = self.batch.len() as u32;
        ctx.emit_for_app(EventKind::Swapped { generation: generation.number, workers });
    }

    /// Gives the batch's slots to their new workers for good, and drains the old workers.
    pub(super) fn promote_batch(
        &mut self,
        slots: &mut [Slot],
        ctx: &mut UpdateContext,
    ) -> RolloutProgress {
        for slot in slots_with_ids(slots, &self.batch) {
            self.batches.promoted.push((slot.id, slot.generation.clone()));
            slot.promote_candidate(self.exit_reason, ctx);
        }
        self.stage = RolloutStage::Retiring;
        RolloutProgress::Advanced
    }

    /// Rejects the batch's new workers, and queues the slots of the earlier batches for their old
    /// generations. If the rollout was rolling back already, it gives up.
    pub(super) fn roll_back(
        &mut self,
        failure: OperationFailure,
        slots: &mut [Slot],
        ctx: &mut UpdateContext,
    ) {
        // Another rollout may run beside a canary, so each must touch only what is its own.
        let has_candidates = matches!(self.stage, RolloutStage::TryingCandidates(_));
        for slot in slots.iter_mut() {
            if has_candidates {
                slot.reject_candidate(ctx);
            }
            if self.has_new_generation() {
                slot.reject_probation(ctx);
                if slot.generation.is_none() {
                    slot.end_reservation();
                }
            }
        }
        self.batches.pending.clear();
        self.stage = RolloutStage::Retiring;

        if let Some(first_failure) = &mut self.batches.failure {
            first_failure.error.cause += &format!(
                "; going back failed too, so some workers run the new code: {}",
                failure.error.cause
            );
            return;
        }

        self.batches.failure = Some(failure);
        for (id, old_generation) in self.batches.promoted.drain(..) {
            if let Some(old_generation) = old_generation {
                self.batches.pending.push_back((id, old_generation));
            } else if let Some(added_slot) = slots.iter_mut().find(|slot| slot.id == id) {
                added_slot.drain_and_remove(ctx);
            }
        }
    }
}
