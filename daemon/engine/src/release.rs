//! What `pmr promote` and `pmr rollback` do to a rollout in progress, and what becomes of other
//! commands while a canary is held.

use pmr_core::spec::{CanaryOptions, DEFAULT_PROBATION, Millis};
use pmr_core::{Error, Result};

use crate::commands::AppCommand;
use crate::context::UpdateContext;
use crate::queue::{Operation, OperationState, PendingAnswer};
use crate::rollout::{Rollout, rolled_back_error};
use crate::slot::Slot;
use crate::{App, Generation, Tick};

impl App {
    /// Returns the rollout of a new generation, if one is in progress. The replacement of an
    /// unhealthy old worker may be ahead of it in the queue.
    pub(crate) fn release(&self) -> Option<&Rollout> {
        self.operations.iter().find_map(|operation| match &operation.state {
            OperationState::RollingOut(rollout) if rollout.has_new_generation() => Some(rollout),
            _ => None,
        })
    }

    /// Like [`Self::release`], and also returns the answer of the rollout's operation.
    fn release_mut(&mut self) -> Option<(&mut Rollout, &mut PendingAnswer)> {
        self.operations.iter_mut().find_map(|Operation { state, answer }| match state {
            OperationState::RollingOut(rollout) if rollout.has_new_generation() => {
                Some((rollout, answer))
            }
            _ => None,
        })
    }

    /// Whether the current operation is a canary that waits for `pmr promote` or `pmr rollback`.
    pub(crate) fn is_held(&self) -> bool {
        matches!(self.current_state(), Some(OperationState::RollingOut(rollout)) if rollout.is_held())
    }

    pub(crate) fn is_on_probation(&self) -> bool {
        self.release().is_some_and(|rollout| rollout.overlapping_probation().is_some())
    }

    /// Refuses a canary that the app cannot have. `new` is the generation, once it is known.
    pub(crate) fn check_canary(
        &self,
        options: CanaryOptions,
        new: Option<&Generation>,
    ) -> Result<()> {
        let name = self.spec.quoted_name();
        if !self.slots.iter().any(Slot::wants_to_run) {
            return Err(Error::new("a canary needs old workers to run beside, and there are none")
                .next(format!("Start the app with `pmr start {name}`")));
        }
        let old = self.slots.iter().filter_map(|slot| slot.generation.as_ref());
        if !old.chain(new).all(Generation::is_cluster) {
            return Err(Error::new("a canary needs cluster mode, in which workers share a port")
                .next("Reload without --canary, or switch to cluster mode first"));
        }
        let probation = options.probation.or(new.map(|new| new.spec.probation()));
        if !options.hold && probation == Some(Millis(0)) {
            return Err(Error::new("a canary lasts for the app's probation, which is 0")
                .next("Add --probation TIME, or --hold"));
        }
        Ok(())
    }

    /// Ends the wait of the rollout that is on probation, and has that rollout answer the client of
    /// `answer` too.
    pub(crate) fn promote(&mut self, answer: &mut PendingAnswer, now: Tick) -> Result<()> {
        let name = self.spec.quoted_name();
        let Some((rollout, rollout_answer)) = self.release_mut() else {
            return Err(Error::new("it has no canary to promote")
                .next(format!("Begin one with `pmr reload {name} --canary 10 --hold`")));
        };
        if rollout_answer.promoter.is_some() {
            return Err(Error::new("it is being promoted already"));
        }
        if !rollout.promote(now) {
            return Err(Error::new("its new workers are not on probation").next("See `pmr list`"));
        }
        rollout_answer.promoter = answer.ticket.take();
        Ok(())
    }

    /// Tells a client whose command has just been queued what it waits for, if that can take long.
    pub(crate) fn explain_wait(&self, ctx: &mut UpdateContext) {
        let name = self.spec.quoted_name();
        let period = self.release().and_then(Rollout::overlapping_probation);
        let is_long = |ends_at: Tick| ends_at > ctx.now.tick + DEFAULT_PROBATION;
        if matches!(self.current_state(), Some(OperationState::RunningPreStart(_))) {
            ctx.emit_notice("a command waits for pre_start to end");
        } else if period.and_then(|period| period.ends_at).is_some_and(is_long)
            && !self.has_queued_rollback()
        {
            ctx.emit_notice(format!(
                "a command waits for a probation, which `pmr promote {name}` ends"
            ));
        }
    }

