//! The one thing that ties apps together: `depends_on`.
//!
//! An app resolves its spec only when those it names are ready, and one command stops apps in the
//! reverse of that order. Nothing else follows from it: a dependency that crashes stops nobody.

use std::collections::BTreeMap;

use pmr_core::Error;
use pmr_core::event::EventKind;
use pmr_core::spec::{DependencyGraph, Settings};
use pmr_core::store::saved::SavedApp;
use serde::{Deserialize, Serialize};

use super::jobs::Resolving;
use super::operation::{Job, Operation, Step, is_emptying};
use super::slot::Slot;
use super::turn::Turn;
use super::worker::Worker;
use super::{App, AppId, Effect, Engine, Now, Ticket};

/// What keeps an operation from resolving its spec.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Hold {
    pub(super) names: Vec<String>,
    /// Why there is no telling when it will end. Then no command waits for it.
    pub(super) trouble: Option<String>,
}

/// A stop or a delete that waits until other apps have stopped.
#[derive(Serialize, Deserialize)]
pub(super) struct Deferred {
    ticket: Option<Ticket>,
    job: Job,
    after: Vec<AppId>,
}

enum Readiness {
    Ready,
    OnItsWay,
    /// To complete "db ...".
    Unready(String),
    FailedJob(String),
}

impl Engine {
    /// Who waits for whom at this moment.
    fn waits(&self) -> DependencyGraph<'_> {
        DependencyGraph(
            self.waiting_for_others
                .iter()
                .filter_map(|id| self.apps.get(id))
                .filter_map(|app| Some((app.name(), app.awaiting()?.0.dependencies())))
                .collect(),
        )
    }

    /// Gives each app its job. One that stops its app waits for the others that depend on it.
    pub(super) fn dispatch(
        &mut self,
        ticket: Option<Ticket>,
        jobs: Vec<(AppId, Job)>,
        now: Now,
        effects: &mut Vec<Effect>,
    ) {
        let mut dependents = BTreeMap::<AppId, Vec<AppId>>::new();
        let stopping = jobs
            .iter()
            .filter(|(_, job)| job.cuts_in())
            .filter_map(|(id, _)| Some((self.apps.get(id)?, *id)));
        let stopping: BTreeMap<&str, (&App, AppId)> =
            stopping.map(|(app, id)| (app.name(), (app, id))).collect();
        let graph = DependencyGraph(
            stopping
                .iter()
                .map(|(name, (app, _))| (*name, app.spec.settings.dependencies()))
                .collect(),
        );
        for (name, (app, id)) in &stopping {
            let needed = app
                .spec
                .settings
                .dependencies()
                .iter()
                .filter_map(|it| stopping.get_key_value(it.as_str()));
            for (_, (_, other)) in needed.filter(|(other, _)| graph.path(other, name).is_none()) {
                dependents.entry(*other).or_default().push(*id);
            }
        }
        for (id, job) in jobs {
            self.update(id, now, effects, |app, turn| match dependents.remove(&id) {
                Some(after) => app.deferred.push(Deferred { ticket, job, after }),
                None => app.submit(ticket, job, turn),
            });
        }
    }

    /// Lets go of all that no longer has to wait for another app.
    pub(super) fn release(&mut self, now: Now, effects: &mut Vec<Effect>) {
        let mut has_moved = true;
        while std::mem::take(&mut has_moved) {
            for id in self.waiting_for_others.clone() {
                let Some(app) = self.apps.get(&id) else { continue };
                if let Some(index) = app.deferred.iter().position(|it| self.is_due(it)) {
                    has_moved = true;
                    self.update(id, now, effects, |app, turn| {
                        let Deferred { ticket, job, .. } = app.deferred.remove(index);
                        app.submit(ticket, job, turn);
                    });
                } else if let Some((resolving, before)) = app.awaiting() {
                    let hold = self.hold_on(app, resolving);
                    if hold.as_ref().map_or(true, |hold| hold.names.is_empty() || hold != before) {
                        has_moved = true;
                        self.update(id, now, effects, |app, turn| app.bear(hold, turn));
                    }
                }
            }
        }
    }

    /// Whether some app waits for a job that has failed, and that only a command would run again.
    pub(super) fn is_stranded(&self) -> bool {
        let holds = self.apps.values().filter_map(App::awaiting);
        let mut awaited = holds
            .flat_map(|(_, hold)| &hold.names)
            .filter_map(|name| self.apps.get(&self.find_by_name(name)?));
        awaited.any(|job| {
            job.operations.is_empty()
                && !job.has_work_ahead()
                && job.slots.iter().any(|slot| slot.failure().is_some())
        })
    }

    fn is_due(&self, Deferred { ticket, after, .. }: &Deferred) -> bool {
        // Only what came from the same command counts, or two commands could wait for each other.
        let is_stopping = |app: &App| {
            app.deferred.iter().any(|it| it.ticket == *ticket) || app.slots.iter().any(is_emptying)
        };
        !after.iter().filter_map(|id| self.apps.get(id)).any(is_stopping)
    }

    /// An app that runs is kept from new code only by a job that has failed. Else a dependency that
    /// is down would stand in the way of the very fix for it.
    fn hold_on(&self, app: &App, resolving: &Resolving) -> Result<Hold, Error> {
        let (mut hold, is_running) = (Hold::default(), app.slots.iter().any(Slot::is_running));
        // A circle needs one of those that it names to be waiting too.
        let is_waiting = |name: &String| {
            self.find_by_name(name).is_some_and(|id| self.waiting_for_others.contains(&id))
        };
        let circle = resolving
            .dependencies()
            .iter()
            .any(is_waiting)
            .then(|| self.waits().path(app.name(), app.name()))
            .flatten();
        for name in resolving.dependencies().iter().filter(|_| resolving.will_launch(app)) {
            let other = self.find_by_name(name).and_then(|id| self.apps.get(&id));
            let trouble = match other
                .map_or(Readiness::Unready("is not in the list".into()), App::readiness)
            {
                Readiness::Ready => continue,
                _ if circle.is_some() && is_running => continue,
                _ if circle.is_some() => Some("depends_on goes round in a circle".to_owned()),
                Readiness::OnItsWay => None,
                Readiness::FailedJob(what) if is_running => {
                    return Err(Error::new(format!("it depends on {name}, which {what}"))
                        .next("The old workers are still serving"));
                }
                _ if is_running => continue,
                Readiness::Unready(what) | Readiness::FailedJob(what) => {
                    Some(format!("it depends on {name}, which {what}"))
                }
            };
            hold.names.push(name.clone());
            hold.trouble = hold.trouble.or(trouble);
        }
        Ok(hold)
    }
}

