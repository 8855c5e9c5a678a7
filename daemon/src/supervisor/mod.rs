//! The task that owns the engine: it feeds it inputs and carries out its effects.

pub(crate) mod commands;
pub(crate) mod history;
mod lifecycle;
pub(crate) mod recover;
mod reports;
mod requests;
mod resolve;
mod signals;
mod startup;
mod upgrade;

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use commands::Commands;
use history::UsageHistory;
use pmr_core::Context;
use pmr_core::event::{Event, EventKind};
use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;
use pmr_engine::{
    App, AppId, CommandAnswer, Effect, Engine, Input, Ticket, Trigger, WorkerEvent, WorkerId,
};
pub(crate) use recover::RecoveredState;
use recover::SupervisorRecord;
pub use recover::verify_takeover;
pub(crate) use requests::{SupervisorHandle, SupervisorRequest};
use signals::{Caught, Signals};
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::journal::Transaction;
use crate::keeper::{CandidateBinary, DaemonContext};
use crate::keeper_link::DaemonMessage;
use crate::process::{ProcessEvent, TrackedTree};
use crate::role::Role;
use crate::state_files::{AppListFile, DebouncedWriter, PidFiles};
use crate::support::clock::{
    sleep_until, {self},
};
use crate::sys;
use crate::triggers::{
    Triggers, {self},
};
use crate::worker::{Services, Workers};

/// Workers that the roster lacks are found by their marks, so there is no hurry.
const ROSTER_LAG: Duration = Duration::from_millis(250);

const QUIET: Duration = Duration::from_secs(1);

pub(crate) enum LoopExit {
    Shutdown,
    Update(CandidateBinary),
    KeeperLost,
}

pub(crate) struct Supervisor {
    home: Home,
    context: &'static DaemonContext,
    engine: Engine,
    record: SupervisorRecord,
    /// The commands that the daemon begins with.
    startup_commands: Vec<ControlCommand>,
    commands: Commands,
    workers: Workers,
    services: Rc<Services>,
    triggers: Triggers,
    /// Each set holds one task, and ends it when dropped.
    loads: HashMap<AppId, JoinSet<Option<()>>>,
    pid_files: PidFiles,
    app_list: AppListFile,
    running_workers: DebouncedWriter,
    history: UsageHistory,
    /// When to give back the memory that the latest commands have needed.
    tidy_at: Option<Instant>,
    /// Commands that hang must not take all of the blocking pool, which workers' binds need too.
    slow_resolves: Arc<Semaphore>,
    events: broadcast::Sender<Arc<Event>>,
    own_calls: mpsc::Sender<SupervisorRequest>,
    calls: mpsc::Receiver<SupervisorRequest>,
    inputs: mpsc::Receiver<Input>,
    reports: mpsc::Receiver<(WorkerId, ProcessEvent)>,
    signals: Signals,
}

impl Supervisor {
    fn role(&self) -> Role {
        self.context.state.role
    }

    pub(crate) async fn run(&mut self) -> LoopExit {
        loop {
            self.open();
            self.stop_if_idle();
            if self.engine.is_finished() {
                return LoopExit::Shutdown;
            }
            tokio::select! {
                // What has happened comes first: a decision is only as good as its facts.
                biased;
                caught = self.signals.next() => self.take_signal(caught),
                Some((worker, report)) = self.reports.recv() => self.take_report(worker, report),
                () = sleep_until(self.engine.next_deadline().and_then(clock::instant)) => self.handle_input(Input::DeadlineReached),
                finished = self.app_list.writer.next() => self.app_list.handle_writer_event(finished, &self.engine),
                finished = self.running_workers.next() => if finished.is_none() {
                    self.write_roster();
                },
                () = sleep_until(self.tidy_at) => {
                    self.tidy_at = None;
                    self.services.journal.compact_if_worthwhile();
                    sys::trim_heap();
                },
                // These two take turns, so that no flood from a worker or a client starves the other.
                next = async { tokio::select! {
                    Some(input) = self.inputs.recv() => Ok(input),
                    Some(call) = self.calls.recv() => Err(call),
                } } => match next {
                    Ok(input) => self.handle_input(input),
                    Err(call) => if let Some(leave) = self.take_call(call) {
                        return leave;
                    },
                },
                // After the inputs, among which is the change that it has reported.
                Some(watched) = self.triggers.next_watch_state() => {
                    self.record.watch_state = watched;
                    self.services.journal.put(0, &self.record);
                },
            }
        }
    }

    fn write_roster(&mut self) {
        let roster = self
            .workers
            .running_workers(self.engine.last_serial(), self.record.unrestored_list_mtime);
        let (home, holdings) = (self.home.clone(), self.context.fds);
        self.running_workers.begin(move || match holdings.home_was_replaced(&home) {
            true => Ok(()),
            false => roster.store(&home).cannot("write the roster"),
        });
    }

    fn take_signal(&mut self, caught: Caught) {
        match caught {
            Caught::Child => self.services.processes.reap(),
            Caught::Interrupt | Caught::Terminate => {
                // It was asked to stop, and has not failed.
                self.record.exit_code *= u8::from(self.engine.is_shutting_down());
                self.shut_down(matches!(caught, Caught::Terminate) && self.role() != Role::Dev);
            }
            Caught::HangUp if matches!(self.role(), Role::Runtime { .. }) => {
                self.trigger_all(&Trigger::ReloadSignal)
            }
            Caught::HangUp => {}
            Caught::ReloadLogs => {
                let logs = self.services.logs.clone();
                tokio::task::spawn_local(async move {
                    logs.reload().await.inspect_err(|error| tracing::error!("{error}"))
                });
            }
        }
    }

