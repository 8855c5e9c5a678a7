//! One worker's access to the socket pool.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use nix::errno::Errno;
use pmr_engine::SeatId;

use super::PoolHandle;
use super::group::PoolSocket;
use super::pool::Pool;
use crate::reporter::WorkerReporter;

/// Gives a worker the sockets of its seat, until the worker exits.
pub(crate) struct WorkerSockets {
    ports: PoolHandle,
    pub(super) seat: SeatId,
    /// Tells the engine which sockets the worker listens on.
    pub(super) reporter: Rc<WorkerReporter>,
    is_released: Cell<bool>,
}

impl WorkerSockets {
    pub(crate) fn new(ports: PoolHandle, seat: SeatId, reporter: Rc<WorkerReporter>) -> Self {
        Self { ports, seat, reporter, is_released: Cell::new(false) }
    }

    /// Frees the seat once the worker has exited. Processes that the worker left running can no
    /// longer change the seat's sockets.
    pub(crate) fn release(&self) {
        if !self.is_released.replace(true) {
            self.ports.with(|pool| pool.vacate(self.seat));
        }
    }

    pub(super) fn is_released(&self) -> bool {
        self.is_released.get()
    }

    /// Whether the worker is new in a rollout, and gets no traffic yet.
    pub(crate) fn is_candidate(&self) -> bool {
        self.read_pool(|pool| pool.is_on_trial(self.seat))
    }

    /// Changes the pool on the worker's behalf. Fails with `EADDRNOTAVAIL` after [`Self::release`].
    pub(super) fn update_pool<T>(
        &self,
        update: impl FnOnce(&mut Pool, SeatId) -> io::Result<T>,
    ) -> io::Result<T> {
        if self.is_released() {
            return Err(Errno::EADDRNOTAVAIL.into());
        }
        self.ports.with(|pool| update(pool, self.seat))
    }

    pub(super) fn read_pool<T>(&self, read: impl FnOnce(&Pool) -> T) -> T {
        read(&self.ports.pool.borrow())
    }

    /// Returns the seat's socket with this inode.
    pub(super) fn socket(&self, inode: u64) -> Option<PoolSocket> {
        self.read_pool(|pool| pool.socket(self.seat, inode))
    }

    /// Tells the pool and the engine that the worker has closed a listening socket.
    pub(super) async fn handle_closed(&self, inode: u64) {
        if !self.is_released() {
            self.ports.with(|pool| pool.close(self.seat, inode));
        }
        self.reporter.report_closed(inode).await;
    }
}
