//! One worker's dealings with the pool.

use std::cell::{Cell, RefCell};
use std::io;

use nix::errno::Errno;
use pmr_core::event::Address;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::Ports;
use super::group::PoolSocket;
use super::pool::Pool;
use crate::engine::{Fact, Input, SeatId, WorkerId};
use crate::journal::{Entry, Journal, Record};

pub(crate) struct Tenant {
    ports: Ports,
    worker: WorkerId,
    pub(super) seat: SeatId,
    inputs: mpsc::Sender<Input>,
    tenancy: RefCell<Tenancy>,
    entry: Entry<Tenancy>,
    has_left: Cell<bool>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Tenancy {
    /// The sockets that it accepts on, by inode.
    listening: Vec<(u64, Address)>,
    /// Everywhere it has listened. It may hold connections from a listener that it has closed.
    history: Vec<Address>,
    said_ready: bool,
}

impl Record for Tenancy {
    const KIND: &str = "tenancy";
}

impl Tenant {
    pub(crate) fn new(
        ports: Ports,
        (worker, seat): (WorkerId, SeatId),
        inputs: mpsc::Sender<Input>,
        journal: &Journal,
        tenancy: Tenancy,
    ) -> Self {
        let (tenancy, entry) = (RefCell::new(tenancy), journal.entry(worker.serial));
        Self { ports, worker, seat, inputs, tenancy, entry, has_left: Cell::new(false) }
    }

    fn change(&self, change: impl FnOnce(&mut Tenancy)) {
        let mut tenancy = self.tenancy.borrow_mut();
        change(&mut tenancy);
        if !self.has_left() {
            self.entry.put(&tenancy);
        }
    }

    /// Tells the engine again what the daemon before may not have got to.
    pub(crate) async fn repeat_facts(&self) {
        if self.tenancy.borrow().said_ready {
            self.tell(Fact::SaidReady).await;
        }
        if !self.history().is_empty() {
            self.announce().await;
        }
    }

    pub(crate) async fn said_ready(&self) {
        if !self.tenancy.borrow().said_ready {
            self.change(|tenancy| tenancy.said_ready = true);
            self.tell(Fact::SaidReady).await;
        }
    }

    /// The worker has ended. Whatever it left running has no more say over the seat.
    pub(crate) fn leave(&self) {
        let _ = self.pool(|pool, seat| {
            pool.vacate(seat);
            Ok(())
        });
        self.has_left.set(true);
        self.entry.remove();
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

    pub(super) fn socket(&self, inode: u64) -> Option<PoolSocket> {
        self.inspect(|pool| pool.socket(self.seat, inode))
    }

    pub(super) fn history(&self) -> Vec<Address> {
        self.tenancy.borrow().history.clone()
    }

    pub(crate) async fn tell(&self, fact: Fact) {
        let _ = self.inputs.send(Input::Worker(self.worker, fact)).await;
    }

    /// From now on it may hold connections to `address`, which a drain must wait for.
    pub(super) fn may_serve(&self, address: Address) {
        const REMEMBERED: usize = 1024;
        self.change(|Tenancy { history, .. }| {
            history.retain(|known| *known != address);
            history.insert(0, address);
            history.truncate(REMEMBERED);
        });
    }

    pub(super) fn accepts_on(&self, inode: u64) -> bool {
        self.tenancy.borrow().listening.iter().any(|&(known, _)| known == inode)
    }

    pub(super) async fn opened(&self, inode: u64, address: Address) {
        if !self.accepts_on(inode) {
            self.may_serve(address.clone());
            self.change(|tenancy| tenancy.listening.push((inode, address)));
            self.announce().await;
        }
    }

    pub(super) async fn closed(&self, inode: u64) {
        let _ = self.pool(|pool, seat| {
            pool.close(seat, inode);
            Ok(())
        });
        self.change(|tenancy| tenancy.listening.retain(|&(known, _)| known != inode));
        self.announce().await;
    }

    async fn announce(&self) {
        let addresses =
            self.tenancy.borrow().listening.iter().map(|(_, address)| address.clone()).collect();
        self.tell(Fact::Listening(addresses)).await;
    }
}
