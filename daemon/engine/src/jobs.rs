//! What each kind of operation does: which spec it resolves, and which rollout follows.

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::{ScaleAmount, SpecPatch};
use pmr_core::spec::{Bytes, ExecMode, Instances, MAX_INSTANCES, Spec};
use pmr_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::app::App;
use super::generation::AppSpec;
use super::operation::{Reply, Selection, Step};
use super::order::Hold;
use super::rollout::{Failure, Rollout};
use super::slot::{Slot, Want};
use super::turn::Turn;
use super::{Effect, Generation, ResolveId, ResolvedPlan, WorkerId};

const RESTARTED_INTO_CLUSTER: &str = "it was restarted, to move from fork to cluster mode";

#[derive(Serialize, Deserialize)]
pub(super) struct Resolving {
    pub(super) request: ResolveId,
    spec: Box<Spec>,
    slots: Selection,
    intent: Intent,
    /// Whether the spec comes whole from a file, which does not start what has `autostart` off.
    applies: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Intent {
    Start,
    Restart,
    Reload,
    /// A restart because a file has changed.
    Refresh,
    Restore,
}

impl Resolving {
    pub(super) fn dependencies(&self) -> &[String] {
        self.spec.settings.dependencies()
    }

    /// False if it is only going to put the app in the list.
    pub(super) fn will_launch(&self, app: &App) -> bool {
        if self.intent == Intent::Restore {
            return app.slots.iter().any(|slot| slot.want == Want::Reserved);
        }
        let is_by_name = app.serving.is_some() && !self.applies;
        self.spec.settings.autostart() || is_by_name || app.slots.iter().any(Slot::has_ever_run)
    }

    pub(super) fn effect(&self, slots: &[Slot]) -> Effect {
        let workers = slots.iter().flat_map(Slot::workers).map(|worker| worker.id);
        let running = workers.filter(|_| self.intent == Intent::Reload).collect();
        Effect::Resolve { request: self.request, spec: self.spec.clone(), running }
    }
}

impl Intent {
    pub(super) fn replacing(overlap: bool) -> Self {
        if overlap { Self::Reload } else { Self::Restart }
    }
}

impl App {
    pub(super) fn start(&mut self, spec: Spec, turn: &mut Turn) -> Result<Step> {
        if std::mem::take(&mut self.is_presumed) && !self.slots.is_empty() {
            return self.apply(spec, false, turn);
        } else if self.slots.iter().any(Slot::is_running) {
            let name = self.spec.quoted_name();
            return Err(Error::new("an app of this name is already running").next(format!(
                "Use `pmr restart {name}` or `pmr reload {name}`, or start another with --name"
            )));
        }
        let spec = if self.slots.is_empty() {
            // Slots come first, so that ids follow the order of commands.
            self.grow(spec.instance_count(), Want::Reserved, turn);
            self.serving = None;
            self.spec = spec.clone().into();
            spec
        } else {
            self.amended(SpecPatch { settings: spec.settings, caller: Some(spec.caller) })?
        };
        Ok(self.resolve(spec, Selection::All, Intent::Start, turn))
    }

    pub(super) fn amended(&self, amendment: SpecPatch) -> Result<Spec> {
        self.must_exist()?;
        let mut spec = self.spec.clone();
        spec.settings.overlay(amendment.settings);
        spec.caller = amendment.caller.unwrap_or(spec.caller);
        Ok(spec)
    }

    /// Starts an app from a file, or gives it the file's spec whole.
    pub(super) fn apply(&mut self, mut spec: Spec, overlap: bool, turn: &mut Turn) -> Result<Step> {
        if self.slots.is_empty() {
            return self.start(spec, turn);
        }
        if spec.settings.autoscale().is_some() {
            // A deploy must not take away the workers that the load has called for.
            spec.settings.instances = Some(Instances(self.lasting_slots().count().max(1) as i32));
        }
        let mut step = self.resolve(spec, Selection::All, Intent::replacing(overlap), turn);
        if let Step::Resolving(resolving) | Step::Awaiting(resolving, _) = &mut step {
            resolving.applies = true;
        }
        Ok(step)
    }

    /// The slots that a changed file restarts.
    pub(super) fn refreshable(&self) -> Vec<u32> {
        let is_active =
            |slot: &&Slot| !slot.is_held && (slot.has_ever_run() || slot.want != Want::Stopped);
        self.lasting_slots().filter(is_active).map(|slot| slot.id).collect()
    }

    pub(super) fn refresh(&self, turn: &mut Turn) -> Step {
        match self.refreshable() {
            none if none.is_empty() => Step::Emptying,
            slots => self.resolve(self.spec.clone(), Selection::Only(slots), Intent::Refresh, turn),
        }
    }

