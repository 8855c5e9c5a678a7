//! From apps to a saved list, and back.

use pmr_core::event::ExitReason;
use pmr_core::store::saved::{SavedApp, SavedSlotState};
use pmr_core::{Error, Result};

use super::jobs::Intent;
use super::operation::{Selection, Step};
use super::rollout::Rollout;
use super::slot::{Slot, Want};
use super::turn::Turn;
use super::{App, Engine, Generation};

impl Engine {
    pub fn saved_apps(&self) -> Vec<SavedApp> {
        self.apps.values().filter_map(App::saved).collect()
    }
}

impl App {
    fn saved(&self) -> Option<SavedApp> {
        self.wishes().map(|wishes| SavedApp::new(self.spec.clone(), wishes))
    }

    /// Changes when [`Self::saved_apps`] does, and is cheap enough to compare after every input.
    pub fn saved_fingerprint(&self) -> Option<(u64, Vec<SavedSlotState>)> {
        self.wishes().map(|wishes| (self.spec.digest(), wishes))
    }

    /// `None` for an app that is not yet known to be sound, or is being deleted.
    fn wishes(&self) -> Option<Vec<SavedSlotState>> {
        let wishes =
            self.lasting_slots().map(|s| SavedSlotState::of(s.want == Want::Stopped, s.is_held));
        let wishes: Vec<SavedSlotState> = wishes.collect();
        ((self.serving.is_some() || self.is_restored) && !wishes.is_empty()).then_some(wishes)
    }

    /// The slots get their wishes first, so that a list that is saved meanwhile is still true.
    pub(super) fn restore(&mut self, saved: SavedApp, turn: &mut Turn) -> Result<Step> {
        // Nobody has heard how the restore went that the daemon began by itself.
        let is_down = |slot: &Slot| matches!(slot.want, Want::Errored | Want::RespawnAt(_));
        if self.is_presumed && self.slots.iter().any(is_down) {
            let next = format!("See `pmr logs {}`", self.spec.quoted_name());
            return Err(Error::new("it was restored, and does not stay up").next(next));
        } else if !self.slots.is_empty() {
            return Ok(Step::Emptying);
        }
        self.grow(saved.spec.instance_count(), Want::Reserved, turn);
        for (slot, wish) in self.slots.iter_mut().zip(saved.slot_states()) {
            if wish != SavedSlotState::Running {
                (slot.want, slot.is_held) = (Want::Stopped, wish == SavedSlotState::Held);
            }
        }
        (self.spec, self.serving, self.is_restored) = (saved.spec.clone().into(), None, true);
        Ok(self.resolve(saved.spec, Selection::All, Intent::Restore, turn))
    }

    pub(super) fn fill_restored(&mut self, generation: Generation, turn: &mut Turn) -> Step {
        self.adopt(&generation, turn);
        self.slots.iter_mut().for_each(|slot| slot.generation = Some(generation.clone()));
        let to_run = self.slots.iter().filter(|slot| slot.want == Want::Reserved);
        match Vec::from_iter(to_run.map(|slot| slot.id)) {
            none if none.is_empty() => Step::Emptying,
            ids => Step::Rolling(Rollout::in_place(
                generation,
                ids,
                &mut self.slots,
                ExitReason::Restart,
                turn,
            )),
        }
    }
}
