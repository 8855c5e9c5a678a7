//! Starts a rollout: chooses its slots, its generation and its strategy by the cause's policy.

use pmr_core::spec::Spec;

use super::Rollout;
use super::cause::{GenerationSource, OverlapRule, RolloutCause, RolloutPriority, SlotScope};
use crate::context::UpdateContext;
use crate::queue::{Operation, OperationState, PendingAnswer};
use crate::resolve::ResolveRequest;
use crate::slot::{DesiredState, Slot, SlotSelection, slots_with_ids};
use crate::worker::Worker;
use crate::{App, Generation};

const RESTARTED_INTO_CLUSTER: &str = "it was restarted, to move from fork to cluster mode";

/// What a command or a policy asks of a rollout.
pub(crate) struct RolloutRequest {
    pub(crate) cause: RolloutCause,
    /// The slots to replace. The cause's policy may leave some of them out.
    pub(crate) slots: SlotSelection,
    /// The spec to resolve in place of the app's own, if the cause makes a new generation.
    pub(crate) new_spec: Option<Spec>,
}

impl RolloutRequest {
    pub(crate) fn new(cause: RolloutCause, slots: SlotSelection) -> Self {
        Self { cause, slots, new_spec: None }
    }
}

/// How a rollout replaces workers.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RolloutStrategy {
    InPlace,
    Overlapping { batch_size: usize },
}

impl RolloutStrategy {
    const OVERLAP_ALL: Self = Self::Overlapping { batch_size: usize::MAX };
}

impl OverlapRule {
    /// Whether the rule lets `worker` overlap with a replacement of its own generation.
    pub(crate) fn allows(self, worker: &Worker) -> bool {
        match self {
            Self::Never => false,
            Self::InBatches | Self::AllAtOnce => worker.generation.is_cluster(),
            Self::AllAtOnceIfAccepting => {
                worker.generation.is_cluster() && worker.is_online() && !worker.is_not_accepting()
            }
        }
    }
}

impl PendingAnswer {
    /// Tells the user that workers which would have stayed up are restarted for cluster mode.
    pub(crate) fn note_switch_to_cluster(&mut self) {
        self.notices.push(RESTARTED_INTO_CLUSTER.to_owned());
    }
}

impl App {
    /// Begins a rollout for the current operation, and returns the operation's next state.
    ///
    /// If the cause needs a new generation, the rollout itself starts when the spec has resolved.
    pub(crate) fn begin_rollout(
        &mut self,
        request: RolloutRequest,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        let RolloutRequest { cause, slots, new_spec } = request;
        let policy = cause.policy();
        let Some(selection) = self.slots_to_replace(cause, slots) else {
            return OperationState::AwaitingExits;
        };

        let selected_slots = || self.kept_slots().filter(|slot| selection.includes(slot.id));
        let generation = match policy.generation {
            GenerationSource::New(intent) => {
                let spec = new_spec.unwrap_or_else(|| Spec::clone(&self.spec));
                return self.begin_resolve(ResolveRequest::new(spec, selection, intent, ctx), ctx);
            }
            GenerationSource::Serving => self.serving.clone(),
            GenerationSource::SameAsOldWorker => {
                selected_slots().find_map(Slot::live_worker).map(|old| old.generation.clone())
            }
        };
        let Some(generation) = generation else { return OperationState::AwaitingExits };
        let slot_ids: Vec<u32> = selected_slots().map(|slot| slot.id).collect();

        if policy.max_slot_backoff.is_some() {
            for slot in slots_with_ids(&mut self.slots, &slot_ids) {
                slot.record_replacement(ctx.now.tick);
            }
        }
        let strategy = self.choose_strategy(cause, &generation, &slot_ids, None, answer);
        let rollout = Rollout::start(cause, strategy, generation, slot_ids, &mut self.slots, ctx);
        OperationState::RollingOut(rollout)
    }

    /// Whether the cause's priority lets a rollout go to the front of the queue at this moment.
    pub(crate) fn can_begin_rollout_now(&self, cause: RolloutCause) -> bool {
        match cause.policy().priority {
            RolloutPriority::Normal => self.operations.is_empty(),
            RolloutPriority::Urgent => self.can_be_preempted(),
        }
    }

    /// Begins a rollout as a new operation at the front of the queue. The caller must have checked
    /// [`Self::can_begin_rollout_now`].
    pub(crate) fn begin_rollout_now(
        &mut self,
        cause: RolloutCause,
        slot_ids: Vec<u32>,
        ctx: &mut UpdateContext,
    ) {
        let request = RolloutRequest::new(cause, SlotSelection::Only(slot_ids));
        let mut answer = PendingAnswer::default();
        let state = self.begin_rollout(request, &mut answer, ctx);
        self.operations.push_front(Operation { state, answer });
    }

