//! Gives the engine one input, records what has changed, and carries out the effects.

use std::sync::Arc;

use pmr_core::event::{Event, EventKind};
use pmr_engine::{App, AppId, Effect, Generation, Input, WorkerId};
use tokio::sync::{broadcast, oneshot};
use tokio::time::Instant;

use super::{Supervisor, SupervisorRequest, TRIM_DELAY};
use crate::journal::Transaction;
use crate::logs::LogService;
use crate::releases::OutcomeRecord;
use crate::support::clock;
use crate::triggers;
use crate::worker::DrainKind;

impl Supervisor {
    pub(super) fn handle_input(&mut self, input: Input) {
        tracing::debug!("input: {input}");
        let effects = self.engine.handle(input, clock::now());
        self.record_changes(&effects);

        let resolve_count =
            effects.iter().filter(|effect| matches!(effect, Effect::Resolve(_))).count();
        for effect in effects {
            tracing::debug!("effect: {effect}");
            self.carry_out(effect, resolve_count as u32);
        }
        self.prune_copies();
    }

    pub(super) fn prune_copies(&mut self) {
        self.copy_pruner.prune_idle_apps(&self.engine, || {
            let (logs, events) = (self.services.logs.clone(), self.events.downgrade());
            move |app: &str, message| {
                let event = app_event(app.to_owned(), EventKind::Notice { message });
                if let Some(events) = events.upgrade() {
                    publish(event, None, &logs, &events);
                }
            }
        });
    }

    /// Writes the engine's changes, answers and outcomes to the journal, in one transaction.
    fn record_changes(&mut self, effects: &[Effect]) {
        let updates_app_list = self.role().saves_app_list() && !self.engine.is_shutting_down();
        let (engine_record, changed_apps) = self.engine.take_changes();

        let mut transaction = Transaction::default();
        transaction.put(0, &engine_record);
        for (id, app) in changed_apps {
            self.services.logs.set_probation(id, app.and_then(App::probation_id));
            match app {
                Some(app) => transaction.put(id.0, app),
                None => transaction.remove::<App>(id.0),
            };
            let changes_list = updates_app_list && self.app_list.update(id, app);
            if changes_list && !self.record.owns_list {
                self.record.owns_list = true;
                transaction.put(0, &self.record);
            }
        }
        for effect in effects {
            match effect {
                Effect::Answer(ticket, answer) => {
                    self.commands.record(*ticket, answer, &mut transaction);
                }
                Effect::RecordOutcome(_, generation, outcome) => {
                    let record = OutcomeRecord::new(generation, outcome.clone());
                    transaction.put(generation.serial, &record);
                }
                _ => {}
            }
        }
        self.services.journal.commit(&transaction);
    }

    /// `resolve_count` is the number of specs that the same input resolves.
    fn carry_out(&mut self, effect: Effect, resolve_count: u32) {
        match effect {
            Effect::Resolve(task) => self.resolve(task, resolve_count),
            Effect::SetRouting(app, routing) => self.services.ports.set_routing(app, routing),
            Effect::Launch(launch) => {
                // After a takeover, the engine repeats launches that may have happened already.
                if !self.workers.contains(launch.worker) {
                    self.workers.launch(launch);
                }
            }
            Effect::WatchLoading(watch) => self.workers.watch_loading(watch),
            Effect::StartProbing(worker) => self.workers.start_probing(worker),
            Effect::SetStandby(worker, is_on_standby) => {
                self.workers.set_standby(worker, is_on_standby);
            }
            Effect::Drain(worker) if self.engine.is_shutting_down() => {
                self.workers.drain(worker, DrainKind::Shutdown);
            }
            Effect::Drain(worker) => self.workers.drain(worker, DrainKind::Connections),
            Effect::FinishRequests(worker) => {
                self.workers.drain(worker, DrainKind::RequestsInFlight)
            }
            Effect::Stop(worker) => {
                if let Some(notice) = self.workers.stop(worker) {
                    self.emit(notice, Some(worker));
                }
            }
            Effect::Kill(worker) => self.workers.kill(worker),
            Effect::Abandon(worker) => self.workers.abandon(worker),
            Effect::Emit(event, worker) => self.emit(event, worker),
            Effect::SetGeneration(app, name, generation) => {
                self.set_generation(app, name, generation);
            }
            Effect::RecordOutcome(_, generation, outcome) => {
                let record = OutcomeRecord::new(&generation, outcome);
                self.histories.record_outcome(generation.serial, record);
            }
            Effect::RemoveHistory(name) => {
                self.histories.remove(&name);
                self.copy_pruner.request(&name);
            }
            Effect::Answer(ticket, answer) => {
                self.trim_at = Some(Instant::now() + TRIM_DELAY);
                self.commands.deliver(ticket, answer);
            }
        }
    }