    pub(super) fn run_on_schedule(&mut self, turn: &mut Turn) -> Step {
        // No new worker would pass its check, so none would serve.
        if self.spec.settings.autorestart() && self.is_in_outage() {
            let message =
                "the scheduled restart is skipped, as every worker fails its health check";
            turn.emit(None, EventKind::Notice { message: message.to_owned() });
            return Step::Emptying;
        }
        let ids: Vec<u32> =
            self.lasting_slots().filter(|slot| !slot.is_held).map(|slot| slot.id).collect();
        match self.serving.clone().filter(|_| !ids.is_empty()) {
            Some(serving) => Step::Rolling(Rollout::in_place(
                serving,
                ids,
                &mut self.slots,
                ExitReason::Cron,
                turn,
            )),
            None => Step::Emptying,
        }
    }

    /// Replaces a worker that has outgrown its memory limit, if it is time to.
    pub(super) fn relieve(
        &mut self,
        worker: WorkerId,
        used: u64,
        turn: &mut Turn,
    ) -> Option<Rollout> {
        // A leak cannot wait for minutes.
        const LONGEST_PAUSE: u64 = 30_000;
        let holds = |slot: &&Slot| {
            slot.is_running() && slot.worker.as_ref().is_some_and(|w| w.id == worker)
        };
        let slot =
            self.slots.iter().find(holds).filter(|it| it.may_be_remedied(LONGEST_PAUSE, turn))?;
        let (id, generation) = (slot.id, slot.generation.clone()?);
        let limit = generation.spec.settings.max_memory_restart.unwrap_or(Bytes(0));
        let message =
            format!("a worker uses {}M of memory, and max_memory_restart is {limit}", used >> 20);
        turn.emit(None, EventKind::Notice { message });
        let overlap = generation.plan.command.mode == ExecMode::Cluster;
        Some(self.renew(generation, vec![id], overlap, ExitReason::Memory, turn))
    }

    /// Replaces workers with others of the `generation` that they have, so no new code is loaded.
    pub(super) fn renew(
        &mut self,
        generation: Generation,
        ids: Vec<u32>,
        overlap: bool,
        reason: ExitReason,
        turn: &mut Turn,
    ) -> Rollout {
        let chosen = self.slots.iter_mut().filter(|slot| ids.contains(&slot.id));
        chosen.for_each(|slot| slot.note_remedy(turn.now.tick));
        match overlap {
            true => Rollout::overlapping(generation, ids, usize::MAX, reason, turn),
            false => Rollout::in_place(generation, ids, &mut self.slots, reason, turn),
        }
    }

    fn must_exist(&self) -> Result<()> {
        if self.slots.is_empty() { Err(Error::new("it has been deleted")) } else { Ok(()) }
    }

    pub(super) fn resolve(
        &self,
        spec: Spec,
        slots: Selection,
        intent: Intent,
        turn: &mut Turn,
    ) -> Step {
        let (request, spec) = (turn.new_resolve(), Box::new(spec));
        let resolving = Resolving { request, spec, slots, intent, applies: false };
        if !resolving.dependencies().is_empty() {
            return Step::Awaiting(resolving, Hold::default());
        }
        turn.effects.push(resolving.effect(&self.slots));
        Step::Resolving(resolving)
    }

    pub(super) fn roll_out(
        &mut self,
        resolving: Resolving,
        ResolvedPlan { plan, max_extra_workers: room }: ResolvedPlan,
        reply: &mut Reply,
        turn: &mut Turn,
    ) -> Result<Step> {
        let will_launch = resolving.will_launch(self);
        let Resolving { request, spec, slots, intent, .. } = resolving;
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
        if let Some(old) = self.serving.as_ref().filter(|_| self.slots.iter().any(Slot::is_running))
        {
            let was_read = |file: &&String| {
                old.spec.settings.env_file.iter().any(|files| files.0.contains(file))
                    && !old.plan.missing_env_files.contains(file)
            };
            if let Some(file) = plan.missing_env_files.iter().find(was_read) {
                return Err(Error::new(format!(
                    "the env_file {file} is gone, so the workers that have it stay"
                ))
                .next("Put it back, or take it out of the settings"));
            }
        }
        self.was_turned_down = false;
        // Or the timeline would get the same ones at every change of a file.
        let known = self.serving.as_ref().filter(|_| reply.ticket.is_none());
        let is_news = |notice: &&String| known.is_none_or(|old| !old.plan.notices.contains(notice));
        reply.notices.extend(plan.notices.iter().filter(is_news).cloned());
        self.generations_resolved += 1;
        let generation = Generation::new(request, self.generations_resolved, *spec, plan);
        if intent == Intent::Restore {
            return Ok(self.fill_restored(generation, turn));
        }
        let count = generation.spec.instance_count();

        let kept = || self.lasting_slots().take(count as usize).filter(|s| slots.includes(s.id));
        let mut ids: Vec<u32> = kept().map(|slot| slot.id).collect();
        let old = kept().filter(|slot| slot.wants_to_run()).flat_map(|slot| &slot.generation);
        let old_modes: Vec<ExecMode> = old.map(|old| old.plan.command.mode).collect();
        let reloads = intent == Intent::Reload && !old_modes.is_empty();
        let new_mode = generation.plan.command.mode;
        ids.extend(self.grow(count, Want::Reserved, turn));

        if reloads && new_mode == ExecMode::Cluster && !old_modes.contains(&ExecMode::Fork) {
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
            return Ok(Step::Rolling(Rollout::overlapping(
                generation,
                ids,
                surge,
                ExitReason::Reload,
                turn,
            )));
        }

        if reloads && new_mode == ExecMode::Cluster {
            reply.notices.push(RESTARTED_INTO_CLUSTER.to_owned());
        } else if reloads {
            reply.notices.push(format!(
                "it runs in fork mode, so the reload was a restart. For reloads with zero \
                 downtime, switch to cluster mode: pmr restart {} --cluster",
                self.spec.quoted_name()
            ));
        }
        let reason = match intent {
            Intent::Reload => ExitReason::Reload,
            Intent::Refresh => ExitReason::Watch,
            Intent::Start | Intent::Restart | Intent::Restore => ExitReason::Restart,
        };
        self.adopt(&generation, turn);
        if !will_launch {
            let idle =
                self.slots.iter_mut().filter(|slot| slot.want != Want::Removed && slot.is_empty());
            idle.for_each(|slot| {
                (slot.want, slot.generation) = (Want::Stopped, Some(generation.clone()))
            });
            return Ok(Step::Emptying);
        }
        Ok(Step::Rolling(Rollout::in_place(generation, ids, &mut self.slots, reason, turn)))
    }

