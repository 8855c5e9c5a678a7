//! The descriptors that the keeper opens once, and that every daemon uses.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixDatagram, UnixListener};

use interprocess::local_socket::prelude::*;
use interprocess::local_socket::{GenericFilePath, ListenerOptions};
use interprocess::os::unix::uds_local_socket;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};

use crate::sys::fd_table::FdRef;
use crate::sys::memory_file;

pub(crate) struct KeeperFds {
    lock: File,
    /// The control socket. Clients wait in its queue while one daemon replaces another.
    pub(crate) control: UnixListener,
    pub(crate) journal: File,
    /// Holds the intercepted system call that was received last.
    pub(crate) seccomp_buffer: File,
    /// Carries [`crate::keeper_link::DaemonMessage`]s, and the keeper's replies.
    pub(super) messages: SocketPair,
    /// Carries the exit statuses of the processes that the keeper reaps.
    pub(super) exits: SocketPair,
}

pub(super) struct SocketPair {
    pub(super) keeper_end: UnixDatagram,
    pub(super) daemon_end: UnixDatagram,
}

impl SocketPair {
    fn new() -> io::Result<Self> {
        let (keeper_end, daemon_end) = UnixDatagram::pair()?;
        keeper_end.set_nonblocking(true)?;
        daemon_end.set_nonblocking(true)?;
        Ok(Self { keeper_end, daemon_end })
    }

    fn claim(keeper_end: FdRef, daemon_end: FdRef) -> Option<Self> {
        Some(Self { keeper_end: keeper_end.claim()?, daemon_end: daemon_end.claim()? })
    }
}

impl KeeperFds {
    /// Lets another keeper start. Exiting does that too, but only after it has closed the log files,
    /// which waits for as long as their disk is stuck.
    pub(super) fn unlock_home(&self) {
        let _ = self.lock.unlock();
    }

    pub(super) fn create(home: &Home, lock: File) -> Result<Self> {
        // This process holds the lock, so an existing socket belongs to a keeper that has died.
        let _ = fs::remove_file(home.socket());
        let listener = home.with_socket_path(|path| {
            let options = ListenerOptions::new().name(path.to_fs_name::<GenericFilePath>()?);
            options.reclaim_name(false).create_sync_as::<uds_local_socket::Listener>()
        });
        let listener = listener.cannot(format_args!("listen on {}", home.socket().display()))?;
        let control = UnixListener::from(OwnedFd::from(listener));

        let action = "set up the keeper";
        control.set_nonblocking(true).cannot(action)?;
        Ok(Self {
            lock,
            control,
            journal: memory_file("pmr journal").cannot(action)?,
            seccomp_buffer: memory_file("pmr seccomp").cannot(action)?,
            messages: SocketPair::new().cannot(action)?,
            exits: SocketPair::new().cannot(action)?,
        })
    }

    /// Lists the descriptors. The order is part of the hand-over's format, and must not change.
    pub(super) fn all(&self) -> [BorrowedFd<'_>; 8] {
        [
            self.lock.as_fd(),
            self.control.as_fd(),
            self.journal.as_fd(),
            self.seccomp_buffer.as_fd(),
            self.messages.keeper_end.as_fd(),
            self.messages.daemon_end.as_fd(),
            self.exits.keeper_end.as_fd(),
            self.exits.daemon_end.as_fd(),
        ]
    }

    /// Takes over the descriptors of the previous keeper, given in the order of [`Self::all`].
    pub(super) fn claim(fds: [FdRef; 8]) -> Option<Self> {
        Some(Self {
            lock: fds[0].claim()?,
            control: fds[1].claim()?,
            journal: fds[2].claim()?,
            seccomp_buffer: fds[3].claim()?,
            messages: SocketPair::claim(fds[4], fds[5])?,
            exits: SocketPair::claim(fds[6], fds[7])?,
        })
    }

    /// Frees the home and closes every socket, for an exit after which the table is still in use.
    pub(super) fn release(&self) {
        self.unlock_home();
        let _ = crate::sys::fd_table::replace_sockets_with_dev_null();
    }

    /// Whether the home folder was removed and another keeper has created it again. If so, its
    /// files belong to that keeper and must not be touched.
    pub(crate) fn home_was_replaced(&self, home: &Home) -> bool {
        match (fs::metadata(home.lock_file()), self.lock.metadata()) {
            (Ok(current), Ok(ours)) => (current.dev(), current.ino()) != (ours.dev(), ours.ino()),
            _ => false,
        }
    }
}