    /// Moves the history and the copies of an app that was called `old_name`, if it has a new name.
    fn follow_rename(&mut self, app: AppId, old_name: &str) {
        if let Some(new_name) = self.engine.name_of(app).filter(|name| *name != old_name) {
            self.histories.rename(old_name, new_name);
            self.copy_pruner.rename(old_name, new_name);
        }
    }

    /// Points an app's triggers and logs at a new generation, or removes them if it is `None`.
    fn set_generation(&mut self, app: AppId, name: String, generation: Option<Generation>) {
        if generation.is_none() {
            self.follow_rename(app, &name);
        }
        // After a takeover, this makes up for the pruning that the previous daemon has left undone.
        if generation.as_ref().is_some_and(Generation::is_frozen) {
            self.copy_pruner.request(&name);
        }
        self.services.ports.set_name(app, generation.is_some().then_some(&*name));
        self.triggers.set_generation(app, generation.as_ref());
        self.cpu_watchers.remove(&app);
        if let Some(generation) = &generation
            && generation.spec.settings.autoscale().is_some()
        {
            self.watch_cpu(app);
        }
        self.services.logs.set_generation(name, generation);
    }

    fn watch_cpu(&mut self, app: AppId) {
        let requests = self.request_sender.clone();
        let find_samplers = async move || {
            let (reply, samplers) = oneshot::channel();
            requests.send(SupervisorRequest::Samplers(app, reply)).await.ok()?;
            samplers.await.ok()
        };
        let inputs = self.services.inputs.clone();
        let task = triggers::watch_cpu(app, find_samplers, inputs, self.services.scanner.clone());
        self.cpu_watchers.entry(app).or_default().spawn_local(task);
    }

    /// Sends an event to the daemon's log, the timeline and the clients that follow events.
    fn emit(&self, event: Event, worker: Option<WorkerId>) {
        if let (Some(worker), Some(pid)) = (worker, event.pid) {
            self.update_pid_file(worker, pid, &event.change);
        }
        publish(event, worker, &self.services.logs, &self.events);
    }

    /// Emits an event that comes from the supervisor itself, and not from the engine.
    pub(super) fn emit_for_app(&self, app: String, change: EventKind) {
        self.emit(app_event(app, change), None);
    }

    fn update_pid_file(&self, worker: WorkerId, pid: u32, kind: &EventKind) {
        let is_running = match kind {
            // During a reload, the file names the old worker until the new one is online.
            EventKind::Launched { .. } if self.workers.is_candidate(worker) => return,
            EventKind::Launched { .. } | EventKind::Online => true,
            EventKind::Exited(_) => false,
            _ => return,
        };
        if let Some(launch) = self.workers.launch_of(worker) {
            self.pid_files.update(launch, pid, is_running);
        }
    }
}

fn app_event(app: String, change: EventKind) -> Event {
    Event { time: clock::now().wall, app, id: None, pid: None, change }
}

fn publish(
    event: Event,
    worker: Option<WorkerId>,
    logs: &LogService,
    events: &broadcast::Sender<Arc<Event>>,
) {
    tracing::info!(app = event.app, id = event.id, pid = event.pid, "{}", event.change);
    let event = Arc::new(event);
    logs.log_event(event.clone(), worker);
    let _ = events.send(event);
}
