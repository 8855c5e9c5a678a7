//! Connects to one chosen worker on a shared port, whether or not that worker is in service.
//!
//! A probe binds its source port first. It then adds a rule to the steering program that sends
//! this source port to the worker's socket, and connects.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, UdpSocket};
use std::rc::{Rc, Weak};

use pmr_core::event::Address;
use socket2::Socket;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use super::sock_diag::{CLOSE_WAIT, ESTABLISHED, TcpSocketInfo, tcp_sockets};
use crate::ports::WorkerSockets;
use crate::ports::pool::{Endpoint, PoolSocket};
use crate::support::blocking::run_blocking;
use crate::support::clock::PollBackoff;

/// Reports the socket as listening once the worker has accepted an empty connection on it.
///
/// That a socket listens proves little. With socket activation, it listens before the worker
/// exists. A server such as gunicorn listens first, and loads the app afterwards.
pub(in crate::ports) async fn await_acceptance(
    sockets: Rc<WorkerSockets>,
    endpoint: Endpoint,
    inode: u64,
) {
    let Some(socket) = sockets.socket(inode) else { return };
    if sockets.reporter.is_listening_on(inode) {
        return;
    }
    sockets.reporter.remember_address(Address::Tcp(endpoint.address));

    let target = ProbeTarget::new(endpoint, &socket);
    if let Err(error) = target.connect_and_await_accepted(&sockets).await {
        tracing::warn!("cannot probe {}: {error}", endpoint.address);
    }

    // The probe also ends if the worker shuts the socket down.
    if socket.is_listening() {
        sockets.reporter.report_listening(inode, Address::Tcp(endpoint.address)).await;
    }
}

/// Like [`await_acceptance`], for a Unix socket. Any worker that shares the socket may be the one
/// that accepts.
pub(in crate::ports) async fn await_unix_acceptance(sockets: Rc<WorkerSockets>, inode: u64) {
    let path = sockets.read_pool(|pool| {
        let found = pool.unix_sockets(sockets.seat).find(|(_, socket)| socket.inode == inode);
        found.map(|(path, _)| path.to_owned())
    });
    let Some(path) = path else { return };
    if sockets.reporter.is_listening_on(inode) {
        return;
    }
    let address = Address::Unix(path.clone());
    sockets.reporter.remember_address(address.clone());

    let mut backoff = PollBackoff::default();
    while let Err(error) = probe_unix(&sockets, &path, inode).await {
        // No client could reach the worker either. The pool may yet put back a missing file.
        let is_unreachable =
            matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused);
        if !is_unreachable {
            tracing::warn!("cannot probe {address}: {error}");
            break;
        }
        backoff.wait().await;
        if sockets.is_released() || sockets.socket(inode).is_none() {
            return;
        }
    }
    if sockets.socket(inode).is_some() {
        sockets.reporter.report_listening(inode, address).await;
    }
}

/// Connects to the worker's own socket at `path`, and waits until the connection is answered or the
/// socket's queue is empty.
async fn probe_unix(sockets: &WorkerSockets, path: &str, inode: u64) -> io::Result<()> {
    let probe = sockets.read_pool(|pool| pool.connect_unix(sockets.seat, path))?;
    probe.shutdown(Shutdown::Write)?;
    let answer = crate::sys::watch_readable(probe)?;

    let mut backoff = PollBackoff::default();
    loop {
        tokio::select! {
            _ = answer.readable() => return Ok(()),
            () = backoff.wait() => {}
        }
        if !sockets.socket(inode).is_some_and(|socket| socket.has_queue()) {
            return Ok(());
        }
    }
}

/// One worker's socket on one address. A target does not keep the socket open.
pub(crate) struct ProbeTarget {
    endpoint: Endpoint,
    socket: Weak<Socket>,
    inode: u64,
}

impl ProbeTarget {
    fn new(endpoint: Endpoint, socket: &PoolSocket) -> Self {
        Self { endpoint, socket: Rc::downgrade(&socket.socket), inode: socket.inode }
    }

