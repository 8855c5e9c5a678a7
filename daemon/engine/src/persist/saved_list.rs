//! Turns apps into a saved list, and starts apps from one.

use pmr_core::spec::Spec;
use pmr_core::store::saved::{SavedApp, SavedSlotState};
use pmr_core::{Error, Result};

use crate::context::UpdateContext;
use crate::generation::AppSpec;
use crate::queue::OperationState;
use crate::resolve::{ResolveIntent, ResolveRequest};
use crate::rollout::{Rollout, RolloutStrategy};
use crate::slot::{DesiredState, Slot, SlotSelection};
use crate::{App, Engine, Generation};

impl Engine {
    /// Returns the list from which the present apps can be restored.
    pub fn saved_apps(&self) -> Vec<SavedApp> {
        self.apps.values().filter_map(App::to_saved).collect()
    }
}

impl App {
    fn to_saved(&self) -> Option<SavedApp> {
        let slot_states = self.saved_slot_states()?;
        Some(SavedApp::new(Spec::clone(self.spec_for_boot()), slot_states))
    }

    /// Returns a value that changes whenever the app's entry in [`Engine::saved_apps`] does, and
    /// that is cheap enough to compare after every input.
    pub fn saved_fingerprint(&self) -> Option<(u64, Vec<SavedSlotState>)> {
        let slot_states = self.saved_slot_states()?;
        Some((self.spec_for_boot().digest(), slot_states))
    }

    /// Returns the app's spec, or its previous one while a rollout in place may still go back.
    fn spec_for_boot(&self) -> &AppSpec {
        self.release().and_then(Rollout::fallback_spec).unwrap_or(&self.spec)
    }

    /// Returns `None` for an app that is not to be saved, because its first start may still leave
    /// no trace or because it is being deleted.
    fn saved_slot_states(&self) -> Option<Vec<SavedSlotState>> {
        if self.serving.is_none() && !self.keep_on_failure {
            return None;
        }
        let saved_state = |slot: &Slot| {
            SavedSlotState::of(slot.desired == DesiredState::Stopped, slot.stopped_by_user)
        };
        let states: Vec<SavedSlotState> = self.kept_slots().map(saved_state).collect();
        if states.is_empty() { None } else { Some(states) }
    }

    /// Begins to restore the app, unless it is in the list already.
    pub(crate) fn restore(
        &mut self,
        saved: SavedApp,
        ctx: &mut UpdateContext,
    ) -> Result<OperationState> {
        // No client saw the result of the automatic restore, so this command reports its failure.
        let is_down = |slot: &Slot| {
            matches!(slot.desired, DesiredState::Errored | DesiredState::RespawnAt(_))
        };
        if self.auto_restored && self.slots.iter().any(is_down) {
            let advice = format!("See `pmr logs {}`", self.spec.quoted_name());
            return Err(Error::new("it was restored, and does not stay up").next(advice));
        }
        if !self.slots.is_empty() {
            return Ok(OperationState::AwaitingExits);
        }

        // The slots get their states before the spec resolves, so that a list that is saved in the
        // meantime is correct.
        self.grow_to(saved.spec.instance_count(), DesiredState::Reserved, ctx);
        for (slot, state) in self.slots.iter_mut().zip(saved.slot_states()) {
            if state != SavedSlotState::Running {
                slot.desired = DesiredState::Stopped;
                slot.stopped_by_user = state == SavedSlotState::Held;
            }
        }
        self.spec = saved.spec.clone().into();
        self.serving = None;
        self.keep_on_failure = true;

        let request =
            ResolveRequest::new(saved.spec, SlotSelection::All, ResolveIntent::Restore, ctx);
        Ok(self.begin_resolve(request, ctx))
    }

    /// Gives every slot of a restored app its generation, and starts the slots that were running.
    pub(crate) fn start_restored_slots(
        &mut self,
        generation: Generation,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        self.set_serving(&generation, ctx);
        for slot in &mut self.slots {
            slot.generation = Some(generation.clone());
        }

        let slot_ids: Vec<u32> = self.reserved_slots_mut().map(|slot| slot.id).collect();
        if slot_ids.is_empty() {
            return OperationState::AwaitingExits;
        }
        let cause = ResolveIntent::Restore.cause();
        // The slots have no old workers to overlap with.
        let strategy = RolloutStrategy::InPlace;
        let rollout = Rollout::start(cause, strategy, generation, slot_ids, &mut self.slots, ctx);
        OperationState::RollingOut(rollout)
    }
}
