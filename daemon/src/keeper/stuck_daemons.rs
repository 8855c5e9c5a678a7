//! Notices a daemon that has been killed or has exited, but that the kernel cannot end.
//!
//! A thread that waits for a FUSE server does not end, even for SIGKILL, once the server has taken
//! its request. No SIGCHLD comes until then. Such a thread never runs the daemon's code again, so
//! the next daemon can start. But the thread keeps the descriptor table alive.

use std::time::{Duration, Instant};

use nix::unistd::{Pid, getpid};

use crate::sys::procfs;

/// How often to check a daemon that has announced its exit or has missed a heartbeat.
pub(super) const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// A short wait in the kernel must be allowed to end, because it may be a write to the journal.
const MIN_STUCK_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct StuckDaemons {
    /// The current daemon, and since when it has looked stuck.
    suspect: Option<(Pid, Instant)>,
    given_up: Vec<Pid>,
}

impl StuckDaemons {
    /// Returns a `wait` status for the daemon, once it is certain to be stuck.
    pub(super) fn check(&mut self, daemon: Pid) -> Option<i32> {
        if !procfs::is_stuck_exiting(daemon) {
            self.suspect = None;
            return None;
        }
        self.suspect.take_if(|(pid, _)| *pid != daemon);
        let (_, since) = self.suspect.get_or_insert((daemon, Instant::now()));
        if since.elapsed() < MIN_STUCK_TIME {
            return None;
        }
        self.given_up.push(daemon);
        Some(procfs::zombie_failure_status(daemon).unwrap_or(libc::SIGKILL))
    }

    /// Returns an earlier daemon that still has a thread, and so still shares the descriptor table.
    pub(super) fn find_remaining(&mut self) -> Option<Pid> {
        self.given_up.retain(|&pid| {
            procfs::process_stat(pid).is_some_and(|it| it.parent == getpid() && !it.has_exited)
        });
        self.given_up.first().copied()
    }
}
