//! Counts the connections that workers hold, and reports when a worker has drained.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use pmr_core::event::Address;
use pmr_engine::WorkerEvent;
use tokio::time::Instant;

use super::listeners::find_client_addresses;
use super::sock_diag::{CLOSE_WAIT, ESTABLISHED, LISTEN, SYN_RECEIVED, TcpSocketInfo};
use super::{debug_port, sock_diag};
use crate::ports::WorkerSockets;
use crate::process::{OpenSockets, ProcScanner, ProcessTree};
use crate::support::blocking::run_blocking;
use crate::support::clock::PollBackoff;

/// How long a drain waits for a TCP handshake. This allows for one lost packet. Some handshakes
/// never finish.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);

/// Like [`await_drained`], for a worker in fork mode. Such a worker owns its listeners, so it may
/// get new connections during the wait.
pub(crate) async fn await_drained_in_fork_mode(
    sockets: Rc<WorkerSockets>,
    tree: ProcessTree,
    scanner: ProcScanner,
) {
    for address in find_client_addresses(tree.clone(), scanner.clone()).await {
        sockets.reporter.remember_address(address);
    }
    await_drained(sockets, tree, scanner).await;
}

/// Reports when a worker that is out of service holds no connection and has none on the way.
///
/// If the connections cannot be counted, nothing is reported, and the worker gets its whole
/// `drain_timeout`.
pub(crate) async fn await_drained(
    sockets: Rc<WorkerSockets>,
    tree: ProcessTree,
    scanner: ProcScanner,
) {
    let started = Instant::now();
    let mut backoff = PollBackoff::default();
    // A handshake that began before the steering changed ends in an old worker's queue. The kernel
    // does not say in whose, so the drain waits for all handshakes that its first poll finds.
    let mut early_handshakes: Option<Vec<SocketAddr>> = None;
    // A connection is in no list for the instant in which it is being accepted. The worker must
    // therefore be idle in two polls in a row.
    let mut was_idle = false;

    loop {
        let has_queue = sockets.queued_connections().is_some_and(|count| count > 0);
        let Some(traffic) = poll_traffic(&sockets, tree.clone(), scanner.clone()).await else {
            return;
        };

        let handshakes = early_handshakes.get_or_insert_with(|| traffic.handshakes.clone());
        if started.elapsed() < HANDSHAKE_TIMEOUT {
            handshakes.retain(|peer| traffic.handshakes.contains(peer));
        } else {
            handshakes.clear();
        }

        let is_idle = !has_queue && !traffic.holds_connection && handshakes.is_empty();
        if is_idle && was_idle {
            sockets.reporter.send(WorkerEvent::Drained).await;
            return;
        }
        if is_idle {
            // Make the second poll soon.
            backoff = PollBackoff::default();
        }
        was_idle = is_idle;
        backoff.wait().await;
    }
}

/// Returns `None` if the sockets cannot be listed, or the daemon is exiting.
async fn poll_traffic(
    sockets: &WorkerSockets,
    tree: ProcessTree,
    scanner: ProcScanner,
) -> Option<InboundTraffic> {
    let addresses = sockets.reporter.addresses();
    let scan = move || {
        let open_sockets = scanner.sockets(&tree, ProcScanner::RECENT);
        InboundTraffic::scan(&addresses, open_sockets.as_ref())
    };
    match run_blocking(scan).await? {
        Ok(traffic) => Some(traffic),
        Err(error) => {
            tracing::warn!("cannot count connections: {error}");
            None
        }
    }
}

/// The connections on one worker's addresses, at one moment.
#[derive(Default)]
struct InboundTraffic {
    /// Whether the worker holds a connection that came in on one of its addresses.
    holds_connection: bool,
    /// The clients that are still connecting to those ports, for this worker or another.
    handshakes: Vec<SocketAddr>,
}

impl InboundTraffic {
    /// Lists the connections on `addresses`. This blocks.
    ///
    /// If the worker's `open_sockets` are unknown, every connection counts as the worker's.
    fn scan(addresses: &[Address], open_sockets: Option<&OpenSockets>) -> io::Result<Self> {
        let is_workers = |inode: &u64| open_sockets.is_none_or(|open| open.contains_key(inode));
        let mut traffic = Self::default();

        for address in addresses {
            if let Address::Unix(path) = address {
                traffic.holds_connection |=
                    sock_diag::unix_connections(path)?.iter().any(is_workers);
            }
        }

        if addresses.iter().any(|address| matches!(address, Address::Tcp(_))) {
            let states = [SYN_RECEIVED, ESTABLISHED, CLOSE_WAIT];
            for socket in sock_diag::tcp_sockets(&states, |socket| is_on_port(socket, addresses))? {
                if socket.state == SYN_RECEIVED {
                    traffic.handshakes.push(socket.peer);
                } else if is_workers(&socket.inode) {
                    traffic.holds_connection = true;
                }
            }
        }
        Ok(traffic)
    }
}

/// Counts the inbound TCP connections of each worker, given its tree and its known addresses. A
/// count is `None` if it cannot be determined. This blocks.
pub(crate) fn count_connections(
    scanner: &ProcScanner,
    workers: &[(&ProcessTree, &[Address])],
) -> Vec<Option<u32>> {
    let Ok(all_sockets) = sock_diag::tcp_sockets(&[LISTEN, ESTABLISHED, CLOSE_WAIT], |_| true)
    else {
        return vec![None; workers.len()];
    };
    let by_inode: HashMap<u64, TcpSocketInfo> =
        all_sockets.into_iter().map(|socket| (socket.inode, socket)).collect();

    let started = Instant::now();
    let mut counts = Vec::new();
    for &(tree, addresses) in workers {
        // The allowed age grows, so that all workers share one scan of `/proc`.
        let max_age = started.elapsed() + ProcScanner::RECENT;
        let open_sockets = scanner.sockets(tree, max_age);
        counts.push(open_sockets.map(|open| count_inbound(&open, addresses, &by_inode)));
    }
    counts
}

fn count_inbound(
    open_sockets: &OpenSockets,
    addresses: &[Address],
    by_inode: &HashMap<u64, TcpSocketInfo>,
) -> u32 {
    // In fork mode the daemon may not have seen the worker start to listen, so the worker's present
    // listeners count in addition to its known addresses.
    let mut addresses = addresses.to_vec();
    let mut connections = Vec::new();
    for socket in open_sockets.keys().filter_map(|inode| by_inode.get(inode)) {
        if socket.state != LISTEN {
            connections.push(socket);
        } else if debug_port::is_client_listener(socket, open_sockets) {
            addresses.push(Address::Tcp(socket.local));
        }
    }
    connections.iter().filter(|connection| is_on_port(connection, &addresses)).count() as u32
}

/// Whether the socket's local port is the port of one of the `addresses`.
fn is_on_port(socket: &TcpSocketInfo, addresses: &[Address]) -> bool {
    let local = Address::Tcp(socket.local);
    addresses.iter().any(|address| address.same_port(&local))
}
