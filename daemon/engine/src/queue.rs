//! An app's queue of operations. An operation is one command, from its arrival to its answer.
//!
//! ```text
//! Queued -> AwaitingDependencies -> Resolving -> RollingOut -> AwaitingExits -> answered
//!                                     |     ^
//!                                     v     |
//!                                 RunningPreStart
//! ```
//!
//! An operation skips the states that it does not need, and a failure leads to `AwaitingExits`.
//! Operations run one at a time, in order, with three exceptions:
//!
//! - `stop` and `delete` take effect at once, and cancel the operations that would start workers.
//! - `promote` and `rollback` act at once on the rollout that is in progress.
//! - An urgent rollout, such as the replacement of an unhealthy worker, goes ahead of an operation
//!   that only waits.

use pmr_core::event::EventKind;
use pmr_core::protocol::AppOutcome;
use pmr_core::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::commands::AppCommand;
use crate::context::UpdateContext;
use crate::hooks::HookRun;
use crate::policy::dependencies::DependencyWait;
use crate::resolve::ResolveRequest;
use crate::rollout::{Rollout, RolloutProgress};
use crate::slot::{DesiredState, Slot};
use crate::worker::Worker;
use crate::{App, CommandAnswer, Effect, Ticket, WorkerId};

/// How many commands may wait for one app.
const MAX_QUEUED: usize = 32;

/// An urgent rollout is added only to a shorter queue than this, which leaves room for commands.
const MAX_QUEUED_FOR_PREEMPTION: usize = MAX_QUEUED / 2;

/// A command in an app's queue, with the answer that it is going to give.
#[derive(Serialize, Deserialize)]
pub(crate) struct Operation {
    #[serde(rename = "step")]
    pub(crate) state: OperationState,
    #[serde(rename = "reply")]
    pub(crate) answer: PendingAnswer,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum OperationState {
    /// The command has not begun.
    Queued(AppCommand),
    /// The spec will be resolved when the apps in its `depends_on` are ready.
    #[serde(rename = "Awaiting")]
    AwaitingDependencies(ResolveRequest, DependencyWait),
    /// The caller is resolving the spec.
    Resolving(ResolveRequest),
    /// `pre_start` runs. It may change the app's files, so the spec is resolved again afterwards.
    RunningPreStart(ResolveRequest),
    #[serde(rename = "Rolling")]
    RollingOut(Rollout),
    /// The work is done or has failed. The answer is sent when the outgoing workers have ended.
    #[serde(rename = "Emptying")]
    AwaitingExits,
}

impl Operation {
    /// Whether the operation has begun, and may still launch workers.
    pub(crate) fn is_under_way(&self) -> bool {
        !matches!(self.state, OperationState::Queued(_) | OperationState::AwaitingExits)
    }
}

/// What an operation will tell its client when it ends.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct PendingAnswer {
    /// `None` if no client waits. The notices then go on the app's timeline.
    pub(crate) ticket: Option<Ticket>,
    /// The client of a `pmr promote`, which gets the same answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) promoter: Option<Ticket>,
    pub(crate) notices: Vec<String>,
    failure: Option<OperationFailure>,
}

/// Why an operation failed.
#[derive(Serialize, Deserialize)]
pub(crate) struct OperationFailure {
    pub(crate) error: Error,
    /// The worker whose output explains the error.
    #[serde(rename = "culprit")]
    pub(crate) failed_worker: Option<WorkerId>,
}

impl OperationFailure {
    /// Returns a failure that is due to one worker. `problem` completes "worker 3 ...".
    pub(crate) fn of_worker(slot: &Slot, worker: &Worker, problem: &str) -> Self {
        let error = Error::new(format!("worker {} {problem}", slot.id));
        Self { error, failed_worker: Some(worker.id) }
    }

    /// Emits the event that raises an alert, with the failed worker's output.
    pub(crate) fn emit(&self, ctx: &mut UpdateContext) {
        let event = ctx.event(EventKind::RolloutFailed { cause: self.error.cause.clone() });
        ctx.effects.push(Effect::Emit(event, self.failed_worker));
    }
}

impl From<Error> for OperationFailure {
    fn from(error: Error) -> Self {
        Self { error, failed_worker: None }
    }
}

impl PendingAnswer {
    pub(crate) fn is_for(&self, ticket: Ticket) -> bool {
        self.ticket == Some(ticket) || self.promoter == Some(ticket)
    }

    /// Records a failure. Only an operation's first failure is reported.
    pub(crate) fn fail(&mut self, failure: impl Into<OperationFailure>) {
        if self.failure.is_none() {
            self.failure = Some(failure.into());
        }
    }

    /// Answers the client with an error now. The operation goes on with no client.
    pub(crate) fn fail_and_detach(
        &mut self,
        error: Error,
        app_name: &str,
        ctx: &mut UpdateContext,
    ) {
        self.fail(error);
        std::mem::take(self).send(app_name, ctx);
    }

