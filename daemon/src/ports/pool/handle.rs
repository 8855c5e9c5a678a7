//! Shares the pool between the tasks of the main thread, and runs its background task.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags};
use pmr_engine::{AppId, Routing, SeatId, SeatState};
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;

use super::file_watch::SocketFileWatch;
use super::{AppSockets, PortsRecord, SocketPool, Weight};
use crate::journal::Journal;
use crate::stalls::{WaitGuard, WaitLabel};
use crate::support::clock;

/// How often the pool tries again to reach a socket's folder that does not answer.
const FOLDER_RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// A shared reference to the socket pool.
#[derive(Clone)]
pub(crate) struct PoolHandle {
    pool: Rc<RefCell<SocketPool>>,
    /// Wakes the background task, because a change may have moved the next expiry.
    changed: Rc<Notify>,
    /// The names under which the apps' stalls are reported.
    names: Rc<RefCell<BTreeMap<AppId, String>>>,
}

impl PoolHandle {
    /// Creates an empty pool, and spawns its background task on the current `LocalSet`.
    pub(crate) fn start(journal: Journal) -> io::Result<Self> {
        let hangups = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let hangups_ready = crate::sys::watch_readable(&hangups.0)?;

        let pool = SocketPool::new(hangups, journal, clock::tick);
        let handle = Self {
            pool: Rc::new(RefCell::new(pool)),
            changed: Rc::default(),
            names: Rc::default(),
        };
        tokio::task::spawn_local(handle.clone().run(hangups_ready));
        Ok(handle)
    }

    /// Sets an app's name, or forgets it.
    pub(crate) fn set_name(&self, app: AppId, name: Option<&str>) {
        match name {
            Some(name) => self.names.borrow_mut().insert(app, name.to_owned()),
            None => self.names.borrow_mut().remove(&app),
        };
    }

    /// Takes over an app's sockets from the previous daemon.
    pub(crate) fn recover(&self, app: AppId, record: PortsRecord) {
        self.update(|pool| pool.recover(app, record));
    }

    /// Sets which of an app's seats may get traffic. A routing without seats closes all of the
    /// app's sockets.
    pub(crate) fn set_routing(&self, app: AppId, routing: Routing) {
        self.update(|pool| pool.set_routing(app, routing));
    }

    /// Sets the weights of some of an app's seats. A weight lasts until the seat's worker exits.
    pub(crate) fn set_weights(&self, app: AppId, weights: &[(SeatId, Weight)]) {
        self.update(|pool| pool.set_weights(app, weights));
    }

    /// Returns the app's seats whose workers serve, are healthy, and accept on all their ports.
    pub(crate) fn accepting_seats(&self, app: AppId) -> BTreeSet<SeatId> {
        self.read(|pool| pool.apps.get(&app).map(AppSockets::accepting_seats).unwrap_or_default())
    }

    /// Whether a rollout is about to move the app's traffic to new workers, or is moving it.
    pub(crate) fn is_changing_workers(&self, app: AppId) -> bool {
        self.read(|pool| {
            let mut seats = pool.apps.get(&app).into_iter().flat_map(|app| &app.routing.seats);
            seats.any(|(_, state)| matches!(state, SeatState::Candidate | SeatState::Standby))
        })
    }

    /// Returns the share of the app's canary in percent, and the canary's seats.
    pub(crate) fn canary(&self, app: AppId) -> Option<(u8, BTreeSet<SeatId>)> {
        self.read(|pool| {
            let routing = &pool.apps.get(&app)?.routing;
            let seats = routing.seats.iter().filter(|(_, state)| *state == SeatState::Canary);
            Some((routing.canary_percent?, seats.map(|&(seat, _)| seat).collect()))
        })
    }

    pub(in crate::ports) fn read<T>(&self, read: impl FnOnce(&SocketPool) -> T) -> T {
        read(&self.pool.borrow())
    }

    pub(in crate::ports) fn update<T>(&self, update: impl FnOnce(&mut SocketPool) -> T) -> T {
        self.changed.notify_one();
        update(&mut self.pool.borrow_mut())
    }

    /// Makes `waits` hold a guard for each socket whose folder does not answer.
    fn update_waits(&self, waits: &mut BTreeMap<(AppId, String), WaitGuard>) {
        let mut earlier = std::mem::take(waits);
        for key in self.read(SocketPool::unresponsive_paths) {
            let guard = earlier.remove(&key).unwrap_or_else(|| {
                let (app, path) = &key;
                let name = self.names.borrow().get(app).cloned().unwrap_or_default();
                WaitLabel::new(name, format!("the folder of its socket {path}")).begin()
            });
            waits.insert(key, guard);
        }
    }

    /// Handles hang-ups, expired leases and removed socket files as they occur.
    async fn run(self, hangups_ready: AsyncFd<OwnedFd>) {
        let mut file_watch = SocketFileWatch::default();
        let mut waits = BTreeMap::new();
        let mut retries = tokio::time::interval(FOLDER_RETRY_INTERVAL);
        retries.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            self.update_waits(&mut waits);
            // A file may have been removed before its watch began.
            if file_watch.watch(&self.read(SocketPool::socket_files)) {
                self.pool.borrow_mut().update_socket_files();
            }

            let next_time_slice =
                self.read(SocketPool::next_unix_time_slice).and_then(clock::instant);
            let next_expiry = self.read(SocketPool::next_expiry).and_then(clock::instant);
            tokio::select! {
                () = self.changed.notified() => continue,
                () = clock::sleep_until(next_expiry) => {}
                () = clock::sleep_until(next_time_slice) => self.pool.borrow_mut().update_socket_files(),
                _ = retries.tick(), if !waits.is_empty() => self.pool.borrow_mut().update_socket_files(),
                () = file_watch.changed() => self.pool.borrow_mut().update_socket_files(),
                Ok(mut ready) = hangups_ready.readable() => ready.clear_ready(),
            }

            let mut pool = self.pool.borrow_mut();
            pool.handle_hangups();
            pool.expire_leases();
        }
    }
}
