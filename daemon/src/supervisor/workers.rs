//! What the daemon holds for each worker, beside the engine's record of it: descriptors, and the
//! tasks that attend to them.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::rc::Rc;

use nix::sys::signal::Signal;
use pmr_core::Result;
use pmr_core::event::Ending;
use pmr_core::plan::HandOver;
use pmr_core::protocol::Message;
use tokio::sync::{Notify, mpsc};
use tokio::task::{JoinSet, spawn_local};

use crate::channel::{Action, Channel, MOST_ACTIONS, Responder};
use crate::engine::{Fact, Input, Launch, WorkerId};
use crate::logs::Logs;
use crate::ports::intercept::Interceptor;
use crate::ports::node::Primary;
use crate::ports::{Ports, Tenant, activation, watch};
use crate::process::{Census, Gauge, Mark, Order, Processes, Report, StopPolicy, Tree};
use crate::sys::seccomp::Listener;
use crate::{launch, triggers};

pub(super) struct Workers {
    pub(super) processes: Processes,
    pub(super) ports: Ports,
    pub(super) logs: Logs,
    pub(super) census: Census,
    pub(super) inputs: mpsc::Sender<Input>,
    live: HashMap<WorkerId, Live>,
    preload: PathBuf,
}

struct Live {
    launch: Launch,
    tenant: Rc<Tenant>,
    /// Present once its process runs.
    running: Option<(Tree, Gauge)>,
    /// Its channel, until there is a process to talk to.
    channel: Option<std::os::unix::net::UnixStream>,
    declared: Vec<activation::Declared>,
    shutdown: Rc<Notify>,
    /// They end when this is dropped.
    tasks: JoinSet<()>,
    stdin: io::PipeWriter,
    actions: Option<mpsc::Sender<Action>>,
}

impl Workers {
    pub(super) fn new(
        preload: PathBuf,
        processes: Processes,
        ports: Ports,
        logs: Logs,
        census: Census,
        inputs: mpsc::Sender<Input>,
    ) -> Self {
        Self { processes, ports, logs, census, inputs, live: HashMap::new(), preload }
    }

    pub(super) fn gauge(&self, worker: WorkerId) -> Option<Gauge> {
        self.live.get(&worker)?.running.as_ref().map(|(_, gauge)| gauge.clone())
    }

    pub(super) fn is_on_trial(&self, worker: WorkerId) -> bool {
        self.live.get(&worker).is_some_and(|live| live.tenant.is_on_trial())
    }

    pub(super) fn launch_of(&self, worker: WorkerId) -> Option<&Launch> {
        self.live.get(&worker).map(|live| &live.launch)
    }

    pub(super) fn tell(&self, worker: WorkerId, message: &Message, responder: Responder) {
        let Some(live) = self.live.get(&worker) else { return };
        let result = match (message.clone(), live.actions.as_ref().map(mpsc::Sender::try_reserve)) {
            (Message::Signal(number), _) => Signal::try_from(number)
                .map(|signal| self.processes.order(worker, Order::Signal(signal)))
                .map_err(|_| "there is no such signal"),
            // A pipe takes up to `PIPE_BUF` bytes whole or not at all.
            (Message::Input(line), _) if line.len() >= libc::PIPE_BUF => {
                Err("a line can have at most 4095 bytes")
            }
            (Message::Input(line), _) => (&live.stdin)
                .write_all(format!("{line}\n").as_bytes())
                .map_err(|_| "it does not read its standard input"),
            (Message::Action { name, parameter }, Some(Ok(room))) => {
                return room.send(Action { name, parameter, responder });
            }
            (Message::Action { .. }, _) => Err("it is not listening on Node's message channel"),
        };
        let _ = responder.send(result.map(|()| serde_json::Value::Null).map_err(str::to_owned));
    }

    pub(super) fn launch(&mut self, launch: Launch) {
        let tenant =
            Tenant::new(self.ports.clone(), launch.worker, launch.seat, self.inputs.clone());
        let tenant = Rc::new(tenant);
        if let Err(error) = self.try_launch(launch, tenant.clone()) {
            tenant.leave();
            spawn_local(async move {
                tenant.tell(Fact::Exited(Ending::LaunchError(error.cause))).await;
                tenant.tell(Fact::Gone).await;
            });
        }
    }

