//! Waits for a worker's connections to end before it is stopped.
//!
//! A full drain waits for every connection, and asks keep-alive clients to reconnect meanwhile.
//! Before a `stop`, `delete` or `restart`, pmr waits only for the requests that are in flight.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pmr_core::counted;
use pmr_core::event::{Address, Event, EventKind};
use pmr_core::plan::SocketPassing;
use pmr_engine::{WorkerEvent, WorkerLaunch};

use super::WorkerServices;
use crate::keep_alive::{ConnectionState, TracerClient};
use crate::ports::WorkerSockets;
use crate::ports::watch::{self, InboundConnections, TcpActivity};
use crate::process::ProcessTree;
use crate::reporter::WorkerReporter;
use crate::support::blocking::run_blocking;
use crate::support::clock::{self, PollBackoff};

/// How long a drain waits for a TCP handshake. This allows for one lost packet. Some handshakes
/// never finish.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a drain runs before it shows what it waits for, and how often it updates that at most.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// What a worker gets time for before it is stopped.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum DrainKind {
    RequestsInFlight,
    Connections,
    /// Every connection, in fork mode too.
    Shutdown,
}

/// What a drain has found so far. It outlives the task, which is cancelled when time runs out.
#[derive(Default)]
pub(super) struct DrainStatus {
    pub(super) tracer: Option<TracerClient>,
    /// Describes what was still open at the last poll. `None` if nothing was.
    pub(super) unfinished: Option<String>,
}

/// One worker's drain.
pub(super) struct WorkerDrain {
    pub(super) launch: WorkerLaunch,
    pub(super) tree: ProcessTree,
    pub(super) sockets: Rc<WorkerSockets>,
    pub(super) reporter: Rc<WorkerReporter>,
    pub(super) services: Rc<WorkerServices>,
    pub(super) status: Rc<RefCell<DrainStatus>>,
}

impl WorkerDrain {
    /// Reports when the worker, which gets no traffic, holds no connection and has none on the way.
    ///
    /// If the connections cannot be counted, nothing is reported, and the worker gets its whole
    /// `drain_timeout`.
    pub(super) async fn await_no_connections(self) {
        let started = Instant::now();
        let mut backoff = PollBackoff::default();
        let mut progress = DrainProgress::new();
        // A handshake that began before the steering changed ends in an old worker's queue. The
        // kernel does not say in whose, so the drain waits for all that its first poll finds.
        let mut early_handshakes: Option<Vec<SocketAddr>> = None;
        // A connection is in no list for the instant in which it is being accepted. The worker must
        // therefore be idle in two polls in a row.
        let mut was_idle = false;

        loop {
            let has_queue = self.sockets.queued_connections().is_some_and(|count| count > 0);
            let Some(connections) = self.list_connections().await else { return };
            let tracing_error = self.ask_clients_to_reconnect(&connections).err();
            self.describe_unfinished(&connections, has_queue, tracing_error);
            progress.update(&self, connections.count(), "connection");

            let handshakes = early_handshakes.get_or_insert_with(|| connections.handshakes.clone());
            if started.elapsed() < HANDSHAKE_TIMEOUT {
                handshakes.retain(|peer| connections.handshakes.contains(peer));
            } else {
                handshakes.clear();
            }

            let is_idle = !has_queue && connections.count() == 0 && handshakes.is_empty();
            if is_idle && was_idle {
                return self.reporter.send(WorkerEvent::Drained).await;
            }
            if is_idle {
                // Make the second poll soon.
                backoff = PollBackoff::default();
            }
            was_idle = is_idle;
            backoff.wait().await;
        }
    }

    /// Like [`Self::await_no_connections`], for a worker in fork mode. Such a worker owns its
    /// listeners, so it may get new connections during the wait.
    pub(super) async fn await_no_connections_in_fork_mode(self) {
        let scanner = self.services.scanner.clone();
        for address in watch::find_client_addresses(self.tree.clone(), scanner).await {
            self.reporter.remember_address(address);
        }
        self.await_no_connections().await;
    }

