//! Acts on the result of a rollout, and words the advice for a failure.

use pmr_core::event::EventKind;

use super::Rollout;
use crate::context::UpdateContext;
use crate::policy::health::HealthRestartBackoff;
use crate::queue::{OperationFailure, OperationState, PendingAnswer};
use crate::slot::Slot;
use crate::{App, Generation, GenerationOutcome};

impl App {
    pub(crate) fn handle_rollout_success(&mut self, rollout: &Rollout, ctx: &mut UpdateContext) {
        if rollout.has_new_generation() {
            // In a rollout in place, a new generation became the app's own at the start.
            if rollout.is_overlapping() {
                self.set_serving(&rollout.generation, ctx);
            }
            ctx.record_outcome(&rollout.generation, GenerationOutcome::Passed);
        }
        if rollout.cause().policy().resets_health_backoff {
            self.health_backoff = HealthRestartBackoff::default();
        }
        ctx.emit_for_app(EventKind::RolloutFinished { generation: rollout.generation.number });
    }

    /// Reports the failure, and returns the operation's next state.
    pub(crate) fn handle_rollout_failure(
        &mut self,
        mut rollout: Rollout,
        mut failure: OperationFailure,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        // What the user has asked for raises no alert.
        if rollout.checks.is_aborted {
            ctx.emit_notice(format!("generation {} was rolled back", rollout.generation.number));
        } else {
            failure.emit(ctx);
        }
        if rollout.is_fallback() {
            answer.notices.push(format!("going back failed too: {}", failure.error.cause));
        } else if rollout.has_new_generation() {
            self.record_failed_generation(&rollout, &failure.error.cause, answer, ctx);
        }

        failure.error.next_step = self.advice_after_failure(&rollout);
        answer.fail(failure);

        let Some(fallback) = rollout.fallback.take() else { return OperationState::AwaitingExits };
        ctx.emit_notice(format!("going back to generation {}", fallback.generation.number));
        OperationState::RollingOut(self.begin_fallback(fallback, rollout.batch, ctx))
    }

    fn record_failed_generation(
        &mut self,
        rollout: &Rollout,
        cause: &str,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) {
        let previous = if rollout.is_overlapping() {
            self.serving.as_ref()
        } else {
            rollout.fallback_generation()
        };
        let Some(previous) = previous else {
            ctx.record_outcome(&rollout.generation, GenerationOutcome::FailedInPlace(cause.into()));
            return;
        };
        ctx.record_outcome(&rollout.generation, GenerationOutcome::Rejected(cause.into()));

        if run_same_files(previous, &rollout.generation) {
            self.rejected_on_disk = Some(rollout.generation.number);
            let effect = if rollout.is_overlapping() && !rollout.has_promoted_slots() {
                "a worker that respawns will load the rejected files"
            } else {
                "the workers that were launched again run the rejected files"
            };
            answer.notices.push(format!(
                "if the code was changed in place, {effect}. Restore them now; the setting \
                 keep_releases avoids this"
            ));
        }
    }

    fn advice_after_failure(&self, rollout: &Rollout) -> Option<String> {
        let name = self.spec.quoted_name();
        if rollout.checks.is_aborted {
            return None;
        }
        Some(if let Some(previous) = rollout.fallback_generation() {
            let what =
                if run_same_files(previous, &rollout.generation) { "the settings of " } else { "" };
            format!(
                "pmr went back to {what}generation {}. Fix the fault and try again",
                previous.number
            )
        } else if rollout.has_promoted_slots() && self.has_live_worker() {
            "The old generation was launched again. Fix the fault and reload again".to_owned()
        } else if rollout.is_overlapping() && self.has_live_worker() {
            "The old workers are still serving. Fix the fault and reload again".to_owned()
        } else if self.kept_slots().all(Slot::has_live_worker) && rollout.is_on_probation_in_place()
        {
            format!("There is nothing to go back to, so the app runs. `pmr stop {name}` stops it")
        } else if self.slots.iter().any(Slot::wants_to_run) {
            format!("pmr keeps trying. See `pmr logs {name}`, or end it with `pmr delete {name}`")
        } else {
            format!("See `pmr logs {name}`, fix the fault, and run `pmr restart {name}`")
        })
    }
}

/// Whether two generations run the same program in the same folder.
fn run_same_files(old: &Generation, new: &Generation) -> bool {
    let (old, new) = (&old.plan.command, &new.plan.command);
    old.cwd == new.cwd && old.script == new.script && old.frozen_from.is_none()
}
