//! Tells which processes belong to a worker.
//!
//! A process that has forked twice and called `setsid` has lost both its ancestry and its session.
//! So each worker also gets a [`Mark`], which all its descendants inherit.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpid, getsid};
use pmr_core::spec::Limit;
use rustix::process::{PidfdFlags, pidfd_open, pidfd_send_signal};

use crate::{clock, procfs, sys};

/// A huge, unique value for `RLIMIT_LOCKS`, a limit that Linux has not enforced since 2.4.
///
/// Unlike a variable in the environment, it survives `env -i` and servers that overwrite their
/// environment to set a title, and one system call reads it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Mark(u64);

impl Mark {
    pub(crate) fn unique() -> Self {
        /// Daemons differ by their pid and, should that be reused, by the low bits of their start time.
        static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| {
            let daemon = (clock::wall().as_secs() & 0xff) << 22 | getpid().as_raw() as u64;
            AtomicU64::new(1 << 62 | daemon << 32)
        });
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) fn as_limit(self) -> (Resource, Limit) {
        (Resource::RLIMIT_LOCKS, Limit { soft: self.0, hard: RLIM_INFINITY })
    }

    fn of(pid: Pid) -> Option<Self> {
        match sys::lock_limit(pid) {
            // It has changed its user, yet we may signal it: we are root, short of a capability.
            Err(Errno::EPERM) if kill(pid, None).is_ok() => {
                procfs::field(pid, "limits", "Max file locks")?.split(' ').next()?.parse().ok()
            }
            limit => limit.ok(),
        }
        .map(Self)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Tree {
    pub(crate) leader: Pid,
    mark: Mark,
    /// Sessions that were founded within the tree.
    sessions: Vec<Pid>,
}

impl Tree {
    pub(super) fn new(leader: Pid, mark: Mark) -> Self {
        Self { leader, mark, sessions: vec![leader] }
    }

    /// For a helper of the daemon's own. Nobody notes when its leader ends and its session's id
    /// becomes free, so only the mark counts.
    pub(crate) fn marked(leader: Pid, mark: Mark) -> Self {
        Self { leader, mark, sessions: Vec::new() }
    }

    /// Blocks until the tree has ended, or for `grace`, and kills what is left.
    pub(crate) fn kill_after(&self, grace: Duration) {
        let began = Instant::now();
        let mut table = Table::scan();
        while table.members(self).next().is_some() && began.elapsed() < grace {
            std::thread::sleep(Duration::from_millis(10));
            table = Table::scan();
        }
        table.members(self).for_each(|member| member.signal(Signal::SIGKILL));
    }

    fn holds(&self, process: &Process) -> bool {
        process.mark == Some(self.mark) || self.sessions.contains(&process.session)
    }
}

#[derive(PartialEq)]
pub(super) struct Process {
    pub(super) pid: Pid,
    session: Pid,
    mark: Option<Mark>,
}

impl Process {
    fn look_up(pid: Pid) -> Option<Self> {
        // Kernel threads are in session 0.
        let session = getsid(Some(pid)).ok().filter(|session| session.as_raw() != 0)?;
        Some(Self { pid, session, mark: Mark::of(pid) })
    }

    /// Signals this process, and never a stranger that has got its pid since the scan.
    pub(super) fn signal(&self, signal: Signal) {
        let Some(pid) = rustix::process::Pid::from_raw(self.pid.as_raw()) else { return };
        let pinned = pidfd_open(pid, PidfdFlags::empty());
        let same = |now: Self| now.session == self.session || now.mark == self.mark;
        if !Self::look_up(self.pid).is_some_and(same) {
            return;
        }
        match (pinned, rustix::process::Signal::from_named_raw(signal as i32)) {
            (Ok(pidfd), Some(signal)) => drop(pidfd_send_signal(pidfd, signal)),
            // Linux before 5.3, or out of descriptors.
            _ => drop(kill(self.pid, signal)),
        }
    }

    pub(super) fn ignores(&self, signal: Signal) -> bool {
        procfs::status_mask(self.pid, "SigIgn:")
            .is_some_and(|mask| mask >> (signal as u32 - 1) & 1 == 1)
    }
}

/// The machine's processes at one moment.
pub(super) struct Table {
    processes: Vec<Process>,
    /// Read only when needed: it costs a file for each process, where the rest costs two calls.
    parents: OnceCell<HashMap<Pid, Pid>>,
}

impl Table {
    pub(super) fn scan() -> Self {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let processes = pids.map(Pid::from_raw).filter_map(Process::look_up).collect();
        Self { processes, parents: OnceCell::new() }
    }

    pub(super) fn members<'a>(&'a self, tree: &'a Tree) -> impl Iterator<Item = &'a Process> {
        self.processes.iter().filter(|process| tree.holds(process))
    }

    /// Adds to `tree` the descendants that have both left its session and reset their limits.
    pub(super) fn trace_ancestry(&self, tree: &mut Tree) {
        let parents = self.parents.get_or_init(|| {
            let unmarked = self.processes.iter().filter(|p| p.mark.is_none_or(|m| m.0 >> 62 != 1));
            unmarked
                .filter_map(|process| Some((process.pid, procfs::parent(process.pid)?)))
                .collect()
        });
        loop {
            let members: Vec<Pid> = self.members(tree).map(|member| member.pid).collect();
            let is_stray = |process: &&Process| {
                !tree.holds(process)
                    && parents.get(&process.pid).is_some_and(|p| members.contains(p))
            };
            match self.processes.iter().find(is_stray) {
                Some(stray) => tree.sessions.push(stray.session),
                None => return,
            }
        }
    }

    /// The id of a session with no member is free for a stranger to take.
    pub(super) fn forget_empty_sessions(&self, tree: &mut Tree) {
        tree.sessions.retain(|&session| self.processes.iter().any(|p| p.session == session));
    }
}

/// The inodes of the sockets that a tree has open, each with a `/proc` link that leads to it.
pub(crate) type HeldSockets = HashMap<u64, PathBuf>;

/// Looks into process trees. It blocks, so it belongs on a blocking thread. Callers that come close
/// together share a scan, or a thousand starting workers would mean a thousand scans.
#[derive(Clone, Default)]
pub(crate) struct Census(Arc<Mutex<Option<(Instant, Table)>>>);

impl Census {
    pub(crate) const RECENT: Duration = Duration::from_millis(20);

    pub(crate) fn members(&self, tree: &Tree, max_age: Duration) -> Vec<Pid> {
        let asked = Instant::now();
        let mut latest = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        latest.take_if(|(scanned, _)| *scanned + max_age < asked);
        let (_, table) = latest.get_or_insert_with(|| {
            let table = Table::scan();
            (Instant::now(), table)
        });
        table.members(tree).map(|member| member.pid).collect()
    }

    /// `None` if some process keeps its descriptors from us.
    pub(crate) fn sockets(&self, tree: &Tree, max_age: Duration) -> Option<HeldSockets> {
        let mut held = HeldSockets::new();
        for pid in self.members(tree, max_age) {
            let descriptors = match fs::read_dir(format!("/proc/{pid}/fd")) {
                // A zombie's folder is closed to us too, but it holds nothing.
                Err(e) if e.kind() == ErrorKind::PermissionDenied && procfs::is_running(pid) => {
                    return None;
                }
                descriptors => descriptors.into_iter().flatten().flatten(),
            };
            let links = descriptors.map(|descriptor| descriptor.path());
            held.extend(links.filter_map(|link| Some((procfs::socket_inode(&link)?, link))));
        }
        Some(held)
    }
}
