//! The socket pool: every listening socket that the daemon holds, by app and seat.
//!
//! | File | Job |
//! |---|---|
//! | [`handle`] | Shares the pool between tasks, and wakes it when a lease expires |
//! | [`app_sockets`] | One app's sockets, and their record in the journal |
//! | [`group`] | The TCP sockets on one address |
//! | [`shared`], [`socket_file`] | Node's UDP and abstract Unix sockets, which are not steered |
//! | [`unix`] | All other Unix sockets |
//! | [`file_watch`] | Notices when a Unix socket's file is removed |
//! | [`steering`] | Chooses the sockets that get connections. Makes no system call |
//! | [`weight`] | A seat's share among the sockets that are chosen |
//! | [`program`] | Compiles that choice to BPF. Makes no system call |
//! | [`lease`] | Decides how long a seat keeps a socket. Makes no system call |
//! | [`endpoint`], [`socket`] | An address, and a socket on it |

mod app_sockets;
mod endpoint;
mod file_watch;
mod group;
mod handle;
mod lease;
mod program;
mod shared;
mod socket;
mod socket_file;
mod steering;
#[cfg(test)]
mod tests;
mod unix;
mod weight;

use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use app_sockets::AppSockets;
pub(crate) use app_sockets::PortsRecord;
pub(super) use endpoint::Endpoint;
use group::ReuseportGroup;
pub(crate) use handle::PoolHandle;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollEvent, EpollTimeout};
use pmr_core::event::Address;
use pmr_engine::{AppId, Routing, SeatId, SeatState, Tick};
pub(super) use program::SteeringProgram;
use serde_json::Value;
pub(super) use shared::SharedSocketSpec;
pub(super) use socket::{MAX_BACKLOG, PoolSocket};
pub(super) use unix::{
    FileChange, UnixRequest, connect_to_path, is_name_of_socket_at, resolve_path,
};
pub(crate) use weight::Weight;

use crate::journal::Journal;

/// The listening sockets of all apps.
///
/// A method that takes a seat and can fail returns `EADDRNOTAVAIL` if the pool does not know the
/// seat's app, or if that app has no group on the given endpoint.
pub(super) struct SocketPool {
    apps: BTreeMap<AppId, AppSockets>,
    /// Reports the inode of each listening TCP socket on which a worker has called `shutdown`.
    hangups: Rc<Epoll>,
    journal: Journal,
    clock: Box<dyn Fn() -> Tick>,
}

impl SocketPool {
    fn new(hangups: Epoll, journal: Journal, clock: impl Fn() -> Tick + 'static) -> Self {
        Self { apps: BTreeMap::new(), hangups: Rc::new(hangups), journal, clock: Box::new(clock) }
    }

    /// Takes over an app's sockets from the previous daemon. Their steering stays as it is until
    /// the next change.
    fn recover(&mut self, app: AppId, record: PortsRecord) {
        let record_handle = self.journal.record_handle(app.0);
        self.apps.insert(app, AppSockets::from_record(record, self.hangups.clone(), record_handle));
    }

    /// Sets which of an app's seats may get traffic. A routing without seats closes all of the
    /// app's sockets.
    fn set_routing(&mut self, app: AppId, routing: Routing) {
        self.handle_hangups();
        if routing.seats.is_empty() {
            self.apps.remove(&app);
            return;
        }

        let now = self.now();
        let sockets = self.apps.entry(app).or_insert_with(|| {
            AppSockets::new(self.hangups.clone(), self.journal.record_handle(app.0))
        });
        sockets.routing = routing;
        sockets.reconcile(now);
    }

    /// Gives the seat a bound TCP socket, or fails as `bind` would without a supervisor.
    ///
    /// Port 0 stands for a free port, and all seats that pass the same `alias` get the same one.
    /// The endpoint that is returned has the real port.
    pub(super) fn claim_tcp(
        &mut self,
        seat: SeatId,
        endpoint: Endpoint,
        alias: Option<String>,
    ) -> io::Result<(Endpoint, PoolSocket)> {
        let is_used_by_other_app =
            self.apps.iter().any(|(&app, sockets)| app != seat.app && sockets.overlaps(&endpoint));
        if is_used_by_other_app {
            return Err(Errno::EADDRINUSE.into());
        }
        self.update_app(seat.app, |sockets, now| sockets.claim_tcp(seat, endpoint, alias, now))
    }

