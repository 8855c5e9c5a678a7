//! Carries out the engine's decisions about workers, and runs the tasks that serve each worker.
//!
//! [`launch`] prepares a worker's descriptors and environment, and the process thread starts it. A
//! [`WorkerHandle`] then owns the worker's tasks, which serve [`node_ipc`] and [`sd_notify`] and run
//! [`health`] checks. The tasks tell the engine what they see through a [`WorkerReporter`].

mod balance;
mod drain;
pub(crate) mod handle;
mod health;
mod launch;
mod loading;
pub(crate) mod node_ipc;
mod preload;
mod recover;
mod sd_notify;
mod services;

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::SystemTime;

pub(crate) use balance::BalancedWorkers;
pub(crate) use drain::DrainKind;
use drain::DrainStatus;
use handle::WorkerHandle;
use launch::PreparedLaunch;
use nix::sys::signal::Signal;
pub(crate) use node_ipc::WorkerResponder;
use node_ipc::{ActionRequest, IpcRecord};
use pmr_core::Result;
use pmr_core::event::{Event, ExitKind};
use pmr_core::protocol::WorkerMessage;
use pmr_core::protocol::report::CustomMetric;
use pmr_engine::{
    Generation, LoadingWatch, SeatId, WorkerEvent, WorkerId, WorkerLaunch, WorkerSummary,
};
pub(crate) use preload::Preload;
pub(crate) use recover::RecoveredWorkers;
use serde_json::Value;
pub(crate) use services::WorkerServices;
use tokio::task::spawn_local;

use crate::ports::WorkerSockets;
use crate::ports::intercept::{InterceptContext, InterceptRecord, Interceptor};
use crate::process::survivors::RunningWorkers;
use crate::process::{ProcessCommand, ProcessEvent, ProcessTree, StopPolicy, UsageSampler};
use crate::reporter::{ReporterRecord, WorkerReporter};
use crate::sys::procfs;
use crate::sys::seccomp::SeccompListener;

/// Tells `preload.cjs` to drain its keep-alive connections. Other programs ignore this signal.
const DRAIN_SIGNAL: Signal = Signal::SIGURG;

/// Every worker that the daemon has launched or taken over, and that is not gone yet.
pub(crate) struct Workers {
    handles: HashMap<WorkerId, WorkerHandle>,
    services: Rc<WorkerServices>,
}

impl Workers {
    /// Also spawns the task that balances connections, on the current `LocalSet`.
    pub(crate) fn new(services: Rc<WorkerServices>) -> Self {
        let WorkerServices { balanced, ports, scanner, .. } = &*services;
        spawn_local(balance::run(balanced.clone(), ports.clone(), scanner.clone()));
        Self { handles: HashMap::new(), services }
    }

    pub(crate) fn contains(&self, worker: WorkerId) -> bool {
        self.handles.contains_key(&worker)
    }

    /// Returns the custom metrics that the worker has sent on its Node channel.
    pub(crate) fn metrics(&self, worker: WorkerId) -> Option<BTreeMap<String, CustomMetric>> {
        Some(self.handles.get(&worker)?.metrics.borrow().clone())
    }

    /// Returns `None` until the worker's process runs.
    pub(crate) fn sampler(&self, worker: WorkerId) -> Option<UsageSampler> {
        self.handles.get(&worker)?.sampler.clone()
    }

    /// Whether the worker is a replacement that has not been put into service yet.
    pub(crate) fn is_candidate(&self, worker: WorkerId) -> bool {
        self.handles.get(&worker).is_some_and(|handle| handle.sockets.is_candidate())
    }

    pub(crate) fn launch_of(&self, worker: WorkerId) -> Option<&WorkerLaunch> {
        self.handles.get(&worker).map(|handle| &handle.launch)
    }

    /// Builds the contents of the file by which surviving workers are found. `last_serial` is the
    /// highest serial that the engine has assigned.
    pub(crate) fn running_workers(
        &self,
        last_serial: u64,
        unrestored_list_mtime: Option<SystemTime>,
    ) -> RunningWorkers {
        let mark_prefix = self.services.mark_prefix;
        let mut workers = Vec::new();
        for (worker, handle) in &self.handles {
            let tree = match handle.tree() {
                Some(tree) => tree.clone(),
                None => ProcessTree::from_mark(mark_prefix.mark(worker.serial)),
            };
            workers.push((tree, StopPolicy::from_settings(handle.settings())));
        }

        let boot_id = procfs::boot_id();
        RunningWorkers { boot_id, unrestored_list_mtime, mark_prefix, last_serial, workers }
    }

