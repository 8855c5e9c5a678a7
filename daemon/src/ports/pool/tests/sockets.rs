//! The whole pool, with real sockets and a clock that the test moves. The tests play the workers.

use std::cell::Cell;
use std::io::{ErrorKind, Read};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags};
use pmr_core::spec::Millis;
use pmr_engine::SeatState::{Candidate, Retiring, Serving, Waiting};
use pmr_engine::{AppId, Routing, SeatState, Tick};
use socket2::Socket;

use super::{
    REPLACEMENT_TIMEOUT, TIMEOUT, accept_one, client_at, connect, local_address, receivers,
    routing, seat, seat_of_app, wait_for_connection,
};
use crate::journal::{Journal, JournalReader, ReadMode};
use crate::ports::pool::lease::{CLOSE_GRACE, PORT_CHECK_WINDOW};
use crate::ports::pool::{Endpoint, PoolSocket, SharedSocketSpec, SocketPool};
use crate::sys::memory_file;

const APP: AppId = AppId(1);

/// A pool in which app 1 listens on one free loopback port.
struct TestPool {
    pool: SocketPool,
    now: Rc<Cell<Tick>>,
    /// The port is 0 until the first seat listens.
    endpoint: Endpoint,
}

impl TestPool {
    fn new(seats: &[(u64, SeatState)]) -> Self {
        let file = Box::leak(Box::new(memory_file("test").unwrap()));
        let journal = Journal::resume(file, JournalReader::read(file, ReadMode::TakeOver).unwrap());
        let hangups = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).unwrap();
        let now = Rc::new(Cell::new(Tick(0)));
        let clock = now.clone();

        let mut pool = SocketPool::new(hangups, journal, move || clock.get());
        pool.set_routing(APP, routing(seats));
        Self { pool, now, endpoint: any_port() }
    }

    fn address(&self) -> SocketAddr {
        self.endpoint.address
    }

    fn route(&mut self, seats: &[(u64, SeatState)]) {
        self.pool.set_routing(APP, routing(seats));
    }

    /// Binds and listens as the seat's worker, and returns the worker's socket.
    fn listen(&mut self, serial: u64) -> PoolSocket {
        let (endpoint, socket) = self.pool.claim_tcp(seat(serial), self.endpoint, None).unwrap();
        self.pool.listen(seat(serial), endpoint).unwrap();
        self.endpoint = endpoint;
        socket
    }

    /// Returns the socket that the seat has now.
    fn socket_of(&self, serial: u64) -> Option<PoolSocket> {
        self.pool.tcp_sockets(seat(serial)).next().map(|(_, socket)| socket.clone())
    }

    /// Moves the clock, and does what the pool's background task would.
    fn advance(&mut self, time: Millis) {
        self.now.set(self.now.get() + time);
        self.pool.handle_hangups();
        self.pool.expire_leases();
    }

    /// Asserts that new connections go to each of these sockets, and to no other.
    #[track_caller]
    fn assert_steers_to(&self, sockets: &[&PoolSocket]) {
        let listeners: Vec<&Socket> = sockets.iter().map(|pooled| &*pooled.socket).collect();
        assert_eq!(receivers(self.address(), &listeners), Vec::from_iter(0..sockets.len()));
    }
}

fn any_port() -> Endpoint {
    Endpoint::new((Ipv4Addr::LOCALHOST, 0).into(), false)
}

fn shut_down(socket: &PoolSocket) {
    socket.socket.shutdown(Shutdown::Both).unwrap();
}