    fn try_launch(&mut self, launch: Launch, tenant: Rc<Tenant>) -> Result<()> {
        let (worker, settings) = (launch.worker, &launch.generation.spec.settings);
        let mark = Mark::unique();
        let launch::Prepared { recipe, stdin, stdout, stderr, channel, declared } =
            launch::prepare(&launch, &tenant, mark, &self.preload)?;
        self.logs.attach(&launch, stdout, stderr);
        let policy =
            StopPolicy { signal: settings.kill_signal().0, whole_tree: settings.treekill() };
        self.processes.order(worker, Order::Launch { recipe: Box::new(recipe), mark, policy });
        let (running, shutdown, tasks) = Default::default();
        let live = Live {
            launch,
            tenant,
            running,
            channel,
            declared,
            shutdown,
            tasks,
            stdin,
            actions: None,
        };
        self.live.insert(worker, live);
        Ok(())
    }

    /// Takes note of what happened to a worker's processes, and puts it in the engine's terms.
    pub(super) fn note(&mut self, worker: WorkerId, report: Report) -> Fact {
        match report {
            Report::Launched { tree, filter } => {
                let pid = tree.leader.as_raw() as u32;
                if let Some(live) = self.live.get_mut(&worker) {
                    live.attend(tree, filter, &self.census, &self.inputs);
                }
                Fact::Launched { pid }
            }
            Report::Exited(ending) => Fact::Exited(ending),
            Report::Gone => {
                self.forget(worker);
                Fact::Gone
            }
        }
    }

    pub(super) fn drain(&mut self, worker: WorkerId) {
        let Some(live) = self.live.get_mut(&worker) else { return };
        let tenant = live.tenant.clone();
        let Some((tree, _)) = &live.running else {
            live.tasks.spawn_local(async move { tenant.tell(Fact::Drained).await });
            return;
        };
        if live.launch.generation.plan.command.may_run_node {
            self.processes.order(worker, Order::Notify(Signal::SIGURG));
        }
        live.tasks.spawn_local(watch::await_drained(tenant, tree.clone(), self.census.clone()));
    }

    pub(super) fn stop(&mut self, worker: WorkerId) {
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
        if let Some(live) = self.live.remove(&worker) {
            live.tenant.leave();
            self.logs.finish(worker);
        }
    }
}

impl Live {
    /// Starts the tasks that serve and watch a worker whose process now runs.
    fn attend(
        &mut self,
        tree: Tree,
        filter: Option<Listener>,
        census: &Census,
        inputs: &mpsc::Sender<Input>,
    ) {
        let (spec, tenant) = (&self.launch.generation.spec, &self.tenant);
        let hand_over = self.launch.generation.plan.command.hand_over;
        let declared = std::mem::take(&mut self.declared);

        match hand_over {
            HandOver::Activation => declared.iter().for_each(|port| {
                self.tasks.spawn_local(activation::await_acceptance(tenant.clone(), port.clone()));
            }),
            HandOver::None => {
                let (tree, census, span) =
                    (tree.clone(), census.clone(), spec.settings.settle_time());
                self.tasks.spawn_local(watch::await_listening(
                    tenant.clone(),
                    tree,
                    census,
                    span.into(),
                ));
            }
            HandOver::NodeCluster | HandOver::Intercept => {}
        }
        if let Some(listener) = filter {
            let interceptor = Interceptor::new(tenant.clone(), tree.clone(), census.clone());
            spawn_local(async move {
                if let Err(error) = interceptor.serve(listener).await {
                    tracing::error!("cannot answer a worker's system calls: {error}");
                }
            });
        }
        if let Some(stream) = self.channel.take() {
            let primary = (hand_over == HandOver::NodeCluster)
                .then(|| Primary::new(tenant.clone(), declared, &self.launch.generation));
            let (actions, inbox) = mpsc::channel(MOST_ACTIONS);
            self.actions = Some(actions);
            let serve =
                Channel::new(tenant.clone(), primary).serve(stream, self.shutdown.clone(), inbox);
            // An error means that the worker has closed its end.
            self.tasks.spawn_local(async move { drop(serve.await) });
        }
        let gauge = Gauge::new(tree.clone());
        if let Some(limit) = spec.settings.max_memory_restart.filter(|limit| limit.0 > 0) {
            let worker = self.launch.worker;
            self.tasks.spawn_local(triggers::guard_memory(
                worker,
                gauge.clone(),
                limit,
                census.clone(),
                inputs.clone(),
            ));
        }
        self.running = Some((tree, gauge));
    }
}
