//! The task that owns the engine: it feeds it inputs and carries out its effects.

mod pid_files;
mod workers;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use pmr_core::event::{Change, Event};
use pmr_core::home::Home;
use pmr_core::plan::Plan;
use pmr_core::protocol::{Control, Message, Response};
use pmr_core::report::AppReport;
use pmr_core::spec::Spec;
use pmr_core::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot};

use crate::channel::Responder;
use crate::clock::{Clock, blocking, sleep_until};
use crate::engine::{Answer, Effect, Engine, Input, Resolution, ResolveId, Ticket, WorkerId};
use crate::errand;
use crate::logs::{Logs, check_transports};
use crate::ports::Ports;
use crate::process::{self, Census, Gauge, Processes, Report};
use crate::residence::Residence;
use crate::triggers::Triggers;
use pid_files::PidFiles;
use workers::Workers;

const QUEUE: usize = 1024;
/// How far a client may fall behind before it is told that it has missed events.
const EVENT_BACKLOG: usize = 4096;

/// What the control socket needs of the supervisor.
#[derive(Clone)]
pub(crate) struct Handle {
    pub(crate) calls: mpsc::Sender<Call>,
    pub(crate) events: broadcast::WeakSender<Arc<Event>>,
    pub(crate) logs: Logs,
    pub(crate) census: Census,
}

pub(crate) enum Call {
    /// The channel closes after the last answer. It holds at most one for each app.
    Control {
        command: Control,
        answers: mpsc::UnboundedSender<Answer>,
    },
    Report {
        targets: Vec<String>,
        with_env: bool,
        reply: oneshot::Sender<Result<Snapshot>>,
    },
    /// The reply has, for each worker, a response whose result is yet to come.
    Tell {
        targets: Vec<String>,
        message: Message,
        reply: oneshot::Sender<Result<Vec<Awaited>>>,
    },
    Shutdown,
}

pub(crate) type Awaited = (Response, oneshot::Receiver<Result<serde_json::Value, String>>);

/// Reports, and for each of their slots in turn the means to measure its worker.
pub(crate) struct Snapshot {
    pub(crate) apps: Vec<AppReport>,
    pub(crate) gauges: Vec<Option<Gauge>>,
}

pub(crate) struct Supervisor {
    home: Home,
    engine: Engine,
    clock: Clock,
    workers: Workers,
    triggers: Triggers,
    pid_files: PidFiles,
    /// Commands that have not had their last answer, and how many apps each still waits for.
    pending: HashMap<Ticket, (mpsc::UnboundedSender<Answer>, usize)>,
    last_ticket: u64,
    /// Commands that hang must not take all of the blocking pool, which workers' binds need too.
    slow_resolves: Arc<Semaphore>,
    events: broadcast::Sender<Arc<Event>>,
    calls: mpsc::Receiver<Call>,
    inputs: mpsc::Receiver<Input>,
    reports: mpsc::Receiver<(WorkerId, Report)>,
    signals: Signals,
}

struct Signals {
    child: Signal,
    interrupt: Signal,
    terminate: Signal,
    reload_logs: Signal,
    /// Caught and never looked at, so that they do not end the daemon.
    _harmless: [Signal; 3],
}

impl Signals {
    fn catch() -> io::Result<Self> {
        let file_too_large = SignalKind::from_raw(libc::SIGXFSZ);
        Ok(Self {
            child: signal(SignalKind::child())?,
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            reload_logs: signal(SignalKind::user_defined2())?,
            _harmless: [
                signal(SignalKind::hangup())?,
                signal(SignalKind::user_defined1())?,
                signal(file_too_large)?,
            ],
        })
    }
}

impl Supervisor {
    pub(crate) fn new(home: &Home, residence: &Residence) -> Result<(Self, Handle)> {
        let signals = Signals::catch().cannot("catch signals")?;
        let (call_sender, calls) = mpsc::channel(QUEUE);
        let (input_sender, inputs) = mpsc::channel(QUEUE);
        let (report_sender, reports) = mpsc::channel(QUEUE);
        let events = broadcast::Sender::new(EVENT_BACKLOG);
        let logs = Logs::start(home, residence.archivist.clone(), events.downgrade())?;
        let census = Census::default();
        let handle = Handle {
            calls: call_sender,
            events: events.downgrade(),
            logs: logs.clone(),
            census: census.clone(),
        };
        let processes = Processes::start(report_sender).cannot("start the process thread")?;
        let ports = Ports::start().cannot("set up the socket pool")?;
        let supervisor = Self {
            home: home.clone(),
            engine: Engine::default(),
            clock: Clock::new(),
            triggers: Triggers::new(home.clone(), input_sender.clone()),
            pid_files: PidFiles::start(home.clone()).cannot("start the thread for pid files")?,
            workers: Workers::new(
                residence.preload.clone(),
                processes,
                ports,
                logs,
                census,
                input_sender,
            ),
            pending: HashMap::new(),
            last_ticket: 0,
            slow_resolves: Arc::new(Semaphore::new(8)),
            events,
            calls,
            inputs,
            reports,
            signals,
        };
        Ok((supervisor, handle))
    }

