//! One worker's dealings with the pool.

use std::cell::{Cell, RefCell};
use std::io;

use nix::errno::Errno;
use pmr_core::event::Address;
use tokio::sync::mpsc;

use super::Ports;
use super::pool::Pool;
use crate::engine::{Fact, Input, SeatId, WorkerId};

pub(crate) struct Tenant {
    ports: Ports,
    worker: WorkerId,
    pub(super) seat: SeatId,
    inputs: mpsc::Sender<Input>,
    /// The sockets that it accepts on, by inode.
    listening: RefCell<Vec<(u64, Address)>>,
    /// Everywhere it has listened. It may hold connections from a listener that it has closed.
    history: RefCell<Vec<Address>>,
    has_left: Cell<bool>,
}

impl Tenant {
    pub(crate) fn new(
        ports: Ports,
        worker: WorkerId,
        seat: SeatId,
        inputs: mpsc::Sender<Input>,
    ) -> Self {
        let (listening, history, has_left) = Default::default();
        Self { ports, worker, seat, inputs, listening, history, has_left }
    }

    /// The worker has ended. Whatever it left running has no more say over the seat.
    pub(crate) fn leave(&self) {
        let _ = self.pool(|pool, seat| {
            pool.vacate(seat);
            Ok(())
        });
        self.has_left.set(true);
    }

    pub(crate) fn is_on_trial(&self) -> bool {
        self.inspect(|pool| pool.is_on_trial(self.seat))
    }

    pub(super) fn has_left(&self) -> bool {
        self.has_left.get()
    }

    pub(super) fn pool<T>(
        &self,
        act: impl FnOnce(&mut Pool, SeatId) -> io::Result<T>,
    ) -> io::Result<T> {
        if self.has_left() {
            return Err(Errno::EADDRNOTAVAIL.into());
        }
        self.ports.with(|pool| act(pool, self.seat))
    }

    /// Looks at the pool without changing it.
    pub(super) fn inspect<T>(&self, look: impl FnOnce(&Pool) -> T) -> T {
        look(&self.ports.pool.borrow())
    }

    pub(super) fn history(&self) -> Vec<Address> {
        self.history.borrow().clone()
    }

    pub(crate) async fn tell(&self, fact: Fact) {
        let _ = self.inputs.send(Input::Worker(self.worker, fact)).await;
    }

    /// From now on it may hold connections to `address`, which a drain must wait for.
    pub(super) fn may_serve(&self, address: Address) {
        const REMEMBERED: usize = 1024;
        let mut history = self.history.borrow_mut();
        history.retain(|known| *known != address);
        history.insert(0, address);
        history.truncate(REMEMBERED);
    }

    pub(super) async fn opened(&self, inode: u64, address: Address) {
        if self.listening.borrow().iter().any(|&(known, _)| known == inode) {
            return;
        }
        self.listening.borrow_mut().push((inode, address.clone()));
        self.may_serve(address);
        self.announce().await;
    }

    pub(super) async fn closed(&self, inode: u64) {
        let _ = self.pool(|pool, seat| {
            pool.close(seat, inode);
            Ok(())
        });
        self.listening.borrow_mut().retain(|&(known, _)| known != inode);
        self.announce().await;
    }

    async fn announce(&self) {
        let addresses =
            self.listening.borrow().iter().map(|(_, address)| address.clone()).collect();
        self.tell(Fact::Listening(addresses)).await;
    }
}