    /// Narrows `requested` to the slots that the cause applies to. Returns `None` if none is left.
    pub(crate) fn slots_to_replace(
        &self,
        cause: RolloutCause,
        requested: SlotSelection,
    ) -> Option<SlotSelection> {
        let is_in_scope: fn(&Slot) -> bool = match cause.policy().slots {
            SlotScope::Requested => return Some(requested),
            SlotScope::NotStoppedByUser => |slot| !slot.stopped_by_user,
            SlotScope::StartedAndNotStoppedByUser => |slot| {
                let was_started = slot.has_ever_run() || slot.desired != DesiredState::Stopped;
                was_started && !slot.stopped_by_user
            },
        };

        let slots =
            self.kept_slots().filter(|slot| requested.includes(slot.id) && is_in_scope(slot));
        let slot_ids: Vec<u32> = slots.map(|slot| slot.id).collect();
        if slot_ids.is_empty() { None } else { Some(SlotSelection::Only(slot_ids)) }
    }

    /// Decides how to move the slots with the ids `slot_ids` to `generation`. Adds a notice to
    /// `answer` if the strategy is not what the user would expect.
    pub(crate) fn choose_strategy(
        &self,
        cause: RolloutCause,
        generation: &Generation,
        slot_ids: &[u32],
        max_extra_workers: Option<u32>,
        answer: &mut PendingAnswer,
    ) -> RolloutStrategy {
        let running_slots: Vec<&Slot> = self
            .slots
            .iter()
            .filter(|slot| slot_ids.contains(&slot.id) && slot.wants_to_run())
            .collect();
        let old_generations: Vec<&Generation> =
            running_slots.iter().filter_map(|slot| slot.generation.as_ref()).collect();
        if old_generations.is_empty() {
            // Nothing runs in these slots, so there is nothing to overlap with.
            return RolloutStrategy::InPlace;
        }
        let can_share_ports =
            generation.is_cluster() && old_generations.iter().all(|old| old.is_cluster());

        let rule = cause.policy().overlap;
        match rule {
            OverlapRule::Never => RolloutStrategy::InPlace,
            OverlapRule::InBatches if can_share_ports => {
                let batch_size = batch_size(generation, slot_ids.len(), max_extra_workers, answer);
                RolloutStrategy::Overlapping { batch_size }
            }
            OverlapRule::InBatches => {
                self.explain_restart(generation, answer);
                RolloutStrategy::InPlace
            }
            OverlapRule::AllAtOnce | OverlapRule::AllAtOnceIfAccepting => {
                let mut old_workers = running_slots.iter().filter_map(|slot| slot.live_worker());
                if can_share_ports && old_workers.all(|worker| rule.allows(worker)) {
                    RolloutStrategy::OVERLAP_ALL
                } else {
                    RolloutStrategy::InPlace
                }
            }
        }
    }

    /// Tells the user why a reload to `generation` is carried out as a restart.
    fn explain_restart(&self, generation: &Generation, answer: &mut PendingAnswer) {
        if generation.is_cluster() {
            answer.note_switch_to_cluster();
            return;
        }

        let mut notice = "it runs in fork mode, so the reload was a restart".to_owned();
        // An app with no port loses no connections, and may not be fit to run twice at once.
        if self.slots.iter().any(|slot| !slot.last_addresses.is_empty()) {
            notice += ". For reloads with zero downtime, switch to cluster mode: ";
            // The next reload of the file would undo a flag.
            notice += &match &generation.spec.file {
                Some(file) => format!("set exec_mode to \"cluster\" in {file}"),
                None => format!("pmr restart {} --cluster", self.spec.quoted_name()),
            };
        }
        answer.notices.push(notice);
    }
}

/// Returns how many of `slot_count` slots may have a candidate at the same time.
fn batch_size(
    generation: &Generation,
    slot_count: usize,
    max_extra_workers: Option<u32>,
    answer: &mut PendingAnswer,
) -> usize {
    if let Some(surge) = generation.spec.settings.surge {
        return surge.get() as usize;
    }
    match max_extra_workers {
        Some(max) if (max as usize) < slot_count => {
            let size = max.max(1);
            answer.notices.push(format!(
                "free memory does not hold both generations, so workers were replaced \
                 {size} at a time"
            ));
            size as usize
        }
        _ => slot_count,
    }
}