    /// Returns once a shutdown has removed every app.
    pub(crate) async fn run(mut self) {
        while !self.engine.is_finished() {
            let wake_at = self.engine.wake_at().and_then(|tick| self.clock.instant(tick));
            tokio::select! {
                // What has happened comes first: a decision is only as good as its facts.
                biased;
                _ = self.signals.child.recv() => self.workers.processes.reap(),
                Some((worker, report)) = self.reports.recv() => {
                    let fact = self.workers.note(worker, report);
                    self.feed(Input::Worker(worker, fact));
                }
                _ = self.signals.interrupt.recv() => self.feed(Input::Shutdown),
                _ = self.signals.terminate.recv() => self.feed(Input::Shutdown),
                _ = self.signals.reload_logs.recv() => self.reload_logs(),
                () = sleep_until(wake_at) => self.feed(Input::Time),
                // These two take turns, so that no flood from a worker or a client starves the other.
                next = async { tokio::select! {
                    Some(input) = self.inputs.recv() => Ok(input),
                    Some(call) = self.calls.recv() => Err(call),
                } } => match next {
                    Ok(input) => self.feed(input),
                    Err(call) => self.take_call(call),
                },
            }
        }
        self.workers.logs.close().await;
        let pid_files = blocking(move || self.pid_files.finish());
        let _ = tokio::time::timeout(std::time::Duration::from_secs(2), pid_files).await;
    }

    fn reload_logs(&self) {
        let logs = self.workers.logs.clone();
        tokio::task::spawn_local(async move {
            logs.reload().await.inspect_err(|error| tracing::error!("{error}"))
        });
    }

    fn take_call(&mut self, call: Call) {
        match call {
            Call::Control { command, answers } => {
                self.last_ticket += 1;
                let ticket = Ticket(self.last_ticket);
                self.pending.insert(ticket, (answers, 0));
                self.feed(Input::Command { ticket, command });
            }
            Call::Report { targets, with_env, reply } => {
                let _ = reply.send(self.snapshot(&targets, with_env));
            }
            Call::Tell { targets, message, reply } => {
                drop(reply.send(self.tell(&targets, &message)))
            }
            Call::Shutdown => self.feed(Input::Shutdown),
        }
    }

    fn tell(&self, targets: &[String], message: &Message) -> Result<Vec<Awaited>> {
        let mut awaited = Vec::new();
        for (app, workers) in self.engine.report(targets, false, self.clock.now())? {
            for (slot, worker) in app.slots.iter().zip(workers) {
                let (responder, result): (Responder, _) = oneshot::channel();
                if let Some(worker) = worker.filter(|_| slot.pid.is_some()) {
                    self.workers.tell(worker, message, responder);
                }
                let (name, namespace) = (app.name.clone(), app.settings.namespace().to_owned());
                awaited.push((
                    Response {
                        app: name,
                        namespace,
                        id: slot.id,
                        result: Err("it is not running".into()),
                    },
                    result,
                ));
            }
        }
        Ok(awaited)
    }

    /// The result comes back as an input.
    fn resolve(&self, request: ResolveId, spec: Box<Spec>, running: &[WorkerId], sharers: u32) {
        let Workers { census, inputs, processes, .. } = &self.workers;
        let (census, inputs, processes, home) =
            (census.clone(), inputs.clone(), processes.clone(), self.home.clone());
        let gauges: Vec<_> =
            running.iter().filter_map(|&worker| self.workers.gauge(worker)).collect();
        let is_slow = spec.settings.env_command.is_some();
        let resolve = move || {
            let plan =
                Plan::resolve(&spec, &home, Some(&|errand| errand::run(errand, &processes)))?;
            check_transports(&spec, &plan)?;
            Ok(Box::new(Resolution {
                plan,
                room: process::room_for_more(&census, &gauges, sharers),
            }))
        };
        let slow_resolves = self.slow_resolves.clone();
        tokio::task::spawn_local(async move {
            let _turn = if is_slow { slow_resolves.acquire().await.ok() } else { None };
            inputs.send(Input::Resolved { request, result: blocking(resolve).await? }).await.ok()
        });
    }

    fn snapshot(&self, targets: &[String], with_env: bool) -> Result<Snapshot> {
        let mut snapshot = Snapshot { apps: Vec::new(), gauges: Vec::new() };
        for (mut app, workers) in self.engine.report(targets, with_env, self.clock.now())? {
            self.workers.logs.complete(&mut app);
            snapshot.apps.push(app);
            snapshot.gauges.extend(workers.into_iter().map(|worker| self.workers.gauge(worker?)));
        }
        Ok(snapshot)
    }

    fn feed(&mut self, input: Input) {
        let effects = self.engine.handle(input, self.clock.now());
        // Apps that reload together share the free memory.
        let resolving = effects.iter().filter(|e| matches!(e, Effect::Resolve { .. })).count();
        for effect in effects {
            match effect {
                Effect::Resolve { request, spec, running } => {
                    self.resolve(request, spec, &running, resolving as u32)
                }
                Effect::Arrange(app, seating) => self.workers.ports.arrange(app, seating),
                Effect::Launch(launch) => self.workers.launch(launch),
                Effect::Drain(worker) => self.workers.drain(worker),
                Effect::Stop(worker) => self.workers.stop(worker),
                Effect::Kill(worker) => self.workers.kill(worker),
                Effect::Abandon(worker) => self.workers.abandon(worker),
                Effect::Emit(event, about) => self.emit(event, about),
                Effect::Adopt(app, name, generation) => {
                    self.triggers.adopt(app, generation.as_deref());
                    self.workers.logs.serve(name, generation);
                }
                Effect::Answer(ticket, answer) => self.answer(ticket, answer),
            }
        }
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
        self.workers.logs.event(event.clone(), about);
        let _ = self.events.send(event);
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) {
        let Some((answers, awaited)) = self.pending.get_mut(&ticket) else { return };
        *awaited = match &answer {
            Answer::Refused(_) => 0,
            Answer::Accepted { apps } => apps.len(),
            Answer::Concluded { .. } => awaited.saturating_sub(1),
        };
        // The client may have left. The command goes on all the same.
        let _ = answers.send(answer);
        if *awaited == 0 {
            self.pending.remove(&ticket);
        }
    }
}
