//! Commands on one app, from their place in its queue to their answer.
//!
//! Operations run one at a time. `stop` and `delete` cut in: they take effect at once, and call off
//! whatever was starting workers or waiting to. A remedy goes ahead of one that only waits.

use std::mem::discriminant;

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::{AppOutcome, ScaleAmount, SpecPatch};
use pmr_core::spec::Spec;
use pmr_core::store::saved::SavedApp;
use pmr_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::app::App;
use super::jobs::{Intent, Resolving};
use super::order::Hold;
use super::rollout::{Failure, Progress, Rollout};
use super::slot::{Slot, Want};
use super::turn::Turn;
use super::{CommandAnswer, Effect, ResolveId, ResolvedPlan, Ticket, Trigger};

const MAX_QUEUED: usize = 32;

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Selection {
    All,
    Only(Vec<u32>),
}

impl Selection {
    pub(super) fn includes(&self, slot: u32) -> bool {
        match self {
            Self::All => true,
            Self::Only(slots) => slots.contains(&slot),
        }
    }
}

/// What a command asks of one app.
#[derive(Serialize, Deserialize)]
pub(super) enum Job {
    Start(Box<Spec>),
    Replace {
        slots: Selection,
        overlap: bool,
        amendment: Box<SpecPatch>,
    },
    Apply {
        spec: Box<Spec>,
        overlap: bool,
    },
    Restore(Box<SavedApp>),
    Scale(ScaleAmount),
    Reset(Selection),
    Refresh,
    Scheduled,
    Stop(Selection),
    Delete(Selection),
    /// Delete all, once their connections are finished.
    Close,
}

