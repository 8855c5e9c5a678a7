//! Holds what the daemon has for one worker outside the engine: descriptors, and the tasks that
//! serve and watch the worker.

use std::cell::RefCell;
use std::io;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use pmr_core::plan::SocketPassing;
use pmr_core::spec::{ExecMode, Settings};
use pmr_engine::{LoadingWatch, WorkerLaunch, WorkerSummary};
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, mpsc};
use tokio::task::{AbortHandle, JoinSet};

use super::WorkerServices;
use super::balance::BalancedWorker;
use super::drain::{DrainKind, DrainStatus, WorkerDrain};
use super::health::Prober;
use super::loading::LoadingWatcher;
use super::node_ipc::{
    ActionRequest, ChannelInbox, IpcRecord, MAX_ACTIONS, NodeChannel, SharedMetrics,
};
use super::sd_notify::NotifySocket;
use crate::journal::{Journal, JournalRecord, RecordHandle};
use crate::ports::activation::DeclaredSocket;
use crate::ports::node::ClusterPrimary;
use crate::ports::{WorkerSockets, activation, stall, unshared, watch};
use crate::process::{ProcessTree, UsageSampler};
use crate::reporter::WorkerReporter;
use crate::sys::fd_table::FdRef;
use crate::triggers;

/// One worker's descriptors and tasks. Dropping the handle removes the worker's record, closes the
/// descriptors and ends the tasks.
pub(super) struct WorkerHandle {
    _record_handle: RecordHandle<WorkerRecord>,
    pub(super) launch: WorkerLaunch,
    pub(super) reporter: Rc<WorkerReporter>,
    pub(super) sockets: Rc<WorkerSockets>,
    /// `None` until the worker's process runs.
    pub(super) sampler: Option<UsageSampler>,
    fds: WorkerFds,
    /// Tells the task that serves Node's channel to send the `shutdown` message.
    shutdown: Rc<Notify>,
    /// Tells that task to have the preload close the idle connections on Unix sockets.
    close_idle: Rc<Notify>,
    /// Tells that task how many keep-alive clients the preload is to ask to reconnect.
    reconnects: tokio::sync::watch::Sender<u32>,
    /// Tells that task whether the preload is to ask every keep-alive client to reconnect.
    standby: tokio::sync::watch::Sender<bool>,
    pub(super) metrics: SharedMetrics,
    /// Passes actions to the task that serves Node's channel, if there is one.
    actions: Option<mpsc::Sender<ActionRequest>>,
    /// The tasks that may run for as long as the worker exists.
    tasks: JoinSet<()>,
    /// The prober, the tasks that watch sockets, and the worker's part in balancing. They end as soon
    /// as the worker is drained or stopped.
    health_tasks: JoinSet<()>,
    prober: Option<AbortHandle>,
    loading_watcher: Option<AbortHandle>,
    drain_task: JoinSet<()>,
    drain_status: Rc<RefCell<DrainStatus>>,
    /// Whether the worker was not yet online when this daemon launched it or took it over.
    was_starting: bool,
}

/// The daemon's ends of a worker's descriptors. Once the process runs, tasks take over all but
/// `stdin`.
pub(super) struct WorkerFds {
    /// This stays open, because some servers exit when their input ends.
    pub(super) stdin: io::PipeWriter,
    /// Node's message channel.
    pub(super) channel: Option<UnixStream>,
    pub(super) notify: Option<NotifySocket>,
    /// The sockets of the `listen` setting. The socket pool owns their descriptors.
    pub(super) declared: Vec<DeclaredSocket>,
}

/// The journal's record of a worker's launch and its [`WorkerFds`].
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
    /// Claims the descriptors that the previous daemon recorded. Returns `None` if `stdin` is gone.
    pub(super) fn claim(record: &WorkerRecord) -> Option<Self> {
        Some(Self {
            stdin: record.stdin.claim()?,
            channel: record.channel.and_then(FdRef::claim),
            notify: record.notify.and_then(FdRef::claim),
            declared: record.declared.clone(),
        })
    }
}

