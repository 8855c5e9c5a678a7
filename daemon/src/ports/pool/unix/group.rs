//! The sockets on one Unix path, and the choice of the socket that the path leads to.

use std::os::unix::fs::lchown;
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::errno::Errno;
use pmr_core::plan::UserIdentity;
use pmr_engine::{Routing, SeatId, SeatState, Tick};
use serde::{Deserialize, Serialize};

use super::files;
use super::request::{FileChange, UnixClaim, UnixRequest};
use crate::ports::pool::lease::Lease;
use crate::ports::pool::socket::PoolSocket;
use crate::support::mounts;
use crate::sys::fd_table::FdRef;
use crate::sys::fs_credentials::FsCredentialsGuard;

/// How long a path leads to one socket, for each of its workers, while several are in service.
const TIME_SLICE_MILLIS: u64 = 20;

/// All of an app's sockets on one path. Dropping the group removes their files.
pub(crate) struct UnixGroup {
    pub(crate) path: String,
    members: Vec<UnixMember>,
    /// Why the last attempt to link the path has failed, if it has.
    link_error: Option<io::Error>,
}

struct UnixMember {
    socket: PoolSocket,
    state: MemberState,
}

#[derive(Clone, Serialize, Deserialize)]
struct MemberState {
    /// The serial of the generation whose workers share the socket.
    generation: u64,
    /// At most one lease for each seat.
    leases: Vec<Lease>,
    /// `None` for an abstract name.
    file: Option<HiddenFile>,
}

#[derive(Clone, Serialize, Deserialize)]
struct HiddenFile {
    path: PathBuf,
    inode: u64,
    /// The user with whose permissions the file is linked and removed.
    owner: Option<UserIdentity>,
    /// The mode that the file had before any `chmod`.
    initial_mode: u32,
    /// Whether the file takes over the owner and mode of the file that it replaces.
    inherits_mode: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct UnixGroupRecord {
    path: String,
    members: Vec<(FdRef, MemberState)>,
}

/// How suitable a socket is for new connections, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SocketRank {
    Serving,
    /// A worker that serves shares the socket with one that is retiring or unhealthy.
    PartlyServing,
    Standby,
    Unhealthy,
    Canary,
    Waiting,
    Candidate,
    Retiring,
}

/// Returns when the time slice that includes `now` ends.
pub(super) fn next_time_slice(now: Tick) -> Tick {
    Tick((now.0 / TIME_SLICE_MILLIS + 1) * TIME_SLICE_MILLIS)
}

impl UnixMember {
    fn is_leased_to(&self, seat: SeatId) -> bool {
        self.state.leases.iter().any(|lease| lease.seat == seat)
    }

    fn is_held_by_other_than(&self, seat: SeatId) -> bool {
        self.state.leases.iter().any(|lease| lease.seat != seat && lease.is_held())
    }

    fn rank(&self, routing: &Routing) -> SocketRank {
        let rank_of = |lease: &Lease| match lease.seat_state(routing) {
            Some(SeatState::Serving) if lease.is_held() => SocketRank::Serving,
            Some(SeatState::Unhealthy) if lease.is_held() => SocketRank::Unhealthy,
            Some(SeatState::Serving | SeatState::Unhealthy | SeatState::Waiting) => {
                SocketRank::Waiting
            }
            Some(SeatState::Standby) if lease.is_held() => SocketRank::Standby,
            Some(SeatState::Canary) if lease.is_held() => SocketRank::Canary,
            Some(SeatState::Candidate | SeatState::Canary | SeatState::Standby) => {
                SocketRank::Candidate
            }
            Some(SeatState::Retiring) | None => SocketRank::Retiring,
        };
        let leases = &self.state.leases;
        let best = leases.iter().map(rank_of).min().unwrap_or(SocketRank::Retiring);
        let has_unwanted_worker = leases.iter().any(|lease| {
            lease.is_held()
                && matches!(rank_of(lease), SocketRank::Unhealthy | SocketRank::Retiring)
        });
        if best == SocketRank::Serving && has_unwanted_worker {
            return SocketRank::PartlyServing;
        }
        best
    }

    /// Whether clients can still reach the socket. A worker may have shut it down, and someone may
    /// have removed its folder.
    fn is_usable(&self) -> bool {
        !self.socket.is_shut_down() && self.state.file.as_ref().is_none_or(HiddenFile::exists)
    }

    fn has_file_inode(&self, inode: u64) -> bool {
        self.state.file.as_ref().is_some_and(|file| file.inode == inode)
    }
}