    /// Makes `generation` the app's own.
    pub(super) fn adopt(&mut self, generation: &Generation, turn: &mut Turn) {
        self.spec = AppSpec::Of(generation.clone());
        self.serving = Some(generation.clone());
        self.slots.iter_mut().for_each(|slot| slot.relapses = None);
        turn.effects.push(Effect::SetGeneration(
            turn.app,
            self.spec.name.clone(),
            self.serving.clone(),
        ));
        self.surplus(generation.spec.instance_count()).for_each(|slot| slot.dismiss(turn));
    }

    pub(super) fn conclude(
        &mut self,
        rollout: &Rollout,
        result: Result<(), Failure>,
        reply: &mut Reply,
        turn: &mut Turn,
    ) -> Step {
        let new = &rollout.generation;
        let Err(mut failure) = result else {
            if rollout.overlaps() && rollout.reason == ExitReason::Reload {
                self.adopt(new, turn);
            }
            if rollout.reason == ExitReason::Health {
                self.remedy = Default::default();
            }
            turn.emit(None, EventKind::RolloutFinished { generation: new.number });
            return Step::Emptying;
        };
        turn.emit_about(
            failure.culprit,
            None,
            None,
            EventKind::RolloutFailed { cause: failure.error.cause.clone() },
        );

        let name = self.spec.quoted_name();
        let place = |g: &Generation| (g.plan.command.cwd.clone(), g.plan.command.argv.clone());
        if rollout.overlaps() && self.serving.as_ref().is_some_and(|old| place(old) == place(new)) {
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

    pub(super) fn scale(
        &mut self,
        size: ScaleAmount,
        reply: &mut Reply,
        turn: &mut Turn,
    ) -> Result<Step> {
        self.must_exist()?;
        let count = match size {
            ScaleAmount::Exactly(count) => i64::from(count),
            ScaleAmount::By(change) => self.lasting_slots().count() as i64 + i64::from(change),
        };
        let Some(count) = u32::try_from(count).ok().filter(|n| (1..=MAX_INSTANCES).contains(n))
        else {
            return Err(Error::new(format!(
                "an app has 1 to {MAX_INSTANCES} workers, not {count}"
            ))
            .next("To run none, use `pmr stop`"));
        };
        if let Some(rule) = self
            .spec
            .settings
            .autoscale()
            .filter(|rule| rule.clamp(count, self.spec.caller.cpus) != count)
        {
            return Err(Error::new(format!("autoscale keeps it at {rule}")).next(format!(
                "Change that with `pmr reload {} --autoscale MIN-MAX`",
                self.spec.quoted_name()
            )));
        }
        let serving = self.serving.clone().filter(|_| self.slots.iter().any(Slot::wants_to_run));
        let settings = &self.spec.settings;
        let becomes_cluster = count > 1
            && settings.exec_mode.is_none()
            && settings.autoscale().is_none()
            && settings.instances.is_none_or(|instances| instances.0 == 1)
            && serving.as_ref().is_some_and(|serving| serving.plan.command.mode == ExecMode::Fork);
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
                ExitReason::Scale,
                turn,
            )),
            _ => Step::Emptying,
        })
    }

    /// Writes the number of slots into the spec, so that the next generation has as many.
    pub(super) fn remember_size(&mut self) {
        let count = self.lasting_slots().count() as u32;
        if count == 0 || count == self.spec.instance_count() {
            return;
        }
        self.spec.to_mut().settings.instances = Some(Instances(count as i32));
        // A cluster that shrinks to one worker stays a cluster.
        if self
            .serving
            .as_ref()
            .is_some_and(|serving| serving.plan.command.mode == ExecMode::Cluster)
        {
            self.spec.to_mut().settings.exec_mode = Some(ExecMode::Cluster);
        }
    }
}
