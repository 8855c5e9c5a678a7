//! What the daemon holds for one worker, beside the engine's record of it: descriptors, and the
//! tasks that attend to them.

use std::io::{
    Write, {self},
};
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use pmr_core::plan::SocketPassing;
use pmr_engine::{WorkerLaunch, WorkerSummary};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{Notify, mpsc};
use tokio::task::{AbortHandle, JoinSet};

use super::Services;
use super::health::Prober;
use super::node_ipc::{Action, IpcRecord, MAX_ACTIONS, Metrics, NodeChannel};
use super::sd_notify::NotifySocket;
use crate::journal::{Journal, JournalRecord, RecordHandle};
use crate::ports::activation::{
    DeclaredSocket, {self},
};
use crate::ports::node::ClusterPrimary;
use crate::ports::{WorkerSockets, stall, watch};
use crate::process::{ProcScanner, ProcessService, ProcessTree, UsageSampler};
use crate::reporter::WorkerReporter;
use crate::sys::fd_table::FdRef;
use crate::triggers;

pub(super) struct WorkerHandle {
    _entry: RecordHandle<WorkerRecord>,
    pub(super) launch: WorkerLaunch,
    pub(super) reporter: Rc<WorkerReporter>,
    pub(super) sockets: Rc<WorkerSockets>,
    /// Present once its process runs.
    pub(super) gauge: Option<UsageSampler>,
    ends: WorkerFds,
    pub(super) shutdown: Rc<Notify>,
    pub(super) metrics: Metrics,
    actions: Option<mpsc::Sender<Action>>,
    /// They end when this is dropped.
    tasks: JoinSet<()>,
    /// These end already when it is told to go.
    pub(super) watchers: JoinSet<()>,
    prober: Option<AbortHandle>,
    /// Whether it had yet to go online when this daemon met it.
    is_new: bool,
}

/// The daemon's ends of what a worker was launched with. Tasks take some once the process runs.
pub(crate) struct WorkerFds {
    /// Kept open, as some servers exit when their input ends.
    pub(crate) stdin: io::PipeWriter,
    pub(crate) channel: Option<UnixStream>,
    pub(crate) notify: Option<NotifySocket>,
    pub(crate) declared: Vec<DeclaredSocket>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WorkerRecord {
    pub(super) launch: WorkerLaunch,
    stdin: FdRef,
    channel: Option<FdRef>,
    notify: Option<FdRef>,
    declared: Vec<DeclaredSocket>,
}

impl JournalRecord for WorkerRecord {
    const KIND: &str = "worker";
}

impl WorkerFds {
    pub(super) fn inherit(outfit: &WorkerRecord) -> Option<Self> {
        Some(Self {
            stdin: outfit.stdin.claim()?,
            channel: outfit.channel.and_then(FdRef::claim),
            notify: outfit.notify.and_then(FdRef::claim),
            declared: outfit.declared.clone(),
        })
    }
}

impl WorkerHandle {
    pub(super) fn new(
        launch: WorkerLaunch,
        reporter: Rc<WorkerReporter>,
        sockets: Rc<WorkerSockets>,
        ends: WorkerFds,
        journal: &Journal,
    ) -> Self {
        let entry = journal.record_handle(launch.worker.serial);
        entry.put(&WorkerRecord {
            launch: launch.clone(),
            stdin: FdRef::of(&ends.stdin),
            channel: ends.channel.as_ref().map(FdRef::of),
            notify: ends.notify.as_ref().map(FdRef::of),
            declared: ends.declared.clone(),
        });
        let (gauge, shutdown, metrics, actions, tasks, watchers) = Default::default();
        Self {
            _entry: entry,
            launch,
            reporter,
            sockets,
            gauge,
            ends,
            shutdown,
            metrics,
            actions,
            tasks,
            watchers,
            prober: None,
            is_new: true,
        }
    }

    pub(super) fn tree(&self) -> Option<&ProcessTree> {
        self.gauge.as_ref().map(UsageSampler::tree)
    }

