//! Acts on the result of a rollout, and words the advice for a failure.

use pmr_core::event::EventKind;

use super::Rollout;
use super::cause::GenerationSource;
use crate::context::UpdateContext;
use crate::policy::health::HealthRestartBackoff;
use crate::queue::{OperationFailure, PendingAnswer};
use crate::slot::Slot;
use crate::{App, Effect, Generation};

impl App {
    pub(crate) fn handle_rollout_success(&mut self, rollout: &Rollout, ctx: &mut UpdateContext) {
        let policy = rollout.cause().policy();

        // In a rollout in place, a new generation became the app's own at the start.
        if rollout.is_overlapping() && matches!(policy.generation, GenerationSource::New(_)) {
            self.set_serving(&rollout.generation, ctx);
        }
        if policy.resets_health_backoff {
            self.health_backoff = HealthRestartBackoff::default();
        }
        ctx.emit_for_app(EventKind::RolloutFinished { generation: rollout.generation.number });
    }

    pub(crate) fn handle_rollout_failure(
        &self,
        rollout: &Rollout,
        mut failure: OperationFailure,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) {
        let event = ctx.event(EventKind::RolloutFailed { cause: failure.error.cause.clone() });
        ctx.effects.push(Effect::Emit(event, failure.failed_worker));

        let has_same_files = |serving: &Generation| run_same_files(serving, &rollout.generation);
        if rollout.is_overlapping() && self.serving.as_ref().is_some_and(has_same_files) {
            answer.notices.push(
                "if the code was changed in place, a worker that respawns will load the rejected \
                 files. Restore them now; release folders behind a symlink avoid this"
                    .to_owned(),
            );
        }

        failure.error.next_step = Some(self.advice_after_failure(rollout));
        answer.fail(failure);
    }

    fn advice_after_failure(&self, rollout: &Rollout) -> String {
        let name = self.spec.quoted_name();
        if rollout.is_overlapping() && self.has_live_worker() {
            "The old workers are still serving. Fix the fault and reload again".to_owned()
        } else if self.slots.iter().any(Slot::wants_to_run) {
            format!("pmr keeps trying. See `pmr logs {name}`, or end it with `pmr delete {name}`")
        } else {
            format!("See `pmr logs {name}`, fix the fault, and run `pmr restart {name}`")
        }
    }
}

/// Whether two generations run the same command in the same folder.
fn run_same_files(old: &Generation, new: &Generation) -> bool {
    old.plan.command.cwd == new.plan.command.cwd && old.plan.command.argv == new.plan.command.argv
}
