//! Implements `depends_on`, the only thing that ties apps together.
//!
//! The setting has two effects. An app resolves its spec only when the apps that it names are
//! ready. And a command that stops several apps stops each one after the apps that depend on it.
//! Nothing else follows: a dependency that crashes does not stop any other app.
//!
//! A *job* is an app that runs to completion, such as a database migration. A job is ready when it
//! has exited with code 0. Any other app is ready when one of its workers is online and healthy.

use std::collections::BTreeMap;

use pmr_core::spec::{DependencyGraph, Settings};
use pmr_core::store::saved::SavedApp;
use pmr_core::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::commands::AppCommand;
use crate::context::UpdateContext;
use crate::queue::{Operation, OperationState, PendingAnswer};
use crate::resolve::ResolveRequest;
use crate::slot::Slot;
use crate::worker::Worker;
use crate::{App, AppId, Effect, Engine, Now, Ticket};

/// The dependencies that keep an operation from resolving its spec.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct DependencyWait {
    /// The names of the apps that are not ready.
    pub(crate) names: Vec<String>,
    /// Why the wait may never end. The client gets this error and does not wait, but the operation
    /// still goes on if the dependencies become ready.
    #[serde(rename = "trouble")]
    error: Option<String>,
}

impl DependencyWait {
    /// Whether the wait may never end.
    pub(crate) fn is_indefinite(&self) -> bool {
        self.error.is_some()
    }
}

/// A stop or a delete that waits until the apps that depend on this app have stopped.
#[derive(Serialize, Deserialize)]
pub(crate) struct DeferredStop {
    pub(crate) ticket: Option<Ticket>,
    #[serde(rename = "job")]
    command: AppCommand,
    #[serde(rename = "after")]
    dependents: Vec<AppId>,
}

/// An app's state, as the apps that depend on it see it. Each text completes "the app ...".
enum DependencyStatus {
    Ready,
    /// The app is starting, or is a job that is running. It will soon be ready or fail.
    InProgress,
    NotReady(String),
    /// The app is a job that did not run to a successful end.
    FailedJob(String),
}

impl Engine {
    /// Gives each app its command. A command that stops an app is deferred if other apps that it
    /// also stops depend on that app.
    pub(crate) fn dispatch(
        &mut self,
        ticket: Option<Ticket>,
        commands: Vec<(AppId, AppCommand)>,
        now: Now,
        effects: &mut Vec<Effect>,
    ) {
        let stops = commands.iter().filter(|(_, command)| command.is_stop());
        let mut dependents = self.dependents_among(stops.map(|(id, _)| *id));

        for (id, command) in commands {
            self.update_app(id, now, effects, |app, ctx| match dependents.remove(&id) {
                Some(dependents) => {
                    app.deferred_stops.push(DeferredStop { ticket, command, dependents });
                }
                None => app.submit(ticket, command, ctx),
            });
        }
    }

    /// Maps each of the given apps to those among them that depend on it, if there are any.
    ///
    /// A dependency that is part of a cycle is left out, or the apps would wait for each other.
    fn dependents_among(&self, ids: impl Iterator<Item = AppId>) -> BTreeMap<AppId, Vec<AppId>> {
        let mut id_by_name = BTreeMap::new();
        let mut graph = DependencyGraph(BTreeMap::new());
        for id in ids {
            if let Some(app) = self.apps.get(&id) {
                id_by_name.insert(app.name(), id);
                graph.0.insert(app.name(), app.spec.settings.dependencies());
            }
        }

        let mut dependents = BTreeMap::<AppId, Vec<AppId>>::new();
        for (&name, &id) in &id_by_name {
            for dependency in graph.0.get(name).copied().unwrap_or_default() {
                if let Some(&dependency_id) = id_by_name.get(dependency.as_str())
                    && graph.path(dependency, name).is_none()
                {
                    dependents.entry(dependency_id).or_default().push(id);
                }
            }
        }
        dependents
    }

    /// Re-examines the apps that wait for other apps, until none of them changes any more.
    pub(crate) fn advance_waiting_apps(&mut self, now: Now, effects: &mut Vec<Effect>) {
        loop {
            let mut made_progress = false;
            for id in self.waiting_apps.clone() {
                if self.submit_due_stop(id, now, effects) || self.recheck_wait(id, now, effects) {
                    made_progress = true;
                }
            }
            if !made_progress {
                break;
            }
        }
    }

