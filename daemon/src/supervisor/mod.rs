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
use history::History;
use pmr_core::Context;
use pmr_core::event::{Change, Event};
use pmr_core::home::Home;
use pmr_core::protocol::Control;
use pmr_engine::{Answer, App, AppId, Effect, Engine, Fact, Input, Ticket, Trigger, WorkerId};
pub(crate) use recover::Estate;
use recover::Memo;
pub use recover::rehearse;
pub(crate) use requests::{Call, Handle};
use signals::{Caught, Signals};
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::journal::Changes;
use crate::keeper::{Commission, Heir};
use crate::keeper_link::Word;
use crate::process::{Family, Report};
use crate::role::Role;
use crate::state_files::{LiveList, PidFiles, Scribe};
use crate::support::clock::{self, sleep_until};
use crate::sys;
use crate::triggers::{self, Triggers};
use crate::worker::{Services, Workers};

/// Workers that the roster lacks are found by their marks, so there is no hurry.
const ROSTER_LAG: Duration = Duration::from_millis(250);

const QUIET: Duration = Duration::from_secs(1);

pub(crate) enum Leave {
    ForGood,
    ForBinary(Heir),
    ToBecomeKeeper,
}

pub(crate) struct Supervisor {
    home: Home,
    commission: &'static Commission,
    engine: Engine,
    memo: Memo,
    /// The commands that the daemon begins with.
    opening: Vec<Control>,
    commands: Commands,
    workers: Workers,
    services: Rc<Services>,
    triggers: Triggers,
    /// Each set holds one task, and ends it when dropped.
    loads: HashMap<AppId, JoinSet<Option<()>>>,
    pid_files: PidFiles,
    live_list: LiveList,
    roster: Scribe,
    history: History,
    /// When to give back the memory that the latest commands have needed.
    tidy_at: Option<Instant>,
    /// Commands that hang must not take all of the blocking pool, which workers' binds need too.
    slow_resolves: Arc<Semaphore>,
    events: broadcast::Sender<Arc<Event>>,
    own_calls: mpsc::Sender<Call>,
    calls: mpsc::Receiver<Call>,
    inputs: mpsc::Receiver<Input>,
    reports: mpsc::Receiver<(WorkerId, Report)>,
    signals: Signals,
}

impl Supervisor {
    fn role(&self) -> Role {
        self.commission.charter.role
    }

    pub(crate) async fn run(&mut self) -> Leave {
        loop {
            self.open();
            self.stop_if_idle();
            if self.engine.is_finished() {
                return Leave::ForGood;
            }
            tokio::select! {
                // What has happened comes first: a decision is only as good as its facts.
                biased;
                caught = self.signals.next() => self.take_signal(caught),
                Some((worker, report)) = self.reports.recv() => self.take_report(worker, report),
                () = sleep_until(self.engine.wake_at().and_then(clock::instant)) => self.feed(Input::Time),
                finished = self.live_list.scribe.next() => self.live_list.proceed(finished, &self.engine),
                finished = self.roster.next() => if finished.is_none() {
                    self.write_roster();
                },
                () = sleep_until(self.tidy_at) => {
                    self.tidy_at = None;
                    self.services.journal.tidy();
                    sys::trim_heap();
                },
                // These two take turns, so that no flood from a worker or a client starves the other.
                next = async { tokio::select! {
                    Some(input) = self.inputs.recv() => Ok(input),
                    Some(call) = self.calls.recv() => Err(call),
                } } => match next {
                    Ok(input) => self.feed(input),
                    Err(call) => if let Some(leave) = self.take_call(call) {
                        return leave;
                    },
                },
                // After the inputs, among which is the change that it has reported.
                Some(watched) = self.triggers.next_watched() => {
                    self.memo.watched = watched;
                    self.services.journal.put(0, &self.memo);
                },
            }
        }
    }

    fn write_roster(&mut self) {
        let roster = self.workers.roster(self.engine.last_serial(), self.memo.foreign_list);
        let (home, holdings) = (self.home.clone(), self.commission.holdings);
        self.roster.begin(move || match holdings.is_evicted(&home) {
            true => Ok(()),
            false => roster.store(&home).cannot("write the roster"),
        });
    }

