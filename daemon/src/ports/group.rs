//! One `SO_REUSEPORT` group: a listening socket for each seat, and the program that steers to them.
//!
//! The program names sockets by their index in the kernel's array, which we mirror. Closing a socket
//! moves the last one into its place, and no program is right both before and after that. So a
//! socket that is no longer needed stays as a spare until the whole group goes.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use pmr_engine::{Routing, SeatId, SeatState};
use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::bpf::Steering;
use super::endpoint::Endpoint;
use super::lease::Lease;
use crate::sys::fd_table::FdRef;
use crate::sys::socket::{attach_reuseport_program, get_option, set_option};

/// The kernel cuts this down to `net.core.somaxconn`.
pub(super) const LONGEST_QUEUE: i32 = i32::MAX;

pub(super) struct Group {
    pub(super) endpoint: Endpoint,
    /// What workers that asked for "any port" know the group by.
    pub(super) alias: Option<String>,
    /// The TLS ticket keys that Node's workers share, so that any of them can resume a session.
    pub(super) node_data: serde_json::Value,
    /// In the kernel's order, which is the order of their `listen` calls.
    listening: Vec<Member>,
    /// Bound, but their workers have not called `listen`.
    bound: Vec<Member>,
    /// Between [`Self::hung_up`] and [`Self::reopen`].
    socketless: Vec<Lease>,
    /// The source port of each probe under way, and the seat that it is for.
    pub(super) probes: Vec<(u16, SeatId)>,
    attached: Steering,
    /// Whether connections may be queued on a spare.
    has_new_spares: bool,
    /// Reports a worker's `shutdown` of a member, which takes it out of the kernel's array.
    hang_ups: Rc<Epoll>,
}

/// All of a group that the kernel cannot be asked for.
#[derive(Serialize, Deserialize)]
pub(super) struct GroupRecord {
    endpoint: Endpoint,
    alias: Option<String>,
    node_data: serde_json::Value,
    /// How many of the members listen. They come first, in their order.
    listening: usize,
    members: Vec<(FdRef, Role)>,
}

struct Member {
    socket: PoolSocket,
    role: Role,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Role {
    Leased(Lease),
    Spare,
    /// Drops every packet: see [`Group::steer`].
    Sink,
}

#[derive(Clone)]
pub(super) struct PoolSocket {
    pub(super) socket: Rc<Socket>,
    /// How it is recognised in `/proc`.
    pub(super) inode: u64,
}

impl PoolSocket {
    pub(super) fn new(socket: Socket) -> io::Result<Self> {
        Ok(Self { inode: nix::sys::stat::fstat(&socket)?.st_ino, socket: Rc::new(socket) })
    }

    pub(super) fn descriptor(&self) -> FdRef {
        FdRef::with_inode(&*self.socket, self.inode)
    }

    pub(super) fn inherit(descriptor: FdRef) -> Option<Self> {
        Self::new(descriptor.claim()?).ok()
    }

    pub(super) fn is_listening(&self) -> bool {
        self.socket.is_listener().unwrap_or(false)
    }

    /// How many connections wait to be accepted.
    pub(super) fn queue_length(&self) -> u32 {
        // For a listener that is `tcpi_unacked`.
        const AT: usize = std::mem::offset_of!(libc::tcp_info, tcpi_unacked);
        let info =
            get_option(&*self.socket, (libc::IPPROTO_TCP, libc::TCP_INFO)).unwrap_or_default();
        info.get(AT..).and_then(<[u8]>::first_chunk).map_or(0, |&count| u32::from_ne_bytes(count))
    }

    /// Resets the connections that nobody is going to accept, rather than leave them hanging.
    fn turn_away_queue(&self) {
        let queued = self.queue_length();
        if queued > 0 && self.socket.set_nonblocking(true).is_ok() {
            for (connection, _) in (0..queued).map_while(|_| self.socket.accept().ok()) {
                let _ = connection.set_linger(Some(Duration::ZERO));
            }
        }
    }
}

impl Member {
    fn lease(&self) -> Option<&Lease> {
        match &self.role {
            Role::Leased(lease) => Some(lease),
            Role::Spare | Role::Sink => None,
        }
    }

