//! Every listening socket that the daemon holds, by app and seat.

use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollEvent, EpollTimeout};
use pmr_core::event::Address;
use pmr_engine::{AppId, Routing, SeatId, SeatState, Tick};
use serde::{Deserialize, Serialize};

use super::endpoint::Endpoint;
use super::group::{Group, GroupRecord, PoolSocket};
use super::lease::Lease;
use super::shared::{
    Shared, SharedRecord, {self},
};
use crate::journal::{Journal, JournalRecord, RecordHandle};
use crate::support::clock::tick;

/// Each costs the daemon a descriptor, and an app that binds in a loop must not use them all up.
const MAX_ADDRESSES: usize = 256;

pub(super) struct Pool {
    apps: BTreeMap<AppId, AppPorts>,
    hang_ups: Rc<Epoll>,
    journal: Journal,
}

struct AppPorts {
    seating: Routing,
    groups: Vec<Group>,
    shared: Vec<Shared>,
    entry: RecordHandle<PortsRecord>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PortsRecord {
    seating: Routing,
    groups: Vec<GroupRecord>,
    shared: Vec<SharedRecord>,
}

impl JournalRecord for PortsRecord {
    const KIND: &str = "ports";
}

impl Pool {
    pub(super) fn new(hang_ups: Rc<Epoll>, journal: Journal) -> Self {
        Self { apps: BTreeMap::new(), hang_ups, journal }
    }

    /// Takes over an app's sockets, and leaves their steering as it is until the next change.
    pub(super) fn inherit(
        &mut self,
        app: AppId,
        PortsRecord { seating, groups, shared }: PortsRecord,
    ) {
        let groups =
            groups.into_iter().map(|group| Group::inherit(group, self.hang_ups.clone())).collect();
        let shared = shared.into_iter().filter_map(Shared::inherit).collect();
        self.apps.insert(
            app,
            AppPorts { seating, groups, shared, entry: self.journal.record_handle(app.0) },
        );
    }

    pub(super) fn arrange(&mut self, app: AppId, seating: Routing) {
        self.notice_hang_ups();
        if seating.seats.is_empty() {
            self.apps.remove(&app);
        } else {
            let ports = self.apps.entry(app).or_insert_with(|| {
                let (seating, groups, shared) = Default::default();
                AppPorts { seating, groups, shared, entry: self.journal.record_handle(app.0) }
            });
            ports.seating = seating;
            ports.settle();
        }
    }

    /// Applies `change` to an app's ports, with our picture of the kernel's groups up to date
    /// before it and the steering up to date after it.
    fn change<T>(
        &mut self,
        seat: SeatId,
        change: impl FnOnce(&mut AppPorts) -> io::Result<T>,
    ) -> io::Result<T> {
        self.notice_hang_ups();
        let ports = self.apps.get_mut(&seat.app).ok_or(Errno::EADDRNOTAVAIL)?;
        let result = change(ports);
        ports.settle();
        result
    }

    /// Gives the seat a bound TCP socket, or fails as `bind` would without a supervisor. Port 0
    /// stands for one free port, the same for all who name the same `alias`.
    pub(super) fn claim(
        &mut self,
        seat: SeatId,
        endpoint: Endpoint,
        alias: Option<String>,
    ) -> io::Result<(Endpoint, PoolSocket)> {
        let others = self.apps.iter().filter(|(app, _)| **app != seat.app);
        if others.flat_map(|(_, ports)| &ports.groups).any(|g| g.endpoint.overlaps(&endpoint)) {
            return Err(Errno::EADDRINUSE.into());
        }
        let hang_ups = self.hang_ups.clone();
        self.change(seat, |ports| {
            let is_meant =
                |g: &Group| g.endpoint == endpoint || (alias.is_some() && g.alias == alias);
            let is_rival =
                |group: &&mut Group| !is_meant(group) && group.endpoint.overlaps(&endpoint);
            let mut has_rival = false;
            for rival in ports.groups.iter_mut().filter(is_rival) {
                if rival.lease_mut(seat).is_some_and(|lease| lease.is_held()) {
                    return Err(Errno::EADDRINUSE.into());
                }
                rival.end_leases(|lease| lease.seat == seat);
                has_rival = true;
            }
            let index = match ports.groups.iter().position(is_meant) {
                Some(index) => index,
                None => {
                    ports.check_room()?;
                    // With `SO_REUSEPORT` we would join another program's group without a word.
                    let endpoint = endpoint.as_bound(&endpoint.bind_tcp(has_rival)?)?;
                    ports.groups.push(Group::new(endpoint, alias, hang_ups));
                    ports.groups.len() - 1
                }
            };
            if ports.groups[index].socket_of(seat).is_none() {
                // The code has moved to a new port, so it will hardly ask for those it inherited.
                ports.leases_of(seat).filter(|lease| !lease.is_held()).for_each(Lease::close);
            }
            let group = &mut ports.groups[index];
            Ok((group.endpoint, group.claim(seat)?))
        })
    }