impl HiddenFile {
    /// A file whose folder does not answer is assumed to exist.
    fn exists(&self) -> bool {
        !mounts::is_responsive(&self.path) || files::inode_of(&self.path) == Some(self.inode)
    }

    /// Removes the file under both of its names, except where another file has taken the name.
    fn remove(&self, public: &Path) {
        if !mounts::is_responsive(public) {
            return;
        }
        let _credentials = FsCredentialsGuard::switch_to(self.owner.as_ref());
        for path in [public, &self.path] {
            if files::inode_of(path) == Some(self.inode) {
                let _ = fs::remove_file(path);
            }
        }
    }
}

impl UnixGroup {
    pub(super) fn new(path: String) -> Self {
        Self { path, members: Vec::new(), link_error: None }
    }

    pub(crate) fn to_record(&self) -> UnixGroupRecord {
        let members = self.members.iter();
        UnixGroupRecord {
            path: self.path.clone(),
            members: members
                .map(|member| (member.socket.to_record(), member.state.clone()))
                .collect(),
        }
    }

    /// Takes over a group from the previous daemon, without the sockets that it has closed.
    pub(crate) fn from_record(record: UnixGroupRecord) -> Self {
        let mut group = Self::new(record.path);
        for (descriptor, state) in record.members {
            if let Some(socket) = PoolSocket::from_record(descriptor) {
                group.members.push(UnixMember { socket, state });
            }
        }
        group
    }

    pub(crate) fn leases(&self) -> impl Iterator<Item = &Lease> {
        self.members.iter().flat_map(|member| &member.state.leases)
    }

    pub(crate) fn lease_mut(&mut self, seat: SeatId) -> Option<&mut Lease> {
        let mut leases = self.members.iter_mut().flat_map(|member| &mut member.state.leases);
        leases.find(|lease| lease.seat == seat)
    }

    fn member_of(&self, seat: SeatId) -> Option<&UnixMember> {
        self.members.iter().find(|member| member.is_leased_to(seat))
    }

    pub(crate) fn socket_of(&self, seat: SeatId) -> Option<&PoolSocket> {
        Some(&self.member_of(seat)?.socket)
    }

    /// Connects to the seat's own socket, with the permissions of the user who has created it.
    pub(super) fn connect(&self, seat: SeatId) -> io::Result<socket2::Socket> {
        mounts::check_responsive(self.path.as_ref())?;
        match &self.member_of(seat).ok_or(Errno::ENOENT)?.state.file {
            None => files::connect(self.path.as_ref()),
            Some(file) if file.exists() => {
                let _credentials = FsCredentialsGuard::switch_to(file.owner.as_ref());
                files::connect(&file.path)
            }
            Some(_) => Err(Errno::ENOENT.into()),
        }
    }

    pub(crate) fn link_error(&self) -> Option<&io::Error> {
        self.link_error.as_ref()
    }

    pub(crate) fn hidden_files(&self) -> impl Iterator<Item = &Path> {
        self.members.iter().filter_map(|member| Some(member.state.file.as_ref()?.path.as_path()))
    }

    pub(super) fn has_retiring_queue(&self, seat: SeatId, routing: &Routing) -> bool {
        self.member_of(seat).is_some_and(|member| {
            member.rank(routing) == SocketRank::Retiring
                && member.is_usable()
                && member.socket.has_queue()
        })
    }

    /// Leases a socket to the seat. Only the first candidate of a generation gets a new one.
    pub(super) fn claim(
        &mut self,
        seat: SeatId,
        request: &UnixRequest,
        routing: &Routing,
        now: Tick,
    ) -> io::Result<UnixClaim> {
        mounts::check_responsive(self.path.as_ref())?;
        let is_candidate = routing.seats.contains(&(seat, SeatState::Candidate));
        let index = match self.find_socket_for(seat, is_candidate, request, routing) {
            Some(index) => index,
            None => {
                // Another worker may remove the new file before it has its hidden name.
                let member = match self.open(request) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => self.open(request)?,
                    result => result?,
                };
                self.members.push(member);
                self.members.len() - 1
            }
        };

        for (other_index, other) in self.members.iter_mut().enumerate() {
            other.state.leases.retain(|lease| lease.seat != seat || other_index == index);
        }
        match self.lease_mut(seat) {
            Some(lease) => lease.renew(now),
            None => self.members[index].state.leases.push(Lease::new(seat, now)),
        }

