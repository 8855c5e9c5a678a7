//! Learns what a worker does with its sockets by looking, where it does not tell us.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use pmr_core::event::Address;
use pmr_engine::WorkerEvent;
use tokio::time::Instant;

use super::{WorkerSockets, debug_port, diag};
use crate::process::{OpenSockets, ProcScanner, ProcessService, ProcessTree};
use crate::reporter::WorkerReporter;
use crate::support::blocking::run_blocking;
use crate::support::clock::PollBackoff;

/// Time for a handshake to finish, even with one lost packet. Some never do.
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(2);

/// Reports where a worker in fork mode listens, if it begins to within `span`. With a `named` port it
/// goes on until that is among them.
pub(crate) async fn await_listening(
    reporter: Rc<WorkerReporter>,
    tree: ProcessTree,
    census: ProcScanner,
    processes: ProcessService,
    span: Duration,
    named: Option<u32>,
) {
    let (began, mut pace) = (Instant::now(), PollBackoff::default());
    while began.elapsed() < span {
        pace.wait().await;
        // The last look is never left out.
        if processes.is_busy() && began.elapsed() < span {
            continue;
        }
        let addresses = own_listeners(tree.clone(), census.clone()).await;
        let is_all = addresses.iter().any(|address| address.is_tcp_on(named));
        if !addresses.is_empty() {
            reporter.send(WorkerEvent::Listening(addresses)).await;
        }
        if is_all {
            return;
        }
    }
}

pub(crate) async fn own_listeners(tree: ProcessTree, census: ProcScanner) -> Vec<Address> {
    let look = move || {
        let held = census.sockets(&tree, ProcScanner::RECENT).filter(|held| !held.is_empty())?;
        diag::tcp_sockets(&[diag::LISTEN], |socket| debug_port::is_for_clients(socket, &held)).ok()
    };
    let found = run_blocking(look).await.flatten().unwrap_or_default();
    found.into_iter().map(|socket| Address::Tcp(socket.local)).collect()
}

/// [`await_drained`] for a worker in fork mode. Nothing keeps new connections from it.
pub(crate) async fn await_idle(sockets: Rc<WorkerSockets>, tree: ProcessTree, census: ProcScanner) {
    own_listeners(tree.clone(), census.clone())
        .await
        .into_iter()
        .for_each(|address| sockets.reporter.remember_address(address));
    await_drained(sockets, tree, census).await;
}

/// Reports when a worker that is out of service holds no connection and has none coming. If there is
/// no telling, it reports nothing, and the worker gets its whole `drain_timeout`.
pub(crate) async fn await_drained(
    sockets: Rc<WorkerSockets>,
    tree: ProcessTree,
    census: ProcScanner,
) {
    let (began, mut pace) = (Instant::now(), PollBackoff::default());
    // Handshakes that began before the swap end in the old queues, and nothing says in whose.
    let mut handshakes: Option<Vec<SocketAddr>> = None;
    // A connection is in no list for the instant that it is being accepted, so we look twice.
    let mut was_idle = false;
    loop {
        let queued =
            sockets.read_pool(|pool| pool.tcp_sockets(sockets.seat).any(|s| s.queue_length() > 0));
        let (tree, census, addresses) =
            (tree.clone(), census.clone(), sockets.reporter.addresses());
        let look = move || Traffic::on(&addresses, census.sockets(&tree, ProcScanner::RECENT));
        let traffic = match run_blocking(look).await {
            Some(Ok(traffic)) => traffic,
            Some(Err(error)) => return tracing::warn!("cannot count connections: {error}"),
            None => return,
        };
        let handshakes = handshakes.get_or_insert_with(|| traffic.handshakes.clone());
        handshakes.retain(|peer| {
            traffic.handshakes.contains(peer) && began.elapsed() < HANDSHAKE_PATIENCE
        });

        let is_idle = !queued && !traffic.is_held && handshakes.is_empty();
        if is_idle && was_idle {
            return sockets.reporter.send(WorkerEvent::Drained).await;
        } else if is_idle {
            pace = PollBackoff::default();
        }
        was_idle = is_idle;
        pace.wait().await;
    }
}

/// How many connections each tree holds that came in on one of its addresses. This blocks.
pub(crate) fn count_connections(
    census: &ProcScanner,
    workers: &[(&ProcessTree, &[Address])],
) -> Vec<Option<u32>> {
    let sockets = diag::tcp_sockets(&[diag::LISTEN, diag::ESTABLISHED, diag::CLOSE_WAIT], |_| true);
    let by_inode: Option<HashMap<u64, _>> =
        sockets.ok().map(|all| all.into_iter().map(|it| (it.inode, it)).collect());
    let began = Instant::now();
    let count = |&(tree, addresses): &(&ProcessTree, &[Address])| {
        let (held, by_inode) =
            (census.sockets(tree, began.elapsed() + ProcScanner::RECENT)?, by_inode.as_ref()?);
        let own = held.keys().filter_map(|inode| by_inode.get(inode));
        let (mut listeners, connections): (Vec<&diag::TcpSocket>, Vec<_>) =
            own.partition(|it| it.state == diag::LISTEN);
        listeners.retain(|it| debug_port::is_for_clients(it, &held));
        // In fork mode we may not have seen it begin to listen.
        let is_inbound = |local: SocketAddr| {
            listeners.iter().any(|it| it.local.port() == local.port())
                || addresses.iter().any(|it| it.same_port(&Address::Tcp(local)))
        };
        Some(connections.iter().filter(|it| is_inbound(it.local)).count() as u32)
    };
    workers.iter().map(count).collect()
}

struct Traffic {
    /// Whether the worker holds a connection that came in on one of its addresses.
    is_held: bool,
    /// The clients that are still connecting to those ports.
    handshakes: Vec<SocketAddr>,
}

impl Traffic {
    /// If it is not known what the worker has `held`, any connection may be its own.
    fn on(addresses: &[Address], held: Option<OpenSockets>) -> io::Result<Self> {
        let holds = |inode: &u64| held.as_ref().is_none_or(|held| held.contains_key(inode));
        let mut traffic = Self { is_held: false, handshakes: Vec::new() };
        for address in addresses {
            if let Address::Unix(path) = address {
                traffic.is_held |= diag::unix_connections(path)?.iter().any(holds);
            }
        }
        if addresses.iter().any(|address| matches!(address, Address::Tcp(_))) {
            let states = [diag::SYN_RECEIVED, diag::ESTABLISHED, diag::CLOSE_WAIT];
            let inbound = |socket: &diag::TcpSocket| {
                addresses.iter().any(|address| address.same_port(&Address::Tcp(socket.local)))
            };
            for socket in diag::tcp_sockets(&states, inbound)? {
                match socket.state {
                    diag::SYN_RECEIVED => traffic.handshakes.push(socket.peer),
                    _ => traffic.is_held |= holds(&socket.inode),
                }
            }
        }
        Ok(traffic)
    }
}
