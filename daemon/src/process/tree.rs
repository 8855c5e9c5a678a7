//! Decides which processes belong to a worker.

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use super::mark::Mark;
use super::snapshot::{ProcSnapshot, ScannedProcess, signal_if};
use crate::sys::{open_pidfd, procfs};

/// How often a blocking wait checks whether a tree has exited.
pub(super) const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A process and its descendants. A process is a member if it has the tree's mark or is in one of
/// the tree's sessions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ProcessTree {
    /// The pid of the process that pmr launched.
    leader: i32,
    /// When the leader started, which tells it from a later process with the same pid. If this is
    /// `None`, the leader is unknown and its pid is meaningless.
    #[serde(rename = "born")]
    leader_start_time: Option<u64>,
    pub(super) mark: Mark,
    /// The sessions that members of the tree have created.
    sessions: Vec<i32>,
}

impl ProcessTree {
    /// `leader` must be a child of the daemon that has not been reaped.
    pub(super) fn new(leader: Pid, mark: Mark) -> Self {
        Self {
            leader: leader.as_raw(),
            leader_start_time: procfs::start_time(leader),
            mark,
            sessions: vec![leader.as_raw()],
        }
    }

    /// Creates a tree that is known by its mark alone. Use it when nothing tracks the leader's exit,
    /// after which an unrelated process could reuse the id of its session.
    pub(crate) fn from_mark(mark: Mark) -> Self {
        Self { leader: 0, leader_start_time: None, mark, sessions: Vec::new() }
    }

    pub(crate) fn leader(&self) -> Pid {
        Pid::from_raw(self.leader)
    }

    /// Whether the leader is known and has begun to exit.
    pub(crate) fn is_exiting(&self) -> bool {
        self.leader_start_time.is_some() && !procfs::is_running(self.leader())
    }

    /// Whether the leader still exists, possibly as a zombie.
    pub(super) fn has_leader(&self) -> bool {
        self.leader_start_time.is_some()
            && procfs::start_time(self.leader()) == self.leader_start_time
    }

    /// Opens a pidfd for the leader. Returns `None` if the leader is gone, even if its pid has been
    /// reused.
    pub(super) fn open_leader_pidfd(&self) -> Option<OwnedFd> {
        let pidfd = open_pidfd(self.leader())?;
        self.has_leader().then_some(pidfd)
    }

    /// Signals the leader, unless its pid has been reused.
    pub(super) fn signal_leader(&self, signal: Signal) {
        signal_if(self.leader(), signal, || self.has_leader());
    }

    pub(super) fn members<'a>(&self, snapshot: &'a ProcSnapshot) -> Vec<&'a ScannedProcess> {
        snapshot.find(self.mark, &self.sessions)
    }

    pub(super) fn member_pids(&self, snapshot: &ProcSnapshot) -> Vec<Pid> {
        self.members(snapshot).iter().map(|member| member.pid).collect()
    }

    /// Adds the descendants that have both left the tree's sessions and reset their limits. Only
    /// their parents still link them to the tree.
    pub(super) fn add_escaped_descendants(&mut self, snapshot: &ProcSnapshot) {
        while let Some(child) = snapshot.find_unmarked_child(&self.member_pids(snapshot)) {
            self.sessions.push(child.session.as_raw());
        }
    }

    /// Forgets the sessions that have no process, because an unrelated process may reuse their ids.
    pub(super) fn forget_empty_sessions(&mut self, snapshot: &ProcSnapshot) {
        self.sessions.retain(|&session| snapshot.has_session(session));
    }

    /// Forgets every session but that of a leader that still exists. Call it after a time in which
    /// no daemon tracked the tree, because the other ids may have been reused meanwhile.
    pub(super) fn forget_stale_sessions(&mut self) {
        self.sessions.clear();
        if self.has_leader() {
            self.sessions.push(self.leader);
        }
    }

    /// Blocks until the tree has exited or `grace` has passed, and then kills what is left.
    pub(crate) fn kill_after(&self, grace: Duration) {
        let started = Instant::now();
        let mut snapshot = ProcSnapshot::scan();
        while !self.members(&snapshot).is_empty() && started.elapsed() < grace {
            std::thread::sleep(EXIT_POLL_INTERVAL);
            snapshot = ProcSnapshot::scan();
        }

        // A member may fork between the scan and its signal, so scan until no new member appears.
        // A member that is stuck in the kernel stays in the list, but cannot fork.
        let mut killed = BTreeSet::new();
        loop {
            let killed_before = killed.len();
            for member in self.members(&snapshot) {
                if killed.insert(member.pid) {
                    member.signal(Signal::SIGKILL);
                }
            }
            if killed.len() == killed_before {
                return;
            }
            snapshot = ProcSnapshot::scan();
        }
    }
}
