//! The hand-over for apps that declare their ports: they inherit the sockets, as under systemd.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{OwnedFd, RawFd};
use std::rc::Rc;

use pmr_core::event::Address;
use pmr_core::spec::ListenAddress;
use pmr_core::{Context, Result};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use super::Tenant;
use super::endpoint::Endpoint;
use super::group::PoolSocket;
use crate::clock::Pace;

/// `SD_LISTEN_FDS_START`.
const FIRST_DESCRIPTOR: RawFd = 3;

#[derive(Clone)]
pub(crate) struct Declared {
    /// Its number in the worker.
    pub(super) fd: RawFd,
    pub(super) endpoint: Endpoint,
    given: PoolSocket,
}

/// Opens the declared ports, and returns beside each the descriptor to pass.
pub(crate) fn open(tenant: &Tenant, ports: &[ListenAddress]) -> Result<Vec<(Declared, OwnedFd)>> {
    let open_one = |fd, address: SocketAddr| -> io::Result<_> {
        // `::` takes IPv4 too, unless that is declared beside it.
        let has_v4 =
            ports.iter().any(|p| p.address.is_ipv4() && p.address.port() == address.port());
        let endpoint = match address.ip() == Ipv6Addr::UNSPECIFIED {
            true => Endpoint::everywhere(address.port(), has_v4),
            false => Endpoint::new(address, false),
        };
        let (_, given) = tenant.pool(|pool, seat| pool.claim(seat, endpoint, None))?;
        tenant.pool(|pool, seat| pool.listen(seat, endpoint))?;
        given.socket.set_nonblocking(false)?;
        let copy = given.socket.try_clone()?.into();
        Ok((Declared { fd, endpoint, given }, copy))
    };
    (FIRST_DESCRIPTOR..)
        .zip(ports)
        .map(|(fd, port)| {
            open_one(fd, port.address).cannot(format_args!("listen on {}", port.address))
        })
        .collect()
}

/// Reports the port once the worker accepts on it. The socket listened before the worker existed,
/// so the only way to know is to send it a connection.
pub(crate) async fn await_acceptance(tenant: Rc<Tenant>, port: Declared) {
    match connect(&tenant, port.endpoint).await {
        Ok(probe) => {
            let mut pace = Pace::default();
            loop {
                tokio::select! {
                    _ = probe.readable() => break,
                    () = pace.wait() => if port.given.queue_length() == 0 { break },
                }
            }
        }
        Err(error) => tracing::warn!("cannot probe {}: {error}", port.endpoint.address),
    }
    tenant.opened(port.given.inode, Address::Tcp(port.endpoint.address)).await;
}

/// Connects to the tenant's own socket, whether or not it is in service, and says nothing.
async fn connect(tenant: &Tenant, endpoint: Endpoint) -> io::Result<TcpStream> {
    let route = endpoint.local_route();
    // On the wildcard address the source port is ours alone, so the rule matches nobody else.
    let (socket, anywhere) = match route {
        SocketAddr::V4(_) => (TcpSocket::new_v4()?, Ipv4Addr::UNSPECIFIED.into()),
        SocketAddr::V6(_) => (TcpSocket::new_v6()?, Ipv6Addr::UNSPECIFIED.into()),
    };
    socket.bind(SocketAddr::new(anywhere, 0))?;
    let rule = (socket.local_addr()?.port(), tenant.seat);
    tenant.pool(|pool, seat| pool.with_group(seat, endpoint, |group| group.probes.push(rule)))?;
    let connected = socket.connect(route).await;
    tenant
        .pool(|pool, seat| pool.with_group(seat, endpoint, |g| g.probes.retain(|r| *r != rule)))?;
    let mut probe = connected?;
    probe.shutdown().await?;
    Ok(probe)
}
