//! Socket activation: an app that declares its ports inherits the sockets, as under systemd.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::fd::{OwnedFd, RawFd};
use std::rc::Rc;

use pmr_core::plan::LaunchCommand;
use pmr_core::spec::ListenAddress;
use pmr_core::{Context, Result};
use pmr_engine::Generation;
use serde::{Deserialize, Serialize};

use crate::ports::WorkerSockets;
use crate::ports::observe::probe;
use crate::ports::pool::{Endpoint, UnixRequest, resolve_path};

/// The number of the first socket in the worker. See `sd_listen_fds(3)`.
const SD_LISTEN_FDS_START: RawFd = 3;

/// The mode of a declared Unix socket, as under systemd. Its folder decides who can connect.
const UNIX_SOCKET_MODE: u32 = 0o666;

/// A TCP socket that a worker has inherited at launch.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DeclaredSocket {
    /// The descriptor's number in the worker.
    pub(super) fd: RawFd,
    pub(super) endpoint: Endpoint,
    inode: u64,
}

/// Listens on the declared addresses. Returns the TCP sockets, and the descriptors of all sockets
/// to pass to the worker.
pub(crate) fn open(
    sockets: &WorkerSockets,
    declared: &[ListenAddress],
    command: &LaunchCommand,
) -> Result<(Vec<DeclaredSocket>, Vec<OwnedFd>)> {
    let mut tcp_sockets = Vec::new();
    let mut descriptors = Vec::new();
    for (fd, listen) in (SD_LISTEN_FDS_START..).zip(declared) {
        if let Some(path) = listen.path() {
            let descriptor = open_unix_socket(sockets, path, command);
            descriptors.push(descriptor.cannot(format_args!("listen on {path}"))?);
            continue;
        }
        let endpoint = endpoint_for(listen.address, declared);
        let (socket, descriptor) = open_socket(sockets, endpoint, fd)
            .cannot(format_args!("listen on {}", listen.address))?;
        tcp_sockets.push(socket);
        descriptors.push(descriptor);
    }
    Ok((tcp_sockets, descriptors))
}

/// Returns the descriptor's number and the resolved path of each declared Unix socket.
pub(super) fn declared_paths(generation: &Generation) -> Vec<(RawFd, String)> {
    let cwd = generation.plan.command.working_folder();
    (SD_LISTEN_FDS_START..)
        .zip(generation.spec.settings.listen.iter().flatten())
        .filter_map(|(fd, listen)| Some((fd, resolve_path(listen.path()?, cwd).ok()?)))
        .collect()
}

fn open_unix_socket(
    sockets: &WorkerSockets,
    path: &str,
    command: &LaunchCommand,
) -> io::Result<OwnedFd> {
    let cwd = command.working_folder();
    let request = UnixRequest {
        path: resolve_path(path, cwd)?,
        cwd: cwd.to_owned(),
        given_name: cwd.join(path),
        mode: UNIX_SOCKET_MODE,
        owner: command.identity.clone(),
        generation: sockets.generation,
        sees_file_changes: false,
    };
    let claim = sockets.update_pool(|pool, seat| pool.claim_unix(seat, &request))?;
    sockets.update_pool(|pool, seat| pool.listen_unix(seat, claim.socket.inode))?;

    // The flag is shared with the other workers, and they may have set it.
    if !claim.is_in_use {
        claim.socket.socket.set_nonblocking(false)?;
    }
    Ok(claim.socket.socket.try_clone()?.into())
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

/// Returns a task like [`await_acceptance`] for each of the worker's Unix sockets.
pub(crate) fn unix_acceptance_tasks(
    sockets: &Rc<WorkerSockets>,
) -> Vec<impl Future<Output = ()> + use<>> {
    sockets.read_pool(|pool| {
        pool.unix_sockets(sockets.seat)
            .map(|(_, socket)| probe::await_unix_acceptance(sockets.clone(), socket.inode))
            .collect()
    })
}
