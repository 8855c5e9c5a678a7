//! Keeps a command that is meant for many apps, such as `pmr reload all`, from running a job that
//! is meant to run on its schedule.
//!
//! The job still gets a new generation, so that its next run has the new code and settings. Such a
//! command is carried out as one that selects none of the job's slots.

use pmr_core::protocol::SpecPatch;
use pmr_core::spec::{Settings, Spec};

use super::dependencies::may_be_job;
use crate::context::UpdateContext;
use crate::queue::{OperationState, PendingAnswer};
use crate::slot::{DesiredState, SlotSelection};
use crate::{App, Generation};

impl App {
    /// Whether the app is a scheduled job, and would still be one with `new_spec`.
    pub(crate) fn stays_scheduled_job(&self, new_spec: &Spec) -> bool {
        let is_scheduled_job =
            |settings: &Settings| settings.cron_restart.is_some() && may_be_job(settings);
        is_scheduled_job(&self.spec.settings)
            && is_scheduled_job(&new_spec.settings)
            && self.slots.iter().all(|slot| slot.last_addresses.is_empty())
    }

    /// Returns the slots that a restart or a reload replaces if it does not name the app.
    pub(crate) fn slots_unless_scheduled_job(&self, patch: &SpecPatch) -> SlotSelection {
        let is_job = self.spec.settings.cron_restart.is_some()
            && self.patched_spec(patch.clone()).is_ok_and(|spec| self.stays_scheduled_job(&spec));
        if is_job { SlotSelection::NONE } else { SlotSelection::All }
    }

    /// Makes `generation` the one that the job's next run uses. A run in progress goes on.
    pub(crate) fn update_scheduled_job(
        &mut self,
        generation: &Generation,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        self.grow_to(generation.spec.instance_count(), DesiredState::Stopped, ctx);
        self.set_serving(generation, ctx);
        self.leave_empty_slots_stopped(generation);
        // The command starts stopped apps, which for a job means that its schedule applies again.
        for slot in &mut self.slots {
            slot.stopped_by_user = false;
        }

        answer.notices.push(format!(
            "it is a scheduled job, so it was updated and not run. To run it now: pmr restart {}",
            self.spec.quoted_name()
        ));
        OperationState::AwaitingExits
    }
}
