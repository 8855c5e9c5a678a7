//! One app's listening sockets, and their record in the journal.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use nix::errno::Errno;
use nix::sys::epoll::Epoll;
use pmr_core::event::Address;
use pmr_engine::{Routing, SeatId, SeatState, Tick};
use serde::{Deserialize, Serialize};

use super::endpoint::Endpoint;
use super::group::{GroupRecord, ReuseportGroup};
use super::lease::Lease;
use super::shared::{SharedSocket, SharedSocketRecord, SharedSocketSpec};
use super::socket::PoolSocket;
use super::unix::{UnixGroup, UnixGroupRecord, UnsharedPath};
use crate::journal::{JournalRecord, RecordHandle};

/// The most addresses that one app may listen on. Each address costs the daemon a descriptor, and
/// an app that binds in a loop must not use them all up.
const MAX_ADDRESSES: usize = 256;

/// One app's sockets. Call [`Self::reconcile`] after changing the routing or any lease.
pub(super) struct AppSockets {
    pub(super) routing: Routing,
    groups: Vec<ReuseportGroup>,
    shared: Vec<SharedSocket>,
    pub(super) unix: Vec<UnixGroup>,
    pub(super) unshared: Vec<UnsharedPath>,
    /// The warnings that the user has been given, each with the serial of its generation.
    pub(super) warnings: Vec<(u64, String)>,
    hangups: Rc<Epoll>,
    record_handle: RecordHandle<PortsRecord>,
}

/// One app's sockets, as the journal stores them.
#[derive(Serialize, Deserialize)]
pub(crate) struct PortsRecord {
    #[serde(rename = "seating")]
    routing: Routing,
    groups: Vec<GroupRecord>,
    shared: Vec<SharedSocketRecord>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unix: Vec<UnixGroupRecord>,
}

impl JournalRecord for PortsRecord {
    const KIND: &str = "ports";
}

impl AppSockets {
    pub(super) fn new(hangups: Rc<Epoll>, record_handle: RecordHandle<PortsRecord>) -> Self {
        Self {
            routing: Routing::default(),
            groups: Vec::new(),
            shared: Vec::new(),
            unix: Vec::new(),
            unshared: Vec::new(),
            warnings: Vec::new(),
            hangups,
            record_handle,
        }
    }

    /// Takes over the sockets that the previous daemon recorded.
    pub(super) fn from_record(
        record: PortsRecord,
        hangups: Rc<Epoll>,
        record_handle: RecordHandle<PortsRecord>,
    ) -> Self {
        let groups = record
            .groups
            .into_iter()
            .map(|group| ReuseportGroup::from_record(group, hangups.clone()))
            .collect();
        let shared = record.shared.into_iter().filter_map(SharedSocket::from_record).collect();
        let unix = record.unix.into_iter().map(UnixGroup::from_record).collect();
        Self {
            routing: record.routing,
            groups,
            shared,
            unix,
            unshared: Vec::new(),
            warnings: Vec::new(),
            hangups,
            record_handle,
        }
    }

    /// Whether any of the app's TCP addresses overlaps `endpoint`.
    pub(super) fn overlaps(&self, endpoint: &Endpoint) -> bool {
        self.groups.iter().any(|group| group.endpoint.overlaps(endpoint))
    }

    pub(super) fn group_mut(&mut self, endpoint: Endpoint) -> io::Result<&mut ReuseportGroup> {
        let group = self.groups.iter_mut().find(|group| group.endpoint == endpoint);
        group.ok_or_else(|| Errno::EADDRNOTAVAIL.into())
    }

    pub(super) fn tcp_sockets(
        &self,
        seat: SeatId,
    ) -> impl Iterator<Item = (Endpoint, &PoolSocket)> {
        self.groups.iter().filter_map(move |group| Some((group.endpoint, group.socket_of(seat)?)))
    }

    /// Finds a socket by inode among the seat's own sockets and the app's shared sockets.
    pub(super) fn socket(&self, seat: SeatId, inode: u64) -> Option<&PoolSocket> {
        let tcp = self.tcp_sockets(seat).map(|(_, socket)| socket);
        let shared = self.shared.iter().map(|shared| &shared.socket);
        let unix = self.unix.iter().filter_map(|group| group.socket_of(seat));
        tcp.chain(shared).chain(unix).find(|socket| socket.inode == inode)
    }

    /// Returns the seat's leases on sockets of all kinds.
    pub(super) fn leases_mut(&mut self, seat: SeatId) -> impl Iterator<Item = &mut Lease> {
        let tcp = self.groups.iter_mut().filter_map(move |group| group.lease_mut(seat));
        let shared = self.shared.iter_mut().filter_map(move |shared| shared.lease_mut(seat));
        let unix = self.unix.iter_mut().filter_map(move |group| group.lease_mut(seat));
        tcp.chain(shared).chain(unix)
    }

