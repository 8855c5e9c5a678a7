//! Finds out whether a worker accepts on a socket, by sending it a connection that says nothing.
//!
//! A listening socket proves little. An activated worker's listened before the worker existed, and
//! a server such as gunicorn listens first and loads the app afterwards.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;

use pmr_core::event::Address;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use super::Tenant;
use super::endpoint::Endpoint;
use super::group::Group;
use crate::clock::Pace;

/// Reports the socket as listening once the worker has accepted on it.
pub(super) async fn await_acceptance(tenant: Rc<Tenant>, endpoint: Endpoint, inode: u64) {
    let Some(given) = tenant.socket(inode).filter(|_| !tenant.accepts_on(inode)) else { return };
    tenant.may_serve(Address::Tcp(endpoint.address));
    match connect(&tenant, endpoint).await {
        Ok(probe) => {
            let mut pace = Pace::default();
            loop {
                tokio::select! {
                    _ = probe.readable() => break,
                    () = pace.wait() => if given.queue_length() == 0 { break },
                }
            }
        }
        Err(error) => tracing::warn!("cannot probe {}: {error}", endpoint.address),
    }
    // A `shutdown` of the socket ends the probe too.
    if given.is_listening() {
        tenant.opened(given.inode, Address::Tcp(endpoint.address)).await;
    }
}

/// Connects to the tenant's own socket, whether or not it is in service.
async fn connect(tenant: &Tenant, endpoint: Endpoint) -> io::Result<TcpStream> {
    let route = endpoint.local_route();
    // On the wildcard address the source port is ours alone, so the rule matches nobody else.
    let (socket, anywhere) = match route {
        SocketAddr::V4(_) => (TcpSocket::new_v4()?, Ipv4Addr::UNSPECIFIED.into()),
        SocketAddr::V6(_) => (TcpSocket::new_v6()?, Ipv6Addr::UNSPECIFIED.into()),
    };
    socket.bind(SocketAddr::new(anywhere, 0))?;
    let rule = Rule { tenant, endpoint, port: socket.local_addr()?.port() };
    rule.with_group(|group| group.probes.push((rule.port, tenant.seat)))?;
    let mut probe = socket.connect(route).await?;
    probe.shutdown().await?;
    Ok(probe)
}

/// Steers one source port to the tenant, until it is dropped.
struct Rule<'a> {
    tenant: &'a Tenant,
    endpoint: Endpoint,
    port: u16,
}

impl Rule<'_> {
    fn with_group(&self, change: impl FnOnce(&mut Group)) -> io::Result<()> {
        self.tenant.pool(|pool, seat| pool.with_group(seat, self.endpoint, change))
    }
}

impl Drop for Rule<'_> {
    fn drop(&mut self) {
        let _ = self.with_group(|group| group.probes.retain(|&(port, _)| port != self.port));
    }
}