    fn belongs_to(&self, seat: SeatId) -> bool {
        self.lease().is_some_and(|lease| lease.seat == seat)
    }
}

impl Group {
    pub(super) fn new(endpoint: Endpoint, alias: Option<String>, hang_ups: Rc<Epoll>) -> Self {
        Self {
            endpoint,
            alias,
            node_data: serde_json::Value::Null,
            listening: Vec::new(),
            bound: Vec::new(),
            socketless: Vec::new(),
            probes: Vec::new(),
            attached: Steering::default(),
            has_new_spares: false,
            hang_ups,
        }
    }

    pub(super) fn record(&self) -> GroupRecord {
        let members = self.listening.iter().chain(&self.bound);
        GroupRecord {
            endpoint: self.endpoint,
            alias: self.alias.clone(),
            node_data: self.node_data.clone(),
            listening: self.listening.len(),
            members: members.map(|member| (member.socket.descriptor(), member.role)).collect(),
        }
    }

    /// A socket that joined after the record was made came last, so closing it moves no other. One
    /// that was shut down meanwhile is reported as soon as it is watched.
    pub(super) fn inherit(record: GroupRecord, hang_ups: Rc<Epoll>) -> Self {
        let GroupRecord { endpoint, alias, node_data, listening, members } = record;
        let mut group =
            Self { node_data, has_new_spares: true, ..Self::new(endpoint, alias, hang_ups) };
        for (index, (descriptor, role)) in members.into_iter().enumerate() {
            let Some(socket) = PoolSocket::inherit(descriptor) else { continue };
            if index >= listening && !socket.is_listening() {
                group.bound.push(Member { socket, role });
            } else if let Err(error) = group.enlist(Member { socket, role }) {
                tracing::warn!("cannot watch {}: {error}", endpoint.address);
            }
        }
        group
    }

    pub(super) fn leases(&self) -> impl Iterator<Item = &Lease> {
        self.listening.iter().chain(&self.bound).filter_map(Member::lease)
    }

    pub(super) fn lease_mut(&mut self, seat: SeatId) -> Option<&mut Lease> {
        self.listening.iter_mut().chain(&mut self.bound).find_map(|member| match &mut member.role {
            Role::Leased(lease) if lease.seat == seat => Some(lease),
            _ => None,
        })
    }

    pub(super) fn socket_of(&self, seat: SeatId) -> Option<&PoolSocket> {
        let member = self.listening.iter().chain(&self.bound).find(|m| m.belongs_to(seat));
        member.map(|member| &member.socket)
    }

    /// The seat's socket if it has one, else a spare, else a new one.
    pub(super) fn claim(&mut self, seat: SeatId) -> io::Result<PoolSocket> {
        // A predecessor may have connected a socket that it never listened on.
        self.bound.retain(|m| !m.lease().is_some_and(|l| l.seat == seat && !l.is_held()));
        if let Some(socket) = self.socket_of(seat).cloned() {
            self.lease_mut(seat).into_iter().for_each(Lease::renew);
            return Ok(socket);
        }
        let role = Role::Leased(Lease::new(seat));
        if let Some(spare) = self.listening.iter_mut().find(|m| matches!(m.role, Role::Spare)) {
            spare.role = role;
            return Ok(spare.socket.clone());
        }
        let socket = PoolSocket::new(self.endpoint.bind_tcp(true)?)?;
        self.bound.push(Member { socket: socket.clone(), role });
        Ok(socket)
    }

    /// Makes the seat's socket listen, with the longest queue there is: it has to hold all the
    /// connections of a respawn.
    pub(super) fn listen(&mut self, seat: SeatId) -> io::Result<()> {
        match self.bound.iter().position(|member| member.belongs_to(seat)) {
            Some(index) => {
                let member = self.bound.swap_remove(index);
                self.join(member)
            }
            None => self.socket_of(seat).map_or(Ok(()), |own| own.socket.listen(LONGEST_QUEUE)),
        }
    }

