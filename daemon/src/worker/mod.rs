//! Carries out what the engine decides about workers.

pub(crate) mod handle;
mod health;
mod launch;
pub(crate) mod node_ipc;
mod preload;
mod recover;
mod sd_notify;
mod services;

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::SystemTime;

use handle::WorkerHandle;
use nix::sys::signal::Signal;
pub(crate) use node_ipc::Responder;
use node_ipc::{Action, IpcRecord};
use pmr_core::Result;
use pmr_core::event::ExitKind;
use pmr_core::protocol::WorkerMessage;
use pmr_core::protocol::report::CustomMetric;
use pmr_engine::{SeatId, WorkerEvent, WorkerId, WorkerLaunch, WorkerSummary};
pub(crate) use preload::Preload;
pub(crate) use recover::RecoveredWorkers;
use serde_json::Value;
pub(crate) use services::Services;
use tokio::task::spawn_local;

use crate::ports::WorkerSockets;
use crate::ports::intercept::{InterceptContext, InterceptRecord, Interceptor};
use crate::process::survivors::RunningWorkers;
use crate::process::{ProcessCommand, ProcessEvent, ProcessTree, StopPolicy, UsageSampler};
use crate::reporter::{ReporterRecord, WorkerReporter};
use crate::sys::procfs;
use crate::sys::seccomp::SeccompListener;

/// Every worker that the daemon has launched or taken over, and that is not gone yet.
pub(crate) struct Workers {
    live: HashMap<WorkerId, WorkerHandle>,
    services: Rc<Services>,
}

impl Workers {
    pub(crate) fn new(services: Rc<Services>) -> Self {
        Self { live: HashMap::new(), services }
    }

    pub(crate) fn contains(&self, worker: WorkerId) -> bool {
        self.live.contains_key(&worker)
    }

    /// Returns the custom metrics that the worker has sent on its Node channel.
    pub(crate) fn metrics(&self, worker: WorkerId) -> Option<BTreeMap<String, CustomMetric>> {
        Some(self.live.get(&worker)?.metrics.borrow().clone())
    }

    pub(crate) fn sampler(&self, worker: WorkerId) -> Option<UsageSampler> {
        self.live.get(&worker)?.gauge.clone()
    }

    pub(crate) fn is_candidate(&self, worker: WorkerId) -> bool {
        self.live.get(&worker).is_some_and(|live| live.sockets.is_candidate())
    }

    pub(crate) fn launch_of(&self, worker: WorkerId) -> Option<&WorkerLaunch> {
        self.live.get(&worker).map(|live| &live.launch)
    }

    /// No worker has a serial past `latest`.
    pub(crate) fn running_workers(
        &self,
        latest: u64,
        foreign_list: Option<SystemTime>,
    ) -> RunningWorkers {
        let member = |(worker, live): (&WorkerId, &WorkerHandle)| {
            let tree = live.tree().cloned().unwrap_or_else(|| {
                ProcessTree::from_mark(self.services.mark_prefix.mark(worker.serial))
            });
            (tree, StopPolicy::from_settings(&live.launch.generation.spec.settings))
        };
        let workers = self.live.iter().map(member).collect();
        RunningWorkers {
            boot_id: procfs::boot_id(),
            unrestored_list_mtime: foreign_list,
            mark_prefix: self.services.mark_prefix,
            last_serial: latest,
            workers,
        }
    }

    pub(crate) fn send_message(
        &self,
        worker: WorkerId,
        message: &WorkerMessage,
        responder: Responder,
    ) {
        let Some(live) = self.live.get(&worker) else { return };
        let result = match message.clone() {
            WorkerMessage::Signal(number) => Signal::try_from(number)
                .map(|signal| self.services.processes.send(worker, ProcessCommand::Signal(signal)))
                .map(|()| Value::Null)
                .map_err(|_| "there is no such signal"),
            WorkerMessage::Input(line) => live.type_line(&line),
            WorkerMessage::Action { name, parameter } => {
                return live.ask(Action { name, parameter, responder });
            }
        };
        let _ = responder.send(result.map_err(str::to_owned));
    }

    /// Creates a worker's reporter, and its access to the sockets of `seat`.
    fn connect(
        &self,
        worker: WorkerId,
        seat: SeatId,
        record: ReporterRecord,
    ) -> (Rc<WorkerReporter>, Rc<WorkerSockets>) {
        let Services { inputs, journal, ports, .. } = &*self.services;
        let reporter = Rc::new(WorkerReporter::new(worker, inputs.clone(), journal, record));
        let sockets = Rc::new(WorkerSockets::new(ports.clone(), seat, reporter.clone()));
        (reporter, sockets)
    }