    /// Makes the socket that the seat has claimed on `endpoint` listen.
    pub(super) fn listen(&mut self, seat: SeatId, endpoint: Endpoint) -> io::Result<()> {
        self.update_app(seat.app, |sockets, _| sockets.group_mut(endpoint)?.listen(seat))
    }

    /// Gives the seat the UDP or Unix socket with this name, and opens it if no seat has it yet.
    pub(super) fn claim_shared(
        &mut self,
        seat: SeatId,
        name: String,
        spec: SharedSocketSpec,
    ) -> io::Result<(Address, PoolSocket)> {
        self.update_app(seat.app, |sockets, now| sockets.claim_shared(seat, name, spec, now))
    }

    /// Whether [`Self::claim_shared`] has opened a socket with this name for the app.
    pub(super) fn has_shared(&self, app: AppId, name: &str) -> bool {
        self.apps.get(&app).is_some_and(|sockets| sockets.has_shared(name))
    }

    /// Returns the data that all Node workers on `endpoint` share. The first data that a worker
    /// offers is kept.
    pub(super) fn share_node_data(
        &mut self,
        seat: SeatId,
        endpoint: Endpoint,
        offered: &Value,
    ) -> io::Result<Value> {
        self.update_app(seat.app, |sockets, _| {
            Ok(sockets.group_mut(endpoint)?.share_node_data(offered))
        })
    }

    /// Steers local connections from `source_port` to the seat, whether or not it is in service.
    pub(super) fn add_probe_rule(
        &mut self,
        seat: SeatId,
        endpoint: Endpoint,
        source_port: u16,
    ) -> io::Result<()> {
        self.update_steering(seat.app, endpoint, |group| group.add_probe_rule(source_port, seat))
    }

    pub(super) fn remove_probe_rule(
        &mut self,
        seat: SeatId,
        endpoint: Endpoint,
        source_port: u16,
    ) -> io::Result<()> {
        self.update_steering(seat.app, endpoint, |group| group.remove_probe_rule(source_port))
    }

    /// Sets whether the seat's worker seems to have stopped accepting. Steering avoids such a seat.
    pub(super) fn set_seems_stalled(
        &mut self,
        seat: SeatId,
        seems_stalled: bool,
    ) -> io::Result<()> {
        self.update_app(seat.app, |sockets, _| {
            for lease in sockets.leases_mut(seat) {
                lease.seems_stalled = seems_stalled;
            }
            Ok(())
        })
    }

    /// Sets the weights of some of an app's seats. A weight lasts until the seat's worker exits.
    fn set_weights(&mut self, app: AppId, weights: &[(SeatId, Weight)]) {
        self.handle_hangups();
        let Some(sockets) = self.apps.get_mut(&app) else { return };
        for &(seat, weight) in weights {
            for lease in sockets.leases_mut(seat) {
                lease.weight = weight;
            }
        }
        sockets.steer();
    }

    /// Notes that the seat's worker has closed the socket with this inode, and is still running.
    pub(super) fn handle_close(&mut self, seat: SeatId, inode: u64) {
        // An app that the pool does not know has no lease to update.
        let _ = self.update_app(seat.app, |sockets, now| {
            sockets.handle_close(seat, inode, now);
            Ok(())
        });
    }

    /// Notes that the seat's worker has exited. Its sockets wait for a replacement.
    pub(super) fn handle_worker_exit(&mut self, seat: SeatId) {
        // An app that the pool does not know has no lease to update.
        let _ = self.update_app(seat.app, |sockets, now| {
            sockets.handle_worker_exit(seat, now);
            Ok(())
        });
    }

    /// Returns the seat's TCP sockets, each with its endpoint.
    pub(super) fn tcp_sockets(
        &self,
        seat: SeatId,
    ) -> impl Iterator<Item = (Endpoint, &PoolSocket)> {
        self.apps.get(&seat.app).into_iter().flat_map(move |sockets| sockets.tcp_sockets(seat))
    }

