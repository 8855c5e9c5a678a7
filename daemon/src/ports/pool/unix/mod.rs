//! Unix stream sockets.
//!
//! The kernel cannot balance between Unix sockets, so the workers of one generation accept from one
//! socket. Each socket has a hidden file beside the app's path. The path itself is a hard link to
//! the file of the socket that is in service, and a `rename` moves it to another socket at once.
//!
//! | Step of a reload | `.app.sock.pmr0` | `.app.sock.pmr1` | `app.sock` is a link to |
//! |---|---|---|---|
//! | The old workers serve | old workers | | `.app.sock.pmr0` |
//! | The new workers are on trial | old workers | new workers | `.app.sock.pmr0` |
//! | The old workers drain | old workers | new workers | `.app.sock.pmr1` |
//! | The old workers have exited | | new workers | `.app.sock.pmr1` |
//!
//! An abstract name has no file, so all generations share one socket.

mod files;
mod group;
mod request;
mod unshared;

use std::io;
use std::path::PathBuf;

pub(super) use files::set_mode;
pub(in crate::ports) use files::{connect as connect_to_path, is_name_of_socket_at, resolve_path};
pub(super) use group::{UnixGroup, UnixGroupRecord};
use nix::errno::Errno;
use pmr_core::plan::UserIdentity;
use pmr_engine::{AppId, SeatId, Tick};
use request::UnixClaim;
pub(in crate::ports) use request::{FileChange, UnixRequest};
use socket2::Socket;
pub(super) use unshared::UnsharedPath;

use super::{PoolSocket, SocketPool};
use crate::support::mounts;

impl SocketPool {
    /// Gives the seat a bound Unix socket, or fails as `bind` would without a supervisor.
    pub(in crate::ports) fn claim_unix(
        &mut self,
        seat: SeatId,
        request: &UnixRequest,
    ) -> io::Result<UnixClaim> {
        let is_used_by_other_app = self.apps.iter().any(|(&app, sockets)| {
            app != seat.app && sockets.unix.iter().any(|group| group.path == request.path)
        });
        if is_used_by_other_app {
            return Err(Errno::EADDRINUSE.into());
        }

        self.update_app(seat.app, |sockets, now| {
            let index = match sockets.unix.iter().position(|group| group.path == request.path) {
                Some(index) => index,
                None => {
                    sockets.check_address_limit()?;
                    sockets.unix.push(UnixGroup::new(request.path.clone()));
                    sockets.unix.len() - 1
                }
            };
            sockets.unix[index].claim(seat, request, &sockets.routing, now)
        })
    }

    /// Notes a path that the seat's worker has bound by itself, so that its file outlasts a rollout.
    pub(in crate::ports) fn keep_unshared_path(
        &mut self,
        seat: SeatId,
        path: PathBuf,
        owner: Option<UserIdentity>,
    ) -> io::Result<()> {
        const MAX_UNSHARED_PATHS: usize = 16;

        self.update_app(seat.app, |sockets, _| {
            let paths = &mut sockets.unshared;
            match paths.iter_mut().find(|known| known.path == path) {
                Some(known) => known.owner = owner,
                None => paths.insert(0, UnsharedPath { path, owner }),
            }
            paths.truncate(MAX_UNSHARED_PATHS);
            Ok(())
        })
    }

    /// Makes the seat's Unix socket with this inode listen, with the largest backlog.
    pub(in crate::ports) fn listen_unix(&mut self, seat: SeatId, inode: u64) -> io::Result<()> {
        self.update_app(seat.app, |sockets, _| {
            let socket = sockets.socket(seat, inode).ok_or(Errno::EADDRNOTAVAIL)?;
            socket.socket.listen(super::MAX_BACKLOG)
        })
    }

    /// Changes the file of the seat's own socket at `path`. Returns `None` if the seat has none.
    pub(in crate::ports) fn change_unix_file(
        &self,
        seat: SeatId,
        path: &str,
        change: &FileChange,
    ) -> Option<io::Result<()>> {
        self.unix_groups(seat).find(|group| group.path == path)?.change_file(seat, change)
    }

    /// Returns the paths on which any worker of the seat's app listens.
    pub(in crate::ports) fn unix_paths(&self, seat: SeatId) -> Vec<String> {
        self.unix_groups(seat).map(|group| group.path.clone()).collect()
    }

    /// Returns the seat's Unix sockets, each with the app's path.
    pub(in crate::ports) fn unix_sockets(
        &self,
        seat: SeatId,
    ) -> impl Iterator<Item = (&str, &PoolSocket)> {
        self.unix_groups(seat).filter_map(move |group| Some((&*group.path, group.socket_of(seat)?)))
    }

    /// Connects to the seat's own socket at `path`, whether or not that socket is in service.
    pub(in crate::ports) fn connect_unix(&self, seat: SeatId, path: &str) -> io::Result<Socket> {
        self.unix_groups(seat).find(|group| group.path == path).ok_or(Errno::ENOENT)?.connect(seat)
    }

    /// Returns a message for each of the app's paths that does not lead to the socket in service.
    pub(in crate::ports) fn unix_link_errors(&self, seat: SeatId) -> Vec<String> {
        let describe = |group: &UnixGroup| {
            let (path, error) = (&group.path, group.link_error()?);
            Some(format!(
                "clients cannot reach the workers, because pmr cannot link {path}: {error}"
            ))
        };
        self.unix_groups(seat).filter_map(describe).collect()
    }

    /// Whether a connection waits on a Unix socket that only retiring workers accept from.
    pub(in crate::ports) fn has_retiring_unix_queue(&self, seat: SeatId) -> bool {
        self.apps.get(&seat.app).is_some_and(|sockets| {
            sockets.unix.iter().any(|group| group.has_retiring_queue(seat, &sockets.routing))
        })
    }

    fn unix_groups(&self, seat: SeatId) -> impl Iterator<Item = &UnixGroup> {
        self.apps.get(&seat.app).into_iter().flat_map(|sockets| &sockets.unix)
    }

    /// Returns the files whose removal the pool must hear of.
    pub(super) fn socket_files(&self) -> Vec<PathBuf> {
        self.apps.values().flat_map(|sockets| sockets.socket_files()).collect()
    }

    /// Returns the paths whose folder does not answer, or did not when the path was last to be linked.
    pub(super) fn unresponsive_paths(&self) -> Vec<(AppId, String)> {
        let mut paths = Vec::new();
        for (&app, sockets) in &self.apps {
            for group in &sockets.unix {
                let has_timed_out =
                    group.link_error().is_some_and(|error| error.kind() == io::ErrorKind::TimedOut);
                if has_timed_out || !mounts::is_responsive(group.path.as_ref()) {
                    paths.push((app, group.path.clone()));
                }
            }
        }
        paths
    }

    /// Puts back the socket files that are missing, and links each path to the socket that has
    /// the current time slice.
    pub(super) fn update_socket_files(&mut self) {
        let now = self.now();
        for sockets in self.apps.values_mut() {
            sockets.update_socket_files(now);
        }
    }

    /// Returns when a path moves next between sockets that are in service together.
    pub(super) fn next_unix_time_slice(&self) -> Option<Tick> {
        let is_round_robin = self
            .apps
            .values()
            .any(|sockets| sockets.unix.iter().any(|group| group.is_round_robin(&sockets.routing)));
        is_round_robin.then(|| group::next_time_slice(self.now()))
    }
}