    fn take_report(&mut self, worker: WorkerId, report: ProcessEvent) {
        let Some(fact) = self.workers.handle_process_event(worker, report) else { return };
        let is_gone = matches!(fact, WorkerEvent::TreeExited);
        self.handle_input(Input::Worker(worker, fact));
        if is_gone {
            self.services.journal.remove::<TrackedTree>(worker.serial);
        }
        self.running_workers.write_within(ROSTER_LAG);
    }

    fn submit(
        &mut self,
        ticket: Ticket,
        command: ControlCommand,
        client: Option<mpsc::UnboundedSender<CommandAnswer>>,
    ) {
        let mut changes = Transaction::default();
        self.commands.tidy(&mut changes);
        self.services.journal.commit(&changes);
        if self.commands.attach(ticket, client) {
            self.handle_input(Input::Command { ticket, command });
        }
    }

    fn trigger_all(&mut self, trigger: &Trigger) {
        for app in self.engine.app_ids(|_| true) {
            self.handle_input(Input::Trigger(app, trigger.clone()));
        }
    }

    fn shut_down(&mut self, drains: bool) {
        self.context.link.send(&DaemonMessage::Stopping);
        self.services.journal.put(0, &self.record);
        self.app_list.freeze(&self.engine);
        self.handle_input(Input::Shutdown { drain: drains });
    }

    fn stop_if_idle(&mut self) {
        let may_stop = matches!(self.role(), Role::Runtime { auto_exit: true, .. });
        if may_stop
            && self.record.is_started
            && !self.engine.is_shutting_down()
            && let Some(status) = self.engine.final_exit_code()
        {
            self.record.exit_code = self.record.exit_code.max(status);
            self.shut_down(false);
        }
    }

    fn handle_input(&mut self, input: Input) {
        let effects = self.engine.handle(input, clock::now());
        self.write_journal(&effects);
        // Apps that reload together share the free memory.
        let resolving = effects.iter().filter(|e| matches!(e, Effect::Resolve { .. })).count();
        for effect in effects {
            match effect {
                Effect::Resolve { request, spec, running } => {
                    self.resolve(request, spec, &running, resolving as u32)
                }
                Effect::SetRouting(app, seating) => self.services.ports.set_routing(app, seating),
                // The daemon before may have got this far.
                Effect::Launch(launch) if self.workers.contains(launch.worker) => {}
                Effect::Launch(launch) => self.workers.launch(launch),
                Effect::StartProbing(worker) => self.workers.start_probing(worker),
                Effect::Drain(worker) => self.workers.drain(worker, self.engine.is_shutting_down()),
                Effect::Stop(worker) => self.workers.stop(worker),
                Effect::Kill(worker) => self.workers.kill(worker),
                Effect::Abandon(worker) => self.workers.abandon(worker),
                Effect::Emit(event, about) => self.emit(event, about),
                Effect::SetGeneration(app, name, generation) => {
                    self.triggers.set_generation(app, generation.as_ref());
                    self.loads.remove(&app);
                    if generation.as_ref().is_some_and(|it| it.spec.settings.autoscale().is_some())
                    {
                        self.watch_cpu(app);
                    }
                    self.services.logs.set_generation(name, generation);
                }
                Effect::Answer(ticket, answer) => {
                    self.tidy_at = Some(Instant::now() + QUIET);
                    self.commands.deliver(ticket, answer);
                }
            }
        }
    }

    /// Starts measuring the CPU use of an app that has `autoscale`.
    fn watch_cpu(&mut self, app: AppId) {
        let calls = self.own_calls.clone();
        let find_workers = async move || {
            let (reply, gauges) = oneshot::channel();
            calls.send(SupervisorRequest::Gauges(app, reply)).await.ok()?;
            gauges.await.ok()
        };
        let inputs = self.services.inputs.clone();
        let task = triggers::watch_cpu(app, find_workers, inputs, self.services.scanner.clone());
        self.loads.entry(app).or_default().spawn_local(task);
    }

    /// Records what an input has changed, before any of its `effects` is carried out.
    fn write_journal(&mut self, effects: &[Effect]) {
        let follows_list = self.role().saves_app_list() && !self.engine.is_shutting_down();
        let ((head, apps), mut changes) = (self.engine.take_changes(), Transaction::default());
        changes.put(0, &head);
        for (id, app) in apps {
            match app {
                Some(app) => changes.put(id.0, app),
                None => changes.remove::<App>(id.0),
            };
            if follows_list && self.app_list.update(id, app) && !self.record.owns_list {
                self.record.owns_list = true;
                changes.put(0, &self.record);
            }
        }
        for effect in effects {
            if let Effect::Answer(ticket, answer) = effect {
                self.commands.record(*ticket, answer, &mut changes);
            }
        }
        self.services.journal.commit(&changes);
    }

    fn emit(&self, event: Event, about: Option<WorkerId>) {
        tracing::info!(app = event.app, id = event.id, pid = event.pid, "{}", event.change);
        if let (Some(worker), Some(pid)) = (about, event.pid) {
            let is_running = match event.change {
                EventKind::Launched { .. } if !self.workers.is_candidate(worker) => Some(true),
                EventKind::Online => Some(true),
                EventKind::Exited(_) => Some(false),
                _ => None,
            };
            if let Some((is_running, launch)) = is_running.zip(self.workers.launch_of(worker)) {
                self.pid_files.update(launch, pid, is_running);
            }
        }
        let event = Arc::new(event);
        self.services.logs.log_event(event.clone(), about);
        let _ = self.events.send(event);
    }
}