    /// Asks the keep-alive clients of a worker on standby to reconnect, until the task is aborted.
    pub(super) async fn move_clients(self) {
        let mut backoff = PollBackoff::default();
        while let Some(connections) = self.list_connections().await {
            // If the clients cannot be asked, the drain that follows says why.
            let _ = self.ask_clients_to_reconnect(&connections);
            backoff.wait().await;
        }
    }

    /// Reports when the requests that are in flight now have been answered.
    ///
    /// The worker may still get new connections, so later requests are not waited for. The kernel
    /// keeps no statistics for a Unix socket, where every open connection counts as a request. A
    /// Node script's preload closes the idle ones.
    pub(super) async fn await_requests_in_flight(self) {
        let mut backoff = PollBackoff::default();
        let mut progress = DrainProgress::new();
        let mut in_flight = self.list_activity().await;
        in_flight.retain(|_, activity| activity.is_none_or(|tcp| tcp.has_request_in_flight()));

        while !in_flight.is_empty() {
            let requests = counted(in_flight.len(), "request");
            self.status.borrow_mut().unfinished =
                Some(format!("{requests} still in flight; a reload would wait longer"));
            progress.update(&self, in_flight.len(), "request");
            backoff.wait().await;

            let current = self.list_activity().await;
            in_flight.retain(|inode, earlier| match (current.get(inode), earlier) {
                (Some(Some(now)), Some(earlier)) => now.continues_request_of(earlier),
                (still_open, _) => still_open.is_some(),
            });
        }
        self.status.borrow_mut().unfinished = None;
        self.reporter.send(WorkerEvent::Drained).await;
    }

    /// Returns `None` if the sockets cannot be listed, or the daemon is exiting.
    async fn list_connections(&self) -> Option<InboundConnections> {
        let addresses = self.reporter.addresses();
        let scanner = self.services.scanner.clone();
        let tree = self.tree.clone();
        match run_blocking(move || watch::inbound_connections(&scanner, &tree, &addresses)).await? {
            Ok(connections) => Some(connections),
            Err(error) => {
                tracing::warn!("cannot count connections: {error}");
                None
            }
        }
    }

    /// Returns the worker's connections by inode, each with its activity if it uses TCP.
    async fn list_activity(&self) -> HashMap<u64, Option<TcpActivity>> {
        let connections = self.list_connections().await.unwrap_or_default();
        if connections.count() == 0 {
            return HashMap::new();
        }
        let addresses = self.reporter.addresses();
        let has_unix_address = addresses.iter().any(|address| matches!(address, Address::Unix(_)));
        let activities = run_blocking(move || watch::tcp_activity(&addresses)).await;
        let activities = activities.and_then(Result::ok).unwrap_or_default();

        if connections.unattributed > 0 {
            // Any connection on the worker's ports may be the worker's.
            return activities.into_iter().map(|(inode, tcp)| (inode, Some(tcp))).collect();
        }
        let held = connections.held.iter().map(|socket| socket.inode);
        held.map(|inode| (inode, activities.get(&inode).copied()))
            .filter(|(_, tcp)| tcp.is_some() || has_unix_address)
            .collect()
    }

