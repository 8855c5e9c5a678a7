//! One `SO_REUSEPORT` group: a TCP socket for each seat, and the program that steers to them.
//!
//! The program names sockets by their index in the kernel's array. That array cannot be read, so
//! the group mirrors it by the kernel's two rules:
//!
//! - `listen` appends a socket.
//! - `close` and `shutdown` remove a socket, and move the last socket into its place.
//!
//! No program is right both before and after such a move. The daemon therefore never closes a
//! single listening socket. It keeps the socket as a spare until the whole group closes.

use std::io;
use std::rc::Rc;

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use pmr_engine::{Routing, SeatId, SeatState, Tick};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::endpoint::Endpoint;
use super::lease::Lease;
use super::program::SteeringProgram;
use super::socket::{MAX_BACKLOG, PoolSocket};
use super::steering::{
    SocketRole, SteeringTargets, canary_targets, choose_targets, index_of, missing_spares,
    weights_of,
};
use crate::sys::fd_table::FdRef;
use crate::sys::socket::{attach_reuseport_program, set_option};

pub(super) struct ReuseportGroup {
    pub(super) endpoint: Endpoint,
    /// Identifies the group to workers that ask for port 0.
    pub(super) alias: Option<String>,
    /// The TLS ticket keys that Node's workers share, so that any of them can resume a session.
    node_data: Value,
    /// The listening sockets, in the order of the kernel's array.
    listening: Vec<GroupMember>,
    /// The sockets whose workers have not called `listen` yet. They are not in the kernel's array.
    bound: Vec<GroupMember>,
    /// The leases whose sockets were shut down, until [`Self::replace_shut_down_sockets`] runs.
    leases_without_socket: Vec<Lease>,
    probe_rules: Vec<ProbeRule>,
    /// The program that the kernel runs, or `None` if it must be attached again in any case.
    attached_program: Option<SteeringProgram>,
    /// Whether connections may be queued on a spare.
    spares_may_have_queue: bool,
    /// The pool's epoll instance, which reports a worker's `shutdown` of a listening socket.
    hangups: Rc<Epoll>,
}

struct GroupMember {
    socket: PoolSocket,
    role: SocketRole,
}

/// Steers the local connection from `source_port` to the socket of `seat`.
struct ProbeRule {
    source_port: u16,
    seat: SeatId,
}

/// What the next daemon must know of a group, and cannot ask the kernel for.
#[derive(Serialize, Deserialize)]
pub(super) struct GroupRecord {
    endpoint: Endpoint,
    alias: Option<String>,
    node_data: Value,
    /// How many of the members listen. These come first, in the kernel's order.
    #[serde(rename = "listening")]
    listening_count: usize,
    members: Vec<(FdRef, SocketRole)>,
}

impl ReuseportGroup {
    pub(super) fn new(endpoint: Endpoint, alias: Option<String>, hangups: Rc<Epoll>) -> Self {
        Self {
            endpoint,
            alias,
            node_data: Value::Null,
            listening: Vec::new(),
            bound: Vec::new(),
            leases_without_socket: Vec::new(),
            probe_rules: Vec::new(),
            attached_program: None,
            spares_may_have_queue: false,
            hangups,
        }
    }

    pub(super) fn to_record(&self) -> GroupRecord {
        GroupRecord {
            endpoint: self.endpoint,
            alias: self.alias.clone(),
            node_data: self.node_data.clone(),
            listening_count: self.listening.len(),
            members: self
                .members()
                .map(|member| (member.socket.to_record(), member.role))
                .collect(),
        }
    }

    /// Takes over a group from the previous daemon.
    ///
    /// The record may be slightly out of date. A socket that it lacks is last in the kernel's
    /// array, so closing that socket moves no other. A socket that was shut down in the meantime is
    /// reported by epoll as soon as it is watched.
    pub(super) fn from_record(record: GroupRecord, hangups: Rc<Epoll>) -> Self {
        let mut group = Self::new(record.endpoint, record.alias, hangups);
        group.node_data = record.node_data;
        group.spares_may_have_queue = true;

        for (index, (descriptor, role)) in record.members.into_iter().enumerate() {
            let Some(socket) = PoolSocket::from_record(descriptor) else { continue };
            let has_listened = index < record.listening_count || socket.is_listening();
            let member = GroupMember { socket, role };
            if !has_listened {
                group.bound.push(member);
            } else if let Err(error) = group.append_and_watch(member) {
                tracing::warn!("cannot watch {}: {error}", record.endpoint.address);
            }
        }
        group
    }

    fn members(&self) -> impl Iterator<Item = &GroupMember> {
        self.listening.iter().chain(&self.bound)
    }

    pub(super) fn listening_count(&self) -> usize {
        self.listening.len()
    }

    pub(super) fn leases(&self) -> impl Iterator<Item = &Lease> {
        self.members().filter_map(|member| member.role.lease())
    }

    pub(super) fn lease_mut(&mut self, seat: SeatId) -> Option<&mut Lease> {
        let mut members = self.listening.iter_mut().chain(&mut self.bound);
        members.find_map(|member| match &mut member.role {
            SocketRole::Leased(lease) if lease.seat == seat => Some(lease),
            _ => None,
        })
    }

