//! Every decision that the daemon makes. No I/O and no clock.
//!
//! [`Engine::handle`] takes a command or a fact, and the time, and returns the [`Effect`]s to carry
//! out, in order. Between inputs the engine needs to be woken only at [`Engine::next_deadline`]. Its
//! state is plain data.
//!
//! What is and what is wanted are kept apart. An input changes one or the other, and the app
//! concerned then advances until the two agree or it must wait. There are no timers to cancel:
//! a deadline exists only as long as some state still asks whether it has been reached.

#![forbid(unsafe_code)]

mod app;
mod autoscale;
mod display;
mod generation;
mod health;
mod interface;
mod jobs;
mod operation;
mod order;
mod record;
mod restart;
mod restore;
mod rollout;
mod slot;
mod turn;
mod worker;

use std::collections::{BTreeMap, BTreeSet};

pub use app::App;
pub use generation::{Generation, GenerationData};
pub use interface::*;
use operation::{Job, Selection};
use pmr_core::protocol::ControlCommand;
use pmr_core::protocol::report::AppReport;
use pmr_core::spec::{MAX_APPS, Spec};
use pmr_core::store::saved::SavedApp;
use pmr_core::{Error, Result};
pub use record::{EngineRecord, WorkerSummary};
use slot::Slot;
use turn::{Serials, Turn};

#[derive(Default)]
pub struct Engine {
    apps: BTreeMap<AppId, App>,
    serials: Serials,
    shutting_down: bool,
    /// The apps that have had an input since they were last recorded.
    touched: BTreeSet<AppId>,
    /// With these two, an input costs nothing for the apps that are at rest.
    alarms: BTreeSet<(Tick, AppId)>,
    waiting_for_others: BTreeSet<AppId>,
}

impl Engine {
    pub fn handle(&mut self, input: Input, now: Now) -> Vec<Effect> {
        let mut effects = Vec::new();
        match input {
            Input::Command { ticket, command } => match self.admit(command, now, &mut effects) {
                Err(error) => effects.push(Effect::Answer(ticket, CommandAnswer::Refused(error))),
                Ok(jobs) => {
                    let names = jobs.iter().filter_map(|(id, _)| self.apps.get(id)).map(App::name);
                    let apps = names.map(str::to_owned).collect();
                    effects.push(Effect::Answer(ticket, CommandAnswer::Accepted { apps }));
                    self.dispatch(Some(ticket), jobs, now, &mut effects);
                }
            },
            Input::Resolved { request, result } => {
                self.update(request.app, now, &mut effects, |app, turn| {
                    app.resolved(request, result, turn);
                });
            }
            Input::Worker(worker, fact) => {
                self.update(worker.app, now, &mut effects, |app, turn| {
                    app.observe(worker, fact, turn);
                });
            }
            Input::Trigger(id, trigger) => {
                self.update(id, now, &mut effects, |app, turn| app.trigger(trigger, turn));
            }
            Input::DeadlineReached => {
                let due = self.alarms.iter().take_while(|(at, _)| *at <= now.tick);
                for id in Vec::from_iter(due.map(|&(_, id)| id)) {
                    self.update(id, now, &mut effects, |_, _| {});
                }
            }
            Input::Shutdown { drain: drains } => {
                // One that does not drain cuts short one that does.
                let is_first = !std::mem::replace(&mut self.shutting_down, true);
                let hurries = |app: &App| {
                    !drains
                        && (app.is_closing || !app.deferred.is_empty())
                        && app.has_room_for(&Job::Close).is_ok()
                };
                let job = |id| (id, if drains { Job::Close } else { Job::Delete(Selection::All) });
                let jobs =
                    self.app_ids(|app| is_first || hurries(app)).into_iter().map(job).collect();
                self.dispatch(None, jobs, now, &mut effects);
            }
            Input::Resume => {
                for id in self.app_ids(|_| true) {
                    self.update(id, now, &mut effects, App::resume);
                }
            }
            Input::MarkAutoRestored => {
                for id in self.app_ids(|app| app.is_restored) {
                    self.update(id, now, &mut effects, |app, _| app.is_presumed = true);
                }
            }
        }
        self.release(now, &mut effects);
        effects
    }

    /// When [`Input::DeadlineReached`] is next due.
    pub fn next_deadline(&self) -> Option<Tick> {
        self.alarms.first().map(|&(at, _)| at)
    }

    /// Whether a shutdown has run its course.
    pub fn is_finished(&self) -> bool {
        self.shutting_down && self.apps.is_empty()
    }