    pub(super) fn listen(&mut self, seat: SeatId, endpoint: Endpoint) -> io::Result<()> {
        self.with_group(seat, endpoint, |group| group.listen(seat))?
    }

    pub(super) fn with_group<T>(
        &mut self,
        seat: SeatId,
        endpoint: Endpoint,
        act: impl FnOnce(&mut Group) -> T,
    ) -> io::Result<T> {
        self.change(seat, |ports| {
            let group = ports.groups.iter_mut().find(|group| group.endpoint == endpoint);
            Ok(act(group.ok_or(Errno::EADDRNOTAVAIL)?))
        })
    }

    /// For a change that bears only on the steering of one group, and is not worth recording.
    pub(super) fn resteer(
        &mut self,
        seat: SeatId,
        endpoint: Endpoint,
        change: impl FnOnce(&mut Group),
    ) -> io::Result<()> {
        self.notice_hang_ups();
        let ports = self.apps.get_mut(&seat.app).ok_or(Errno::EADDRNOTAVAIL)?;
        change(
            ports
                .groups
                .iter_mut()
                .find(|group| group.endpoint == endpoint)
                .ok_or(Errno::EADDRNOTAVAIL)?,
        );
        ports.steer();
        Ok(())
    }

    /// Whether the seat's worker seems not to accept.
    pub(super) fn suspect(&mut self, seat: SeatId, is_suspect: bool) -> io::Result<()> {
        self.change(seat, |ports| {
            ports.leases_of(seat).for_each(|lease| lease.is_suspect = is_suspect);
            Ok(())
        })
    }

    /// Gives the seat the UDP or Unix socket that goes by `name`, opening it if need be.
    pub(super) fn share(
        &mut self,
        seat: SeatId,
        name: String,
        want: shared::Want,
    ) -> io::Result<(Address, PoolSocket)> {
        self.change(seat, |ports| {
            let index = match ports.shared.iter().position(|shared| shared.name == name) {
                Some(index) => index,
                None => {
                    ports.check_room()?;
                    ports.shared.push(Shared::open(name, want)?);
                    ports.shared.len() - 1
                }
            };
            let shared = &mut ports.shared[index];
            match shared.leases.iter_mut().find(|lease| lease.seat == seat) {
                Some(lease) => lease.renew(),
                None => shared.leases.push(Lease::new(seat)),
            }
            Ok((shared.address.clone(), shared.socket.clone()))
        })
    }

    /// The seat's worker has closed this socket, and lives on.
    pub(super) fn close(&mut self, seat: SeatId, inode: u64) {
        let _ = self.change(seat, |ports| {
            let is_it =
                |group: &&mut Group| group.socket_of(seat).is_some_and(|s| s.inode == inode);
            let steered = ports.groups.iter_mut().filter(is_it).filter_map(|g| g.lease_mut(seat));
            let shared = ports.shared.iter_mut().filter(|shared| shared.socket.inode == inode);
            let shared = shared.flat_map(|s| &mut s.leases).filter(|lease| lease.seat == seat);
            steered.chain(shared).for_each(Lease::close);
            Ok(())
        });
    }

    /// The seat's worker has ended.
    pub(super) fn vacate(&mut self, seat: SeatId) {
        let _ = self.change(seat, |ports| {
            ports.leases_of(seat).for_each(Lease::orphan);
            ports.groups.iter_mut().for_each(|group| group.probes.retain(|&(_, s)| s != seat));
            Ok(())
        });
    }

    pub(super) fn endpoints(&self, seat: SeatId) -> impl Iterator<Item = (Endpoint, &PoolSocket)> {
        let groups = self.apps.get(&seat.app).into_iter().flat_map(|ports| &ports.groups);
        groups.filter_map(move |group| Some((group.endpoint, group.socket_of(seat)?)))
    }