    pub(super) fn socket_of(&self, seat: SeatId) -> Option<&PoolSocket> {
        self.members().find(|member| member.role.is_leased_to(seat)).map(|member| &member.socket)
    }

    /// Whether a slot's own worker listens here, or is about to. Candidates and retiring workers do
    /// not count.
    pub(super) fn is_in_service(&self, routing: &Routing) -> bool {
        self.leases().any(|lease| {
            matches!(
                lease.seat_state(routing),
                Some(
                    SeatState::Serving
                        | SeatState::Canary
                        | SeatState::Standby
                        | SeatState::Unhealthy
                        | SeatState::Waiting
                )
            )
        })
    }

    /// Leases a socket to the seat: the one that it already has, or else a spare, or else a new
    /// one.
    pub(super) fn claim(&mut self, seat: SeatId, now: Tick) -> io::Result<PoolSocket> {
        // A socket that was given up without ever listening is not reused, because its worker may
        // have called `connect` on it.
        self.bound.retain(|member| {
            !member.role.lease().is_some_and(|lease| lease.seat == seat && !lease.is_held())
        });

        if let Some(lease) = self.lease_mut(seat) {
            lease.renew(now);
        }
        if let Some(socket) = self.socket_of(seat) {
            return Ok(socket.clone());
        }

        let role = SocketRole::Leased(Lease::new(seat, now));
        let spare =
            self.listening.iter_mut().find(|member| matches!(member.role, SocketRole::Spare));
        if let Some(spare) = spare {
            spare.role = role;
            return Ok(spare.socket.clone());
        }

        let socket = PoolSocket::new(self.endpoint.bind_tcp_reuseport()?)?;
        self.bound.push(GroupMember { socket: socket.clone(), role });
        Ok(socket)
    }

    /// Makes the seat's socket listen, with the largest backlog.
    pub(super) fn listen(&mut self, seat: SeatId) -> io::Result<()> {
        if let Some(index) = self.bound.iter().position(|member| member.role.is_leased_to(seat)) {
            let member = self.bound.swap_remove(index);
            return self.start_listening(member);
        }
        match self.socket_of(seat) {
            // The socket listens already, but a worker may have reduced its backlog.
            Some(own) => own.socket.listen(MAX_BACKLOG),
            None => Ok(()),
        }
    }

    /// Ends the leases for which `should_end` is true. Their listening sockets become spares.
    pub(super) fn end_leases(&mut self, should_end: impl Fn(&Lease) -> bool) {
        self.bound.retain(|member| !member.role.lease().is_some_and(&should_end));

        for member in &mut self.listening {
            if member.role.lease().is_some_and(&should_end) {
                member.role = SocketRole::Spare;
                self.spares_may_have_queue = true;
            }
        }
    }

    /// Removes a socket that a worker has shut down, in the same way as the kernel has.
    ///
    /// The socket's seat gets another socket. The old one must not listen again: a worker calls
    /// `shutdown` to wake a thread from `accept`, and that thread would block again.
    pub(super) fn handle_hangup(&mut self, inode: u64, now: Tick) {
        let Some(index) = self.listening.iter().position(|member| member.socket.inode == inode)
        else {
            return;
        };
        self.attached_program = None;
        self.spares_may_have_queue = true;

        let removed = self.listening.swap_remove(index);
        let SocketRole::Leased(mut lease) = removed.role else { return };
        lease.handle_close(now);

        match self.listening.get_mut(index) {
            // The spare has been getting the seat's connections since it moved to this index.
            Some(moved) if matches!(moved.role, SocketRole::Spare) => {
                moved.role = SocketRole::Leased(lease);
            }
            _ => self.leases_without_socket.push(lease),
        }
    }

    /// Opens a new socket for each seat that has lost one. Call this only after all pending
    /// hang-ups have been handled.
    ///
    /// If one socket joins the array while another leaves it, the order of the two is unknown. An
    /// expired lease therefore gets no socket: its worker is stopping, and others probably are too.
    pub(super) fn replace_shut_down_sockets(
        &mut self,
        routing: &Routing,
        now: Tick,
    ) -> io::Result<()> {
        for lease in std::mem::take(&mut self.leases_without_socket) {
            if !lease.has_expired(routing, now) {
                self.open_listener(SocketRole::Leased(lease))?;
            }
        }
        Ok(())
    }

    /// See [`super::SocketPool::share_node_data`].
    pub(super) fn share_node_data(&mut self, offered: &Value) -> Value {
        if self.node_data.is_null() {
            self.node_data = offered.clone();
        }
        self.node_data.clone()
    }

    pub(super) fn add_probe_rule(&mut self, source_port: u16, seat: SeatId) {
        self.probe_rules.push(ProbeRule { source_port, seat });
    }

    pub(super) fn remove_probe_rule(&mut self, source_port: u16) {
        self.probe_rules.retain(|rule| rule.source_port != source_port);
    }

