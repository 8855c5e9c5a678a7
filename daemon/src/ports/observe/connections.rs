//! Lists and counts the connections that workers hold.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Instant;

use pmr_core::event::Address;

use super::sock_diag::{CLOSE_WAIT, ESTABLISHED, LISTEN, SYN_RECEIVED, TcpSocketInfo};
use super::{debug_port, sock_diag};
use crate::keep_alive::WatchedSocket;
use crate::process::{OpenSockets, ProcScanner, ProcessTree};

/// The connections on one worker's addresses, at one moment.
#[derive(Default)]
pub(crate) struct InboundConnections {
    /// The connections that the worker has accepted and still holds.
    pub(crate) held: Vec<WatchedSocket>,
    /// How many connections may be the worker's, if the daemon may not list its descriptors.
    pub(crate) unattributed: usize,
    /// The clients that are still connecting to those ports, for this worker or another.
    pub(crate) handshakes: Vec<SocketAddr>,
}

impl InboundConnections {
    pub(crate) fn count(&self) -> usize {
        self.held.len() + self.unattributed
    }
}

/// Lists the connections that came in on a worker's `addresses`. This blocks.
pub(crate) fn inbound_connections(
    scanner: &ProcScanner,
    tree: &ProcessTree,
    addresses: &[Address],
) -> io::Result<InboundConnections> {
    let mut connections = InboundConnections::default();
    let mut inodes = Vec::new();
    for address in addresses {
        if let Address::Unix(path) = address {
            inodes.extend(sock_diag::unix_connections(path)?);
        }
    }
    if addresses.iter().any(|address| matches!(address, Address::Tcp(_))) {
        let states = [SYN_RECEIVED, ESTABLISHED, CLOSE_WAIT];
        for socket in sock_diag::tcp_sockets(&states, |socket| is_on_port(socket, addresses))? {
            if socket.state == SYN_RECEIVED {
                connections.handshakes.push(socket.peer);
            } else {
                inodes.push(socket.inode);
            }
        }
    }
    if inodes.is_empty() {
        return Ok(connections);
    }

    match scanner.sockets(tree, ProcScanner::RECENT) {
        Some(open_sockets) => {
            let locate = |inode| locate_socket(inode, open_sockets.get(&inode)?);
            connections.held = inodes.into_iter().filter_map(locate).collect();
        }
        None => connections.unattributed = inodes.len(),
    }
    Ok(connections)
}

/// Takes the process and the descriptor from a path of the form `/proc/PID/fd/FD`.
fn locate_socket(inode: u64, link: &Path) -> Option<WatchedSocket> {
    let (pid, fd) = link.to_str()?.strip_prefix("/proc/")?.split_once("/fd/")?;
    Some(WatchedSocket { inode, pid: pid.parse().ok()?, fd: fd.parse().ok()? })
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
pub(super) fn is_on_port(socket: &TcpSocketInfo, addresses: &[Address]) -> bool {
    let local = Address::Tcp(socket.local);
    addresses.iter().any(|address| address.same_port(&local))
}