/// A job that others wait for runs again with them: what it has set up may not have lasted.
pub(super) fn rerun_needed_jobs(apps: &mut [SavedApp]) {
    let mut needed: Vec<String> = Vec::new();
    while let Some(name) = apps
        .iter()
        .filter(|app| app.should_run())
        .flat_map(|app| app.spec.settings.dependencies())
        .find(|it| !needed.contains(it))
        .cloned()
    {
        apps.iter_mut()
            .filter(|app| app.spec.name == name)
            .for_each(SavedApp::mark_idle_slots_running);
        needed.push(name);
    }
}

impl App {
    pub(super) fn awaiting(&self) -> Option<(&Resolving, &Hold)> {
        match &self.operations.front()?.step {
            Step::Awaiting(resolving, hold) => Some((resolving, hold)),
            _ => None,
        }
    }

    fn readiness(&self) -> Readiness {
        let is_job =
            may_be_job(&self.spec.settings) && self.slots.iter().all(|slot| slot.ports.is_empty());
        if let Some((_, Hold { trouble: Some(_), .. })) = self.awaiting() {
            let verdict = if is_job { Readiness::FailedJob } else { Readiness::Unready };
            return verdict("waits for another app".to_owned());
        }
        let mut workers = self
            .slots
            .iter()
            .filter_map(|slot| slot.worker.as_ref())
            .filter(|worker| worker.is_wanted());
        let failure =
            self.slots.iter().find_map(Slot::failure).map(|past| past.exit.ending.to_string());
        match () {
            () if !self.operations.is_empty() || workers.clone().any(Worker::is_job) => {
                Readiness::OnItsWay
            }
            () if workers.clone().any(|it| it.is_online() && !it.vitals.is_ailing()) => {
                Readiness::Ready
            }
            // That an earlier release's run has succeeded says nothing of this one.
            () if is_job
                && (self.was_turned_down || self.slots.iter().any(Slot::was_cut_short)) =>
            {
                Readiness::FailedJob("has not run to its end".to_owned())
            }
            () if self.slots.iter().all(Slot::has_succeeded) => Readiness::Ready,
            () if workers.next().is_some() => Readiness::Unready("is not ready".into()),
            () if self.spec.settings.autorestart() => {
                Readiness::Unready(failure.unwrap_or("is not running".into()))
            }
            () => failure.map_or(Readiness::Unready("is not running".into()), Readiness::FailedJob),
        }
    }

    fn bear(&mut self, hold: Result<Hold, Error>, turn: &mut Turn) {
        let Some(Operation { step: Step::Awaiting(resolving, before), mut reply }) =
            self.operations.pop_front()
        else {
            return;
        };
        let step = match hold {
            Err(error) => self.turn_down(error, &mut reply, turn),
            Ok(hold) if hold.names.is_empty() => {
                turn.effects.push(resolving.effect(&self.slots));
                Step::Resolving(resolving)
            }
            Ok(hold) => {
                // It may wait for longer than the machine stays up.
                self.is_restored = true;
                if hold.names.iter().any(|name| !before.names.contains(name)) {
                    turn.emit(
                        None,
                        EventKind::Notice {
                            message: format!("waiting for {}", hold.names.join(", ")),
                        },
                    );
                }
                if let Some(trouble) = &hold.trouble {
                    let next = format!(
                        "It starts once that is ready. `pmr stop {}` calls that off",
                        self.spec.quoted_name()
                    );
                    reply.leave_early(Error::new(trouble).next(next), self.name(), turn);
                }
                Step::Awaiting(resolving, hold)
            }
        };
        self.operations.push_front(Operation { step, reply });
    }
}

impl Worker {
    /// Whether it is only going to be ready by ending: it is not restarted, and shows no sign of being a server.
    fn is_job(&self) -> bool {
        may_be_job(self.settings()) && !self.has_listened
    }
}

fn may_be_job(settings: &Settings) -> bool {
    !settings.autorestart() && !settings.wait_ready() && settings.health_check().is_none()
}