    pub(super) fn remove_probe_rules_of(&mut self, seat: SeatId) {
        self.probe_rules.retain(|rule| rule.seat != seat);
    }

    /// Steers new connections to the best seats, and then resets those that are queued on spares.
    ///
    /// The kernel picks a group by address before any program runs. When a release moves from `::`
    /// to `0.0.0.0`, the new group therefore takes the traffic as soon as it listens, ready or not.
    /// A group that `shadows_group_in_service` in this way steers to its sink. The client's next
    /// SYN goes to whichever group is in service by then.
    pub(super) fn steer(
        &mut self,
        routing: &Routing,
        shadows_group_in_service: bool,
    ) -> io::Result<()> {
        let choice = if shadows_group_in_service {
            SteeringTargets::Sink
        } else {
            choose_targets(&self.listening_roles(), routing, self.endpoint.address.port())
        };
        let (targets, canary) = match choice {
            SteeringTargets::Sockets(indexes) => {
                (indexes, canary_targets(&self.listening_roles(), routing))
            }
            SteeringTargets::Sink => (vec![self.find_or_open_sink()?], None),
        };

        let canary_indexes = canary.iter().flat_map(|canary| &canary.targets);
        let all_targets: Vec<u32> = targets.iter().chain(canary_indexes).copied().collect();
        if let Err(error) = self.add_missing_spares(&all_targets) {
            tracing::warn!("cannot add a spare socket on {}: {error}", self.endpoint.address);
        }

        let probes = self.probe_indexes();
        let weights = weights_of(&self.listening_roles(), routing, &targets);
        self.attach(SteeringProgram {
            targets,
            weights,
            canary,
            is_sticky: routing.sticky,
            probes,
        })?;

        if self.spares_may_have_queue {
            self.spares_may_have_queue = false;
            for member in &self.listening {
                if matches!(member.role, SocketRole::Spare) {
                    member.socket.reset_queued_connections();
                }
            }
        }
        Ok(())
    }

    fn listening_roles(&self) -> Vec<SocketRole> {
        self.listening.iter().map(|member| member.role).collect()
    }

    /// Returns the source port and the socket's index for each probe rule whose seat listens.
    fn probe_indexes(&self) -> Vec<(u16, u32)> {
        let roles = self.listening_roles();
        self.probe_rules
            .iter()
            .filter_map(|rule| Some((rule.source_port, index_of(&roles, rule.seat)?)))
            .collect()
    }

    fn attach(&mut self, program: SteeringProgram) -> io::Result<()> {
        // A program applies to the whole group, so any listening socket can attach it.
        if let Some(member) = self.listening.first()
            && self.attached_program.as_ref() != Some(&program)
        {
            attach_reuseport_program(&*member.socket.socket, &program.compile())?;
            self.attached_program = Some(program);
        }
        Ok(())
    }

    fn add_missing_spares(&mut self, targets: &[u32]) -> io::Result<()> {
        for _ in 0..missing_spares(&self.listening_roles(), targets) {
            self.open_listener(SocketRole::Spare)?;
        }
        Ok(())
    }

    /// Returns the index of the socket that drops every packet.
    fn find_or_open_sink(&mut self) -> io::Result<u32> {
        const MAX_HOP_LIMIT: libc::c_int = 255;

        let sink = self.listening.iter().position(|member| matches!(member.role, SocketRole::Sink));
        if let Some(index) = sink {
            return Ok(index as u32);
        }

        // The sink demands the highest hop limit, and senders start from a lower one. A socket
        // filter would also drop packets, but needs privileges.
        let socket = self.endpoint.bind_tcp_reuseport()?;
        set_option(&socket, (libc::IPPROTO_IP, libc::IP_MINTTL), &[MAX_HOP_LIMIT])?;
        if self.endpoint.address.is_ipv6() {
            set_option(&socket, (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT), &[MAX_HOP_LIMIT])?;
        }

        let socket = PoolSocket::new(socket)?;
        self.start_listening(GroupMember { socket, role: SocketRole::Sink })?;
        Ok(self.listening.len() as u32 - 1)
    }

    /// Appends a new listening socket to the group.
    fn open_listener(&mut self, role: SocketRole) -> io::Result<()> {
        let socket = PoolSocket::new(self.endpoint.bind_tcp_reuseport()?)?;
        self.start_listening(GroupMember { socket, role })
    }

    fn start_listening(&mut self, member: GroupMember) -> io::Result<()> {
        member.socket.socket.listen(MAX_BACKLOG)?;
        self.append_and_watch(member)
    }

    /// Appends a socket that is in the kernel's array to the mirror, and watches it for a hang-up.
    fn append_and_watch(&mut self, member: GroupMember) -> io::Result<()> {
        let PoolSocket { socket, inode } = member.socket.clone();
        self.listening.push(member);

        // epoll always reports hang-ups. No other event is requested, so new connections do not
        // wake the daemon.
        self.hangups.add(&*socket, EpollEvent::new(EpollFlags::EPOLLONESHOT, inode))?;
        Ok(())
    }
}