    /// Submits one of the app's deferred stops, if one is due. Returns whether it did.
    fn submit_due_stop(&mut self, id: AppId, now: Now, effects: &mut Vec<Effect>) -> bool {
        let Some(app) = self.apps.get(&id) else { return false };
        let Some(index) = app.deferred_stops.iter().position(|stop| self.is_stop_due(stop)) else {
            return false;
        };
        self.update_app(id, now, effects, |app, ctx| {
            let stop = app.deferred_stops.remove(index);
            app.submit(stop.ticket, stop.command, ctx);
        });
        true
    }

    fn is_stop_due(&self, stop: &DeferredStop) -> bool {
        // Only deferred stops of the same command count, or two commands could wait for each other.
        let has_yet_to_stop = |app: &App| {
            app.deferred_stops.iter().any(|other| other.ticket == stop.ticket)
                || app.is_awaiting_exits()
        };
        !stop.dependents.iter().filter_map(|id| self.apps.get(id)).any(has_yet_to_stop)
    }

    /// Updates the app if its wait for dependencies has changed or ended. Returns whether it did.
    fn recheck_wait(&mut self, id: AppId, now: Now, effects: &mut Vec<Effect>) -> bool {
        let Some(app) = self.apps.get(&id) else { return false };
        let Some((request, old_wait)) = app.dependency_wait() else { return false };

        let new_wait = self.check_dependencies(app, request);
        if new_wait.as_ref().is_ok_and(|wait| !wait.names.is_empty() && wait == old_wait) {
            return false;
        }
        self.update_app(id, now, effects, |app, ctx| app.apply_dependency_wait(new_wait, ctx));
        true
    }

    /// Returns what `request` must wait for, or an error if its operation must fail.
    ///
    /// An app that is running waits only for dependencies that are in progress, and is kept from
    /// new code only by a job that failed. Otherwise a dependency that is down could block the very
    /// release that mends the problem.
    fn check_dependencies(&self, app: &App, request: &ResolveRequest) -> Result<DependencyWait> {
        let mut wait = DependencyWait::default();
        if !request.will_launch(app) {
            return Ok(wait);
        }
        let is_running = app.has_live_worker();
        let is_in_cycle = self.waits_in_cycle(app, request);

        for name in request.dependencies() {
            let status = match self.app_named(name) {
                Some(dependency) => dependency.status_as_dependency(),
                None => DependencyStatus::NotReady("is not in the list".to_owned()),
            };
            let describe = |problem| format!("it depends on {name}, which {problem}");

            let error = match status {
                DependencyStatus::Ready => continue,
                _ if is_in_cycle && is_running => continue,
                _ if is_in_cycle => Some("depends_on goes round in a circle".to_owned()),
                DependencyStatus::InProgress => None,
                DependencyStatus::NotReady(_) if is_running => continue,
                DependencyStatus::FailedJob(problem) if is_running => {
                    let error = Error::new(describe(problem));
                    return Err(error.next("The old workers are still serving"));
                }
                DependencyStatus::NotReady(problem) | DependencyStatus::FailedJob(problem) => {
                    Some(describe(problem))
                }
            };
            wait.names.push(name.clone());
            if wait.error.is_none() {
                wait.error = error;
            }
        }
        Ok(wait)
    }

    /// Whether `app` waits for itself, by way of the other apps that are waiting now.
    fn waits_in_cycle(&self, app: &App, request: &ResolveRequest) -> bool {
        // A cycle needs a dependency that waits too. Checking that first mostly saves the graph.
        let is_waiting = |name: &String| {
            self.find_by_name(name).is_some_and(|id| self.waiting_apps.contains(&id))
        };
        if !request.dependencies().iter().any(is_waiting) {
            return false;
        }

        let mut graph = DependencyGraph(BTreeMap::new());
        for waiting in self.waiting_apps.iter().filter_map(|id| self.apps.get(id)) {
            if let Some((request, _)) = waiting.dependency_wait() {
                graph.0.insert(waiting.name(), request.dependencies());
            }
        }
        graph.path(app.name(), app.name()).is_some()
    }

    /// Whether some app waits for a job that has failed, and that only a command would run again.
    pub(crate) fn is_blocked_by_failed_job(&self) -> bool {
        let has_failed_for_good = |job: &App| {
            job.operations.is_empty()
                && !job.is_active()
                && job.slots.iter().any(|slot| slot.failed_exit().is_some())
        };
        let waits = self.apps.values().filter_map(App::dependency_wait);
        let awaited_names = waits.flat_map(|(_, wait)| &wait.names);
        awaited_names.filter_map(|name| self.app_named(name)).any(has_failed_for_good)
    }
}