    fn join(&mut self, member: Member) -> io::Result<()> {
        member.socket.socket.listen(LONGEST_QUEUE)?;
        self.enlist(member)
    }

    fn enlist(&mut self, member: Member) -> io::Result<()> {
        let PoolSocket { socket, inode } = member.socket.clone();
        self.listening.push(member);
        // Hang-ups are always reported. Asking for nothing else, we sleep through connections.
        Ok(self.hang_ups.add(&*socket, EpollEvent::new(EpollFlags::EPOLLONESHOT, inode))?)
    }

    /// Follows the kernel in dropping a socket that a worker has shut down. Its seat gets another,
    /// as listening again on the old would trap a thread that the shutdown was meant to wake.
    pub(super) fn hung_up(&mut self, inode: u64) {
        let Some(index) = self.listening.iter().position(|m| m.socket.inode == inode) else {
            return;
        };
        (self.attached, self.has_new_spares) = (Steering::default(), true);
        let Role::Leased(mut lease) = self.listening.swap_remove(index).role else { return };
        lease.close();
        match self.listening.get_mut(index) {
            // It has been getting the seat's connections since it moved there.
            Some(Member { role: role @ Role::Spare, .. }) => *role = Role::Leased(lease),
            _ => self.socketless.push(lease),
        }
    }

    /// For when every hang-up so far is known. If a socket joins while another leaves, nothing tells
    /// which was first, so none joins for a seat that is over: more of its kind are about to leave.
    pub(super) fn reopen(&mut self, seating: &Routing) -> io::Result<()> {
        for lease in std::mem::take(&mut self.socketless) {
            if !lease.has_expired(seating) {
                self.add(Role::Leased(lease))?;
            }
        }
        Ok(())
    }

    fn add(&mut self, role: Role) -> io::Result<()> {
        self.join(Member { socket: PoolSocket::new(self.endpoint.bind_tcp(true)?)?, role })
    }

    /// Ends the leases that are `over`. Their sockets become spares.
    pub(super) fn end_leases(&mut self, over: impl Fn(&Lease) -> bool) {
        self.bound.retain(|member| !member.lease().is_some_and(&over));
        let ended = self.listening.iter_mut().filter(|member| member.lease().is_some_and(&over));
        ended.for_each(|member| (member.role, self.has_new_spares) = (Role::Spare, true));
    }

    /// Whether a slot's own worker listens here, or is about to.
    pub(super) fn is_in_service(&self, seating: &Routing) -> bool {
        let standings = self.leases().filter_map(|lease| lease.standing(seating));
        standings
            .into_iter()
            .any(|s| matches!(s, SeatState::Serving | SeatState::Unhealthy | SeatState::Waiting))
    }

    /// Sends new connections to the best seats there are, then empties the spares' queues.
    ///
    /// The kernel picks a group by address before any program runs. So when a release moves from
    /// `::` to `0.0.0.0`, the new group takes all traffic as soon as it listens, ready or not.
    /// A group that must `give_way` to another therefore steers to a sink that drops the SYN. The
    /// client sends it again a second later, to whichever group has won by then. An app
    /// that is closing does the same, and that client is then refused.
    pub(super) fn steer(&mut self, seating: &Routing, give_way: bool) -> io::Result<()> {
        let mut targets = match self.targets(seating).filter(|_| !give_way && !seating.is_closing) {
            Some(targets) => targets,
            None => vec![self.sink()?],
        };
        if targets.is_empty() {
            targets.push(0);
        }
        if let Err(error) = self.shield(&targets) {
            tracing::warn!("cannot add a spare socket on {}: {error}", self.endpoint.address);
        }
        let probes = self.probes.iter().filter_map(|&(port, s)| Some((port, self.index_of(s)?)));
        let steering = Steering { targets, sticky: seating.sticky, probes: probes.collect() };
        if let Some(any) = self.listening.first().filter(|_| steering != self.attached) {
            attach_reuseport_program(&*any.socket.socket, &steering.program())?;
            self.attached = steering;
        }
        if std::mem::take(&mut self.has_new_spares) {
            let spares = self.listening.iter().filter(|member| matches!(member.role, Role::Spare));
            spares.for_each(|spare| spare.socket.turn_away_queue());
        }
        Ok(())
    }