    /// Starts the tasks that serve and watch a worker whose process runs.
    pub(super) fn attend(
        &mut self,
        gauge: UsageSampler,
        belief: WorkerSummary,
        talk: IpcRecord,
        services: &Services,
    ) {
        let WorkerLaunch { worker, generation, .. } = &self.launch;
        let (settings, command, sockets) =
            (&generation.spec.settings, &generation.plan.command, &self.sockets);
        let (declared, census) =
            (std::mem::take(&mut self.ends.declared), services.scanner.clone());

        match command.hand_over {
            SocketPassing::Activation => declared.iter().for_each(|port| {
                self.tasks.spawn_local(activation::await_acceptance(sockets.clone(), port.clone()));
            }),
            SocketPassing::None if belief.is_starting || !settings.autorestart() => {
                // For these it matters whether it listens, even after `settle_time`.
                let matters = settings.health_check().is_some() || !settings.autorestart();
                let span = if matters {
                    settings.listen_timeout().max(settings.settle_time())
                } else {
                    settings.settle_time()
                };
                let (tree, span) = (gauge.tree().clone(), span.into());
                self.tasks.spawn_local(watch::await_listening(
                    self.reporter.clone(),
                    tree,
                    census.clone(),
                    services.processes.clone(),
                    span,
                    settings.health_check().and(generation.plan.env.number("PORT")),
                ));
            }
            SocketPassing::None | SocketPassing::NodeCluster | SocketPassing::Intercept => {}
        }
        self.is_new = belief.is_starting;
        if command.hand_over != SocketPassing::None {
            self.watchers.spawn_local(stall::watch(sockets.clone(), belief.is_stalled));
        }
        if let Some(stream) = self.ends.channel.take() {
            let primary = (command.hand_over == SocketPassing::NodeCluster)
                .then(|| ClusterPrimary::new(sockets.clone(), declared, generation));
            let (actions, inbox) = mpsc::channel(MAX_ACTIONS);
            self.actions = Some(actions);
            let channel = NodeChannel::new(
                self.reporter.clone(),
                primary,
                talk,
                services.journal.record_handle(worker.serial),
                self.metrics.clone(),
            );
            let serve = channel.serve(stream, self.shutdown.clone(), inbox);
            // An error means that the worker has closed its end.
            self.tasks.spawn_local(async move { drop(serve.await) });
        }
        if let Some(socket) = self.ends.notify.take() {
            let serve = socket.serve(self.reporter.clone(), command.identity.clone());
            self.tasks.spawn_local(async move {
                serve
                    .await
                    .unwrap_or_else(|error| tracing::error!("cannot read NOTIFY_SOCKET: {error}"));
            });
        }
        if let Some(limit) = settings.max_memory_restart.filter(|limit| limit.0 > 0) {
            let inputs = services.inputs.clone();
            self.tasks.spawn_local(triggers::watch_memory(
                *worker,
                gauge.clone(),
                limit,
                census,
                inputs,
            ));
        }
        self.gauge = Some(gauge);
    }

    pub(super) fn probe(&mut self, census: ProcScanner, processes: ProcessService) {
        let check = self.launch.generation.spec.settings.health_check().cloned();
        if let Some((tree, check)) = self.tree().cloned().zip(check) {
            let prober = Prober {
                launch: self.launch.clone(),
                reporter: self.reporter.clone(),
                sockets: self.sockets.clone(),
                tree,
                census,
                processes,
            };
            let task = self.watchers.spawn_local(prober.run(check, self.is_new));
            self.prober.replace(task).iter().for_each(AbortHandle::abort);
        }
    }

    pub(super) fn repeat_facts(&mut self) {
        let reporter = self.reporter.clone();
        self.tasks.spawn_local(async move { reporter.resend_recorded().await });
    }

    /// At a shutdown even a worker that binds its own sockets gets time for its connections.
    pub(super) fn await_drained(&mut self, census: ProcScanner, is_shutdown: bool) {
        let (sockets, hand_over) =
            (self.sockets.clone(), self.launch.generation.plan.command.hand_over);
        match self.tree().cloned() {
            // The engine asks again once it is launched.
            None => return,
            Some(tree) if is_shutdown && hand_over == SocketPassing::None => {
                self.tasks.spawn_local(watch::await_idle(sockets, tree, census))
            }
            Some(tree) => self.tasks.spawn_local(watch::await_drained(sockets, tree, census)),
        };
    }

    pub(super) fn type_line(&self, line: &str) -> Result<Value, &'static str> {
        // A pipe takes up to `PIPE_BUF` bytes whole or not at all.
        if line.len() >= libc::PIPE_BUF {
            return Err("a line can have at most 4095 bytes");
        }
        let written = (&self.ends.stdin).write_all(format!("{line}\n").as_bytes());
        written.map(|()| Value::Null).map_err(|_| "it does not read its standard input")
    }

    pub(super) fn ask(&self, action: Action) {
        match self.actions.as_ref().map(mpsc::Sender::try_reserve) {
            Some(Ok(room)) => room.send(action),
            _ => drop(
                action.responder.send(Err("it is not listening on Node's message channel".into())),
            ),
        }
    }
}