    /// Passes a signal, a line of input or an action to a worker. If the worker is unknown,
    /// `responder` is dropped without an answer.
    pub(crate) fn send_message(
        &self,
        worker: WorkerId,
        message: &WorkerMessage,
        responder: WorkerResponder,
    ) {
        let Some(handle) = self.handles.get(&worker) else { return };
        let result = match message.clone() {
            WorkerMessage::Signal(number) => self.signal(worker, number),
            WorkerMessage::Input(line) => handle.write_stdin_line(&line),
            WorkerMessage::Action { name, parameter } => {
                // The task that serves Node's channel responds when the worker has answered.
                handle.request_action(ActionRequest { name, parameter, responder });
                return;
            }
        };
        let _ = responder.send(result.map(|()| Value::Null).map_err(str::to_owned));
    }

    fn signal(&self, worker: WorkerId, number: i32) -> Result<(), &'static str> {
        let signal = Signal::try_from(number).map_err(|_| "there is no such signal")?;
        self.services.processes.send(worker, ProcessCommand::Signal(signal));
        Ok(())
    }

    /// Creates a worker's reporter, and its access to the sockets of `seat`.
    fn create_reporter_and_sockets(
        &self,
        worker: WorkerId,
        seat: SeatId,
        generation: Option<&Generation>,
        record: ReporterRecord,
    ) -> (Rc<WorkerReporter>, Rc<WorkerSockets>) {
        let WorkerServices { inputs, journal, ports, .. } = &*self.services;
        let reporter = Rc::new(WorkerReporter::new(worker, inputs.clone(), journal, record));
        let sockets =
            Rc::new(WorkerSockets::new(ports.clone(), seat, generation, reporter.clone()));
        (reporter, sockets)
    }

    /// Launches a worker. The engine learns of a failure as an exit with a launch error.
    pub(crate) fn launch(&mut self, launch: WorkerLaunch) {
        let (reporter, sockets) = self.create_reporter_and_sockets(
            launch.worker,
            launch.seat,
            Some(&launch.generation),
            ReporterRecord::default(),
        );
        if let Err(error) = self.try_launch(launch, reporter.clone(), sockets.clone()) {
            sockets.release();
            reporter.remove_record();
            spawn_local(async move {
                reporter.send(WorkerEvent::Exited(ExitKind::LaunchError(error.cause))).await;
                reporter.send(WorkerEvent::TreeExited).await;
            });
        }
    }

    fn try_launch(
        &mut self,
        launch: WorkerLaunch,
        reporter: Rc<WorkerReporter>,
        sockets: Rc<WorkerSockets>,
    ) -> Result<()> {
        let services = &self.services;
        let worker = launch.worker;
        let mark = services.mark_prefix.mark(worker.serial);
        let policy = StopPolicy::from_settings(&launch.generation.spec.settings);
        let PreparedLaunch { spawn_spec, stdout, stderr, fds } =
            launch::prepare(&launch, &sockets, mark, &services.home, &services.preload)?;

        let app = launch.generation.spec.name.clone();
        services.logs.attach(&launch, stdout, stderr);
        let handle = WorkerHandle::new(launch, reporter, sockets, fds, &services.journal);
        self.handles.insert(worker, handle);

        let spawn_spec = Box::new(spawn_spec);
        services.processes.send(worker, ProcessCommand::Launch { spawn_spec, app, mark, policy });
        Ok(())
    }

    /// Handles an event from the process thread, and returns the event for the engine, if any.
    pub(crate) fn handle_process_event(
        &mut self,
        worker: WorkerId,
        event: ProcessEvent,
    ) -> Option<WorkerEvent> {
        match event {
            ProcessEvent::Launched { tree, filter } => {
                let pid = tree.leader().as_raw() as u32;
                self.handle_launched(worker, tree, filter);
                Some(WorkerEvent::Launched { pid })
            }
            ProcessEvent::Reparented(leader, pidfd) => {
                let processes = self.services.processes.clone();
                spawn_local(processes.watch_reparented(worker, leader, pidfd));
                None
            }
            ProcessEvent::Daemonized(message) => Some(WorkerEvent::Daemonized(message)),
            ProcessEvent::Exited(exit) => Some(WorkerEvent::Exited(exit)),
            ProcessEvent::TreeExited => {
                self.remove(worker);
                Some(WorkerEvent::TreeExited)
            }
        }
    }

    fn handle_launched(
        &mut self,
        worker: WorkerId,
        tree: ProcessTree,
        filter: Option<SeccompListener>,
    ) {
        let Some(handle) = self.handles.get(&worker) else { return };
        // The launch of a recovered worker is reported again, but its tasks are running already.
        if handle.tree().is_some() {
            return;
        }

        if let Some(listener) = filter {
            let sockets = handle.sockets.clone();
            let record = InterceptRecord::default();
            self.spawn_interceptor(worker.serial, listener, sockets, tree.clone(), record);
        }
        if let Some(handle) = self.handles.get_mut(&worker) {
            let sampler = UsageSampler::new(tree);
            let summary = WorkerSummary::JUST_LAUNCHED;
            handle.spawn_tasks(sampler, summary, IpcRecord::default(), &self.services);
        }
    }

    /// Starts the task that answers a worker's intercepted system calls. The task does not belong to
    /// the worker's handle, because a filtered process may outlive the worker.
    fn spawn_interceptor(
        &self,
        serial: u64,
        listener: SeccompListener,
        sockets: Rc<WorkerSockets>,
        tree: ProcessTree,
        record: InterceptRecord,
    ) {
        let context = InterceptContext {
            scanner: self.services.scanner.clone(),
            link: self.services.link,
            seccomp_buffer: self.services.seccomp_buffer,
        };
        let journal = &self.services.journal;
        let record_handles = (journal.record_handle(serial), journal.record_handle(serial));
        let serve =
            Interceptor::new(listener, sockets, tree, context, record, record_handles).serve();
        spawn_local(async move {
            if let Err(error) = serve.await {
                tracing::error!("cannot answer a worker's system calls: {error}");
            }
        });
    }

    /// Reports when the worker has finished loading.
    pub(crate) fn watch_loading(&mut self, watch: LoadingWatch) {
        if let Some(handle) = self.handles.get_mut(&watch.worker) {
            handle.watch_loading(watch, &self.services);
        }
    }

    /// Starts the worker's health check, if it has one.
    pub(crate) fn start_probing(&mut self, worker: WorkerId) {
        if let Some(handle) = self.handles.get_mut(&worker) {
            handle.start_probing(&self.services);
        }
    }

    /// Whether connections wait to be accepted in the worker's seat.
    pub(crate) fn has_queue(&self, worker: WorkerId) -> bool {
        let queued = self.handles.get(&worker).and_then(|it| it.sockets.queued_connections());
        queued.is_some_and(|count| count > 0)
    }

    /// Starts or stops asking a worker's keep-alive clients to reconnect. The worker stays as it is.
    pub(crate) fn set_standby(&mut self, worker: WorkerId, is_on_standby: bool) {
        if let Some(handle) = self.handles.get_mut(&worker) {
            handle.set_standby(is_on_standby, &self.services);
        }
    }

    /// Asks a worker that is out of service to finish its connections, and reports when it has.
    pub(crate) fn drain(&mut self, worker: WorkerId, kind: DrainKind) {
        let Some(handle) = self.handles.get_mut(&worker) else { return };
        handle.stop_health_tasks();
        let may_run_node = handle.launch.generation.plan.command.may_run_node;
        if kind != DrainKind::RequestsInFlight && may_run_node && handle.tree().is_some() {
            self.services.processes.send(worker, ProcessCommand::SignalTree(DRAIN_SIGNAL));
        }
        handle.start_drain(kind, &self.services);
    }

    /// Asks a worker to exit, with its stop signal or with a message on Node's channel.
    ///
    /// Returns a notice for the user if that cuts a drain short.
    pub(crate) fn stop(&mut self, worker: WorkerId) -> Option<Event> {
        let Some(handle) = self.handles.get_mut(&worker) else {
            self.services.processes.send(worker, ProcessCommand::Stop);
            return None;
        };
        handle.stop_health_tasks();
        let DrainStatus { tracer, unfinished } = handle.end_drain();

        let processes = self.services.processes.clone();
        if handle.settings().shutdown_with_message() {
            handle.send_shutdown_message();
        } else if let Some(mut tracer) = tracer {
            // The worker must handle its stop signal as it would without pmr.
            spawn_local(async move {
                tracer.detach().await;
                processes.send(worker, ProcessCommand::Stop);
            });
        } else {
            processes.send(worker, ProcessCommand::Stop);
        }

        let message = format!("stopping with {}", unfinished?);
        Some(drain::worker_notice(&handle.launch, handle.tree()?, message))
    }

    pub(crate) fn kill(&mut self, worker: WorkerId) {
        self.services.processes.send(worker, ProcessCommand::Kill);
    }

    /// Gives up on a worker whose processes have outlasted SIGKILL.
    pub(crate) fn abandon(&mut self, worker: WorkerId) {
        self.services.processes.send(worker, ProcessCommand::Abandon);
        self.remove(worker);
    }

    /// Releases everything that the daemon holds for a worker.
    fn remove(&mut self, worker: WorkerId) {
        let Some(handle) = self.handles.get(&worker) else { return };
        handle.sockets.release();
        handle.reporter.remove_record();
        self.services.logs.detach(worker);
        // The handle goes last. Dropping it removes the record from which the next daemon would
        // learn that the steps above are still to do.
        self.handles.remove(&worker);
    }
}