    /// Has a tracer watch the connections. The error says why their clients cannot be asked.
    fn ask_clients_to_reconnect(&self, connections: &InboundConnections) -> Result<(), String> {
        let generation = &self.launch.generation;
        if !generation.spec.settings.close_keep_alive() {
            return Err("close_keep_alive is off".to_owned());
        }
        // The preload does this inside a Node script, for TLS and HTTP/2 too.
        if generation.plan.command.hand_over == SocketPassing::NodeCluster {
            return Ok(());
        }
        if connections.unattributed > 0 {
            return Err("the worker's processes do not let pmr inspect them".to_owned());
        }

        let mut status = self.status.borrow_mut();
        let is_needed = |tracer: &TracerClient| {
            let mut held = connections.held.iter();
            held.any(|socket| tracer.state_of(socket.inode) != ConnectionState::NotHttp)
        };
        status.tracer.take_if(|it| it.has_ended() && it.error().is_none() && is_needed(it));
        if status.tracer.is_none() && !connections.held.is_empty() {
            let started = TracerClient::start(self.services.link, None);
            status.tracer =
                Some(started.map_err(|error| format!("cannot reach the keeper: {error}"))?);
        }
        let Some(tracer) = &mut status.tracer else { return Ok(()) };
        tracer.watch(&connections.held);
        // Tracing slows the worker, and can do nothing for TLS, gRPC or WebSockets.
        if !connections.held.is_empty() && !is_needed(tracer) {
            tracer.end();
        }
        tracer.error().map_or(Ok(()), |error| Err(error.to_owned()))
    }

    /// Notes how many connections are open and why, in case the drain runs out after this poll.
    fn describe_unfinished(
        &self,
        connections: &InboundConnections,
        has_queue: bool,
        tracing_error: Option<String>,
    ) {
        let mut status = self.status.borrow_mut();
        if connections.count() == 0 {
            status.unfinished =
                has_queue.then(|| "connections that it has not accepted".to_owned());
            return;
        }
        let reasons = match (tracing_error, &status.tracer) {
            (Some(error), _) => format!("their clients were not asked to reconnect, as {error}"),
            (None, Some(tracer)) => describe_states(tracer, connections),
            (None, None) => "idle, upgraded, or in the middle of a long response".to_owned(),
        };
        let open = counted(connections.count(), "connection");
        status.unfinished = Some(format!("{open} still open: {reasons}"));
    }
}

fn describe_states(tracer: &TracerClient, connections: &InboundConnections) -> String {
    let mut counts: BTreeMap<ConnectionState, usize> = BTreeMap::new();
    for socket in &connections.held {
        *counts.entry(tracer.state_of(socket.inode)).or_default() += 1;
    }
    let descriptions = counts.into_iter().map(|(state, count)| match state {
        ConnectionState::NoRequest => format!("{count} idle, or busy with an earlier request"),
        ConnectionState::AwaitingResponse => format!("{count} waiting for the app's response"),
        ConnectionState::AskedToClose => format!("{count} asked to close and not closed yet"),
        ConnectionState::Unrecognised => format!("{count} in a long transfer"),
        ConnectionState::NotHttp => format!("{count} not plain HTTP/1.1"),
    });
    descriptions.collect::<Vec<_>>().join("; ")
}

/// Shows the clients that follow events what a slow drain waits for. It is no part of the
/// timeline, so that it raises no alert.
struct DrainProgress {
    shown_at: Instant,
    shown_count: usize,
}

impl DrainProgress {
    fn new() -> Self {
        Self { shown_at: Instant::now(), shown_count: 0 }
    }

    fn update(&mut self, drain: &WorkerDrain, count: usize, noun: &str) {
        if count == 0 || count == self.shown_count || self.shown_at.elapsed() < PROGRESS_INTERVAL {
            return;
        }
        *self = Self { shown_at: Instant::now(), shown_count: count };
        if let Some(events) = drain.services.events.upgrade() {
            let message = format!("waiting for {} to end", counted(count, noun));
            let _ = events.send(Arc::new(worker_notice(&drain.launch, &drain.tree, message)));
        }
    }
}

pub(super) fn worker_notice(launch: &WorkerLaunch, tree: &ProcessTree, message: String) -> Event {
    Event {
        time: clock::now().wall,
        app: launch.generation.spec.name.clone(),
        id: Some(launch.slot),
        pid: Some(tree.leader().as_raw() as u32),
        change: EventKind::Notice { message },
    }
}