    pub(super) fn tcp_sockets(&self, seat: SeatId) -> impl Iterator<Item = &PoolSocket> {
        self.endpoints(seat).map(|(_, socket)| socket)
    }

    /// A socket of any kind that the seat's worker was given, unless it has left the pool.
    pub(super) fn socket(&self, seat: SeatId, inode: u64) -> Option<PoolSocket> {
        let shared = self.apps.get(&seat.app)?.shared.iter().map(|shared| &shared.socket);
        self.tcp_sockets(seat).chain(shared).find(|socket| socket.inode == inode).cloned()
    }

    pub(super) fn is_on_trial(&self, seat: SeatId) -> bool {
        let seats = self.apps.get(&seat.app).map(|ports| &ports.seating.seats);
        seats.is_some_and(|seats| seats.contains(&(seat, SeatState::Candidate)))
    }

    pub(super) fn next_expiry(&self) -> Option<Tick> {
        self.apps.values().filter_map(AppPorts::next_expiry).min()
    }

    pub(super) fn expire(&mut self) {
        self.notice_hang_ups();
        let due = |ports: &&mut AppPorts| ports.next_expiry().is_some_and(|at| at <= tick());
        self.apps.values_mut().filter(due).for_each(AppPorts::settle);
    }

    /// They come in the order in which they happened, which is the order to mirror them in.
    fn notice_hang_ups(&mut self) {
        let (mut event, mut any) = ([EpollEvent::empty()], false);
        while self.hang_ups.wait(&mut event, EpollTimeout::ZERO) == Ok(1) {
            any = true;
            let groups = self.apps.values_mut().flat_map(|ports| &mut ports.groups);
            groups.for_each(|group| group.hung_up(event[0].data()));
        }
        if !any {
            return;
        }
        for ports in self.apps.values_mut() {
            for group in &mut ports.groups {
                if let Err(error) = group.reopen(&ports.seating) {
                    tracing::warn!("cannot reopen {}: {error}", group.endpoint.address);
                }
            }
            ports.settle();
        }
    }
}

impl AppPorts {
    fn check_room(&self) -> io::Result<()> {
        let full = self.groups.len() + self.shared.len() >= MAX_ADDRESSES;
        if full { Err(Errno::EMFILE.into()) } else { Ok(()) }
    }

    fn leases_of(&mut self, seat: SeatId) -> impl Iterator<Item = &mut Lease> {
        let steered = self.groups.iter_mut().filter_map(move |group| group.lease_mut(seat));
        let shared = self.shared.iter_mut().flat_map(|shared| &mut shared.leases);
        steered.chain(shared.filter(move |lease| lease.seat == seat))
    }

    fn next_expiry(&self) -> Option<Tick> {
        let shared = self.shared.iter().flat_map(|shared| &shared.leases);
        let leases = self.groups.iter().flat_map(Group::leases).chain(shared);
        leases.filter_map(|lease| lease.expiry(&self.seating)).min()
    }

    /// Ends the leases that are over, closes what nobody leases, and steers the rest.
    fn settle(&mut self) {
        let seating = &self.seating;
        self.shared.retain_mut(|shared| {
            shared.leases.retain(|lease| !lease.has_expired(seating));
            shared.restore_file();
            !shared.leases.is_empty()
        });
        self.groups.retain_mut(|group| {
            group.end_leases(|lease| lease.has_expired(seating));
            group.leases().next().is_some()
        });
        // No connection may go to a socket that the next daemon would not know.
        self.record();
        self.steer();
    }

    fn steer(&mut self) {
        let seating = &self.seating;
        let in_service = self.groups.iter().filter(|group| group.is_in_service(seating));
        let in_service: Vec<Endpoint> = in_service.map(|group| group.endpoint).collect();
        let mut has_grown = false;
        for group in &mut self.groups {
            let give_way = !in_service.contains(&group.endpoint)
                && in_service.iter().any(|other| other.overlaps(&group.endpoint));
            let size = group.size();
            if let Err(error) = group.steer(seating, give_way) {
                tracing::error!("cannot steer {}: {error}", group.endpoint.address);
            }
            has_grown |= group.size() > size;
        }
        if has_grown {
            self.record();
        }
    }

    fn record(&self) {
        if self.groups.is_empty() && self.shared.is_empty() {
            return self.entry.remove();
        }
        self.entry.put(&PortsRecord {
            seating: self.seating.clone(),
            groups: self.groups.iter().map(Group::record).collect(),
            shared: self.shared.iter().map(Shared::record).collect(),
        });
    }
}
