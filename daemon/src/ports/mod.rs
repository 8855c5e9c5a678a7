//! A load balancer in the kernel.
//!
//! In cluster mode the daemon owns the listening sockets: a [`group`] for each address, with a
//! socket for each seat and a program that gives each new connection to a seat in service. Workers
//! get their sockets from the [`pool`] in one of three ways: [`node`], [`activation`] or
//! [`intercept`]. The daemon carries no traffic.

pub(crate) mod activation;
mod bpf;
pub(crate) mod debug_port;
mod diag;
mod endpoint;
mod group;
pub(crate) mod intercept;
mod lease;
pub(crate) mod node;
mod pool;
pub(crate) mod probe;
pub mod self_test;
mod shared;
pub(crate) mod stall;
pub(crate) mod watch;
mod worker_sockets;

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use nix::sys::epoll::{Epoll, EpollCreateFlags};
use pmr_engine::{AppId, Routing};
use pool::Pool;
pub(crate) use pool::PortsRecord;
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;
pub(crate) use worker_sockets::WorkerSockets;

use crate::journal::Journal;
use crate::support::clock::{
    sleep_until, {self},
};

/// A handle on the pool, shared by the tasks of the main thread.
#[derive(Clone)]
pub(crate) struct PoolHandle {
    pool: Rc<RefCell<Pool>>,
    changed: Rc<Notify>,
}

impl PoolHandle {
    pub(crate) fn start(journal: Journal) -> io::Result<Self> {
        let hang_ups = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let alarm = crate::sys::watch_readable(&hang_ups.0)?;
        let pool = Rc::new(RefCell::new(Pool::new(Rc::new(hang_ups), journal)));
        let ports = Self { pool, changed: Rc::default() };
        tokio::task::spawn_local(ports.clone().keep_house(alarm));
        Ok(ports)
    }

    pub(crate) fn recover(&self, app: AppId, record: PortsRecord) {
        self.with(|pool| pool.inherit(app, record));
    }

    pub(crate) fn set_routing(&self, app: AppId, seating: Routing) {
        self.with(|pool| pool.arrange(app, seating));
    }

    fn with<T>(&self, act: impl FnOnce(&mut Pool) -> T) -> T {
        self.changed.notify_one();
        act(&mut self.pool.borrow_mut())
    }

    async fn keep_house(self, hang_ups: AsyncFd<std::os::fd::OwnedFd>) {
        loop {
            let next_expiry = self.pool.borrow().next_expiry().and_then(clock::instant);
            tokio::select! {
                () = self.changed.notified() => continue,
                () = sleep_until(next_expiry) => {}
                Ok(mut ready) = hang_ups.readable() => ready.clear_ready(),
            }
            self.pool.borrow_mut().expire();
        }
    }
}