    pub(crate) fn send(self, app_name: &str, ctx: &mut UpdateContext) {
        if self.ticket.is_none() && self.promoter.is_none() {
            for notice in self.notices {
                ctx.emit_notice(notice);
            }
            return;
        }

        let failed_worker = self.failure.as_ref().and_then(|failure| failure.failed_worker);
        let outcome = AppOutcome {
            app: app_name.to_owned(),
            notices: self.notices,
            warnings: Vec::new(),
            error: self.failure.map(|failure| failure.error),
            output: Vec::new(),
        };
        let answer = CommandAnswer::Finished { outcome, failed_worker };
        for ticket in self.ticket.into_iter().chain(self.promoter) {
            ctx.effects.push(Effect::Answer(ticket, answer.clone()));
        }
    }
}

impl App {
    /// Refuses a command if the queue is full, or if the command could wait there for ever.
    pub(crate) fn check_can_queue(&self, command: &AppCommand) -> Result<()> {
        let name = self.name();
        if matches!(command, AppCommand::Scale(_) | AppCommand::Reset(_))
            && let Some((_, wait)) = self.dependency_wait()
            && wait.is_indefinite()
        {
            return Err(Error::new(format!("{name} waits for {}", wait.names.join(", ")))
                .next("Start that first"));
        }

        match command {
            AppCommand::Promote => return Ok(()),
            AppCommand::Rollback(_) => self.check_can_roll_back()?,
            _ => {}
        }

        let operations_ahead = if command.is_stop() {
            // The other operations will be cancelled.
            let awaits_exits = |state| matches!(state, &OperationState::AwaitingExits);
            self.operations.iter().filter(|operation| awaits_exits(&operation.state)).count()
        } else {
            self.operations.len()
        };
        if operations_ahead + self.deferred_stops.len() >= MAX_QUEUED {
            return Err(Error::new(format!(
                "{MAX_QUEUED} commands are already waiting for {name}"
            ))
            .next("Try again when they are done"));
        }
        Ok(())
    }

    /// Adds a command to the queue. A command that stops workers also begins at once.
    pub(crate) fn submit(
        &mut self,
        ticket: Option<Ticket>,
        command: AppCommand,
        ctx: &mut UpdateContext,
    ) {
        let mut answer = PendingAnswer { ticket, ..PendingAnswer::default() };
        let state = match command {
            AppCommand::Promote => {
                self.begin_command(command, &mut answer, ctx);
                return answer.send(self.name(), ctx);
            }
            AppCommand::Rollback(None) => {
                OperationState::Queued(AppCommand::Rollback(self.generation_before_release()))
            }
            command if command.is_stop() => self.begin_command(command, &mut answer, ctx),
            command => OperationState::Queued(command),
        };
        self.operations.push_back(Operation { state, answer });
        if ticket.is_some() {
            self.explain_wait(ctx);
        }
    }

    /// Returns the state of the operation that is in progress.
    pub(crate) fn current_state(&self) -> Option<&OperationState> {
        self.operations.front().map(|operation| &operation.state)
    }

    /// Whether an outgoing worker has yet to end, or a hook that belongs to no operation.
    pub(crate) fn is_awaiting_exits(&self) -> bool {
        self.slots.iter().any(Slot::is_awaiting_exits) || self.is_awaiting_hook()
    }

    /// Returns the commands that have not begun.
    pub(crate) fn queued_commands(&self) -> impl Iterator<Item = &AppCommand> {
        self.operations.iter().filter_map(|operation| match &operation.state {
            OperationState::Queued(command) => Some(command),
            _ => None,
        })
    }

    /// Whether a command that [covers](AppCommand::covers) a trigger's `command` has yet to begin.
    pub(crate) fn has_queued_like(&self, command: &AppCommand) -> bool {
        self.queued_commands().any(|queued| queued.covers(command))
    }

    /// Whether an urgent rollout may go first, because the current operation only waits or there
    /// is none.
    pub(crate) fn can_be_preempted(&self) -> bool {
        if self.operations.len() >= MAX_QUEUED_FOR_PREEMPTION {
            return false;
        }
        let Some(current) = self.current_state() else { return true };
        match current {
            OperationState::AwaitingDependencies(..)
            | OperationState::RunningPreStart(_)
            | OperationState::AwaitingExits => true,
            OperationState::RollingOut(rollout) => {
                rollout.only_awaits_exits() || rollout.is_canary()
            }
            OperationState::Queued(_) | OperationState::Resolving(_) => false,
        }
    }

