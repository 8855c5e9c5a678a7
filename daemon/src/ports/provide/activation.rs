//! Socket activation: an app that declares its ports inherits the sockets, as under systemd.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::fd::{OwnedFd, RawFd};
use std::rc::Rc;

use pmr_core::spec::ListenAddress;
use pmr_core::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::ports::WorkerSockets;
use crate::ports::observe::probe;
use crate::ports::pool::Endpoint;

/// The number of the first socket in the worker. See `sd_listen_fds(3)`.
const SD_LISTEN_FDS_START: RawFd = 3;

/// A socket that a worker has inherited at launch.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DeclaredSocket {
    /// The descriptor's number in the worker.
    pub(super) fd: RawFd,
    pub(super) endpoint: Endpoint,
    inode: u64,
}

/// Listens on the declared addresses. Returns each socket with the descriptor to pass to the
/// worker.
pub(crate) fn open(
    sockets: &WorkerSockets,
    declared: &[ListenAddress],
) -> Result<Vec<(DeclaredSocket, OwnedFd)>> {
    let mut opened = Vec::new();
    for (fd, listen) in (SD_LISTEN_FDS_START..).zip(declared) {
        let endpoint = endpoint_for(listen.address, declared);
        let socket = open_socket(sockets, endpoint, fd)
            .cannot(format_args!("listen on {}", listen.address))?;
        opened.push(socket);
    }
    Ok(opened)
}

/// Returns the endpoint for one of the `declared` addresses. `::` includes IPv4, unless an IPv4
/// address with the same port is declared too.
fn endpoint_for(address: SocketAddr, declared: &[ListenAddress]) -> Endpoint {
    if address.ip() != Ipv6Addr::UNSPECIFIED {
        return Endpoint::new(address, false);
    }
    let is_ipv4_declared = declared
        .iter()
        .any(|other| other.address.is_ipv4() && other.address.port() == address.port());
    Endpoint::wildcard(address.port(), is_ipv4_declared)
}

fn open_socket(
    sockets: &WorkerSockets,
    endpoint: Endpoint,
    fd: RawFd,
) -> io::Result<(DeclaredSocket, OwnedFd)> {
    let (_, claimed) = sockets.update_pool(|pool, seat| pool.claim_tcp(seat, endpoint, None))?;
    sockets.update_pool(|pool, seat| pool.listen(seat, endpoint))?;

    // systemd passes blocking sockets, and an earlier worker may have changed this one.
    claimed.socket.set_nonblocking(false)?;
    let descriptor = claimed.socket.try_clone()?.into();
    Ok((DeclaredSocket { fd, endpoint, inode: claimed.inode }, descriptor))
}

/// Reports the socket as listening once the worker accepts on it.
pub(crate) async fn await_acceptance(sockets: Rc<WorkerSockets>, declared: DeclaredSocket) {
    probe::await_acceptance(sockets, declared.endpoint, declared.inode).await;
}
