//! Tests of the pool, and the helpers that they share.
//!
//! `leases` and `steering` test the decisions alone. `program` and `sockets` test them against the
//! kernel, with real sockets on loopback.

mod leases;
mod program;
mod sockets;
mod steering;

use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use pmr_core::spec::Millis;
use pmr_engine::{Routing, SeatId, SeatState};
use socket2::{Domain, Socket, Type};

const REPLACEMENT_TIMEOUT: Millis = Millis(30_000);

/// How long a test waits for something that must happen.
const TIMEOUT_MILLIS: u16 = 10_000;
const TIMEOUT: Duration = Duration::from_millis(TIMEOUT_MILLIS as u64);

/// Returns a seat of app 1.
fn seat(serial: u64) -> SeatId {
    seat_of_app(1, serial)
}

fn seat_of_app(app: u64, serial: u64) -> SeatId {
    // Only the engine can construct a seat directly.
    serde_json::from_value(serde_json::json!({"app": app, "serial": serial})).unwrap()
}

/// Returns a routing for seats of app 1, given by their serials.
fn routing(seats: &[(u64, SeatState)]) -> Routing {
    Routing {
        seats: seats.iter().map(|&(serial, state)| (seat(serial), state)).collect(),
        replacement_timeout: REPLACEMENT_TIMEOUT,
        ..Routing::default()
    }
}

/// Returns a client socket that is bound to `source`, and not connected yet.
fn client_at(source: SocketAddr) -> Socket {
    let client = Socket::new(Domain::for_address(source), Type::STREAM, None).unwrap();
    client.bind(&source.into()).unwrap();
    client
}

fn local_address(socket: &Socket) -> SocketAddr {
    socket.local_addr().unwrap().as_socket().unwrap()
}

fn connect(address: SocketAddr) -> TcpStream {
    TcpStream::connect_timeout(&address, TIMEOUT).unwrap()
}

/// Waits until one of the listeners has a queued connection, and returns that listener's position.
fn wait_for_connection(listeners: &[&Socket]) -> usize {
    let mut fds: Vec<PollFd> =
        listeners.iter().map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
    poll(&mut fds, TIMEOUT_MILLIS).unwrap();
    fds.iter()
        .position(|fd| fd.revents().unwrap().contains(PollFlags::POLLIN))
        .expect("none of the listeners got the connection")
}

/// Accepts one connection, and returns the position of the listener that had it.
fn accept_one(listeners: &[&Socket]) -> usize {
    let position = wait_for_connection(listeners);
    listeners[position].accept().unwrap();
    position
}

/// Makes many connections to `address`, and returns the positions of the listeners that got any.
///
/// With up to three equal targets, the chance that one gets no connection is below 1 in 10^16.
fn receivers(address: SocketAddr, listeners: &[&Socket]) -> Vec<usize> {
    let mut positions = Vec::new();
    for _ in 0..100 {
        let _client = connect(address);
        positions.push(accept_one(listeners));
    }
    positions.sort_unstable();
    positions.dedup();
    positions
}