    /// Moves the current operation one step on. Returns false if it must wait, or there is none.
    pub(crate) fn advance_queue(&mut self, ctx: &mut UpdateContext) -> bool {
        // The operation is out of the queue while it runs, so that it can borrow the whole app.
        let Some(Operation { state, mut answer }) = self.operations.pop_front() else {
            return false;
        };
        if let Some(error) = ctx.pending_error.take() {
            answer.fail(error);
        }

        let step = match state {
            OperationState::Queued(_) if self.is_awaiting_hook() => OperationStep::Waiting(state),
            OperationState::Queued(command) => {
                OperationStep::Advanced(self.begin_command(command, &mut answer, ctx))
            }
            // A wait that may never end must not hold up a client's command, which may be the fix.
            OperationState::AwaitingDependencies(_, wait)
                if wait.is_indefinite() && self.has_waiting_client() =>
            {
                for slot in self.reserved_slots_mut() {
                    slot.desired = DesiredState::Errored;
                }
                OperationStep::Advanced(OperationState::AwaitingExits)
            }
            OperationState::AwaitingDependencies(..) | OperationState::Resolving(_) => {
                OperationStep::Waiting(state)
            }
            OperationState::RunningPreStart(request) => {
                match HookRun::take_result(&mut self.hook) {
                    None => OperationStep::Waiting(OperationState::RunningPreStart(request)),
                    Some(result) => OperationStep::Advanced(self.finish_pre_start(
                        request,
                        result,
                        &mut answer,
                        ctx,
                    )),
                }
            }
            OperationState::RollingOut(rollout) => self.advance_rollout(rollout, &mut answer, ctx),
            OperationState::AwaitingExits if self.is_awaiting_exits() => {
                OperationStep::Waiting(state)
            }
            OperationState::AwaitingExits => {
                answer.send(self.name(), ctx);
                return true;
            }
        };

        let made_progress = matches!(step, OperationStep::Advanced(_));
        let (OperationStep::Advanced(state) | OperationStep::Waiting(state)) = step;
        self.operations.push_front(Operation { state, answer });
        made_progress
    }

    fn has_waiting_client(&self) -> bool {
        self.operations.iter().any(|operation| operation.answer.ticket.is_some())
    }

    fn advance_rollout(
        &mut self,
        mut rollout: Rollout,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationStep {
        if self.is_superseded(&rollout) {
            return OperationStep::Advanced(OperationState::AwaitingExits);
        }

        if self.has_queued_rollback() {
            rollout.abort();
        }

        match rollout.advance(&mut self.slots, &mut self.hook, ctx) {
            RolloutProgress::Waiting => OperationStep::Waiting(OperationState::RollingOut(rollout)),
            RolloutProgress::Advanced => {
                OperationStep::Advanced(OperationState::RollingOut(rollout))
            }
            RolloutProgress::Finished(Ok(())) => {
                self.handle_rollout_success(&rollout, ctx);
                OperationStep::Advanced(OperationState::AwaitingExits)
            }
            RolloutProgress::Finished(Err(failure)) => {
                OperationStep::Advanced(self.handle_rollout_failure(rollout, failure, answer, ctx))
            }
        }
    }

    /// Whether `rollout` should end early, in favour of a queued rollout of the same cause.
    fn is_superseded(&self, rollout: &Rollout) -> bool {
        let cause = rollout.cause();
        cause.policy().superseded_by_next
            && rollout.only_awaits_startup()
            // The next rollout would go back to this generation, which has not passed.
            && rollout.fallback_generation().is_none()
            && self.queued_commands().any(|command| command.rollout_cause() == Some(cause))
    }

    /// Fails every operation that could still start a worker, and answers its client.
    /// `command_name` is the `pmr` command that the error names.
    pub(crate) fn cancel_operations(&mut self, command_name: &str, ctx: &mut UpdateContext) {
        let cause = format!("interrupted by `pmr {command_name}`");
        if let Some(hook) = &mut self.hook {
            hook.cancel(ctx);
        }
        for Operation { state, mut answer } in std::mem::take(&mut self.operations) {
            match state {
                OperationState::AwaitingExits => {
                    self.operations.push_back(Operation { state, answer });
                    continue;
                }
                OperationState::Queued(_) => {}
                OperationState::AwaitingDependencies(..)
                | OperationState::Resolving(_)
                | OperationState::RunningPreStart(_) => {
                    self.last_start_aborted = true;
                    for slot in self.reserved_slots_mut() {
                        slot.stop(ctx);
                    }
                }
                OperationState::RollingOut(rollout) => {
                    for slot in &mut self.slots {
                        slot.reject_candidate(ctx);
                        slot.reject_probation(ctx);
                        slot.end_reservation();
                    }
                    if rollout.has_promoted_slots() {
                        let notice =
                            "some workers already run the new code; reload again for the rest";
                        answer.notices.push(notice.to_owned());
                    }
                    ctx.emit_for_app(EventKind::RolloutFailed { cause: cause.clone() });
                }
            }
            answer.fail(Error::new(&cause));
            answer.send(self.name(), ctx);
        }
    }
}

/// An operation's state after an attempt to advance it.
enum OperationStep {
    /// The operation took a step, and may be able to take another.
    Advanced(OperationState),
    /// The operation needs an input or a deadline to go on.
    Waiting(OperationState),
}