        let member = &mut self.members[index];
        member.state.generation = request.generation;
        // A restart keeps the socket, but may come with another umask.
        if let Some(file) = &mut member.state.file
            && file.initial_mode != request.mode
        {
            let _credentials = FsCredentialsGuard::switch_to(request.owner.as_ref());
            if files::set_mode(&file.path, request.mode).is_ok() {
                file.initial_mode = request.mode;
            }
        }
        let is_in_use = member.is_held_by_other_than(seat);
        Ok(UnixClaim { socket: member.socket.clone(), is_in_use })
    }

    /// Prefers the seat's own socket, then that of its generation, and then the one in service.
    fn find_socket_for(
        &self,
        seat: SeatId,
        is_candidate: bool,
        request: &UnixRequest,
        routing: &Routing,
    ) -> Option<usize> {
        let is_of_generation = |member: &UnixMember| member.state.generation == request.generation;
        let may_join = |member: &UnixMember| match member.rank(routing) {
            _ if member.state.file.is_none() || member.is_leased_to(seat) => true,
            SocketRank::Retiring => false,
            SocketRank::Candidate => is_candidate && is_of_generation(member),
            _ => !is_candidate || is_of_generation(member),
        };
        let members = self.members.iter().enumerate();
        let best = members.filter(|(_, member)| member.is_usable() && may_join(member)).min_by_key(
            |(_, member)| {
                (!member.is_leased_to(seat), !is_of_generation(member), member.rank(routing))
            },
        );
        best.map(|(index, _)| index)
    }

    fn open(&self, request: &UnixRequest) -> io::Result<UnixMember> {
        let socket = files::new_socket(request.mode)?;
        let file = if self.path.starts_with('\0') {
            files::bind(&socket, self.path.as_ref())?;
            None
        } else {
            Some(self.bind_file(&socket, request)?)
        };
        let state = MemberState { generation: request.generation, leases: Vec::new(), file };
        Ok(UnixMember { socket: PoolSocket::new(socket)?, state })
    }

    /// Binds the socket and gives it a hidden file. While the app's path is free, the socket is
    /// bound to that, so that `getsockname` returns what the app expects.
    fn bind_file(&self, socket: &socket2::Socket, request: &UnixRequest) -> io::Result<HiddenFile> {
        let _credentials = FsCredentialsGuard::switch_to(request.owner.as_ref());
        let public = Path::new(&self.path);
        let hidden = self.unused_hidden_name();
        let _ = fs::remove_file(&hidden);

        let is_in_service = files::inode_of(public).is_some_and(|inode| self.owns_file(inode));
        if !is_in_service && files::is_stale(public) {
            fs::remove_file(public)?;
        }

        if is_in_service || (files::inode_of(public).is_none() && self.has_usable_socket()) {
            files::bind(socket, &hidden)?;
            // If the path cannot move to the worker, it must fail while the old workers still serve.
            if let Err(error) = files::check_can_replace(&hidden, public) {
                let _ = fs::remove_file(&hidden);
                let message = format!("pmr cannot move {} to a new worker: {error}", self.path);
                return Err(io::Error::other(message));
            }
        } else {
            files::bind_in(socket, &request.cwd, &request.given_name, request.owner.as_ref())?;
            if let Err(error) = fs::hard_link(public, &hidden) {
                let _ = fs::remove_file(public);
                return Err(error);
            }
        }

        files::set_mode(&hidden, request.mode)?;
        Ok(HiddenFile {
            inode: files::inode_of(&hidden).ok_or(Errno::ENOENT)?,
            path: hidden,
            owner: request.owner.clone(),
            initial_mode: request.mode,
            inherits_mode: !request.sees_file_changes,
        })
    }

    fn unused_hidden_name(&self) -> PathBuf {
        let mut number = 0;
        loop {
            let name = files::hidden_name(self.path.as_ref(), number);
            if self.hidden_files().all(|used| used != name) {
                return name;
            }
            number += 1;
        }
    }

    fn owns_file(&self, inode: u64) -> bool {
        self.members.iter().any(|member| member.has_file_inode(inode))
    }

    fn has_usable_socket(&self) -> bool {
        self.members.iter().any(UnixMember::is_usable)
    }

    /// See [`crate::ports::pool::SocketPool::change_unix_file`].
    pub(super) fn change_file(&self, seat: SeatId, change: &FileChange) -> Option<io::Result<()>> {
        let member = self.member_of(seat)?;
        let file = member.state.file.as_ref()?;
        let (FileChange::Mode { caller, .. } | FileChange::Owner { caller, .. }) = change;
        let _credentials = FsCredentialsGuard::switch_to(caller.as_ref());

        Some(match *change {
            _ if !mounts::is_responsive(&file.path) => Err(Errno::ETIMEDOUT.into()),
            // uvicorn copies the mode of a file that exists. If it has looked between another
            // worker's `bind` and `chmod`, it must not undo that `chmod`.
            FileChange::Mode { mode, .. }
                if mode == file.initial_mode && member.is_held_by_other_than(seat) =>
            {
                Ok(())
            }
            FileChange::Mode { mode, .. } => files::set_mode(&file.path, mode),
            FileChange::Owner { uid, gid, .. } => lchown(&file.path, uid, gid),
        })
    }

    /// Ends the leases for which `should_end` is true, moves the path to the best socket, and then
    /// closes the sockets that have no lease.
    pub(crate) fn reconcile(
        &mut self,
        should_end: impl Fn(&Lease) -> bool,
        routing: &Routing,
        now: Tick,
    ) {
        for member in &mut self.members {
            member.state.leases.retain(|lease| !should_end(lease));
        }
        self.update_files(routing, now);

        for member in self.members.extract_if(.., |member| member.state.leases.is_empty()) {
            if let Some(file) = &member.state.file {
                file.remove(self.path.as_ref());
            }
        }
    }

    /// Returns the sockets with the best rank. One that takes connections is better than any that
    /// does not.
    fn best_members(&self, routing: &Routing) -> Vec<&UnixMember> {
        let key = |member: &UnixMember| {
            (!member.is_usable(), !member.socket.is_listening(), member.rank(routing))
        };
        let leased = self.members.iter().filter(|member| !member.state.leases.is_empty());
        let best = leased.clone().map(key).min();
        leased.filter(|member| Some(key(member)) == best).collect()
    }

    /// Returns the sockets that may have the current time slice. A canary gets its share of the slices.
    fn members_for_slice(&self, routing: &Routing, slice: u64) -> Vec<&UnixMember> {
        let percent = u64::from(routing.canary_percent.unwrap_or(0));
        // This spreads the canary's slices evenly.
        let is_canary_slice = slice % 100 * percent % 100 < percent;
        let is_canary = |member: &&UnixMember| {
            is_canary_slice && member.rank(routing) == SocketRank::Canary && member.is_usable()
        };
        let canaries: Vec<&UnixMember> = self.members.iter().filter(is_canary).collect();
        if canaries.is_empty() { self.best_members(routing) } else { canaries }
    }

    /// Whether several sockets are in service, as with a canary or after a reload of some workers.
    pub(super) fn is_round_robin(&self, routing: &Routing) -> bool {
        self.members.len() > 1
            && (routing.canary_percent.is_some() || self.best_members(routing).len() > 1)
    }

    /// Links the path to the socket that should get new connections now.
    pub(crate) fn update_files(&mut self, routing: &Routing, now: Tick) {
        let result = self.link_path(routing, now);
        if let Err(error) = &result
            && self.link_error.is_none()
        {
            tracing::error!("cannot link {}: {error}", self.path);
        }
        self.link_error = result.err();
    }

    fn link_path(&self, routing: &Routing, now: Tick) -> io::Result<()> {
        let public = Path::new(&self.path);
        mounts::check_responsive(public)?;
        let public_inode = files::inode_of(public);

        // A server may remove the name that `getsockname` has returned.
        for file in self.members.iter().filter_map(|member| member.state.file.as_ref()) {
            if public_inode == Some(file.inode) && !file.exists() {
                let _credentials = FsCredentialsGuard::switch_to(file.owner.as_ref());
                let _ = fs::hard_link(public, &file.path);
            }
        }

        let slice = now.0 / TIME_SLICE_MILLIS;
        let slices: Vec<&HiddenFile> = self
            .members_for_slice(routing, slice)
            .into_iter()
            .flat_map(|member| {
                member.state.leases.iter().filter_map(|_| member.state.file.as_ref())
            })
            .collect();
        let Some(turn) = slice.checked_rem(slices.len() as u64) else { return Ok(()) };
        let file = slices[turn as usize];

        let _credentials = FsCredentialsGuard::switch_to(file.owner.as_ref());
        match public_inode {
            Some(inode) if inode == file.inode => Ok(()),
            None => fs::hard_link(&file.path, public),
            Some(inode) if self.owns_file(inode) => {
                if file.inherits_mode {
                    // The file is usable even if its owner cannot be changed.
                    let _ = files::copy_owner_and_mode(public, &file.path);
                }
                files::copy_acl(public, &file.path);
                files::replace_with_link(&file.path, public)
            }
            Some(_) if files::is_stale(public) => files::replace_with_link(&file.path, public),
            Some(_) => Err(Errno::EADDRINUSE.into()),
        }
    }
}

impl Drop for UnixGroup {
    fn drop(&mut self) {
        for file in self.members.iter().filter_map(|member| member.state.file.as_ref()) {
            file.remove(self.path.as_ref());
        }
    }
}