impl WorkerHandle {
    /// Writes the worker's record to the journal. No task is started yet.
    pub(super) fn new(
        launch: WorkerLaunch,
        reporter: Rc<WorkerReporter>,
        sockets: Rc<WorkerSockets>,
        fds: WorkerFds,
        journal: &Journal,
    ) -> Self {
        let record_handle = journal.record_handle(launch.worker.serial);
        record_handle.put(&WorkerRecord {
            launch: launch.clone(),
            stdin: FdRef::of(&fds.stdin),
            channel: fds.channel.as_ref().map(FdRef::of),
            notify: fds.notify.as_ref().map(FdRef::of),
            declared: fds.declared.clone(),
        });

        Self {
            _record_handle: record_handle,
            launch,
            reporter,
            sockets,
            sampler: None,
            fds,
            shutdown: Rc::default(),
            close_idle: Rc::default(),
            reconnects: tokio::sync::watch::Sender::new(0),
            standby: tokio::sync::watch::Sender::new(false),
            metrics: SharedMetrics::default(),
            actions: None,
            tasks: JoinSet::new(),
            health_tasks: JoinSet::new(),
            prober: None,
            loading_watcher: None,
            drain_task: JoinSet::new(),
            drain_status: Rc::default(),
            was_starting: true,
        }
    }

    /// Returns `None` until the worker's process runs.
    pub(super) fn tree(&self) -> Option<&ProcessTree> {
        self.sampler.as_ref().map(UsageSampler::tree)
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.launch.generation.spec.settings
    }

    fn socket_passing(&self) -> SocketPassing {
        self.launch.generation.plan.command.hand_over
    }

    /// Starts the tasks that serve and watch the worker. Call it once, when the process runs.
    pub(super) fn spawn_tasks(
        &mut self,
        sampler: UsageSampler,
        summary: WorkerSummary,
        ipc_record: IpcRecord,
        services: &WorkerServices,
    ) {
        self.was_starting = summary.is_starting;
        let declared = std::mem::take(&mut self.fds.declared);

        match self.socket_passing() {
            SocketPassing::Activation => {
                for socket in &declared {
                    let task = activation::await_acceptance(self.sockets.clone(), socket.clone());
                    self.tasks.spawn_local(task);
                }
                for task in activation::unix_acceptance_tasks(&self.sockets) {
                    self.tasks.spawn_local(task);
                }
            }
            SocketPassing::None => self.watch_for_listening(sampler.tree(), services),
            // These workers ask the daemon for their sockets, so it knows when they listen.
            SocketPassing::NodeCluster | SocketPassing::Intercept => {}
        }
        if self.socket_passing() != SocketPassing::None {
            self.health_tasks.spawn_local(stall::watch(self.sockets.clone(), summary.is_stalled));
            self.join_balancing(sampler.tree(), services);
        }

        if self.launch.generation.plan.command.mode == ExecMode::Cluster {
            self.health_tasks.spawn_local(unshared::watch(
                self.sockets.clone(),
                sampler.tree().clone(),
                services.scanner.clone(),
                self.settings().listen_timeout().into(),
            ));
        }

        if let Some(stream) = self.fds.channel.take() {
            self.serve_node_channel(stream, declared, ipc_record, services);
        }
        if let Some(socket) = self.fds.notify.take() {
            self.serve_notify_socket(socket);
        }
        self.watch_memory(&sampler, services);
        self.sampler = Some(sampler);
    }

    fn join_balancing(&mut self, tree: &ProcessTree, services: &WorkerServices) {
        // The address of a sticky client decides which worker it gets.
        if self.settings().sticky() {
            return;
        }
        let worker = BalancedWorker::new(
            self.launch.clone(),
            tree.clone(),
            self.sockets.clone(),
            self.reconnects.clone(),
            self.was_starting,
            &services.ports,
        );
        let workers = services.balanced.clone();
        self.health_tasks.spawn_local(worker.take_part(
            workers,
            services.scanner.clone(),
            services.link,
        ));
    }

