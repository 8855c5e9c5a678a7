//! Carries out what the engine decides about workers.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::SystemTime;

use nix::sys::signal::Signal;
use pmr_core::Result;
use pmr_core::event::Ending;
use pmr_core::home::Home;
use pmr_core::protocol::Message;
use serde_json::Value;
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::live::Live;
use crate::channel::{Action, Responder, Talk};
use crate::engine::{Belief, Fact, Input, Launch, SeatId, WorkerId};
use crate::journal::Journal;
use crate::keeper::Link;
use crate::logs::Logs;
use crate::ports::intercept::{Dealings, Interceptor, Means};
use crate::ports::{Ports, Tenancy, Tenant};
use crate::preload::Preload;
use crate::process::survivors::Roster;
use crate::process::{Census, Gauge, Lineage, Order, Processes, Report, StopPolicy, Tree};
use crate::sys::seccomp::{Listener, Tray};
use crate::{launch, procfs};

pub(super) struct Workers {
    pub(super) live: HashMap<WorkerId, Live>,
    pub(super) processes: Processes,
    pub(super) ports: Ports,
    pub(super) logs: Logs,
    pub(super) census: Census,
    pub(super) journal: Journal,
    pub(super) inputs: mpsc::Sender<Input>,
    pub(super) link: &'static Link,
    pub(super) tray: Tray,
    pub(super) lineage: Lineage,
    pub(super) home: Home,
    pub(super) preload: Preload,
}

impl Workers {
    pub(super) fn gauge(&self, worker: WorkerId) -> Option<Gauge> {
        self.live.get(&worker)?.gauge.clone()
    }

    pub(super) fn is_on_trial(&self, worker: WorkerId) -> bool {
        self.live.get(&worker).is_some_and(|live| live.tenant.is_on_trial())
    }

    pub(super) fn launch_of(&self, worker: WorkerId) -> Option<&Launch> {
        self.live.get(&worker).map(|live| &live.launch)
    }

    /// No worker has a serial past `latest`.
    pub(super) fn roster(&self, latest: u64, foreign_list: Option<SystemTime>) -> Roster {
        let member = |(worker, live): (&WorkerId, &Live)| {
            let tree = live
                .tree()
                .cloned()
                .unwrap_or_else(|| Tree::marked(self.lineage.mark(worker.serial)));
            (tree, StopPolicy::of(&live.launch.generation.spec.settings))
        };
        let workers = self.live.iter().map(member).collect();
        Roster { boot_id: procfs::boot_id(), foreign_list, lineage: self.lineage, latest, workers }
    }

    pub(super) fn tell(&self, worker: WorkerId, message: &Message, responder: Responder) {
        let Some(live) = self.live.get(&worker) else { return };
        let result = match message.clone() {
            Message::Signal(number) => Signal::try_from(number)
                .map(|signal| self.processes.order(worker, Order::Signal(signal)))
                .map(|()| Value::Null)
                .map_err(|_| "there is no such signal"),
            Message::Input(line) => live.type_line(&line),
            Message::Action { name, parameter } => {
                return live.ask(Action { name, parameter, responder });
            }
        };
        let _ = responder.send(result.map_err(str::to_owned));
    }

    pub(super) fn tenant(&self, worker: WorkerId, seat: SeatId, tenancy: Tenancy) -> Rc<Tenant> {
        Rc::new(Tenant::new(
            self.ports.clone(),
            (worker, seat),
            self.inputs.clone(),
            &self.journal,
            tenancy,
        ))
    }

    pub(super) fn launch(&mut self, launch: Launch) {
        let tenant = self.tenant(launch.worker, launch.seat, Tenancy::default());
        if let Err(error) = self.try_launch(launch, tenant.clone()) {
            tenant.leave();
            spawn_local(async move {
                tenant.tell(Fact::Exited(Ending::LaunchError(error.cause))).await;
                tenant.tell(Fact::Gone).await;
            });
        }
    }

    fn try_launch(&mut self, launch: Launch, tenant: Rc<Tenant>) -> Result<()> {
        let (worker, mark) = (launch.worker, self.lineage.mark(launch.worker.serial));
        let policy = StopPolicy::of(&launch.generation.spec.settings);
        let launch::Prepared { recipe, stdout, stderr, ends } =
            launch::prepare(&launch, &tenant, mark, &self.home, &self.preload)?;
        self.logs.attach(&launch, stdout, stderr);
        self.live.insert(worker, Live::new(launch, tenant, ends, &self.journal));
        self.processes.order(worker, Order::Launch { recipe: Box::new(recipe), mark, policy });
        Ok(())
    }

    /// Takes note of what happened to a worker's processes, and puts it in the engine's terms.
    pub(super) fn note(&mut self, worker: WorkerId, report: Report) -> Option<Fact> {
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
                            live.tenant.clone(),
                            tree.clone(),
                            Dealings::default(),
                        );
                    }
                    live.attend(Gauge::new(tree), Belief::JUST_LAUNCHED, Talk::default(), self);
                    self.live.insert(worker, live);
                }
                Some(Fact::Launched { pid })
            }
            Report::Estranged(leader, pidfd) => {
                spawn_local(self.processes.clone().watch(worker, leader, pidfd));
                None
            }
            Report::Exited(ending) => Some(Fact::Exited(ending)),
            Report::Gone => {
                self.forget(worker);
                Some(Fact::Gone)
            }
        }
    }

    pub(super) fn intercept(
        &self,
        serial: u64,
        listener: Listener,
        tenant: Rc<Tenant>,
        tree: Tree,
        dealings: Dealings,
    ) {
        let means = Means { census: self.census.clone(), link: self.link, tray: self.tray };
        let entries = (self.journal.entry(serial), self.journal.entry(serial));
        let serve = Interceptor::new(listener, tenant, tree, means, dealings, entries).serve();
        spawn_local(async move {
            serve.await.unwrap_or_else(|error| {
                tracing::error!("cannot answer a worker's system calls: {error}")
            });
        });
    }

    pub(super) fn probe(&mut self, worker: WorkerId) {
        if let Some(live) = self.live.get_mut(&worker) {
            live.probe(self.census.clone(), self.processes.clone());
        }
    }

    pub(super) fn drain(&mut self, worker: WorkerId, is_shutdown: bool) {
        let Some(live) = self.live.get_mut(&worker) else { return };
        live.watchers.abort_all();
        if live.tree().is_some() && live.launch.generation.plan.command.may_run_node {
            self.processes.order(worker, Order::Notify(Signal::SIGURG));
        }
        live.await_drained(self.census.clone(), is_shutdown);
    }

    pub(super) fn stop(&mut self, worker: WorkerId) {
        self.live.get_mut(&worker).into_iter().for_each(|live| live.watchers.abort_all());
        match self.live.get(&worker) {
            Some(live) if live.launch.generation.spec.settings.shutdown_with_message() => {
                live.shutdown.notify_one();
            }
            Some(_) | None => self.processes.order(worker, Order::Stop),
        }
    }

    pub(super) fn kill(&mut self, worker: WorkerId) {
        self.processes.order(worker, Order::Kill);
    }

    pub(super) fn abandon(&mut self, worker: WorkerId) {
        self.processes.order(worker, Order::Abandon);
        self.forget(worker);
    }

    fn forget(&mut self, worker: WorkerId) {
        if let Some(live) = self.live.get(&worker) {
            live.tenant.leave();
            self.logs.finish(worker);
            self.live.remove(&worker);
        }
    }
}