    /// Many servers shut their listener down as they stop, and the last socket then moves into its
    /// place before we can know. So behind the `targets` stands one for each that may go like that.
    fn shield(&mut self, targets: &[u32]) -> io::Result<()> {
        let may_go = |&(index, member): &(u32, &Member)| {
            member.lease().is_some_and(Lease::is_held) && !targets.contains(&index)
        };
        let exposed = (0..).zip(&self.listening).filter(may_go).count();
        let last_target = targets.iter().max().map_or(0, |&index| index as usize);
        while exposed > 0 && self.listening.len() <= last_target + exposed {
            self.add(Role::Spare)?;
        }
        Ok(())
    }

    fn index_of(&self, seat: SeatId) -> Option<u32> {
        self.listening.iter().position(|member| member.belongs_to(seat)).map(|index| index as u32)
    }

    /// `None` if connections had better wait outside than meet any of the workers.
    fn targets(&self, seating: &Routing) -> Option<Vec<u32>> {
        // From best to worst. Where no worker serves, connections queue for the replacements.
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        enum Rank {
            Sound,
            Ailing,
            Absent,
            OnTrial,
            Leaving,
        }
        let rank = |&(seat, standing): &(SeatId, SeatState)| {
            let index = self.index_of(seat)?;
            let lease = self.listening.get(index as usize)?.lease()?;
            let rank = match standing {
                SeatState::Serving | SeatState::Unhealthy if !lease.is_held() => Rank::Absent,
                // A sticky client would rather wait a moment than lose its worker.
                SeatState::Serving if !lease.is_suspect || seating.sticky => Rank::Sound,
                SeatState::Serving | SeatState::Unhealthy => Rank::Ailing,
                SeatState::Waiting => Rank::Absent,
                SeatState::Candidate => Rank::OnTrial,
                SeatState::Retiring => Rank::Leaving,
            };
            Some((rank, index))
        };
        let ranked: Vec<(Rank, u32)> = seating.seats.iter().filter_map(rank).collect();
        let best = ranked.iter().map(|&(rank, _)| rank).min().unwrap_or(Rank::Absent);
        let is_guarded = seating
            .health_checked_port
            .is_some_and(|port| [0, self.endpoint.address.port()].contains(&port));
        let chosen: Vec<u32> = ranked.iter().filter(|r| r.0 == best).map(|r| r.1).collect();
        if !seating.sticky || best > Rank::Ailing {
            return (!is_guarded || best <= Rank::Ailing).then_some(chosen);
        }
        // A slot keeps its place while it is down, so that only its own clients move.
        let slots =
            ranked.iter().filter(|&&(rank, _)| rank <= Rank::Absent).zip(chosen.iter().cycle());
        Some(
            slots
                .map(|(&(rank, own), &stand_in)| if rank == best { own } else { stand_in })
                .collect(),
        )
    }

    pub(super) fn size(&self) -> usize {
        self.listening.len()
    }

    fn sink(&mut self) -> io::Result<u32> {
        if let Some(index) = self.listening.iter().position(|m| matches!(m.role, Role::Sink)) {
            return Ok(index as u32);
        }
        // Senders start from a lower hop limit. A socket filter would need privileges.
        let socket = self.endpoint.bind_tcp(true)?;
        set_option(&socket, (libc::IPPROTO_IP, libc::IP_MINTTL), &[255])?;
        if self.endpoint.address.is_ipv6() {
            set_option(&socket, (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT), &[255])?;
        }
        self.join(Member { socket: PoolSocket::new(socket)?, role: Role::Sink })?;
        Ok(self.listening.len() as u32 - 1)
    }
}
