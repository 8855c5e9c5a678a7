//! The engine's entry point, which passes each input to the apps that it concerns.

use std::collections::{BTreeMap, BTreeSet};

use pmr_core::protocol::ControlCommand;

use crate::commands::AppCommand;
use crate::context::UpdateContext;
use crate::ids::IdAllocator;
use crate::slot::{Slot, SlotSelection};
use crate::{App, AppId, CommandAnswer, Effect, Input, Now, Tick, Ticket, WorkerId};

/// The state of all apps. The [crate's documentation](crate) explains how to drive it.
#[derive(Default)]
pub struct Engine {
    pub(crate) apps: BTreeMap<AppId, App>,
    pub(crate) ids: IdAllocator,
    pub(crate) shutting_down: bool,
    /// The apps that were updated since the last call of [`Self::take_changes`].
    pub(crate) changed_apps: BTreeSet<AppId>,

    // The two indexes below let an input skip the apps that have nothing to do.
    /// The next deadline of each app that has one.
    pub(crate) deadlines: BTreeSet<(Tick, AppId)>,
    /// The apps that wait for another app to become ready or to stop.
    pub(crate) waiting_apps: BTreeSet<AppId>,
}

impl Engine {
    /// Handles one input, and returns the effects that the caller must carry out in order.
    pub fn handle(&mut self, input: Input, now: Now) -> Vec<Effect> {
        let mut effects = Vec::new();
        match input {
            Input::Command { ticket, command } => {
                self.handle_command(ticket, command, now, &mut effects);
            }
            Input::Resolved { request, result } => {
                self.update_app(request.app, now, &mut effects, |app, ctx| {
                    app.handle_resolved(request, result, ctx);
                });
            }
            Input::Worker(worker, event) => {
                self.update_app(worker.app, now, &mut effects, |app, ctx| {
                    app.handle_worker_event(worker, event, ctx);
                });
            }
            Input::Trigger(id, trigger) => {
                self.update_app(id, now, &mut effects, |app, ctx| app.handle_trigger(trigger, ctx));
            }
            Input::DeadlineReached => self.handle_deadlines(now, &mut effects),
            Input::Shutdown { drain } => self.handle_shutdown(drain, now, &mut effects),
            Input::Resume => {
                for id in self.app_ids(|_| true) {
                    self.update_app(id, now, &mut effects, App::resume);
                }
            }
            Input::MarkAutoRestored => {
                for id in self.app_ids(|app| app.keep_on_failure) {
                    self.update_app(id, now, &mut effects, |app, _| app.auto_restored = true);
                }
            }
        }

        self.advance_waiting_apps(now, &mut effects);
        effects
    }

    /// Returns the time at which the caller must send [`Input::DeadlineReached`], if there is one.
    pub fn next_deadline(&self) -> Option<Tick> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    /// Whether the engine has had an [`Input::Shutdown`].
    pub fn is_shutting_down(&self) -> bool {
        self.shutting_down
    }

    /// Whether a shutdown is complete, so that the daemon can exit.
    pub fn is_finished(&self) -> bool {
        self.shutting_down && self.apps.is_empty()
    }

    /// Returns the exit code for a daemon that runs in the foreground, once it has no reason to go
    /// on.
    ///
    /// That is the case when no worker runs or will run without a command, or when some app can
    /// never start because a job that it depends on has failed. The code is that of the last worker
    /// that failed, or 0.
    pub fn final_exit_code(&self) -> Option<u8> {
        if self.apps.values().any(App::is_active) && !self.is_blocked_by_failed_job() {
            return None;
        }
        let last_failure = self.slots().filter_map(Slot::failed_exit).max_by_key(|past| past.time);
        Some(last_failure.map_or(0, |past| past.exit.ending.exit_code()))
    }

    /// Returns the id of every slot, with the worker that fills the slot.
    pub fn slot_workers(&self) -> Vec<(u32, Option<WorkerId>)> {
        self.slots().map(|slot| (slot.id, slot.worker_id())).collect()
    }

    /// Returns the app's workers that are online and do not fail their health check.
    pub fn workers_in_service(&self, app: AppId) -> impl Iterator<Item = WorkerId> {
        let workers = self.apps.get(&app).into_iter().flat_map(App::live_workers);
        workers
            .filter(|worker| worker.is_online() && !worker.health.is_failing())
            .map(|worker| worker.id)
    }

    /// Returns the ids of the apps that `filter` accepts, oldest first.
    pub fn app_ids(&self, filter: impl Fn(&App) -> bool) -> Vec<AppId> {
        self.apps.iter().filter(|(_, app)| filter(app)).map(|(&id, _)| id).collect()
    }