    fn take_signal(&mut self, caught: Caught) {
        match caught {
            Caught::Child => self.services.processes.reap(),
            Caught::Interrupt | Caught::Terminate => {
                // It was asked to stop, and has not failed.
                self.memo.exit_code *= u8::from(self.engine.is_shutting_down());
                self.shut_down(matches!(caught, Caught::Terminate) && self.role() != Role::Dev);
            }
            Caught::HangUp if matches!(self.role(), Role::Runtime { .. }) => {
                self.trigger_all(&Trigger::Reload)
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

    fn take_report(&mut self, worker: WorkerId, report: Report) {
        let Some(fact) = self.workers.note(worker, report) else { return };
        let is_gone = matches!(fact, Fact::Gone);
        self.feed(Input::Worker(worker, fact));
        if is_gone {
            self.services.journal.remove::<Family>(worker.serial);
        }
        self.roster.write_within(ROSTER_LAG);
    }

    fn submit(
        &mut self,
        ticket: Ticket,
        command: Control,
        client: Option<mpsc::UnboundedSender<Answer>>,
    ) {
        let mut changes = Changes::default();
        self.commands.tidy(&mut changes);
        self.services.journal.commit(&changes);
        if self.commands.attach(ticket, client) {
            self.feed(Input::Command { ticket, command });
        }
    }

    fn trigger_all(&mut self, trigger: &Trigger) {
        for app in self.engine.app_ids(|_| true) {
            self.feed(Input::Trigger(app, trigger.clone()));
        }
    }

    fn shut_down(&mut self, drains: bool) {
        self.commission.link.say(&Word::Stopping);
        self.services.journal.put(0, &self.memo);
        self.live_list.freeze(&self.engine);
        self.feed(Input::Shutdown { drains });
    }

    fn stop_if_idle(&mut self) {
        let may_stop = matches!(self.role(), Role::Runtime { auto_exit: true, .. });
        if may_stop
            && self.memo.is_open
            && !self.engine.is_shutting_down()
            && let Some(status) = self.engine.final_status()
        {
            self.memo.exit_code = self.memo.exit_code.max(status);
            self.shut_down(false);
        }
    }

    fn feed(&mut self, input: Input) {
        let effects = self.engine.handle(input, clock::now());
        self.record(&effects);
        // Apps that reload together share the free memory.
        let resolving = effects.iter().filter(|e| matches!(e, Effect::Resolve { .. })).count();
        for effect in effects {
            match effect {
                Effect::Resolve { request, spec, running } => {
                    self.resolve(request, spec, &running, resolving as u32)
                }
                Effect::Arrange(app, seating) => self.services.ports.arrange(app, seating),
                // The daemon before may have got this far.
                Effect::Launch(launch) if self.workers.contains(launch.worker) => {}
                Effect::Launch(launch) => self.workers.launch(launch),
                Effect::Probe(worker) => self.workers.probe(worker),
                Effect::Drain(worker) => self.workers.drain(worker, self.engine.is_shutting_down()),
                Effect::Stop(worker) => self.workers.stop(worker),
                Effect::Kill(worker) => self.workers.kill(worker),
                Effect::Abandon(worker) => self.workers.abandon(worker),
                Effect::Emit(event, about) => self.emit(event, about),
                Effect::Adopt(app, name, generation) => {
                    self.triggers.adopt(app, generation.as_ref());
                    self.loads.remove(&app);
                    if generation.as_ref().is_some_and(|it| it.spec.settings.autoscale().is_some())
                    {
                        self.watch_cpu(app);
                    }
                    self.services.logs.serve(name, generation);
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
            calls.send(Call::Gauges(app, reply)).await.ok()?;
            gauges.await.ok()
        };
        let inputs = self.services.inputs.clone();
        let task = triggers::watch_cpu(app, find_workers, inputs, self.services.census.clone());
        self.loads.entry(app).or_default().spawn_local(task);
    }

    /// Records what an input has changed, before any of its `effects` is carried out.
    fn record(&mut self, effects: &[Effect]) {
        let follows_list = self.role().keeps_list() && !self.engine.is_shutting_down();
        let ((head, apps), mut changes) = (self.engine.changes(), Changes::default());
        changes.put(0, &head);
        for (id, app) in apps {
            match app {
                Some(app) => changes.put(id.0, app),
                None => changes.remove::<App>(id.0),
            };
            if follows_list && self.live_list.note(id, app) && !self.memo.owns_list {
                self.memo.owns_list = true;
                changes.put(0, &self.memo);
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
                Change::Launched { .. } if !self.workers.is_on_trial(worker) => Some(true),
                Change::Online => Some(true),
                Change::Exited(_) => Some(false),
                _ => None,
            };
            if let Some((is_running, launch)) = is_running.zip(self.workers.launch_of(worker)) {
                self.pid_files.note(launch, pid, is_running);
            }
        }
        let event = Arc::new(event);
        self.services.logs.event(event.clone(), about);
        let _ = self.events.send(event);
    }
}