    pub fn is_shutting_down(&self) -> bool {
        self.shutting_down
    }

    /// Once nothing runs or will run by itself, or some app never will: the code of the last worker that failed, or 0.
    pub fn final_exit_code(&self) -> Option<u8> {
        if self.apps.values().any(App::has_work_ahead) && !self.is_stranded() {
            return None;
        }
        let failures = self.apps.values().flat_map(|app| &app.slots).filter_map(Slot::failure);
        Some(failures.max_by_key(|past| past.time).map_or(0, |past| past.exit.ending.exit_code()))
    }

    /// Describes the apps that `targets` name. Beside each stand the workers that fill its slots,
    /// for the caller to measure.
    pub fn report(
        &self,
        targets: &[String],
        with_env: bool,
        now: Now,
    ) -> Result<impl Iterator<Item = (AppReport, Vec<Option<WorkerId>>)> + use<'_>> {
        let selected = self.select(targets)?.into_iter();
        let apps = selected.filter_map(|(id, slots)| Some((self.apps.get(&id)?, slots)));
        Ok(apps.map(move |(app, slots)| app.report(&slots, with_env, now)))
    }

    /// The id of every slot, and the worker that fills it.
    pub fn slot_workers(&self) -> Vec<(u32, Option<WorkerId>)> {
        let slots = self.apps.values().flat_map(|app| &app.slots);
        slots.map(|slot| (slot.id, slot.worker.as_ref().map(|worker| worker.id))).collect()
    }

    pub fn workers_in_service(&self, app: AppId) -> impl Iterator<Item = WorkerId> {
        let slots = self.apps.get(&app).into_iter().flat_map(|app| &app.slots);
        slots
            .filter_map(|slot| slot.worker.as_ref())
            .filter(|it| it.is_online() && !it.vitals.has_relapsed())
            .map(|it| it.id)
    }

    pub fn app_ids(&self, wanted: impl Fn(&App) -> bool) -> Vec<AppId> {
        self.apps.iter().filter(|(_, app)| wanted(app)).map(|(&id, _)| id).collect()
    }

    /// Applies `change` to one app and lets it advance.
    fn update(
        &mut self,
        id: AppId,
        now: Now,
        effects: &mut Vec<Effect>,
        change: impl FnOnce(&mut App, &mut Turn),
    ) {
        let Some(app) = self.apps.get_mut(&id) else { return };
        self.touched.insert(id);
        let mut turn = Turn::new(id, app.name(), now, &mut self.serials);
        app.wake_at.map(|at| self.alarms.remove(&(at, id)));
        change(app, &mut turn);
        app.advance(&mut turn);
        self.alarms.extend(app.wake_at.filter(|_| !app.is_gone()).map(|at| (at, id)));
        if app.awaiting().is_some() || !app.deferred.is_empty() {
            self.waiting_for_others.insert(id);
        } else {
            self.waiting_for_others.remove(&id);
        }
        // Traffic moves before any worker hears of it.
        effects.extend(app.rearrange().map(|seating| Effect::SetRouting(id, seating)));
        effects.append(&mut turn.effects);
        if app.is_gone() {
            effects.push(Effect::SetGeneration(id, app.name().to_owned(), None));
            self.apps.remove(&id);
        }
        if self.apps.is_empty() {
            self.serials.restart_slot_ids();
        }
    }

    /// Turns a command into a job for each app concerned, or refuses it whole.
    fn admit(
        &mut self,
        mut command: ControlCommand,
        now: Now,
        effects: &mut Vec<Effect>,
    ) -> Result<Vec<(AppId, Job)>> {
        if self.shutting_down {
            return Err(Error::shutting_down());
        }
        if let ControlCommand::Replace { targets, amendment, .. } = &mut command
            && let Some(name) = amendment.settings.name.take()
        {
            *targets = vec![self.rename(targets, name, effects)?];
        }
        let for_each = |targets: &[String], job: &dyn Fn(Selection) -> Job| -> Result<Vec<_>> {
            Ok(self.select(targets)?.into_iter().map(|(id, slots)| (id, job(slots))).collect())
        };
        let jobs = match command {
            ControlCommand::Start(spec) => {
                return self.admit_specs(vec![((*spec).clone(), Job::Start(spec))], now);
            }
            ControlCommand::Apply { specs, overlap } => {
                let job = |spec: Spec| (spec.clone(), Job::Apply { spec: Box::new(spec), overlap });
                return self.admit_specs(specs.into_iter().map(job).collect(), now);
            }
            ControlCommand::Restore(mut apps) => {
                order::rerun_needed_jobs(&mut apps);
                let job = |app: SavedApp| (app.spec.clone(), Job::Restore(Box::new(app)));
                return self.admit_specs(apps.into_iter().map(job).collect(), now);
            }
            ControlCommand::Reset { targets } => for_each(&targets, &Job::Reset)?,
            ControlCommand::Replace { targets, overlap, amendment } => {
                for_each(&targets, &|slots| Job::Replace {
                    slots,
                    overlap,
                    amendment: amendment.clone(),
                })?
            }
            ControlCommand::Scale { target, size } => for_each(&[target], &|_| Job::Scale(size))?,
            ControlCommand::Stop { targets } => for_each(&targets, &Job::Stop)?,
            ControlCommand::Delete { targets } => for_each(&targets, &Job::Delete)?,
        };
        for (id, job) in &jobs {
            self.apps.get(id).map_or(Ok(()), |app| app.has_room_for(job))?;
        }
        Ok(jobs)
    }

    pub fn find_by_name(&self, name: &str) -> Option<AppId> {
        self.apps.iter().find(|(_, app)| app.name() == name).map(|(&id, _)| id)
    }

    /// Adds the apps that are new, but only once nothing can refuse the command any more.
    fn admit_specs(&mut self, jobs: Vec<(Spec, Job)>, now: Now) -> Result<Vec<(AppId, Job)>> {
        let mut new = 0;
        for (spec, job) in &jobs {
            spec.check()?;
            match self.find_by_name(&spec.name).and_then(|id| self.apps.get(&id)) {
                Some(app) => app.has_room_for(job)?,
                None => new += 1,
            }
        }
        if self.apps.len() + new > MAX_APPS {
            return Err(Error::new(format!("a daemon runs at most {MAX_APPS} apps"))
                .next("Delete some, or run a second daemon with another PMR_HOME"));
        }
        let admit = |(spec, job): (Spec, Job)| {
            let id = self.find_by_name(&spec.name).unwrap_or_else(|| self.serials.app());
            self.apps.entry(id).or_insert_with(|| App::new(spec, now));
            (id, job)
        };
        Ok(jobs.into_iter().map(admit).collect())
    }

    /// Gives the one app that `targets` name its new `name`, and returns that.
    fn rename(
        &mut self,
        targets: &[String],
        name: String,
        effects: &mut Vec<Effect>,
    ) -> Result<String> {
        let (selected, holder) =
            (Vec::from_iter(self.select(targets)?.into_keys()), self.find_by_name(&name));
        let ([id], Some(app)) =
            (&selected[..], selected.first().and_then(|id| self.apps.get_mut(id)))
        else {
            return Err(Error::new("--name renames one app, and the targets are not one"));
        };
        if holder == Some(*id) {
            return Ok(name);
        } else if holder.is_some() || !app.operations.is_empty() {
            let cause = if holder.is_some() {
                "another app has that name"
            } else {
                "another command is under way"
            };
            return Err(Error::new(format!("cannot rename {} to {name}: {cause}", app.name())));
        }
        Spec { name: name.clone(), ..app.spec.clone() }.check()?;
        effects.push(Effect::SetGeneration(
            *id,
            std::mem::replace(&mut app.spec.to_mut().name, name.clone()),
            None,
        ));
        effects.push(Effect::SetGeneration(*id, name.clone(), app.serving.clone()));
        self.touched.insert(*id);
        Ok(name)
    }

    /// As in pm2, a word is tried as a name, then as a namespace, then as an id.
    fn select(&self, targets: &[String]) -> Result<BTreeMap<AppId, Selection>> {
        let whole = |ids: Vec<AppId>| ids.into_iter().map(|id| (id, Selection::All));
        if targets.is_empty() || targets.iter().any(|target| target == "all") {
            return Ok(whole(self.app_ids(|_| true)).collect());
        }
        let mut selected = BTreeMap::new();
        for target in targets {
            let mut named = self.app_ids(|app| app.name() == target);
            if named.is_empty() {
                named = self.app_ids(|app| app.namespace() == target);
            }
            if !named.is_empty() {
                selected.extend(whole(named));
                continue;
            }
            let owner = |slot| Some((*self.app_ids(|app| app.has_slot(slot)).first()?, slot));
            let Some((id, slot)) = target.parse().ok().and_then(owner) else {
                return Err(Error::unknown_target(target));
            };
            if let Selection::Only(slots) = selected.entry(id).or_insert(Selection::Only(vec![])) {
                slots.push(slot);
            }
        }
        Ok(selected)
    }
}

#[cfg(test)]
mod tests;
