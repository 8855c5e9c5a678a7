//! Commands on one app, from their place in its queue to their answer.
//!
//! Operations run one at a time. `stop` and `delete` cut in: they take effect at once, and call off
//! whatever was starting workers or waiting to.

use std::sync::Arc;

use pmr_core::event::{Change, Reason};
use pmr_core::protocol::{Amendment, Outcome, Size};
use pmr_core::spec::{Instances, MAX_INSTANCES, Mode, Spec};
use pmr_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::app::App;
use super::rollout::{Failure, Progress, Rollout};
use super::slot::{Slot, Want};
use super::turn::Turn;
use super::{Answer, Effect, Generation, Resolution, ResolveId, Ticket};

const MAX_QUEUED: usize = 32;
const RESTARTED_INTO_CLUSTER: &str = "it was restarted, to move from fork to cluster mode";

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
    Replace { slots: Selection, overlap: bool, amendment: Box<Amendment> },
    Scale(Size),
    Stop(Selection),
    Delete(Selection),
}

impl Job {
    fn cuts_in(&self) -> bool {
        matches!(self, Self::Stop(_) | Self::Delete(_))
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Operation {
    step: Step,
    reply: Reply,
}

#[derive(Serialize, Deserialize)]
struct Reply {
    ticket: Option<Ticket>,
    notices: Vec<String>,
    failure: Option<Failure>,
}

#[derive(Serialize, Deserialize)]
enum Step {
    Queued(Job),
    Resolving(Resolving),
    Rolling(Rollout),
    /// Waiting for the workers that were told to go, and then done.
    Emptying,
}

#[derive(Serialize, Deserialize)]
struct Resolving {
    request: ResolveId,
    spec: Box<Spec>,
    slots: Selection,
    intent: Intent,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Intent {
    Start,
    Restart,
    Reload,
}

impl Reply {
    /// Records a failure. What is left of the operation is to clean up.
    fn fail(&mut self, failure: impl Into<Failure>) -> Step {
        self.failure.get_or_insert(failure.into());
        Step::Emptying
    }

    fn send(self, app: &str, turn: &mut Turn) {
        let Some(ticket) = self.ticket else { return };
        let culprit = self.failure.as_ref().and_then(|failure| failure.culprit);
        let outcome = Outcome {
            app: app.to_owned(),
            notices: self.notices,
            error: self.failure.map(|failure| failure.error),
            output: Vec::new(),
        };
        turn.effects.push(Effect::Answer(ticket, Answer::Concluded { outcome, culprit }));
    }
}

impl App {
    pub(super) fn has_room_for(&self, job: &Job) -> Result<()> {
        let stays = |op: &&Operation| !job.cuts_in() || matches!(op.step, Step::Emptying);
        if self.operations.iter().filter(stays).count() < MAX_QUEUED {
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

    pub(super) fn resolved(
        &mut self,
        request: ResolveId,
        result: Result<Box<Resolution>>,
        turn: &mut Turn,
    ) {
        let Some(Operation { step, mut reply }) = self.operations.pop_front() else { return };
        let step = match step {
            Step::Resolving(resolving) if resolving.request == request => result
                .and_then(|resolution| self.roll_out(resolving, *resolution, &mut reply, turn))
                .unwrap_or_else(|error| {
                    // An app that never ran leaves no trace.
                    let reserved = self.slots.iter_mut().filter(|s| s.want == Want::Reserved);
                    reserved.for_each(|slot| slot.delete(turn));
                    reply.fail(error)
                }),
            // The operation that asked has been called off.
            other => other,
        };
        self.operations.push_front(Operation { step, reply });
    }

    /// Moves the first operation one step, if it can.
    pub(super) fn advance_operation(&mut self, turn: &mut Turn) -> bool {
        let Some(Operation { step, mut reply }) = self.operations.pop_front() else { return false };
        if let Some(trouble) = turn.trouble.take() {
            reply.failure.get_or_insert(trouble.into());
        }
        let (step, moved) = match step {
            Step::Queued(job) => (self.begin(job, &mut reply, turn), true),
            Step::Resolving(_) => (step, false),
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
            Job::Replace { slots, overlap, amendment } => {
                let intent = if overlap { Intent::Reload } else { Intent::Restart };
                self.amended(*amendment).map(|spec| self.resolve(spec, slots, intent, turn))
            }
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
                Step::Resolving(_) => {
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
                    turn.emit(None, Change::RolloutFailed { cause: cause.clone() });
                }
            }
            reply.fail(Error::new(cause));
            reply.send(self.name(), turn);
        }
    }

    fn start(&mut self, spec: Spec, turn: &mut Turn) -> Result<Step> {
        if self.slots.iter().any(Slot::is_running) {
            let name = self.spec.quoted_name();
            return Err(Error::new("an app of this name is already running").next(format!(
                "Use `pmr restart {name}` or `pmr reload {name}`, or start another with --name"
            )));
        }
        let spec = if self.slots.is_empty() {
            // Slots come first, so that ids follow the order of commands.
            self.grow(spec.instance_count(), Want::Reserved, turn);
            self.serving = None;
            self.spec = spec.clone();
            spec
        } else {
            self.amended(Amendment { settings: spec.settings, caller: Some(spec.caller) })?
        };
        Ok(self.resolve(spec, Selection::All, Intent::Start, turn))
    }

    fn amended(&self, amendment: Amendment) -> Result<Spec> {
        self.must_exist()?;
        if amendment.settings.name.as_ref().is_some_and(|name| name != self.name()) {
            return Err(Error::new("an app cannot be renamed")
                .next("Delete it, and start it under the new name"));
        }
        let mut spec = self.spec.clone();
        spec.settings.overlay(amendment.settings);
        spec.caller = amendment.caller.unwrap_or(spec.caller);
        Ok(spec)
    }

    fn must_exist(&self) -> Result<()> {
        if self.slots.is_empty() { Err(Error::new("it has been deleted")) } else { Ok(()) }
    }

    fn resolve(&self, spec: Spec, slots: Selection, intent: Intent, turn: &mut Turn) -> Step {
        let (request, spec) = (turn.new_resolve(), Box::new(spec));
        let workers = self.slots.iter().flat_map(Slot::workers).map(|worker| worker.id);
        let running = if intent == Intent::Reload { workers.collect() } else { Vec::new() };
        turn.effects.push(Effect::Resolve { request, spec: spec.clone(), running });
        Step::Resolving(Resolving { request, spec, slots, intent })
    }

    fn roll_out(
        &mut self,
        Resolving { spec, slots, intent, .. }: Resolving,
        Resolution { plan, room }: Resolution,
        reply: &mut Reply,
        turn: &mut Turn,
    ) -> Result<Step> {
        if let (Intent::Start, Some(old)) = (intent, &self.serving) {
            let named = |spec: &Spec| (spec.settings.cwd.clone(), spec.settings.script.clone());
            if old.plan.command.script != plan.command.script && named(&old.spec) != named(&spec) {
                let script = old.plan.command.script.display();
                return Err(Error::new(format!("this name is taken by a stopped app, {script}"))
                    .next(format!(
                        "Choose another with --name, or `pmr delete {}`",
                        spec.quoted_name()
                    )));
            }
        }
        reply.notices.extend(plan.notices.iter().cloned());
        self.generations_resolved += 1;
        let generation =
            Arc::new(Generation { number: self.generations_resolved, spec: *spec, plan });
        let count = generation.spec.instance_count();

        let kept = || self.lasting_slots().take(count as usize).filter(|s| slots.includes(s.id));
        let mut ids: Vec<u32> = kept().map(|slot| slot.id).collect();
        let old = kept().filter(|slot| slot.wants_to_run()).flat_map(|slot| &slot.generation);
        let old_modes: Vec<Mode> = old.map(|old| old.plan.command.mode).collect();
        let reloads = intent == Intent::Reload && !old_modes.is_empty();
        let new_mode = generation.plan.command.mode;
        ids.extend(self.grow(count, Want::Reserved, turn));

        if reloads && new_mode == Mode::Cluster && !old_modes.contains(&Mode::Fork) {
            let surge = match (generation.spec.settings.surge, room) {
                (Some(surge), _) => surge.get() as usize,
                (None, Some(room)) if (room as usize) < ids.len() => {
                    let room = room.max(1);
                    reply.notices.push(format!(
                        "free memory does not hold both generations, so workers were replaced \
                         {room} at a time"
                    ));
                    room as usize
                }
                (None, _) => ids.len(),
            };
            return Ok(Step::Rolling(Rollout::overlapping(generation, ids, surge, turn)));
        }

        if reloads && new_mode == Mode::Cluster {
            reply.notices.push(RESTARTED_INTO_CLUSTER.to_owned());
        } else if reloads {
            reply.notices.push(format!(
                "it runs in fork mode, so the reload was a restart. For reloads with zero \
                 downtime, switch to cluster mode: pmr restart {} --cluster",
                self.spec.quoted_name()
            ));
        }
        let reason = if intent == Intent::Reload { Reason::Reload } else { Reason::Restart };
        self.adopt(&generation, turn);
        Ok(Step::Rolling(Rollout::in_place(generation, ids, &mut self.slots, reason, turn)))
    }

    /// Makes `generation` the app's own.
    fn adopt(&mut self, generation: &Arc<Generation>, turn: &mut Turn) {
        self.spec = generation.spec.clone();
        self.serving = Some(generation.clone());
        turn.effects.push(Effect::Adopt(self.spec.name.clone(), self.serving.clone()));
        self.surplus(generation.spec.instance_count()).for_each(|slot| slot.dismiss(turn));
    }

    fn conclude(
        &mut self,
        rollout: &Rollout,
        result: Result<(), Failure>,
        reply: &mut Reply,
        turn: &mut Turn,
    ) -> Step {
        let new = &rollout.generation;
        let Err(mut failure) = result else {
            if rollout.overlaps() {
                self.adopt(new, turn);
            }
            turn.emit(None, Change::RolloutFinished { generation: new.number });
            return Step::Emptying;
        };
        turn.emit_about(
            failure.culprit,
            None,
            None,
            Change::RolloutFailed { cause: failure.error.cause.clone() },
        );

        let name = self.spec.quoted_name();
        let place = |g: &Generation| (g.plan.command.cwd.clone(), g.plan.command.argv.clone());
        if rollout.overlaps() && self.serving.as_deref().is_some_and(|old| place(old) == place(new))
        {
            reply.notices.push(
                "if the code was changed in place, a worker that respawns will load the rejected \
                 files. Restore them now; release folders behind a symlink avoid this"
                    .to_owned(),
            );
        }
        failure.error.next_step =
            Some(if rollout.overlaps() && self.slots.iter().any(Slot::is_running) {
                "The old workers are still serving. Fix the fault and reload again".to_owned()
            } else if self.slots.iter().any(Slot::wants_to_run) {
                format!(
                    "pmr keeps trying. See `pmr logs {name}`, or end it with `pmr delete {name}`"
                )
            } else {
                format!("See `pmr logs {name}`, fix the fault, and run `pmr restart {name}`")
            });
        reply.fail(failure)
    }

    fn scale(&mut self, size: Size, reply: &mut Reply, turn: &mut Turn) -> Result<Step> {
        self.must_exist()?;
        let count = match size {
            Size::Exactly(count) => i64::from(count),
            Size::By(change) => self.lasting_slots().count() as i64 + i64::from(change),
        };
        let Some(count) = u32::try_from(count).ok().filter(|n| (1..=MAX_INSTANCES).contains(n))
        else {
            return Err(Error::new(format!(
                "an app has 1 to {MAX_INSTANCES} workers, not {count}"
            ))
            .next("To run none, use `pmr stop`"));
        };
        let serving = self.serving.clone().filter(|_| self.slots.iter().any(Slot::wants_to_run));
        let settings = &self.spec.settings;
        let becomes_cluster = count > 1
            && settings.exec_mode.is_none()
            && settings.instances.is_none_or(|instances| instances.0 == 1)
            && serving.as_ref().is_some_and(|serving| serving.plan.command.mode == Mode::Fork);
        if becomes_cluster {
            reply.notices.push(RESTARTED_INTO_CLUSTER.to_owned());
            let mut spec = self.spec.clone();
            spec.settings.instances = Some(Instances(count as i32));
            return Ok(self.resolve(spec, Selection::All, Intent::Restart, turn));
        }

        self.surplus(count).for_each(|slot| slot.dismiss(turn));
        let added = self.grow(count, Want::Stopped, turn);
        self.remember_size();
        Ok(match serving {
            Some(serving) if !added.is_empty() => Step::Rolling(Rollout::in_place(
                serving,
                added,
                &mut self.slots,
                Reason::Scale,
                turn,
            )),
            _ => Step::Emptying,
        })
    }

    /// Writes the number of slots into the spec, so that the next generation has as many.
    fn remember_size(&mut self) {
        let count = self.lasting_slots().count() as u32;
        if count == 0 || count == self.spec.instance_count() {
            return;
        }
        self.spec.settings.instances = Some(Instances(count as i32));
        // A cluster that shrinks to one worker stays a cluster.
        if self.serving.as_ref().is_some_and(|serving| serving.plan.command.mode == Mode::Cluster) {
            self.spec.settings.exec_mode = Some(Mode::Cluster);
        }
    }
}

fn is_emptying(slot: &Slot) -> bool {
    let told_to_go = matches!(slot.want, Want::Stopped | Want::Removed);
    !slot.retiring.is_empty() || (told_to_go && !slot.is_empty())
}