    pub(crate) fn launch(&mut self, launch: WorkerLaunch) {
        let (reporter, sockets) =
            self.connect(launch.worker, launch.seat, ReporterRecord::default());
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
        let (worker, mark) = (launch.worker, self.services.mark_prefix.mark(launch.worker.serial));
        let policy = StopPolicy::from_settings(&launch.generation.spec.settings);
        let launch::Prepared { recipe, stdout, stderr, ends } =
            launch::prepare(&launch, &sockets, mark, &self.services.home, &self.services.preload)?;
        self.services.logs.attach(&launch, stdout, stderr);
        self.live.insert(
            worker,
            WorkerHandle::new(launch, reporter, sockets, ends, &self.services.journal),
        );
        self.services
            .processes
            .send(worker, ProcessCommand::Launch { spawn_spec: Box::new(recipe), mark, policy });
        Ok(())
    }

    /// Takes note of what happened to a worker's processes, and puts it in the engine's terms.
    pub(crate) fn handle_process_event(
        &mut self,
        worker: WorkerId,
        report: ProcessEvent,
    ) -> Option<WorkerEvent> {
        match report {
            ProcessEvent::Launched { tree, filter } => {
                let pid = tree.leader().as_raw() as u32;
                if self.sampler(worker).is_none()
                    && let Some(mut live) = self.live.remove(&worker)
                {
                    if let Some(listener) = filter {
                        self.intercept(
                            worker.serial,
                            listener,
                            live.sockets.clone(),
                            tree.clone(),
                            InterceptRecord::default(),
                        );
                    }
                    live.attend(
                        UsageSampler::new(tree),
                        WorkerSummary::JUST_LAUNCHED,
                        IpcRecord::default(),
                        &self.services,
                    );
                    self.live.insert(worker, live);
                }
                Some(WorkerEvent::Launched { pid })
            }
            ProcessEvent::Reparented(leader, pidfd) => {
                spawn_local(
                    self.services.processes.clone().watch_reparented(worker, leader, pidfd),
                );
                None
            }
            ProcessEvent::Exited(ending) => Some(WorkerEvent::Exited(ending)),
            ProcessEvent::TreeExited => {
                self.forget(worker);
                Some(WorkerEvent::TreeExited)
            }
        }
    }

    fn intercept(
        &self,
        serial: u64,
        listener: SeccompListener,
        sockets: Rc<WorkerSockets>,
        tree: ProcessTree,
        dealings: InterceptRecord,
    ) {
        let means = InterceptContext {
            scanner: self.services.scanner.clone(),
            link: self.services.link,
            seccomp_buffer: self.services.seccomp_buffer,
        };
        let entries = (
            self.services.journal.record_handle(serial),
            self.services.journal.record_handle(serial),
        );
        let serve = Interceptor::new(listener, sockets, tree, means, dealings, entries).serve();
        spawn_local(async move {
            serve.await.unwrap_or_else(|error| {
                tracing::error!("cannot answer a worker's system calls: {error}")
            });
        });
    }

    pub(crate) fn start_probing(&mut self, worker: WorkerId) {
        if let Some(live) = self.live.get_mut(&worker) {
            live.probe(self.services.scanner.clone(), self.services.processes.clone());
        }
    }

    pub(crate) fn drain(&mut self, worker: WorkerId, is_shutdown: bool) {
        let Some(live) = self.live.get_mut(&worker) else { return };
        live.watchers.abort_all();
        if live.tree().is_some() && live.launch.generation.plan.command.may_run_node {
            self.services.processes.send(worker, ProcessCommand::SignalTree(Signal::SIGURG));
        }
        live.await_drained(self.services.scanner.clone(), is_shutdown);
    }

    pub(crate) fn stop(&mut self, worker: WorkerId) {
        self.live.get_mut(&worker).into_iter().for_each(|live| live.watchers.abort_all());
        match self.live.get(&worker) {
            Some(live) if live.launch.generation.spec.settings.shutdown_with_message() => {
                live.shutdown.notify_one();
            }
            Some(_) | None => self.services.processes.send(worker, ProcessCommand::Stop),
        }
    }

    pub(crate) fn kill(&mut self, worker: WorkerId) {
        self.services.processes.send(worker, ProcessCommand::Kill);
    }

    pub(crate) fn abandon(&mut self, worker: WorkerId) {
        self.services.processes.send(worker, ProcessCommand::Abandon);
        self.forget(worker);
    }

    fn forget(&mut self, worker: WorkerId) {
        if let Some(live) = self.live.get(&worker) {
            live.sockets.release();
            live.reporter.remove_record();
            self.services.logs.detach(worker);
            self.live.remove(&worker);
        }
    }
}