    /// Starts a task that reports when a worker in fork mode begins to listen on its own sockets.
    fn watch_for_listening(&mut self, tree: &ProcessTree, services: &WorkerServices) {
        let settings = self.settings();
        if !self.was_starting && settings.autorestart() {
            return;
        }

        // Most workers count as online `settle_time` after they have loaded, whether they listen or
        // not. With a health check or without `autorestart`, the engine needs to know even later.
        let has_health_check = settings.health_check().is_some();
        let timeout = if has_health_check || !settings.autorestart() {
            settings.listen_timeout().max(settings.settle_time())
        } else {
            settings.settle_time()
        };
        let probed_port =
            if has_health_check { self.launch.generation.plan.env.number("PORT") } else { None };

        let may_probe_unix_socket = probed_port.is_none()
            && settings.health_check().is_some_and(|check| check.probe.needs_own_port());
        let named_paths = may_probe_unix_socket
            .then(|| self.launch.generation.plan.command.named_socket_paths.clone());

        self.tasks.spawn_local(watch::await_listening(
            self.reporter.clone(),
            tree.clone(),
            services.scanner.clone(),
            services.processes.clone(),
            timeout.into(),
            probed_port,
            named_paths,
        ));
    }

    fn serve_node_channel(
        &mut self,
        stream: UnixStream,
        declared: Vec<DeclaredSocket>,
        record: IpcRecord,
        services: &WorkerServices,
    ) {
        let primary = if self.socket_passing() == SocketPassing::NodeCluster {
            Some(ClusterPrimary::new(self.sockets.clone(), declared, &self.launch.generation))
        } else {
            None
        };
        let (actions, action_inbox) = mpsc::channel(MAX_ACTIONS);
        self.actions = Some(actions);

        let channel = NodeChannel::new(
            self.reporter.clone(),
            primary,
            record,
            services.journal.record_handle(self.launch.worker.serial),
            self.metrics.clone(),
        );
        let inbox = ChannelInbox {
            shutdown: self.shutdown.clone(),
            close_idle: self.close_idle.clone(),
            reconnects: self.reconnects.subscribe(),
            standby: self.standby.subscribe(),
            actions: action_inbox,
        };
        let serve = channel.serve(stream, inbox);
        self.tasks.spawn_local(async move {
            // An error only means that the worker has closed its end.
            let _ = serve.await;
        });
    }

    fn serve_notify_socket(&mut self, socket: NotifySocket) {
        let identity = self.launch.generation.plan.command.identity.clone();
        let serve = socket.serve(self.reporter.clone(), identity);
        self.tasks.spawn_local(async move {
            if let Err(error) = serve.await {
                tracing::error!("cannot read NOTIFY_SOCKET: {error}");
            }
        });
    }

    fn watch_memory(&mut self, sampler: &UsageSampler, services: &WorkerServices) {
        // A limit of zero means no limit.
        let Some(limit) = self.settings().max_memory_restart.filter(|limit| limit.0 > 0) else {
            return;
        };
        self.tasks.spawn_local(triggers::watch_memory(
            self.launch.worker,
            sampler.clone(),
            limit,
            services.scanner.clone(),
            services.inputs.clone(),
        ));
    }

    /// Starts the health check, in place of any that is running. It does nothing if the worker has
    /// no health check or no process yet.
    pub(super) fn start_probing(&mut self, services: &WorkerServices) {
        let Some(check) = self.settings().health_check().cloned() else { return };
        let Some(tree) = self.tree().cloned() else { return };
        let prober = Prober {
            launch: self.launch.clone(),
            reporter: self.reporter.clone(),
            sockets: self.sockets.clone(),
            tree,
            scanner: services.scanner.clone(),
            processes: services.processes.clone(),
        };

        let task = self.health_tasks.spawn_local(prober.run(check, self.was_starting));
        if let Some(previous) = self.prober.replace(task) {
            previous.abort();
        }
    }

