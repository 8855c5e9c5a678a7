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

use handle::Live;
use nix::sys::signal::Signal;
pub(crate) use node_ipc::Responder;
use node_ipc::{Action, Talk};
use pmr_core::Result;
use pmr_core::event::Ending;
use pmr_core::protocol::Message;
use pmr_core::report::CustomMetric;
use pmr_engine::{Belief, Fact, Launch, SeatId, WorkerId};
pub(crate) use preload::Preload;
pub(crate) use recover::Heirlooms;
use serde_json::Value;
pub(crate) use services::Services;
use tokio::task::spawn_local;

use crate::ports::WorkerSockets;
use crate::ports::intercept::{Dealings, Interceptor, Means};
use crate::process::survivors::Roster;
use crate::process::{Gauge, Order, Report, StopPolicy, Tree};
use crate::reporter::{ReporterRecord, WorkerReporter};
use crate::sys::procfs;
use crate::sys::seccomp::Listener;

/// Every worker that the daemon has launched or taken over, and that is not gone yet.
pub(crate) struct Workers {
    live: HashMap<WorkerId, Live>,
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

    pub(crate) fn gauge(&self, worker: WorkerId) -> Option<Gauge> {
        self.live.get(&worker)?.gauge.clone()
    }

    pub(crate) fn is_on_trial(&self, worker: WorkerId) -> bool {
        self.live.get(&worker).is_some_and(|live| live.sockets.is_candidate())
    }

    pub(crate) fn launch_of(&self, worker: WorkerId) -> Option<&Launch> {
        self.live.get(&worker).map(|live| &live.launch)
    }

    /// No worker has a serial past `latest`.
    pub(crate) fn roster(&self, latest: u64, foreign_list: Option<SystemTime>) -> Roster {
        let member = |(worker, live): (&WorkerId, &Live)| {
            let tree = live
                .tree()
                .cloned()
                .unwrap_or_else(|| Tree::marked(self.services.lineage.mark(worker.serial)));
            (tree, StopPolicy::of(&live.launch.generation.spec.settings))
        };
        let workers = self.live.iter().map(member).collect();
        Roster {
            boot_id: procfs::boot_id(),
            foreign_list,
            lineage: self.services.lineage,
            latest,
            workers,
        }
    }

    pub(crate) fn tell(&self, worker: WorkerId, message: &Message, responder: Responder) {
        let Some(live) = self.live.get(&worker) else { return };
        let result = match message.clone() {
            Message::Signal(number) => Signal::try_from(number)
                .map(|signal| self.services.processes.order(worker, Order::Signal(signal)))
                .map(|()| Value::Null)
                .map_err(|_| "there is no such signal"),
            Message::Input(line) => live.type_line(&line),
            Message::Action { name, parameter } => {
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

    pub(crate) fn launch(&mut self, launch: Launch) {
        let (reporter, sockets) =
            self.connect(launch.worker, launch.seat, ReporterRecord::default());
        if let Err(error) = self.try_launch(launch, reporter.clone(), sockets.clone()) {
            sockets.release();
            reporter.remove_record();
            spawn_local(async move {
                reporter.send(Fact::Exited(Ending::LaunchError(error.cause))).await;
                reporter.send(Fact::Gone).await;
            });
        }
    }

    fn try_launch(
        &mut self,
        launch: Launch,
        reporter: Rc<WorkerReporter>,
        sockets: Rc<WorkerSockets>,
    ) -> Result<()> {
        let (worker, mark) = (launch.worker, self.services.lineage.mark(launch.worker.serial));
        let policy = StopPolicy::of(&launch.generation.spec.settings);
        let launch::Prepared { recipe, stdout, stderr, ends } =
            launch::prepare(&launch, &sockets, mark, &self.services.home, &self.services.preload)?;
        self.services.logs.attach(&launch, stdout, stderr);
        self.live
            .insert(worker, Live::new(launch, reporter, sockets, ends, &self.services.journal));
        self.services
            .processes
            .order(worker, Order::Launch { recipe: Box::new(recipe), mark, policy });
        Ok(())
    }

    /// Takes note of what happened to a worker's processes, and puts it in the engine's terms.
    pub(crate) fn note(&mut self, worker: WorkerId, report: Report) -> Option<Fact> {
        match report {
            Report::Launched { tree, filter } => {
                let pid = tree.leader().as_raw() as u32;
                if self.gauge(worker).is_none()
                    && let Some(mut live) = self.live.remove(&worker)
                {
                    if let Some(listener) = filter {
                        self.intercept(
                            worker.serial,
                            listener,
                            live.sockets.clone(),
                            tree.clone(),
                            Dealings::default(),
                        );
                    }
                    live.attend(
                        Gauge::new(tree),
                        Belief::JUST_LAUNCHED,
                        Talk::default(),
                        &self.services,
                    );
                    self.live.insert(worker, live);
                }
                Some(Fact::Launched { pid })
            }
            Report::Estranged(leader, pidfd) => {
                spawn_local(self.services.processes.clone().watch(worker, leader, pidfd));
                None
            }
            Report::Exited(ending) => Some(Fact::Exited(ending)),
            Report::Gone => {
                self.forget(worker);
                Some(Fact::Gone)
            }
        }
    }

    fn intercept(
        &self,
        serial: u64,
        listener: Listener,
        sockets: Rc<WorkerSockets>,
        tree: Tree,
        dealings: Dealings,
    ) {
        let means = Means {
            census: self.services.census.clone(),
            link: self.services.link,
            tray: self.services.tray,
        };
        let entries = (self.services.journal.entry(serial), self.services.journal.entry(serial));
        let serve = Interceptor::new(listener, sockets, tree, means, dealings, entries).serve();
        spawn_local(async move {
            serve.await.unwrap_or_else(|error| {
                tracing::error!("cannot answer a worker's system calls: {error}")
            });
        });
    }

    pub(crate) fn probe(&mut self, worker: WorkerId) {
        if let Some(live) = self.live.get_mut(&worker) {
            live.probe(self.services.census.clone(), self.services.processes.clone());
        }
    }

    pub(crate) fn drain(&mut self, worker: WorkerId, is_shutdown: bool) {
        let Some(live) = self.live.get_mut(&worker) else { return };
        live.watchers.abort_all();
        if live.tree().is_some() && live.launch.generation.plan.command.may_run_node {
            self.services.processes.order(worker, Order::Notify(Signal::SIGURG));
        }
        live.await_drained(self.services.census.clone(), is_shutdown);
    }

    pub(crate) fn stop(&mut self, worker: WorkerId) {
        self.live.get_mut(&worker).into_iter().for_each(|live| live.watchers.abort_all());
        match self.live.get(&worker) {
            Some(live) if live.launch.generation.spec.settings.shutdown_with_message() => {
                live.shutdown.notify_one();
            }
            Some(_) | None => self.services.processes.order(worker, Order::Stop),
        }
    }

    pub(crate) fn kill(&mut self, worker: WorkerId) {
        self.services.processes.order(worker, Order::Kill);
    }

    pub(crate) fn abandon(&mut self, worker: WorkerId) {
        self.services.processes.order(worker, Order::Abandon);
        self.forget(worker);
    }

    fn forget(&mut self, worker: WorkerId) {
        if let Some(live) = self.live.get(&worker) {
            live.sockets.release();
            live.reporter.remove_record();
            self.services.logs.finish(worker);
            self.live.remove(&worker);
        }
    }
}