    /// Finds a socket of any kind that the seat's worker was given, unless it has left the pool.
    pub(super) fn socket(&self, seat: SeatId, inode: u64) -> Option<PoolSocket> {
        self.apps.get(&seat.app)?.socket(seat, inode).cloned()
    }

    /// Whether any seat of the app has the socket with this inode.
    pub(super) fn has_socket(&self, app: AppId, inode: u64) -> bool {
        self.apps.get(&app).is_some_and(|sockets| {
            sockets.routing.seats.iter().any(|&(seat, _)| sockets.socket(seat, inode).is_some())
        })
    }

    /// Remembers a warning about a generation's sockets, and returns whether the user should see it.
    pub(super) fn note_warning(&mut self, app: AppId, generation: u64, message: &str) -> bool {
        const MAX_WARNINGS_PER_GENERATION: usize = 4;

        let Some(AppSockets { warnings, .. }) = self.apps.get_mut(&app) else { return false };
        warnings.retain(|&(known, _)| known >= generation);
        let is_new = warnings.len() < MAX_WARNINGS_PER_GENERATION
            && warnings.iter().all(|(_, known)| known != message);
        if is_new {
            warnings.push((generation, message.to_owned()));
        }
        is_new
    }

    /// Whether the seat's worker belongs to a rollout that has not been accepted yet.
    pub(super) fn is_candidate(&self, seat: SeatId) -> bool {
        self.apps
            .get(&seat.app)
            .is_some_and(|sockets| sockets.routing.seats.contains(&(seat, SeatState::Candidate)))
    }

    /// See [`Routing::judged_generation`].
    pub(super) fn judged_generation(&self, app: AppId) -> Option<u64> {
        self.apps.get(&app)?.routing.judged_generation
    }

    /// Returns when the next lease expires, if nothing changes before then.
    fn next_expiry(&self) -> Option<Tick> {
        self.apps.values().filter_map(AppSockets::next_expiry).min()
    }

    /// Ends the leases whose time is up.
    fn expire_leases(&mut self) {
        let now = self.now();
        for sockets in self.apps.values_mut() {
            if sockets.next_expiry().is_some_and(|expiry| expiry <= now) {
                sockets.reconcile(now);
            }
        }
    }

    /// Updates the groups for the sockets that workers have shut down.
    ///
    /// epoll reports hang-ups in the order in which they happened. Removing the sockets in that
    /// order leaves each group in the same order as the kernel's array.
    fn handle_hangups(&mut self) {
        let mut any_hangup = false;
        let mut events = [EpollEvent::empty()];
        while self.hangups.wait(&mut events, EpollTimeout::ZERO) == Ok(1) {
            any_hangup = true;
            let inode = events[0].data();
            let now = self.now();
            for sockets in self.apps.values_mut() {
                sockets.handle_hangup(inode, now);
            }
        }

        if any_hangup {
            let now = self.now();
            for sockets in self.apps.values_mut() {
                sockets.replace_shut_down_sockets(now);
                sockets.reconcile(now);
            }
        }
    }

    /// Runs `update` on an app's sockets.
    ///
    /// Hang-ups are handled first, so that `update` sees the groups as the kernel has them. The
    /// journal and the steering are brought up to date afterwards, even if `update` fails.
    fn update_app<T>(
        &mut self,
        app: AppId,
        update: impl FnOnce(&mut AppSockets, Tick) -> io::Result<T>,
    ) -> io::Result<T> {
        self.handle_hangups();
        let now = self.now();
        let sockets = self.apps.get_mut(&app).ok_or(Errno::EADDRNOTAVAIL)?;
        let result = update(sockets, now);
        sockets.reconcile(now);
        result
    }

    /// Like [`Self::update_app`], for a change that affects only steering and is not recorded.
    fn update_steering(
        &mut self,
        app: AppId,
        endpoint: Endpoint,
        update: impl FnOnce(&mut ReuseportGroup),
    ) -> io::Result<()> {
        self.handle_hangups();
        let sockets = self.apps.get_mut(&app).ok_or(Errno::EADDRNOTAVAIL)?;
        update(sockets.group_mut(endpoint)?);
        sockets.steer();
        Ok(())
    }

    fn now(&self) -> Tick {
        (self.clock)()
    }
}