/// Changes a saved list so that the jobs on which running apps depend, directly or not, run again.
///
/// What a job has set up may not have survived the reboot.
pub(crate) fn rerun_required_jobs(apps: &mut [SavedApp]) {
    let mut visited: Vec<String> = Vec::new();
    loop {
        let running = apps.iter().filter(|app| app.should_run());
        let mut required = running.flat_map(|app| app.spec.settings.dependencies());
        let Some(name) = required.find(|name| !visited.contains(name)).cloned() else { return };

        for app in apps.iter_mut().filter(|app| app.spec.name == name) {
            app.mark_idle_slots_running();
        }
        visited.push(name);
    }
}

impl App {
    /// Returns the current operation's request and wait, if the operation waits for dependencies.
    pub(crate) fn dependency_wait(&self) -> Option<(&ResolveRequest, &DependencyWait)> {
        match &self.operations.front()?.state {
            OperationState::AwaitingDependencies(request, wait) => Some((request, wait)),
            _ => None,
        }
    }

    fn status_as_dependency(&self) -> DependencyStatus {
        let is_job = may_be_job(&self.spec.settings)
            && self.slots.iter().all(|slot| slot.last_addresses.is_empty());

        if self.dependency_wait().is_some_and(|(_, wait)| wait.is_indefinite()) {
            let problem = "waits for another app".to_owned();
            if is_job {
                return DependencyStatus::FailedJob(problem);
            }
            return DependencyStatus::NotReady(problem);
        }
        let is_changing = !self.operations.is_empty() && !self.is_held();
        if is_changing || self.live_workers().any(Worker::is_job) {
            return DependencyStatus::InProgress;
        }

        let is_serving =
            |worker: &Worker| worker.is_online() && !worker.health.is_failing_or_stalled();
        if self.live_workers().any(is_serving) {
            return DependencyStatus::Ready;
        }
        // This comes before the test for success, because that may be an earlier release's run.
        if is_job && (self.last_start_aborted || self.slots.iter().any(Slot::was_interrupted)) {
            return DependencyStatus::FailedJob("has not run to its end".to_owned());
        }
        if self.slots.iter().all(Slot::has_succeeded) {
            return DependencyStatus::Ready;
        }
        if self.has_live_worker() {
            return DependencyStatus::NotReady("is not ready".to_owned());
        }

        let Some(failed) = self.slots.iter().find_map(Slot::failed_exit) else {
            return DependencyStatus::NotReady("is not running".to_owned());
        };
        let problem = failed.exit.ending.to_string();
        if self.spec.settings.autorestart() {
            DependencyStatus::NotReady(problem)
        } else {
            DependencyStatus::FailedJob(problem)
        }
    }

    /// Makes the operation that waits for dependencies fail, go on, or wait for `new_wait`.
    fn apply_dependency_wait(&mut self, new_wait: Result<DependencyWait>, ctx: &mut UpdateContext) {
        let Some(Operation { state, mut answer }) = self.operations.pop_front() else { return };
        let state = match state {
            OperationState::AwaitingDependencies(request, old_wait) => match new_wait {
                Err(error) => self.abort_start(error, &mut answer, ctx),
                Ok(wait) if wait.names.is_empty() => {
                    ctx.effects.push(request.effect(self, ctx.now));
                    OperationState::Resolving(request)
                }
                Ok(wait) => {
                    // The app must be in the saved list, because the wait may outlast a reboot.
                    self.keep_on_failure = true;
                    self.report_wait(&old_wait, &wait, &mut answer, ctx);
                    OperationState::AwaitingDependencies(request, wait)
                }
            },
            other => other,
        };
        self.operations.push_front(Operation { state, answer });
    }

    fn report_wait(
        &self,
        old_wait: &DependencyWait,
        wait: &DependencyWait,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) {
        if wait.names.iter().any(|name| !old_wait.names.contains(name)) {
            ctx.emit_notice(format!("waiting for {}", wait.names.join(", ")));
        }
        if let Some(cause) = &wait.error {
            let name = self.spec.quoted_name();
            let error = Error::new(cause)
                .next(format!("It starts once that is ready. `pmr stop {name}` calls that off"));
            answer.fail_and_detach(error, self.name(), ctx);
        }
    }
}

impl Worker {
    /// Whether the worker can become ready only by exiting.
    pub(crate) fn is_job(&self) -> bool {
        may_be_job(self.settings()) && !self.has_listened
    }
}

/// Whether the settings are those of a job: it is not restarted, and has no way to show readiness.
pub(super) fn may_be_job(settings: &Settings) -> bool {
    !settings.autorestart() && !settings.wait_ready() && settings.health_check().is_none()
}