    /// See [`super::PoolHandle::accepting_seats`].
    pub(super) fn accepting_seats(&self) -> BTreeSet<SeatId> {
        let seats = self.routing.seats.iter();
        let serving =
            seats.filter(|(_, state)| matches!(state, SeatState::Serving | SeatState::Canary));
        let mut seats: BTreeSet<SeatId> = serving.map(|&(seat, _)| seat).collect();
        for lease in self.groups.iter().flat_map(ReuseportGroup::leases) {
            if lease.seems_stalled || !lease.is_held() {
                seats.remove(&lease.seat);
            }
        }
        seats
    }

    /// See [`super::SocketPool::claim_tcp`].
    pub(super) fn claim_tcp(
        &mut self,
        seat: SeatId,
        endpoint: Endpoint,
        alias: Option<String>,
        now: Tick,
    ) -> io::Result<(Endpoint, PoolSocket)> {
        let is_requested = |group: &ReuseportGroup| {
            group.endpoint == endpoint || (alias.is_some() && group.alias == alias)
        };

        // A new release may move to an overlapping address, such as from `::` to `0.0.0.0`. The app
        // then has both groups for a while, but one worker cannot use both.
        let mut overlaps_own_group = false;
        for group in &mut self.groups {
            if is_requested(group) || !group.endpoint.overlaps(&endpoint) {
                continue;
            }
            if group.lease_mut(seat).is_some_and(|lease| lease.is_held()) {
                return Err(Errno::EADDRINUSE.into());
            }
            group.end_leases(|lease| lease.seat == seat);
            overlaps_own_group = true;
        }

        let index = match self.groups.iter().position(is_requested) {
            Some(index) => index,
            None => self.add_group(endpoint, alias, overlaps_own_group)?,
        };

        if self.groups[index].socket_of(seat).is_none() {
            // The worker asks for an address that the seat did not have. Its code has probably
            // moved to a new port, and will not ask for the sockets of the previous worker.
            for lease in self.leases_mut(seat).filter(|lease| !lease.is_held()) {
                lease.handle_close(now);
            }
        }

        let group = &mut self.groups[index];
        Ok((group.endpoint, group.claim(seat, now)?))
    }

    /// Adds an empty group if the address is free, and returns its index.
    fn add_group(
        &mut self,
        endpoint: Endpoint,
        alias: Option<String>,
        overlaps_own_group: bool,
    ) -> io::Result<usize> {
        self.check_address_limit()?;

        // A socket with `SO_REUSEPORT` would silently join another program's group, so a trial bind
        // without it checks the address. That is not possible while the app's own group is there.
        let trial = if overlaps_own_group {
            endpoint.bind_tcp_reuseport()?
        } else {
            endpoint.bind_tcp_exclusive()?
        };
        let endpoint = endpoint.with_port_of(&trial)?;

        self.groups.push(ReuseportGroup::new(endpoint, alias, self.hangups.clone()));
        Ok(self.groups.len() - 1)
    }

    /// See [`super::SocketPool::claim_shared`].
    pub(super) fn claim_shared(
        &mut self,
        seat: SeatId,
        name: String,
        spec: SharedSocketSpec,
        now: Tick,
    ) -> io::Result<(Address, PoolSocket)> {
        let index = match self.shared.iter().position(|shared| shared.name == name) {
            Some(index) => index,
            None => {
                self.check_address_limit()?;
                self.shared.push(SharedSocket::open(name, spec)?);
                self.shared.len() - 1
            }
        };

        let shared = &mut self.shared[index];
        match shared.lease_mut(seat) {
            Some(lease) => lease.renew(now),
            None => shared.leases.push(Lease::new(seat, now)),
        }
        Ok((shared.address.clone(), shared.socket.clone()))
    }

    pub(super) fn has_shared(&self, name: &str) -> bool {
        self.shared.iter().any(|shared| shared.name == name)
    }

    pub(super) fn check_address_limit(&self) -> io::Result<()> {
        if self.groups.len() + self.shared.len() + self.unix.len() >= MAX_ADDRESSES {
            return Err(Errno::EMFILE.into());
        }
        Ok(())
    }

    /// Notes that the seat's worker has closed the socket with this inode.
    pub(super) fn handle_close(&mut self, seat: SeatId, inode: u64, now: Tick) {
        for group in &mut self.groups {
            if group.socket_of(seat).is_some_and(|socket| socket.inode == inode)
                && let Some(lease) = group.lease_mut(seat)
            {
                lease.handle_close(now);
            }
        }
        for group in &mut self.unix {
            if group.socket_of(seat).is_some_and(|socket| socket.inode == inode)
                && let Some(lease) = group.lease_mut(seat)
            {
                lease.handle_close(now);
            }
        }
        for shared in &mut self.shared {
            if shared.socket.inode == inode
                && let Some(lease) = shared.lease_mut(seat)
            {
                lease.handle_close(now);
            }
        }
    }