    /// Returns a target for each TCP socket on which the worker accepts.
    pub(crate) fn all(sockets: &WorkerSockets) -> Vec<Self> {
        sockets.read_pool(|pool| {
            pool.tcp_sockets(sockets.seat)
                .filter(|(_, socket)| sockets.reporter.is_listening_on(socket.inode))
                .map(|(endpoint, socket)| Self::new(endpoint, socket))
                .collect()
        })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.endpoint.address
    }

    /// Whether a connection to `address` would reach this socket's group.
    pub(crate) fn receives_connections_to(&self, address: SocketAddr) -> bool {
        self.endpoint.overlaps(&Endpoint::new(address, false)) && is_on_this_machine(address)
    }

    /// Opens a connection that goes to this socket.
    pub(crate) async fn connect(&self, sockets: &WorkerSockets) -> io::Result<TcpStream> {
        let destination = self.endpoint.connect_address();

        // Binding the wildcard address reserves the source port on every interface, so the rule
        // matches no other client.
        let (client, wildcard) = match destination {
            SocketAddr::V4(_) => (TcpSocket::new_v4()?, Ipv4Addr::UNSPECIFIED.into()),
            SocketAddr::V6(_) => (TcpSocket::new_v6()?, Ipv6Addr::UNSPECIFIED.into()),
        };
        client.bind(SocketAddr::new(wildcard, 0))?;

        let _rule = ProbeRuleGuard::add(sockets, self.endpoint, client.local_addr()?.port())?;
        client.connect(destination).await
    }

    /// Ends the probe's output without sending anything, and waits until the worker has accepted
    /// it. The worker has done so if it answers or closes, or if its queue is empty.
    pub(crate) async fn await_accepted(&self, mut probe: TcpStream) -> io::Result<()> {
        probe.shutdown().await?;

        let mut backoff = PollBackoff::default();
        loop {
            tokio::select! {
                _ = probe.readable() => return Ok(()),
                () = backoff.wait() => {}
            }
            if !self.has_queue() {
                return Ok(());
            }
        }
    }

    async fn connect_and_await_accepted(&self, sockets: &WorkerSockets) -> io::Result<()> {
        let probe = self.connect(sockets).await?;
        self.await_accepted(probe).await
    }

    /// Whether the probe from `source_port` still waits to be accepted.
    pub(crate) async fn is_still_queued(&self, source_port: u16) -> bool {
        let port = self.address().port();
        let is_unaccepted_probe = move |socket: &TcpSocketInfo| {
            socket.local.port() == port && socket.peer.port() == source_port && socket.inode == 0
        };
        let found =
            run_blocking(move || tcp_sockets(&[ESTABLISHED, CLOSE_WAIT], is_unaccepted_probe))
                .await;

        match found {
            Some(Ok(unaccepted)) if unaccepted.is_empty() => false,
            // If the sockets cannot be listed, the queue's length alone decides.
            _ => self.has_queue(),
        }
    }

    fn has_queue(&self) -> bool {
        let Some(socket) = self.socket.upgrade() else { return false };
        PoolSocket { socket, inode: self.inode }.queue_length() > 0
    }
}

/// Whether the IP address belongs to this machine. Only such an address can be bound.
fn is_on_this_machine(address: SocketAddr) -> bool {
    UdpSocket::bind((address.ip(), 0)).is_ok()
}

/// Steers one source port to the worker's socket, until the guard is dropped.
struct ProbeRuleGuard<'a> {
    sockets: &'a WorkerSockets,
    endpoint: Endpoint,
    source_port: u16,
}

impl<'a> ProbeRuleGuard<'a> {
    fn add(sockets: &'a WorkerSockets, endpoint: Endpoint, source_port: u16) -> io::Result<Self> {
        sockets.update_pool(|pool, seat| pool.add_probe_rule(seat, endpoint, source_port))?;
        Ok(Self { sockets, endpoint, source_port })
    }
}

impl Drop for ProbeRuleGuard<'_> {
    fn drop(&mut self) {
        // This fails only if the worker has exited or the group has closed. The rule is gone then.
        let _ = self.sockets.update_pool(|pool, seat| {
            pool.remove_probe_rule(seat, self.endpoint, self.source_port)
        });
    }
}
