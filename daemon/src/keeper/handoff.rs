//! What a keeper has of its own, and how that passes through an `exec` to the next keeper.

use std::fs::{
    File, TryLockError, {self},
};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use interprocess::local_socket::prelude::*;
use interprocess::local_socket::{GenericFilePath, ListenerOptions};
use interprocess::os::unix::uds_local_socket;
use nix::sys::signal::SigSet;
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use serde::{Deserialize, Serialize};

use super::KeeperState;
use crate::support::environment::HANDOFF_VARIABLE;
use crate::sys::fd_table::{
    FdRef, {self},
};
use crate::sys::memory_file;

/// A daemon that has just closed its socket needs a moment more to let go of the lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct KeeperFds {
    lock: File,
    /// Clients queue here while one daemon follows another.
    pub(crate) control: UnixListener,
    pub(crate) journal: File,
    pub(crate) seccomp_buffer: File,
    /// The keeper's end and the daemon's.
    pub(super) messages: [UnixDatagram; 2],
    pub(super) exits: [UnixDatagram; 2],
}

/// Like the journal, this is a released format.
#[derive(Serialize, Deserialize)]
pub(crate) struct ExecHandoff {
    /// The process that it is for. Others have only inherited the variable.
    pid: u32,
    #[serde(rename = "charter")]
    pub(super) state: KeeperState,
    /// In the order of [`KeeperFds::all`].
    #[serde(rename = "holdings")]
    fds: [FdRef; 8],
    /// The binary to go back to, unless a daemon of this one gets ready.
    pub(super) fallback: Option<FdRef>,
}

impl ExecHandoff {
    pub(super) fn new(
        charter: &KeeperState,
        holdings: &KeeperFds,
        fallback: Option<&File>,
    ) -> Self {
        let (holdings, fallback) = (holdings.all().map(FdRef::of), fallback.map(FdRef::of));
        Self { pid: std::process::id(), state: charter.clone(), fds: holdings, fallback }
    }

    pub(super) fn find() -> Result<Option<Self>> {
        let Ok(text) = std::env::var(HANDOFF_VARIABLE) else { return Ok(None) };
        Ok(Some(Self::parse(&text)?).filter(|will| will.pid == std::process::id()))
    }

    pub(super) fn parse(text: &str) -> Result<Self> {
        serde_json::from_str(text).cannot("understand the keeper before this one")
    }

    pub(super) fn text(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// Makes this process a keeper that runs `binary`. It returns only if that fails.
    pub(super) fn execute(&self, binary: &Path, home: &Home) -> io::Error {
        let attempt = || {
            let mut command = Command::new(binary);
            command
                .arg0("pmr")
                .arg("daemon")
                .env("PMR_HOME", home.root())
                .env(HANDOFF_VARIABLE, serde_json::to_string(self)?);
            // They wait for the next keeper.
            SigSet::from_iter(super::SIGNALS).thread_block()?;
            fd_table::keep_through_exec(true)?;
            Ok(command.exec())
        };
        let (Ok(error) | Err(error)) = attempt();
        let _ = (fd_table::keep_through_exec(false), crate::sys::reset_signal_dispositions());
        error
    }
}

impl KeeperFds {
    pub(super) fn acquire(home: &Home, lock: File) -> Result<Self> {
        // With the lock in hand, a socket that is there already is a dead keeper's.
        let _ = fs::remove_file(home.socket());
        let control = home.with_socket_path(|path| {
            let options = ListenerOptions::new().name(path.to_fs_name::<GenericFilePath>()?);
            options.reclaim_name(false).create_sync_as::<uds_local_socket::Listener>()
        });
        let control = control.cannot(format_args!("listen on {}", home.socket().display()))?;
        let pair = || -> io::Result<_> {
            let ends: [_; 2] = UnixDatagram::pair()?.into();
            ends.iter().try_for_each(|end| end.set_nonblocking(true)).map(|()| ends)
        };
        let assemble = || -> io::Result<_> {
            let control = UnixListener::from(OwnedFd::from(control));
            control.set_nonblocking(true)?;
            let (journal, tray) = (memory_file("pmr journal")?, memory_file("pmr tray")?);
            Ok(Self {
                lock,
                control,
                journal,
                seccomp_buffer: tray,
                messages: pair()?,
                exits: pair()?,
            })
        };
        assemble().cannot("set up the keeper")
    }

    pub(super) fn inherit(will: &ExecHandoff) -> Option<Self> {
        let [lock, control, journal, tray, talk @ .., ours, theirs] = will.fds;
        Some(Self {
            lock: lock.claim()?,
            control: control.claim()?,
            journal: journal.claim()?,
            seccomp_buffer: tray.claim()?,
            messages: [talk[0].claim()?, talk[1].claim()?],
            exits: [ours.claim()?, theirs.claim()?],
        })
    }

    /// Whether the home has been removed and another keeper has made it anew. Its files are not ours then.
    pub(crate) fn home_was_replaced(&self, home: &Home) -> bool {
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        let present = fs::metadata(home.lock_file()).map(identity);
        present.is_ok_and(|present| {
            self.lock.metadata().map(identity).is_ok_and(|ours| ours != present)
        })
    }

    pub(super) fn all(&self) -> [BorrowedFd<'_>; 8] {
        let Self { lock, control, journal, seccomp_buffer: tray, messages: talk, exits } = self;
        let [talk, exits] = [talk, exits].map(|ends| ends.each_ref().map(AsFd::as_fd));
        [
            lock.as_fd(),
            control.as_fd(),
            journal.as_fd(),
            tray.as_fd(),
            talk[0],
            talk[1],
            exits[0],
            exits[1],
        ]
    }
}

/// `None` if another keeper has the home.
pub(super) fn lock(home: &Home) -> Result<Option<File>> {
    let act = format!("lock {}", home.lock_file().display());
    let file = File::create(home.lock_file()).cannot(&act)?;
    let began = Instant::now();
    while began.elapsed() < LOCK_PATIENCE {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::Error(error)) => return Err(error).cannot(&act),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
    Ok(None)
}

pub(super) fn already_runs(home: &Home) -> Error {
    let pid = fs::read_to_string(home.pid_file()).unwrap_or_default();
    let (root, pid) = (home.root().display(), pid.trim());
    Error::new(format!("a daemon already runs in {root}, with pid {pid}"))
        .next(format!("If `pmr ping` does not reach it, end it with `kill {pid}`"))
}
