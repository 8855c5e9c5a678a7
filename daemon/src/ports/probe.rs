//! Reaches one chosen worker on a shared port, whether or not it is in service.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::rc::Rc;

use pmr_core::event::Address;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use super::endpoint::Endpoint;
use super::group::{Group, PoolSocket};
use super::{WorkerSockets, diag};
use crate::support::blocking::run_blocking;
use crate::support::clock::PollBackoff;

/// A worker's own socket on one address.
pub(crate) struct ProbeTarget {
    endpoint: Endpoint,
    socket: std::rc::Weak<socket2::Socket>,
    inode: u64,
}

/// Reports the socket as listening once the worker has accepted a connection that says nothing.
///
/// A listening socket proves little. An activated worker's listened before the worker existed, and
/// a server such as gunicorn listens first and loads the app afterwards.
pub(super) async fn await_acceptance(sockets: Rc<WorkerSockets>, endpoint: Endpoint, inode: u64) {
    let Some(given) = sockets.socket(inode).filter(|_| !sockets.reporter.is_listening_on(inode))
    else {
        return;
    };
    sockets.reporter.remember_address(Address::Tcp(endpoint.address));
    let door = ProbeTarget::new(endpoint, &given);
    if let Err(error) = async { door.await_accepted(door.connect(&sockets).await?).await }.await {
        tracing::warn!("cannot probe {}: {error}", endpoint.address);
    }
    // A `shutdown` of the socket ends the probe too.
    if given.is_listening() {
        sockets.reporter.report_listening(inode, Address::Tcp(endpoint.address)).await;
    }
}

impl ProbeTarget {
    fn new(endpoint: Endpoint, given: &PoolSocket) -> Self {
        Self { endpoint, socket: Rc::downgrade(&given.socket), inode: given.inode }
    }

    /// Those that the worker accepts on.
    pub(crate) fn all(sockets: &WorkerSockets) -> Vec<Self> {
        sockets.read_pool(|pool| {
            let open = pool
                .endpoints(sockets.seat)
                .filter(|(_, given)| sockets.reporter.is_listening_on(given.inode));
            open.map(|(endpoint, given)| Self::new(endpoint, given)).collect()
        })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.endpoint.address
    }

    /// Whether a connection to `address` would come to this port.
    pub(crate) fn receives_connections_to(&self, address: SocketAddr) -> bool {
        self.endpoint.overlaps(&Endpoint::new(address, false))
            && UdpSocket::bind((address.ip(), 0)).is_ok()
    }

    /// Whether the connection from that port is still not accepted.
    pub(crate) async fn is_still_queued(&self, source: u16) -> bool {
        let ports = (self.address().port(), source);
        let is_it =
            move |it: &diag::TcpSocket| (it.local.port(), it.peer.port()) == ports && it.inode == 0;
        let found =
            run_blocking(move || diag::tcp_sockets(&[diag::ESTABLISHED, diag::CLOSE_WAIT], is_it))
                .await;
        self.has_queue() && !matches!(found, Some(Ok(none)) if none.is_empty())
    }

    fn has_queue(&self) -> bool {
        self.socket
            .upgrade()
            .is_some_and(|socket| PoolSocket { socket, inode: self.inode }.queue_length() > 0)
    }

    pub(crate) async fn connect(&self, sockets: &WorkerSockets) -> io::Result<TcpStream> {
        let route = self.endpoint.local_route();
        // On the wildcard address the source port is ours alone, so the rule matches nobody else.
        let (socket, anywhere) = match route {
            SocketAddr::V4(_) => (TcpSocket::new_v4()?, Ipv4Addr::UNSPECIFIED.into()),
            SocketAddr::V6(_) => (TcpSocket::new_v6()?, Ipv6Addr::UNSPECIFIED.into()),
        };
        socket.bind(SocketAddr::new(anywhere, 0))?;
        let rule = Rule { sockets, endpoint: self.endpoint, port: socket.local_addr()?.port() };
        rule.with_group(|group| group.probes.push((rule.port, sockets.seat)))?;
        socket.connect(route).await
    }

    pub(crate) async fn await_accepted(&self, mut probe: TcpStream) -> io::Result<()> {
        probe.shutdown().await?;
        let mut pace = PollBackoff::default();
        loop {
            tokio::select! {
                _ = probe.readable() => return Ok(()),
                () = pace.wait() => if !self.has_queue() { return Ok(()) },
            }
        }
    }
}

/// Steers one source port to the sockets, until it is dropped.
struct Rule<'a> {
    sockets: &'a WorkerSockets,
    endpoint: Endpoint,
    port: u16,
}

impl Rule<'_> {
    fn with_group(&self, change: impl FnOnce(&mut Group)) -> io::Result<()> {
        self.sockets.update_pool(|pool, seat| pool.resteer(seat, self.endpoint, change))
    }
}

impl Drop for Rule<'_> {
    fn drop(&mut self) {
        let _ = self.with_group(|group| group.probes.retain(|&(port, _)| port != self.port));
    }
}
