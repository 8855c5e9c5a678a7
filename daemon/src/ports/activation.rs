//! The hand-over for apps that declare their ports: they inherit the sockets, as under systemd.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::fd::{OwnedFd, RawFd};
use std::rc::Rc;

use pmr_core::spec::ListenAddress;
use pmr_core::{Context, Result};
use serde::{Deserialize, Serialize};

use super::endpoint::Endpoint;
use super::{WorkerSockets, probe};

/// `SD_LISTEN_FDS_START`.
const FIRST_DESCRIPTOR: RawFd = 3;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DeclaredSocket {
    /// Its number in the worker.
    pub(super) fd: RawFd,
    pub(super) endpoint: Endpoint,
    inode: u64,
}

/// Opens the declared ports, and returns beside each the descriptor to pass.
pub(crate) fn open(
    sockets: &WorkerSockets,
    ports: &[ListenAddress],
) -> Result<Vec<(DeclaredSocket, OwnedFd)>> {
    let open_one = |fd, address: SocketAddr| -> io::Result<_> {
        // `::` takes IPv4 too, unless that is declared beside it.
        let has_v4 =
            ports.iter().any(|p| p.address.is_ipv4() && p.address.port() == address.port());
        let endpoint = match address.ip() == Ipv6Addr::UNSPECIFIED {
            true => Endpoint::everywhere(address.port(), has_v4),
            false => Endpoint::new(address, false),
        };
        let (_, given) = sockets.update_pool(|pool, seat| pool.claim(seat, endpoint, None))?;
        sockets.update_pool(|pool, seat| pool.listen(seat, endpoint))?;
        given.socket.set_nonblocking(false)?;
        let copy = given.socket.try_clone()?.into();
        Ok((DeclaredSocket { fd, endpoint, inode: given.inode }, copy))
    };
    (FIRST_DESCRIPTOR..)
        .zip(ports)
        .map(|(fd, port)| {
            open_one(fd, port.address).cannot(format_args!("listen on {}", port.address))
        })
        .collect()
}

/// Reports the port once the worker accepts on it.
pub(crate) async fn await_acceptance(sockets: Rc<WorkerSockets>, port: DeclaredSocket) {
    probe::await_acceptance(sockets, port.endpoint, port.inode).await;
}