#[track_caller]
fn assert_is_reset(mut client: TcpStream) {
    client.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert_eq!(client.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_reload_moves_traffic_when_the_routing_changes() {
    let mut test = TestPool::new(&[(1, Serving), (2, Candidate)]);
    let old = test.listen(1);
    let new = test.listen(2);
    test.assert_steers_to(&[&old]);

    test.route(&[(2, Serving), (1, Retiring)]);
    test.assert_steers_to(&[&new]);
}

#[test]
fn a_replacement_inherits_the_socket_and_its_queued_connections() {
    let mut test = TestPool::new(&[(1, Serving)]);
    let first_inode = test.listen(1).inode;
    test.pool.handle_worker_exit(seat(1));
    test.route(&[(1, Waiting)]);
    let client = connect(test.address());
    test.advance(Millis(REPLACEMENT_TIMEOUT.0 - 1));

    let inherited = test.listen(1);
    assert_eq!(inherited.inode, first_inode);
    assert_eq!(test.pool.next_expiry(), None);

    wait_for_connection(&[&inherited.socket]);
    let (_, peer) = inherited.socket.accept().unwrap();
    assert_eq!(peer.as_socket(), client.local_addr().ok());
}

#[test]
fn the_port_closes_if_no_replacement_comes() {
    let mut test = TestPool::new(&[(1, Waiting)]);
    let socket = Rc::downgrade(&test.listen(1).socket);
    test.pool.handle_worker_exit(seat(1));
    assert_eq!(test.pool.next_expiry(), Some(Tick(0) + REPLACEMENT_TIMEOUT));

    test.advance(Millis(REPLACEMENT_TIMEOUT.0 - 1));
    assert!(socket.upgrade().is_some());
    test.advance(Millis(1));
    assert!(socket.upgrade().is_none());
}

#[test]
fn a_socket_that_its_worker_has_closed_is_released_after_the_grace_period() {
    let mut test = TestPool::new(&[(1, Serving), (2, Serving)]);
    let closed = test.listen(1);
    let open = test.listen(2);
    test.advance(PORT_CHECK_WINDOW);

    test.pool.handle_close(seat(1), closed.inode);
    test.assert_steers_to(&[&open]);
    assert!(test.socket_of(1).is_some());

    test.advance(CLOSE_GRACE);
    assert!(test.socket_of(1).is_none());
    test.assert_steers_to(&[&open]);
}

#[test]
fn a_routing_without_seats_closes_the_sockets() {
    let mut test = TestPool::new(&[(1, Serving)]);
    let socket = Rc::downgrade(&test.listen(1).socket);

    test.route(&[]);
    assert!(socket.upgrade().is_none());
}

#[test]
fn a_removed_seat_leaves_a_spare_that_is_emptied_and_reused() {
    let mut test = TestPool::new(&[(1, Serving), (2, Candidate)]);
    let removed = test.listen(1);
    let kept = test.listen(2);
    let queued_client = connect(test.address());
    wait_for_connection(&[&removed.socket]);

    test.route(&[(2, Serving)]);
    assert_is_reset(queued_client);
    test.assert_steers_to(&[&kept]);

    test.route(&[(2, Serving), (3, Serving)]);
    let reused = test.listen(3);
    assert_eq!(reused.inode, removed.inode);
    test.assert_steers_to(&[&kept, &reused]);
}

#[test]
fn retiring_workers_can_shut_down_before_the_pool_notices() {
    let mut test = TestPool::new(&[(1, Serving), (2, Serving), (3, Candidate), (4, Candidate)]);
    let [old_a, old_b, new_a, new_b] = [1, 2, 3, 4].map(|serial| test.listen(serial));
    test.route(&[(3, Serving), (4, Serving), (1, Retiring), (2, Retiring)]);

    // Without spares, a new worker's socket would move from index 3 to index 0. For the invalid
    // index the kernel would choose any socket, including that of the other old worker.
    shut_down(&old_a);
    test.assert_steers_to(&[&new_a, &new_b]);
    shut_down(&old_b);
    test.assert_steers_to(&[&new_a, &new_b]);

    test.pool.handle_hangups();
    test.assert_steers_to(&[&new_a, &new_b]);
}

#[test]
fn the_pool_follows_the_kernel_when_shutdowns_reorder_the_sockets() {
    let all_serving = [1, 2, 3, 4, 5].map(|serial| (serial, Serving));
    let mut test = TestPool::new(&all_serving);
    let sockets = [1, 2, 3, 4, 5].map(|serial| test.listen(serial));
    test.advance(PORT_CHECK_WINDOW);

    // The array of seats becomes [1, 5, 3, 4], and then [4, 5, 3].
    shut_down(&sockets[1]);
    shut_down(&sockets[0]);
    test.pool.handle_hangups();
    test.assert_steers_to(&[&sockets[2], &sockets[3], &sockets[4]]);

    // Steering to each seat alone shows that the pool knows every index.
    for serial in [3, 4, 5] {
        let mut seats = [1, 2, 3, 4, 5].map(|serial| (serial, Waiting));
        seats[serial - 1].1 = Serving;
        test.route(&seats);
        test.assert_steers_to(&[&sockets[serial - 1]]);
    }
}

#[test]
fn a_seat_whose_socket_was_shut_down_gets_a_new_one_for_its_replacement() {
    let mut test = TestPool::new(&[(1, Serving)]);
    let old = test.listen(1);
    test.advance(PORT_CHECK_WINDOW);

    shut_down(&old);
    test.pool.handle_hangups();
    let _queued_client = connect(test.address());
    test.pool.handle_worker_exit(seat(1));

    let new = test.listen(1);
    assert_ne!(new.inode, old.inode);
    assert!(!old.is_listening());
    accept_one(&[&new.socket]);
}

#[test]
fn a_spare_that_moves_to_a_seats_index_keeps_the_connections_that_it_gets_there() {
    let mut test = TestPool::new(&[(1, Serving), (2, Candidate)]);
    let old = test.listen(1);
    let spare = test.listen(2);
    test.route(&[(1, Serving)]);
    test.advance(PORT_CHECK_WINDOW);

    shut_down(&old);
    let _queued_client = connect(test.address());
    wait_for_connection(&[&spare.socket]);
    test.pool.handle_hangups();

    assert_eq!(test.socket_of(1).unwrap().inode, spare.inode);
    assert_eq!(spare.queue_length(), 1);
}

#[test]
fn a_stalled_worker_gets_connections_again_once_it_recovers() {
    let mut test = TestPool::new(&[(1, Serving), (2, Serving)]);
    let stalled = test.listen(1);
    let healthy = test.listen(2);

    test.pool.set_seems_stalled(seat(1), true).unwrap();
    test.assert_steers_to(&[&healthy]);
    test.pool.set_seems_stalled(seat(1), false).unwrap();
    test.assert_steers_to(&[&stalled, &healthy]);
}

#[test]
fn a_probe_rule_reaches_a_candidate_until_it_is_removed() {
    let mut test = TestPool::new(&[(1, Serving), (2, Candidate)]);
    let serving = test.listen(1);
    let candidate = test.listen(2);
    let listeners = [&*serving.socket, &*candidate.socket];

    let probe = client_at(any_port().address);
    let former_probe = client_at(any_port().address);
    for client in [&probe, &former_probe] {
        test.pool.add_probe_rule(seat(2), test.endpoint, local_address(client).port()).unwrap();
    }
    let former_port = local_address(&former_probe).port();
    test.pool.remove_probe_rule(seat(2), test.endpoint, former_port).unwrap();

    probe.connect_timeout(&test.address().into(), TIMEOUT).unwrap();
    assert_eq!(accept_one(&listeners), 1);
    former_probe.connect_timeout(&test.address().into(), TIMEOUT).unwrap();
    assert_eq!(accept_one(&listeners), 0);
}

#[test]
fn a_closing_app_neither_accepts_nor_refuses_a_connection() {
    let mut test = TestPool::new(&[(1, Serving)]);
    let socket = test.listen(1);

    test.pool.set_routing(APP, Routing { is_closing: true, ..routing(&[(1, Serving)]) });
    let attempt = TcpStream::connect_timeout(&test.address(), Duration::from_millis(100));
    assert_eq!(attempt.unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(socket.queue_length(), 0);

    test.route(&[(1, Serving)]);
    test.assert_steers_to(&[&socket]);
}

#[test]
fn seats_that_ask_for_any_port_share_one_if_their_aliases_match() {
    let mut test = TestPool::new(&[(1, Serving), (2, Serving)]);
    let mut listen_as = |serial, alias: &str| {
        let (endpoint, _) =
            test.pool.claim_tcp(seat(serial), any_port(), Some(alias.to_owned())).unwrap();
        test.pool.listen(seat(serial), endpoint).unwrap();
        endpoint
    };

    let web = listen_as(1, "web");
    assert_eq!(listen_as(2, "web"), web);
    assert_ne!(listen_as(2, "admin"), web);
}

#[test]
fn a_port_of_another_app_or_program_cannot_be_claimed() {
    let mut test = TestPool::new(&[(1, Serving)]);
    test.listen(1);

    let other_seat = seat_of_app(2, 2);
    let other_routing = Routing { seats: vec![(other_seat, Serving)], ..Routing::default() };
    test.pool.set_routing(other_seat.app, other_routing);
    let error = test.pool.claim_tcp(other_seat, test.endpoint, None).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::AddrInUse);

    // `SO_REUSEPORT` would let the pool join this listener's group.
    let foreign = any_port().bind_tcp_reuseport().unwrap();
    foreign.listen(1).unwrap();
    let foreign_endpoint = Endpoint::new(local_address(&foreign), false);
    let error = test.pool.claim_tcp(seat(1), foreign_endpoint, None).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::AddrInUse);
}

#[test]
fn a_unix_socket_is_shared_restored_and_removed_with_its_last_lease() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.sock");
    let mut test = TestPool::new(&[(1, Serving), (2, Serving)]);
    let mut claim_as = |serial| {
        let path = path.to_str().unwrap().to_owned();
        let spec = SharedSocketSpec::Unix { path, mode: 0o660, owner: None };
        test.pool.claim_shared(seat(serial), "web".to_owned(), spec).unwrap().1.inode
    };

    let inode = claim_as(1);
    // The second worker removes the file before it listens, as many apps do.
    std::fs::remove_file(&path).unwrap();
    assert_eq!(claim_as(2), inode);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o660);

    test.route(&[(2, Serving)]);
    UnixStream::connect(&path).unwrap();

    test.pool.handle_worker_exit(seat(2));
    test.advance(REPLACEMENT_TIMEOUT);
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}