    /// Starts the task that reports when the worker has loaded, in place of any that is running.
    pub(super) fn watch_loading(&mut self, watch: LoadingWatch, services: &WorkerServices) {
        let Some(tree) = self.tree().cloned() else { return };
        let watcher = LoadingWatcher {
            reporter: self.reporter.clone(),
            tree,
            scanner: services.scanner.clone(),
            processes: services.processes.clone(),
        };

        let task = self.health_tasks.spawn_local(watcher.run(watch));
        if let Some(previous) = self.loading_watcher.replace(task) {
            previous.abort();
        }
    }

    pub(super) fn stop_health_tasks(&mut self) {
        self.health_tasks.abort_all();
        self.reporter.is_loading.set(false);
    }

    /// Sends the engine the events that the previous daemon recorded for this worker.
    pub(super) fn resend_recorded_events(&mut self) {
        let reporter = self.reporter.clone();
        self.tasks.spawn_local(async move { reporter.resend_recorded().await });
    }

    /// Returns `None` until the worker's process runs.
    fn new_drain(&self, services: &Rc<WorkerServices>) -> Option<WorkerDrain> {
        Some(WorkerDrain {
            launch: self.launch.clone(),
            tree: self.tree()?.clone(),
            sockets: self.sockets.clone(),
            services: services.clone(),
            reporter: self.reporter.clone(),
            status: self.drain_status.clone(),
        })
    }

    /// See [`super::Workers::set_standby`].
    pub(super) fn set_standby(&mut self, is_on_standby: bool, services: &Rc<WorkerServices>) {
        if !self.settings().close_keep_alive() {
            return;
        }
        if self.socket_passing() == SocketPassing::NodeCluster {
            self.standby.send_replace(is_on_standby);
            return;
        }

        self.end_drain();
        if is_on_standby && let Some(drain) = self.new_drain(services) {
            self.drain_task.spawn_local(drain.move_clients());
        }
    }

    /// Starts a task that reports when the worker has drained, in place of any that is running.
    pub(super) fn start_drain(&mut self, kind: DrainKind, services: &Rc<WorkerServices>) {
        // If the process does not run yet, the engine asks again after the launch.
        let Some(drain) = self.new_drain(services) else { return };

        self.drain_task.abort_all();
        match kind {
            DrainKind::RequestsInFlight => {
                if self.socket_passing() == SocketPassing::NodeCluster {
                    self.close_idle.notify_one();
                }
                self.drain_task.spawn_local(drain.await_requests_in_flight())
            }
            // At a shutdown, even a worker that binds its own sockets gets time for its connections.
            DrainKind::Shutdown if self.socket_passing() == SocketPassing::None => {
                self.drain_task.spawn_local(drain.await_no_connections_in_fork_mode())
            }
            DrainKind::Connections | DrainKind::Shutdown => {
                self.drain_task.spawn_local(drain.await_no_connections())
            }
        };
    }

    /// Cancels the drain, and returns what it has found.
    pub(super) fn end_drain(&mut self) -> DrainStatus {
        self.drain_task.abort_all();
        self.drain_status.take()
    }

    /// Sends `shutdown` on Node's channel, as soon as a task serves the channel.
    pub(super) fn send_shutdown_message(&self) {
        self.shutdown.notify_one();
    }

    /// Writes a line to the worker's standard input, without blocking.
    pub(super) fn write_stdin_line(&self, line: &str) -> Result<(), &'static str> {
        // A write of up to `PIPE_BUF` bytes is atomic, so a full pipe never gets half a line.
        if line.len() >= libc::PIPE_BUF {
            return Err("a line can have at most 4095 bytes");
        }
        let written = (&self.fds.stdin).write_all(format!("{line}\n").as_bytes());
        written.map_err(|_| "it does not read its standard input")
    }

    /// Queues an action for Node's channel, or refuses it if the channel is missing, closed or full.
    pub(super) fn request_action(&self, request: ActionRequest) {
        if let Some(actions) = &self.actions
            && let Ok(permit) = actions.try_reserve()
        {
            permit.send(request);
        } else {
            let error = "it is not listening on Node's message channel";
            let _ = request.responder.send(Err(error.into()));
        }
    }
}
