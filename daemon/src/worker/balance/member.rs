//! The workers that take part in balancing, and how their clients are told to reconnect.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

use pmr_core::plan::SocketPassing;
use pmr_engine::{AppId, Tick, WorkerId, WorkerLaunch};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};

use super::policy::MoveMethod;
use crate::keep_alive::{ConnectionState, TracerClient, WatchedSocket};
use crate::keeper_link::KeeperLink;
use crate::ports::watch::inbound_connections;
use crate::ports::{PoolHandle, WorkerSockets};
use crate::process::{ProcScanner, ProcessTree};
use crate::support::blocking::run_blocking;
use crate::sys::procfs;

/// A recovered worker that is younger than this may have been added under the previous daemon.
const RECENT_LAUNCH: Duration = Duration::from_secs(30);

const TRACER_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long a tracer waits for requests.
const TRACER_TIMEOUT: Duration = Duration::from_millis(1500);
/// How long a tracer may stay for the responses to requests that it has seen.
const TRACER_RESPONSE_TIMEOUT: Duration = Duration::from_secs(6);
const MAX_TRACED_CONNECTIONS: usize = 4096;
/// One tracer that tells nobody proves little, because a new worker can be slow to warm up.
const MAX_FAILED_TRACERS: u32 = 2;

/// The workers of each app that take part. Clones share one list.
#[derive(Clone, Default)]
pub(crate) struct BalancedWorkers {
    pub(super) by_app: Rc<RefCell<BTreeMap<AppId, WorkersOfApp>>>,
    pub(super) joined: Rc<Notify>,
}

pub(super) type WorkersOfApp = BTreeMap<WorkerId, Rc<BalancedWorker>>;

/// Takes a worker off the list when it is dropped.
struct BalanceRegistration(BalancedWorkers, WorkerId);

impl Drop for BalanceRegistration {
    fn drop(&mut self) {
        let Self(workers, worker) = self;
        let mut by_app = workers.by_app.borrow_mut();
        if let Some(of_app) = by_app.get_mut(&worker.app) {
            of_app.remove(worker);
            if of_app.is_empty() {
                by_app.remove(&worker.app);
            }
        }
    }
}

pub(in crate::worker) struct BalancedWorker {
    pub(super) launch: WorkerLaunch,
    pub(super) tree: ProcessTree,
    pub(super) sockets: Rc<WorkerSockets>,
    /// Whether the worker joins others that serve, as after `scale` or a crash, and does not replace
    /// them.
    pub(super) is_addition: bool,
    /// When the worker was first seen to get traffic.
    pub(super) serving_since: Cell<Option<Tick>>,
    /// How many tracers have told nobody, since the app last gained a worker.
    pub(super) failed_tracers: Cell<u32>,
    /// How many clients Node's preload is to tell.
    node_requests: watch::Sender<u32>,
    /// What the worker's tracer is to do. This is `None` again once the tracer has ended.
    tracer_request: watch::Sender<Option<Rc<TracerRequest>>>,
}

struct TracerRequest {
    count: u32,
    /// The inodes of the connections to choose from.
    busy: HashSet<u64>,
}

impl BalancedWorker {
    pub(in crate::worker) fn new(
        launch: WorkerLaunch,
        tree: ProcessTree,
        sockets: Rc<WorkerSockets>,
        node_requests: watch::Sender<u32>,
        was_starting: bool,
        ports: &PoolHandle,
    ) -> Self {
        let is_addition = if was_starting {
            !sockets.is_candidate() && !ports.accepting_seats(launch.worker.app).is_empty()
        } else {
            procfs::age(tree.leader()).is_some_and(|age| age < RECENT_LAUNCH)
        };
        Self {
            launch,
            tree,
            sockets,
            is_addition,
            serving_since: Cell::new(None),
            failed_tracers: Cell::new(0),
            node_requests,
            tracer_request: watch::Sender::new(None),
        }
    }