impl Job {
    pub(super) fn cuts_in(&self) -> bool {
        matches!(self, Self::Stop(_) | Self::Delete(_) | Self::Close)
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Operation {
    pub(super) step: Step,
    pub(super) reply: Reply,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Reply {
    /// Without one nobody listens, and the notices go on the timeline.
    pub(super) ticket: Option<Ticket>,
    pub(super) notices: Vec<String>,
    failure: Option<Failure>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Step {
    Queued(Job),
    /// For the apps that it depends on.
    Awaiting(Resolving, Hold),
    Resolving(Resolving),
    Rolling(Rollout),
    /// Waiting for the workers that were told to go, and then done.
    Emptying,
}

impl Reply {
    /// Records a failure. What is left of the operation is to clean up.
    pub(super) fn fail(&mut self, failure: impl Into<Failure>) -> Step {
        self.failure.get_or_insert(failure.into());
        Step::Emptying
    }

    /// Answers the command, while the operation goes on without it.
    pub(super) fn leave_early(&mut self, error: Error, app: &str, turn: &mut Turn) {
        self.fail(error);
        std::mem::take(self).send(app, turn);
    }

    fn send(self, app: &str, turn: &mut Turn) {
        let Some(ticket) = self.ticket else {
            let notices = self.notices.into_iter().map(|message| EventKind::Notice { message });
            return notices.for_each(|notice| turn.emit(None, notice));
        };
        let culprit = self.failure.as_ref().and_then(|failure| failure.culprit);
        let outcome = AppOutcome {
            warnings: Vec::new(),
            app: app.to_owned(),
            notices: self.notices,
            error: self.failure.map(|failure| failure.error),
            output: Vec::new(),
        };
        turn.effects.push(Effect::Answer(
            ticket,
            CommandAnswer::Finished { outcome, failed_worker: culprit },
        ));
    }
}

impl App {
    pub(super) fn has_room_for(&self, job: &Job) -> Result<()> {
        let stays = |op: &&Operation| !job.cuts_in() || matches!(op.step, Step::Emptying);
        if let (Job::Scale(_) | Job::Reset(_), Some((_, Hold { names, trouble: Some(_) }))) =
            (job, self.awaiting())
        {
            return Err(Error::new(format!("{} waits for {}", self.name(), names.join(", ")))
                .next("Start that first"));
        }
        if self.operations.iter().filter(stays).count() + self.deferred.len() < MAX_QUEUED {
            return Ok(());
        }
        Err(Error::new(format!("{MAX_QUEUED} commands are already waiting for {}", self.name()))
            .next("Try again when they are done"))
    }

    pub(super) fn submit(&mut self, ticket: Option<Ticket>, job: Job, turn: &mut Turn) {
        let mut reply = Reply { ticket, notices: Vec::new(), failure: None };
        let step =
            if job.cuts_in() { self.begin(job, &mut reply, turn) } else { Step::Queued(job) };
        self.operations.push_back(Operation { step, reply });
    }

    fn is_queued(&self, job: &Job) -> bool {
        let is_alike = |op: &Operation| matches!(&op.step, Step::Queued(other) if discriminant(other) == discriminant(job));
        self.operations.iter().any(is_alike)
    }

    /// A trigger that is already waiting is not queued again.
    pub(super) fn trigger(&mut self, trigger: Trigger, turn: &mut Turn) {
        let (job, change) = match trigger {
            Trigger::Notice(message) => return turn.emit(None, EventKind::Notice { message }),
            Trigger::CpuLoad(cpu) => return self.weigh(cpu, turn),
            Trigger::Schedule => (Job::Scheduled, None),
            Trigger::ReloadSignal => (
                Job::Replace { slots: Selection::All, overlap: true, amendment: Box::default() },
                None,
            ),
            Trigger::FileChanged(_) if self.refreshable().is_empty() => return,
            Trigger::FileChanged(path) => (Job::Refresh, Some(EventKind::FileChanged { path })),
            // It will be measured again.
            Trigger::OverMemoryLimit { .. } if !self.is_at_leisure() => return,
            Trigger::OverMemoryLimit { worker, used } => {
                let remedy = self.relieve(worker, used, turn);
                self.put_first(remedy);
                return;
            }
        };
        if self.is_queued(&job) {
            return;
        }
        change.into_iter().for_each(|change| turn.emit(None, change));
        self.submit(None, job, turn);
    }

    pub(super) fn resolved(
        &mut self,
        request: ResolveId,
        result: Result<Box<ResolvedPlan>>,
        turn: &mut Turn,
    ) {
        let Some(Operation { step, mut reply }) = self.operations.pop_front() else { return };
        let step = match step {
            Step::Resolving(resolving) if resolving.request == request => result
                .and_then(|resolution| self.roll_out(resolving, *resolution, &mut reply, turn))
                .unwrap_or_else(|error| self.turn_down(error, &mut reply, turn)),
            // The operation that asked has been called off.
            other => other,
        };
        self.operations.push_front(Operation { step, reply });
    }

    /// Ends an operation that has not got as far as a generation.
    pub(super) fn turn_down(&mut self, error: Error, reply: &mut Reply, turn: &mut Turn) -> Step {
        self.was_turned_down = true;
        if reply.ticket.is_none() || self.is_restored {
            turn.emit(None, EventKind::RolloutFailed { cause: error.cause.clone() });
        }
        // An app that never ran leaves no trace. One that ran before a reboot must not be forgotten
        // because its disk is not mounted.
        for slot in self.slots.iter_mut().filter(|slot| slot.want == Want::Reserved) {
            if self.is_restored { slot.want = Want::Errored } else { slot.delete(turn) }
        }
        reply.fail(error)
    }

    /// Takes one step, if there is one to take.
    pub(super) fn advance_operation(&mut self, turn: &mut Turn) -> bool {
        if self.advance_first(turn) {
            return true;
        }
        let remedy = self.is_at_leisure().then(|| self.tend(turn)).flatten();
        self.put_first(remedy)
    }

    /// Whether it only waits, for another app or for old workers to drain. That can take long, so
    /// a worker that has to be replaced meanwhile goes first.
    fn is_at_leisure(&self) -> bool {
        self.operations.len() < MAX_QUEUED / 2
            && self.operations.front().is_none_or(|first| match &first.step {
                Step::Awaiting(..) | Step::Emptying => true,
                Step::Rolling(rollout) => rollout.only_drains(),
                Step::Queued(_) | Step::Resolving(_) => false,
            })
    }

    /// Returns whether there is one.
    fn put_first(&mut self, remedy: Option<Rollout>) -> bool {
        let operation = |it| Operation { step: Step::Rolling(it), reply: Reply::default() };
        remedy.map(|it| self.operations.push_front(operation(it))).is_some()
    }

    fn advance_first(&mut self, turn: &mut Turn) -> bool {
        let Some(Operation { step, mut reply }) = self.operations.pop_front() else { return false };
        if let Some(trouble) = turn.trouble.take() {
            reply.failure.get_or_insert(trouble.into());
        }
        let (step, moved) = match step {
            Step::Queued(job) => (self.begin(job, &mut reply, turn), true),
            // What may never end must not hold up a command, which may be the one that mends it.
            Step::Awaiting(_, Hold { trouble: Some(_), .. })
                if self.operations.iter().any(|op| op.reply.ticket.is_some()) =>
            {
                let reserved = self.slots.iter_mut().filter(|slot| slot.want == Want::Reserved);
                reserved.for_each(|slot| slot.want = Want::Errored);
                (Step::Emptying, true)
            }
            Step::Awaiting(..) | Step::Resolving(_) => (step, false),
            // Nobody wants to wait for code that has been changed again since.
            Step::Rolling(rollout)
                if rollout.reason == ExitReason::Watch
                    && rollout.is_starting()
                    && self.is_queued(&Job::Refresh) =>
            {
                (Step::Emptying, true)
            }
            Step::Rolling(mut rollout) => match rollout.advance(&mut self.slots, turn) {
                Progress::Waiting => (Step::Rolling(rollout), false),
                Progress::Moved => (Step::Rolling(rollout), true),
                Progress::Ended(result) => {
                    (self.conclude(&rollout, result, &mut reply, turn), true)
                }
            },
            Step::Emptying if self.slots.iter().any(is_emptying) => (step, false),
            Step::Emptying => {
                reply.send(self.name(), turn);
                return true;
            }
        };
        self.operations.push_front(Operation { step, reply });
        moved
    }

    fn begin(&mut self, job: Job, reply: &mut Reply, turn: &mut Turn) -> Step {
        let begun = match job {
            Job::Start(spec) => self.start(*spec, turn),
            Job::Replace { slots, overlap, amendment } => self
                .amended(*amendment)
                .map(|spec| self.resolve(spec, slots, Intent::replacing(overlap), turn)),
            Job::Apply { spec, overlap } => self.apply(*spec, overlap, turn),
            Job::Restore(saved) => self.restore(*saved, turn),
            Job::Reset(slots) => {
                self.slots.iter_mut().filter(|s| slots.includes(s.id)).for_each(Slot::reset_counts);
                Ok(Step::Emptying)
            }
            Job::Refresh => Ok(self.refresh(turn)),
            Job::Scheduled => Ok(self.run_on_schedule(turn)),
            Job::Scale(size) => self.scale(size, reply, turn),
            Job::Stop(slots) => {
                self.call_off("stop", turn);
                self.slots.iter_mut().filter(|s| slots.includes(s.id)).for_each(|s| s.stop(turn));
                Ok(Step::Emptying)
            }
            Job::Delete(slots) => {
                self.call_off("delete", turn);
                self.slots.iter_mut().filter(|s| slots.includes(s.id)).for_each(|s| s.delete(turn));
                self.remember_size();
                Ok(Step::Emptying)
            }
            Job::Close => {
                self.call_off("kill", turn);
                self.is_closing = true;
                self.slots.iter_mut().for_each(|slot| slot.close(turn));
                Ok(Step::Emptying)
            }
        };
        begun.unwrap_or_else(|error| reply.fail(error))
    }

    fn call_off(&mut self, by: &str, turn: &mut Turn) {
        for Operation { step, mut reply } in std::mem::take(&mut self.operations) {
            let cause = format!("interrupted by `pmr {by}`");
            match step {
                Step::Emptying => {
                    self.operations.push_back(Operation { step, reply });
                    continue;
                }
                Step::Queued(_) => {}
                Step::Awaiting(..) | Step::Resolving(_) => {
                    self.was_turned_down = true;
                    let reserved = self.slots.iter_mut().filter(|s| s.want == Want::Reserved);
                    reserved.for_each(|slot| slot.stop(turn));
                }
                Step::Rolling(rollout) => {
                    rollout.abandon(&mut self.slots, turn);
                    if rollout.has_moved_some() {
                        reply.notices.push(
                            "some workers already run the new code; reload again for the rest"
                                .to_owned(),
                        );
                    }
                    turn.emit(None, EventKind::RolloutFailed { cause: cause.clone() });
                }
            }
            reply.fail(Error::new(cause));
            reply.send(self.name(), turn);
        }
    }
}

pub(super) fn is_emptying(slot: &Slot) -> bool {
    let told_to_go = matches!(slot.want, Want::Stopped | Want::Removed);
    !slot.retiring.is_empty() || (told_to_go && !slot.is_empty())
}
