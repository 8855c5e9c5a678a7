//! One worker's access to the socket pool.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;

use nix::errno::Errno;
use pmr_core::event::Address;
use pmr_core::plan::UserIdentity;
use pmr_engine::{Generation, SeatId};

use super::frozen_paths::FrozenPaths;
use super::pool::{PoolHandle, PoolSocket, SocketPool};
use crate::reporter::WorkerReporter;

/// Gives a worker the sockets of its seat, until the worker exits.
pub(crate) struct WorkerSockets {
    pool: PoolHandle,
    pub(super) seat: SeatId,
    /// The serial of the worker's generation.
    pub(super) generation: u64,
    /// The Unix sockets that the app's command line, variables and files name.
    pub(super) named_paths: Vec<String>,
    /// The worker's user, if that is not the daemon's.
    pub(super) identity: Option<UserIdentity>,
    pub(super) frozen_paths: FrozenPaths,
    /// Tells the engine which sockets the worker listens on.
    pub(super) reporter: Rc<WorkerReporter>,
    /// Whether the worker's filter intercepts the calls on a Unix socket's file. A daemon that takes
    /// over the worker learns this from the next such call.
    pub(super) guards_socket_files: Cell<bool>,
    /// The inodes of the latest sockets that have left the pool. A worker may still have one open,
    /// if it was shut down.
    former_sockets: RefCell<VecDeque<u64>>,
    /// Whether a Unix socket on which the worker accepted has been shut down. It is remembered after
    /// the socket has left the pool.
    pub(super) has_lost_unix_socket: Cell<bool>,
    is_released: Cell<bool>,
}

impl WorkerSockets {
    /// `generation` is `None` for the processes that an exited worker has left running.
    pub(crate) fn new(
        pool: PoolHandle,
        seat: SeatId,
        generation: Option<&Generation>,
        reporter: Rc<WorkerReporter>,
    ) -> Self {
        Self {
            pool,
            seat,
            generation: generation.map_or(0, |generation| generation.serial),
            named_paths: generation
                .map(|generation| generation.plan.command.named_socket_paths.clone())
                .unwrap_or_default(),
            identity: generation.and_then(|generation| generation.plan.command.identity.clone()),
            frozen_paths: FrozenPaths::of(generation),
            reporter,
            guards_socket_files: Cell::new(false),
            former_sockets: RefCell::default(),
            has_lost_unix_socket: Cell::new(false),
            is_released: Cell::new(false),
        }
    }

    /// Frees the seat once the worker has exited. Processes that the worker left running can no
    /// longer change the seat's sockets.
    pub(crate) fn release(&self) {
        let was_released = self.is_released.replace(true);
        if !was_released {
            self.pool.update(|pool| pool.handle_worker_exit(self.seat));
        }
    }

    pub(super) fn is_released(&self) -> bool {
        self.is_released.get()
    }

    /// Whether the worker is new in a rollout, and gets no traffic yet.
    pub(crate) fn is_candidate(&self) -> bool {
        self.read_pool(|pool| pool.is_candidate(self.seat))
    }

    /// Whether a rollout has yet to decide if the worker's generation stays.
    pub(crate) fn is_being_judged(&self) -> bool {
        let judged = self.read_pool(|pool| pool.judged_generation(self.seat.app));
        judged == Some(self.generation)
    }

    /// Returns the paths of the Unix sockets that the pool holds for the worker's app.
    pub(super) fn unix_paths(&self) -> Vec<String> {
        self.read_pool(|pool| pool.unix_paths(self.seat))
    }

    /// Returns the inodes of the seat's Unix sockets on which some worker has called `shutdown`, and
    /// updates [`Self::has_lost_unix_socket`].
    pub(super) fn find_shut_down_sockets(&self) -> Vec<u64> {
        let inodes: Vec<u64> = self.read_pool(|pool| {
            let sockets = pool.unix_sockets(self.seat).map(|(_, socket)| socket);
            sockets.filter(|socket| socket.is_shut_down()).map(|socket| socket.inode).collect()
        });
        if inodes.iter().any(|&inode| self.reporter.is_listening_on(inode)) {
            self.has_lost_unix_socket.set(true);
        }
        inodes
    }

    /// Changes the pool on the worker's behalf. Fails with `EADDRNOTAVAIL` after [`Self::release`].
    pub(super) fn update_pool<T>(
        &self,
        update: impl FnOnce(&mut SocketPool, SeatId) -> io::Result<T>,
    ) -> io::Result<T> {
        if self.is_released() {
            return Err(Errno::EADDRNOTAVAIL.into());
        }
        self.pool.update(|pool| update(pool, self.seat))
    }

    pub(super) fn read_pool<T>(&self, read: impl FnOnce(&SocketPool) -> T) -> T {
        self.pool.read(read)
    }

    /// Returns the seat's socket with this inode, unless it has left the pool.
    pub(super) fn socket(&self, inode: u64) -> Option<PoolSocket> {
        self.read_pool(|pool| pool.socket(self.seat, inode))
    }

    /// Returns every address on which the worker may hold connections.
    pub(crate) fn addresses(&self) -> Vec<Address> {
        self.reporter.addresses()
    }

    /// Counts the connections that wait to be accepted. Returns `None` if the seat has no TCP
    /// socket and nothing waits.
    ///
    /// The queue of a Unix socket counts as one connection, and only once all of its workers retire.
    pub(crate) fn queued_connections(&self) -> Option<u32> {
        self.read_pool(|pool| {
            pool.tcp_sockets(self.seat)
                .map(|(_, socket)| socket.queue_length())
                .chain(pool.has_retiring_unix_queue(self.seat).then_some(1))
                .reduce(u32::saturating_add)
        })
    }

    /// Whether the socket with this inode is or was one of the pool's, for any seat of the app.
    pub(super) fn is_from_pool(&self, inode: u64) -> bool {
        self.former_sockets.borrow().contains(&inode)
            || self.read_pool(|pool| pool.has_socket(self.seat.app, inode))
    }

    /// Tells the user that pmr cannot share a socket on which the worker listens.
    pub(super) async fn warn_unshared(&self, address: Address, cause: &str) {
        self.warn_once(format!("pmr cannot share {address}: {cause}")).await;
    }

    /// Tells the user why the worker gets no socket, if the worker's errno cannot say it.
    pub(super) async fn explain_refusal(&self, error: &io::Error) {
        if error.raw_os_error().is_none() {
            self.warn_once(error.to_string()).await;
        }
    }

    /// Emits a notice, unless another worker of the same generation has caused the same.
    pub(super) async fn warn_once(&self, message: String) {
        let app = self.seat.app;
        if self.pool.update(|pool| pool.note_warning(app, self.generation, &message)) {
            self.reporter.send_notice(message).await;
        }
    }

    /// Tells the pool and the engine that the worker has closed a listening socket.
    pub(super) async fn handle_closed(&self, inode: u64) {
        const MAX_FORMER_SOCKETS: usize = 256;
        self.former_sockets.borrow_mut().push_front(inode);
        self.former_sockets.borrow_mut().truncate(MAX_FORMER_SOCKETS);

        if !self.is_released() {
            self.pool.update(|pool| pool.handle_close(self.seat, inode));
        }
        self.reporter.report_closed(inode).await;
    }
}
