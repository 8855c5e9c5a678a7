//! Finds the sockets that a worker of a cluster has bound by itself, and that pmr cannot steer.
//!
//! The user is told about each. The socket also counts as one of the worker's addresses, so that a
//! reload accepts only a replacement that listens there too.

use std::fs;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use nix::unistd::Pid;
use pmr_core::event::Address;
use tokio::time::Instant;

use super::{debug_port, private_socket, sock_diag, unix_listeners};
use crate::ports::WorkerSockets;
use crate::process::{OpenSockets, ProcScanner, ProcessTree};
use crate::support::blocking::run_blocking;

pub(in crate::ports) const UDP_CAUSE: &str = "only the workers of a Node script can share a UDP \
    port. Other servers must set SO_REUSEPORT themselves, or run as one worker in fork mode (-x)";
const TCP_CAUSE: &str = "the worker has bound it by itself, so a reload can lose connections there";
const UNIX_CAUSE: &str = "the worker has bound it by itself, so only one worker gets its clients, \
    and a reload can lose connections there";

// The limits of the interval between polls, which doubles each time. The first poll comes before
// the default `settle_time` has passed.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(400);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(2);

/// The kernel's default for `net.ipv4.ip_local_port_range`.
const DEFAULT_EPHEMERAL_PORTS: (u16, u16) = (32768, 60999);

/// A socket on which a worker listens for clients.
struct ServerSocket {
    inode: u64,
    address: Address,
    /// The absolute path of a Unix socket's file.
    path: Option<String>,
}

/// Polls a worker that starts, until shortly after it listens or until `timeout` has passed. A
/// candidate is polled for as long as it is on trial.
pub(crate) async fn watch(
    sockets: Rc<WorkerSockets>,
    tree: ProcessTree,
    scanner: ProcScanner,
    timeout: Duration,
) {
    let leader = tree.leader();
    let started = Instant::now();
    let mut interval = MIN_POLL_INTERVAL;
    let mut reported: Vec<u64> = Vec::new();
    let mut was_listening = false;

    loop {
        tokio::time::sleep(interval).await;
        // The last poll of a candidate comes after the pool has moved the app's paths to it.
        let is_candidate = sockets.is_candidate();
        for message in sockets.read_pool(|pool| pool.unix_link_errors(sockets.seat)) {
            sockets.warn_once(message).await;
        }

        let (tree, scanner, named) = (tree.clone(), scanner.clone(), sockets.named_paths.clone());
        let scan = move || {
            let open_sockets = scanner.sockets(&tree, MIN_POLL_INTERVAL / 4)?;
            Some(find_servers(&open_sockets, leader, &named))
        };
        let Some(scanned) = run_blocking(scan).await else { return };
        let Some(mut servers) = scanned else {
            let message = "pmr may not inspect a process of the app, so it cannot share any socket \
                           that this process binds";
            return sockets.warn_once(message.to_owned()).await;
        };
        servers.retain(|server| !sockets.is_from_pool(server.inode));

        for inode in std::mem::take(&mut reported) {
            if servers.iter().all(|server| server.inode != inode) {
                sockets.reporter.report_closed(inode).await;
            }
        }
        for ServerSocket { inode, address, path } in servers {
            if let Some(path) = path {
                // This fails only if the worker has exited.
                let _ = sockets.update_pool(|pool, seat| {
                    pool.keep_unshared_path(seat, path.into(), sockets.identity.clone())
                });
            }
            if report(&sockets, inode, address).await {
                reported.push(inode);
            }
        }

        if !is_candidate {
            if was_listening || started.elapsed() >= timeout {
                return;
            }
            interval = (interval * 2).min(MAX_POLL_INTERVAL);
        }
        was_listening = !sockets.reporter.addresses().is_empty();
    }
}

/// Tells the user about a socket. Returns whether it now counts as one of the worker's addresses.
async fn report(sockets: &WorkerSockets, inode: u64, address: Address) -> bool {
    let cause = match address {
        Address::Tcp(_) => TCP_CAUSE,
        Address::Udp(_) => UDP_CAUSE,
        Address::Unix(_) => UNIX_CAUSE,
    };
    sockets.warn_unshared(address.clone(), cause).await;

    // A worker that ignores the socket that it was passed must not seem to accept on it.
    let has_pool_socket_on_port = sockets.read_pool(|pool| {
        let mut pooled = pool.tcp_sockets(sockets.seat);
        pooled.any(|(endpoint, _)| address.same_port(&Address::Tcp(endpoint.address)))
    });
    // Beside a port, a Unix socket may be for a helper process, and have another name next time.
    let may_be_renamed = matches!(&address, Address::Unix(name)
        if !private_socket::has_fixed_name(name.as_ref(), &sockets.named_paths));
    let has_port = sockets.reporter.addresses().iter().any(|known| known.is_tcp_on(None));
    if has_pool_socket_on_port || (may_be_renamed && has_port) {
        return false;
    }
    sockets.reporter.report_listening(inode, address).await;
    true
}

/// Returns those of `open_sockets` that clients can know of. This blocks.
fn find_servers(open_sockets: &OpenSockets, leader: Pid, named: &[String]) -> Vec<ServerSocket> {
    let is_open = |inode| open_sockets.contains_key(&inode);
    let has_fixed_port = |address: SocketAddr| is_fixed_port(address.port());
    if open_sockets.is_empty() {
        return Vec::new();
    }

    let tcp = sock_diag::tcp_sockets(&[sock_diag::LISTEN], |socket| {
        debug_port::is_client_listener(socket, open_sockets) && has_fixed_port(socket.local)
    });
    let udp =
        sock_diag::udp_sockets(|socket| is_open(socket.inode) && has_fixed_port(socket.local));
    let unix = unix_listeners::find(open_sockets, leader, named);

    let on_port = |inode, address| ServerSocket { inode, address, path: None };
    let tcp = tcp.into_iter().flatten().map(|it| on_port(it.inode, Address::Tcp(it.local)));
    let udp = udp.into_iter().flatten().map(|it| on_port(it.inode, Address::Udp(it.local)));
    let unix = unix.into_iter().map(|socket| ServerSocket {
        inode: socket.inode,
        address: Address::Unix(socket.name),
        path: socket.path,
    });
    tcp.chain(udp).chain(unix).collect()
}

/// Whether the port is outside the range from which the kernel picks free ports. This blocks.
pub(in crate::ports) fn is_fixed_port(port: u16) -> bool {
    let read_range = || {
        let text = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
        let (first, last) = text.trim().split_once(char::is_whitespace)?;
        Some((first.parse().ok()?, last.parse().ok()?))
    };
    if port == 0 {
        return false;
    }
    let (first, last) = read_range().unwrap_or(DEFAULT_EPHEMERAL_PORTS);
    !(first..=last).contains(&port)
}