    pub fn contains_app(&self, app: AppId) -> bool {
        self.apps.contains_key(&app)
    }

    pub fn name_of(&self, app: AppId) -> Option<&str> {
        self.apps.get(&app).map(App::name)
    }

    pub fn find_by_name(&self, name: &str) -> Option<AppId> {
        self.apps.iter().find(|(_, app)| app.name() == name).map(|(&id, _)| id)
    }

    pub(crate) fn app_named(&self, name: &str) -> Option<&App> {
        self.apps.values().find(|app| app.name() == name)
    }

    /// Returns the slots of all apps.
    pub(crate) fn slots(&self) -> impl Iterator<Item = &Slot> {
        self.apps.values().flat_map(|app| &app.slots)
    }

    fn handle_command(
        &mut self,
        ticket: Ticket,
        command: ControlCommand,
        now: Now,
        effects: &mut Vec<Effect>,
    ) {
        match self.admit(command, now, effects) {
            Ok(commands) => {
                let apps = commands.iter().filter_map(|(id, _)| self.apps.get(id));
                let names = apps.map(|app| app.name().to_owned()).collect();
                effects.push(Effect::Answer(ticket, CommandAnswer::Accepted { apps: names }));
                self.dispatch(Some(ticket), commands, now, effects);
            }
            Err(error) => effects.push(Effect::Answer(ticket, CommandAnswer::Refused(error))),
        }
    }

    fn handle_deadlines(&mut self, now: Now, effects: &mut Vec<Effect>) {
        let due = self.deadlines.iter().take_while(|(deadline, _)| *deadline <= now.tick);
        let due_apps: Vec<AppId> = due.map(|&(_, id)| id).collect();
        for id in due_apps {
            // Only the time has changed, so advancing the app is all there is to do.
            self.update_app(id, now, effects, |_, _| {});
        }
    }

    fn handle_shutdown(&mut self, drain: bool, now: Now, effects: &mut Vec<Effect>) {
        let apps = if !self.shutting_down {
            self.app_ids(|_| true)
        } else if drain {
            Vec::new()
        } else {
            // A repeated shutdown without `drain` hurries the apps that drain or have yet to.
            self.app_ids(|app| {
                let may_drain = app.is_closing || !app.deferred_stops.is_empty();
                may_drain && app.check_can_queue(&AppCommand::DrainAndDelete).is_ok()
            })
        };
        self.shutting_down = true;

        let mut commands = Vec::new();
        for id in apps {
            let command = if drain {
                AppCommand::DrainAndDelete
            } else {
                AppCommand::Delete(SlotSelection::All)
            };
            commands.push((id, command));
        }
        self.dispatch(None, commands, now, effects);
    }

    /// Applies `change` to one app, advances the app, and appends the resulting effects.
    ///
    /// This method also keeps the engine's indexes up to date, and removes the app if nothing is
    /// left of it. It does nothing if the app does not exist.
    pub(crate) fn update_app(
        &mut self,
        id: AppId,
        now: Now,
        effects: &mut Vec<Effect>,
        change: impl FnOnce(&mut App, &mut UpdateContext),
    ) {
        let Some(app) = self.apps.get_mut(&id) else { return };
        self.changed_apps.insert(id);
        if let Some(deadline) = app.next_deadline {
            self.deadlines.remove(&(deadline, id));
        }

        let mut ctx = UpdateContext::new(id, app.name(), now, &mut self.ids);
        ctx.is_shutting_down = self.shutting_down;
        change(app, &mut ctx);
        app.advance(&mut ctx);

        if let Some(deadline) = app.next_deadline
            && !app.is_deleted()
        {
            self.deadlines.insert((deadline, id));
        }
        if app.dependency_wait().is_some() || !app.deferred_stops.is_empty() {
            self.waiting_apps.insert(id);
        } else {
            self.waiting_apps.remove(&id);
        }

        // The routing comes first, so that traffic has moved before a worker is told to stop.
        if let Some(routing) = app.update_routing() {
            effects.push(Effect::SetRouting(id, routing));
        }
        effects.append(&mut ctx.effects);

        if app.is_deleted() {
            effects.push(Effect::SetGeneration(id, app.name().to_owned(), None));
            // The history stays after a shutdown, because the next boot needs it. It also stays after
            // a failed first start, because an earlier daemon may have run an app of this name.
            let was_listed = app.serving.is_some() || app.keep_on_failure;
            if was_listed && !self.shutting_down {
                effects.push(Effect::RemoveHistory(app.name().to_owned()));
            }
            self.apps.remove(&id);
        }
        // As in pm2, ids count from 0 again once the list is empty.
        if self.apps.is_empty() {
            self.ids.reset_slot_ids();
        }
    }
}