    /// Takes part in balancing until the task is dropped, which also ends the worker's tracer.
    pub(in crate::worker) async fn take_part(
        self,
        workers: BalancedWorkers,
        scanner: ProcScanner,
        link: &'static KeeperLink,
    ) {
        let this = Rc::new(self);
        let id = this.launch.worker;
        workers.by_app.borrow_mut().entry(id.app).or_default().insert(id, this.clone());
        workers.joined.notify_one();
        let _membership = BalanceRegistration(workers, id);

        let mut requests = this.tracer_request.subscribe();
        let mut told = HashSet::new();
        loop {
            let request = requests.borrow_and_update().clone();
            let Some(request) = request else {
                let _ = requests.changed().await;
                continue;
            };
            tokio::select! {
                _ = requests.changed() => {}
                has_told_any = this.trace(&request, &mut told, &scanner, link) => {
                    if !has_told_any {
                        this.failed_tracers.update(|count| count + 1);
                    }
                    this.tracer_request.send_replace(None);
                }
            }
        }
    }

    fn may_close_keep_alive(&self) -> bool {
        self.launch.generation.spec.settings.close_keep_alive()
    }

    pub(super) fn takes_messages(&self) -> bool {
        let is_node = self.launch.generation.plan.command.hand_over == SocketPassing::NodeCluster;
        is_node && self.may_close_keep_alive()
    }

    pub(super) fn is_traceable(&self) -> bool {
        self.may_close_keep_alive() && self.failed_tracers.get() < MAX_FAILED_TRACERS
    }

    pub(super) fn is_traced(&self) -> bool {
        self.tracer_request.borrow().is_some()
    }

    /// Has some of the `busy` clients told to reconnect, in place of any earlier request.
    pub(super) fn request_moves(&self, moves: Option<(MoveMethod, u32)>, busy: &[u64]) {
        let (node_count, tracer_request) = match moves {
            Some((MoveMethod::Message, count)) => (count, None),
            Some((MoveMethod::Tracer, count)) => {
                let busy = busy.iter().copied().take(MAX_TRACED_CONNECTIONS).collect();
                (0, Some(Rc::new(TracerRequest { count, busy })))
            }
            None => (0, None),
        };
        if node_count > 0 || *self.node_requests.borrow() > 0 {
            self.node_requests.send_replace(node_count);
        }
        if tracer_request.is_some() || self.is_traced() {
            self.tracer_request.send_replace(tracer_request);
        }
    }

    /// Runs a tracer for `request`, and returns whether it has told any client.
    ///
    /// `told` holds the connections that earlier tracers have told. None of them is told again.
    async fn trace(
        &self,
        request: &TracerRequest,
        told: &mut HashSet<u64>,
        scanner: &ProcScanner,
        link: &KeeperLink,
    ) -> bool {
        let mut connections = self.list_connections(scanner.clone()).await;
        *told = connections
            .iter()
            .map(|socket| socket.inode)
            .filter(|inode| told.contains(inode))
            .collect();
        connections
            .retain(|socket| request.busy.contains(&socket.inode) && !told.contains(&socket.inode));
        if connections.is_empty() {
            return false;
        }
        let Ok(mut tracer) = TracerClient::start(link, Some(request.count)) else { return false };

        let started = Instant::now();
        loop {
            tracer.watch(&connections);
            let any_is =
                |state| connections.iter().any(|socket| tracer.state_of(socket.inode) == state);
            let is_worth_waiting = if any_is(ConnectionState::AwaitingResponse) {
                started.elapsed() < TRACER_RESPONSE_TIMEOUT
            } else {
                let may_carry_http =
                    any_is(ConnectionState::NoRequest) || any_is(ConnectionState::Unrecognised);
                may_carry_http && started.elapsed() < TRACER_TIMEOUT
            };
            if !is_worth_waiting || tracer.has_ended() || tracer.error().is_some() {
                break;
            }
            sleep(TRACER_POLL_INTERVAL).await;
        }

        if let Some(error) = tracer.error() {
            let pid = self.tree.leader().as_raw();
            tracing::info!(pid, "cannot move keep-alive clients to other workers: {error}");
        }
        tracer.detach().await;
        let told_before = told.len();
        let inodes = connections.iter().map(|socket| socket.inode);
        told.extend(
            inodes.filter(|&inode| tracer.state_of(inode) == ConnectionState::AskedToClose),
        );
        told.len() > told_before
    }

    async fn list_connections(&self, scanner: ProcScanner) -> Vec<WatchedSocket> {
        let tree = self.tree.clone();
        let addresses = self.sockets.addresses();
        let list = move || inbound_connections(&scanner, &tree, &addresses);
        let Some(Ok(connections)) = run_blocking(list).await else { return Vec::new() };
        connections.held
    }
}