    /// Refuses a second rollback, which would reject the first and so bring the bad release back.
    pub(crate) fn check_can_roll_back(&self) -> Result<()> {
        if self.operations.iter().any(Operation::is_rollback) {
            return Err(Error::new(format!("{} is being rolled back already", self.name())));
        }
        Ok(())
    }

    /// Whether a `pmr rollback` waits behind the current operation, whose generation it rejects.
    pub(crate) fn has_queued_rollback(&self) -> bool {
        self.queued_commands().any(|command| matches!(command, AppCommand::Rollback(_)))
    }

    /// Fails an operation that has not touched a worker yet, if the user has asked to go back.
    pub(crate) fn check_not_rolled_back(&self) -> Result<()> {
        if self.serving.is_some() && self.has_queued_rollback() {
            return Err(rolled_back_error());
        }
        Ok(())
    }

    /// Returns the generation that `pmr rollback` stands for while a reload is under way, which is
    /// the one from before that reload.
    pub(crate) fn generation_before_release(&self) -> Option<u32> {
        let previous = match self.release() {
            Some(rollout) if rollout.is_fallback() => Some(rollout.generation()),
            Some(rollout) if !rollout.is_overlapping() => rollout.fallback_generation(),
            _ if self.operations.iter().any(Operation::makes_generation) => self.serving.as_ref(),
            _ => None,
        };
        previous.map(|previous| previous.number)
    }

    /// Whether the app and all of its slots have the generation with this number.
    pub(crate) fn runs_only(&self, number: u32) -> bool {
        let has_number = |generation: &Option<Generation>| {
            generation.as_ref().is_some_and(|generation| generation.number == number)
        };
        has_number(&self.serving) && self.kept_slots().all(|slot| has_number(&slot.generation))
    }

    /// Answers the clients that would otherwise wait for as long as a canary is held: the client of
    /// the reload itself, and those of the commands behind it.
    pub(crate) fn answer_clients_while_held(&mut self, ctx: &mut UpdateContext) {
        if !self.is_held() {
            return;
        }
        let name = self.spec.quoted_name();
        let choice = format!("`pmr promote {name}` or `pmr rollback {name}`");

        if let Some(Operation { answer, .. }) = self.operations.front_mut()
            && answer.ticket.is_some()
        {
            answer.notices.push(format!("both generations run until {choice}"));
            std::mem::take(answer).send(&self.spec.name, ctx);
        }

        while let Some(index) = self.operations.iter().position(|it| it.answer.ticket.is_some())
            && let Some(Operation { state, mut answer }) = self.operations.remove(index)
        {
            match state {
                // These launch no worker in an app that exists, and are done at once.
                OperationState::Queued(
                    command @ (AppCommand::Reset(_) | AppCommand::Restore(_)),
                ) => {
                    self.begin_command(command, &mut answer, ctx);
                }
                _ => {
                    answer.fail(Error::new("a canary is held").next(format!("Run {choice} first")))
                }
            }
            answer.send(self.name(), ctx);
        }
    }

    /// Rejects a canary that has failed while another rollout is ahead of it in the queue.
    pub(crate) fn check_preempted_canary(&mut self, ctx: &mut UpdateContext) {
        for operation in self.operations.iter_mut().skip(1) {
            if let OperationState::RollingOut(rollout) = &mut operation.state
                && rollout.is_canary()
            {
                rollout.roll_back_if_failed(&mut self.slots, ctx);
            }
        }
    }
}

impl Operation {
    fn is_rollback(&self) -> bool {
        match &self.state {
            OperationState::Queued(command) => matches!(command, AppCommand::Rollback(_)),
            OperationState::AwaitingDependencies(request, _)
            | OperationState::Resolving(request) => request.rollback.is_some(),
            OperationState::RollingOut(rollout) => rollout.is_rollback(),
            OperationState::RunningPreStart(_) | OperationState::AwaitingExits => false,
        }
    }

    /// Whether the operation may still give the app a new generation.
    fn makes_generation(&self) -> bool {
        match &self.state {
            OperationState::Queued(command) => matches!(
                command,
                AppCommand::Replace { .. }
                    | AppCommand::Apply { .. }
                    | AppCommand::Canary { .. }
                    | AppCommand::Revert(_)
            ),
            OperationState::AwaitingDependencies(..)
            | OperationState::RunningPreStart(_)
            | OperationState::Resolving(_) => true,
            OperationState::RollingOut(rollout) => rollout.has_new_generation(),
            OperationState::AwaitingExits => false,
        }
    }
}