    pub(super) fn handle_worker_exit(&mut self, seat: SeatId, now: Tick) {
        for lease in self.leases_mut(seat) {
            lease.handle_worker_exit(now);
        }
        for group in &mut self.groups {
            group.remove_probe_rules_of(seat);
        }
    }

    /// See [`ReuseportGroup::handle_hangup`]. The socket may belong to another app.
    pub(super) fn handle_hangup(&mut self, inode: u64, now: Tick) {
        for group in &mut self.groups {
            group.handle_hangup(inode, now);
        }
    }

    /// See [`ReuseportGroup::replace_shut_down_sockets`].
    pub(super) fn replace_shut_down_sockets(&mut self, now: Tick) {
        for group in &mut self.groups {
            if let Err(error) = group.replace_shut_down_sockets(&self.routing, now) {
                tracing::warn!("cannot reopen {}: {error}", group.endpoint.address);
            }
        }
    }

    /// Returns when the next lease expires, if nothing changes before then.
    pub(super) fn next_expiry(&self) -> Option<Tick> {
        let tcp = self.groups.iter().flat_map(ReuseportGroup::leases);
        let shared = self.shared.iter().flat_map(|shared| &shared.leases);
        let unix = self.unix.iter().flat_map(UnixGroup::leases);
        tcp.chain(shared).chain(unix).filter_map(|lease| lease.expiry(&self.routing)).min()
    }

    /// Ends the expired leases, closes the addresses that have no lease left, and brings the
    /// journal and the steering up to date.
    pub(super) fn reconcile(&mut self, now: Tick) {
        let has_expired = |lease: &Lease| lease.has_expired(&self.routing, now);
        self.shared.retain_mut(|shared| {
            shared.leases.retain(|lease| !has_expired(lease));
            shared.restore_file();
            !shared.leases.is_empty()
        });
        self.unix.retain_mut(|group| {
            group.reconcile(has_expired, &self.routing, now);
            group.leases().next().is_some()
        });
        self.groups.retain_mut(|group| {
            group.end_leases(has_expired);
            group.leases().next().is_some()
        });

        for path in &self.unshared {
            path.update_files(&self.routing);
        }

        // Record first: no connection may go to a socket that the next daemon would not know.
        self.write_record();
        self.steer();
    }

    /// Returns a hidden name of each Unix socket's file.
    pub(super) fn socket_files(&self) -> impl Iterator<Item = PathBuf> {
        let shared = self.shared.iter().filter_map(SharedSocket::backup_link);
        let pooled = shared.chain(self.unix.iter().flat_map(UnixGroup::hidden_files));
        pooled.map(PathBuf::from).chain(self.unshared.iter().flat_map(UnsharedPath::hidden_files))
    }

    /// See [`super::SocketPool::update_socket_files`].
    pub(super) fn update_socket_files(&mut self, now: Tick) {
        for shared in &self.shared {
            shared.restore_file();
        }
        for group in &mut self.unix {
            group.update_files(&self.routing, now);
        }
        for path in &self.unshared {
            path.update_files(&self.routing);
        }
    }

    /// Brings the steering program of every group up to date.
    pub(super) fn steer(&mut self) {
        let in_service: Vec<Endpoint> = self
            .groups
            .iter()
            .filter(|group| group.is_in_service(&self.routing))
            .map(|group| group.endpoint)
            .collect();

        let mut added_sockets = false;
        for group in &mut self.groups {
            let shadows_group_in_service = !in_service.contains(&group.endpoint)
                && in_service.iter().any(|other| other.overlaps(&group.endpoint));

            let count_before = group.listening_count();
            if let Err(error) = group.steer(&self.routing, shadows_group_in_service) {
                tracing::error!("cannot steer {}: {error}", group.endpoint.address);
            }
            added_sockets |= group.listening_count() > count_before;
        }

        // Steering may have added spares or a sink.
        if added_sockets {
            self.write_record();
        }
    }

    fn write_record(&self) {
        if self.groups.is_empty() && self.shared.is_empty() && self.unix.is_empty() {
            self.record_handle.remove();
            return;
        }
        self.record_handle.put(&PortsRecord {
            routing: self.routing.clone(),
            groups: self.groups.iter().map(ReuseportGroup::to_record).collect(),
            shared: self.shared.iter().map(SharedSocket::to_record).collect(),
            unix: self.unix.iter().map(UnixGroup::to_record).collect(),
        });
    }
}
