//! Tells which processes belong to a worker.
//!
//! A process that has forked twice and called `setsid` has lost both its ancestry and its session.
//! So each worker also gets a [`Mark`], which all its descendants inherit.

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::io::ErrorKind;
use std::ops::{Bound, RangeBounds};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{fmt, fs};

use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpid, getppid, getsid};
use pmr_core::spec::ResourceLimit;
use rustix::process::pidfd_send_signal;
use serde::{Deserialize, Serialize};

use crate::support::clock;
use crate::sys::{
    open_pidfd, procfs, {self},
};

/// A huge, unique value for `RLIMIT_LOCKS`, a limit that Linux has not enforced since 2.4.
///
/// Unlike a variable in the environment, it survives `env -i` and servers that overwrite their
/// environment to set a title, and one system call reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Mark(u64);

/// The upper half of the marks that a keeper's daemons give to workers. The lower is the serial.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct MarkPrefix(u32);

impl MarkPrefix {
    pub(crate) fn random() -> Self {
        Self(1 << 30 | RandomState::new().hash_one(getpid()) as u32 >> 2)
    }

    pub(crate) fn mark(self, serial: u64) -> Mark {
        Mark(u64::from(self.0) << 32 | u64::from(serial as u32))
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

impl Mark {
    /// For a process that is no worker.
    pub(crate) fn unique() -> Self {
        MarkPrefix::random().mark(clock::wall_micros())
    }

    pub(crate) fn as_limit(self) -> (Resource, ResourceLimit) {
        (Resource::RLIMIT_LOCKS, ResourceLimit { soft: self.0, hard: RLIM_INFINITY })
    }

    /// `None` for a process that is no part of a worker.
    pub(crate) fn of_process(pid: Pid) -> Option<Self> {
        Process::look_up(pid).filter(Process::is_marked)?.mark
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ProcessTree {
    leader: i32,
    /// When the leader started. `None` if it is not known, and then the pid means nothing.
    born: Option<u64>,
    pub(super) mark: Mark,
    /// Sessions that were founded within the tree.
    sessions: Vec<i32>,
}

impl ProcessTree {
    /// The leader must be a child that we have not reaped.
    pub(super) fn new(leader: Pid, mark: Mark) -> Self {
        let (born, leader) = (procfs::start_time(leader), leader.as_raw());
        Self { leader, born, mark, sessions: vec![leader] }
    }

    /// One of which nobody notes when its leader ends and its session's id becomes free.
    pub(crate) fn from_mark(mark: Mark) -> Self {
        Self { leader: 0, born: None, mark, sessions: Vec::new() }
    }

    pub(crate) fn leader(&self) -> Pid {
        Pid::from_raw(self.leader)
    }

    /// Whether it had a leader, and that has begun to exit.
    pub(crate) fn is_exiting(&self) -> bool {
        self.born.is_some() && !procfs::is_running(self.leader())
    }

    /// Whether the leader's pid is still its own, be it as a zombie.
    pub(super) fn has_leader(&self) -> bool {
        self.born.is_some() && procfs::start_time(self.leader()) == self.born
    }

    /// A hold on the leader that no stranger with its pid can slip into.
    pub(super) fn pin_leader(&self) -> Option<OwnedFd> {
        open_pidfd(self.leader()).filter(|_| self.has_leader())
    }

    pub(super) fn signal_leader(&self, signal: Signal) {
        signal_if(self.leader(), signal, || self.has_leader());
    }

    /// While nobody watched, a stranger may have taken the id of any session but a live leader's.
    pub(super) fn trust_only_the_living(&mut self) {
        self.sessions = Vec::from_iter(self.has_leader().then_some(self.leader));
    }

    /// Blocks until the tree has ended, or for `grace`, and kills what is left.
    pub(crate) fn kill_after(&self, grace: Duration) {
        let began = Instant::now();
        let mut table = ProcSnapshot::scan();
        while table.members(self).next().is_some() && began.elapsed() < grace {
            std::thread::sleep(Duration::from_millis(10));
            table = ProcSnapshot::scan();
        }
        // One may fork between a scan and its signal. One that is stuck in the kernel will not.
        let mut killed = BTreeSet::new();
        while table
            .members(self)
            .filter(|member| killed.insert(member.pid))
            .inspect(|member| member.signal(Signal::SIGKILL))
            .count()
            > 0
        {
            table = ProcSnapshot::scan();
        }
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
        let same =
            |now: Self| now.session == self.session || (now.mark == self.mark && self.is_marked());
        signal_if(self.pid, signal, || Self::look_up(self.pid).is_some_and(same));
    }

    fn is_marked(&self) -> bool {
        self.mark.is_some_and(|mark| mark.0 >> 62 == 1)
    }

    pub(super) fn ignores(&self, signal: Signal) -> bool {
        procfs::has_signal(self.pid, "SigIgn:", signal)
    }
}

/// Pins the process before it asks `is_meant`, so that the answer is about the one that is signalled.
fn signal_if(pid: Pid, signal: Signal, is_meant: impl FnOnce() -> bool) {
    match (open_pidfd(pid), rustix::process::Signal::from_named_raw(signal as i32)) {
        _ if !is_meant() => {}
        (Some(pidfd), Some(signal)) => drop(pidfd_send_signal(pidfd, signal)),
        // A sandbox without pidfds, or out of descriptors.
        _ => drop(kill(pid, signal)),
    }
}

/// The machine's processes at one moment.
pub(super) struct ProcSnapshot {
    processes: Vec<Process>,
    /// Indexes into `processes`.
    by_session: BTreeSet<(i32, usize)>,
    by_mark: BTreeSet<(Mark, usize)>,
    /// Read only when needed: it costs a file for each process, where the rest costs two calls.
    parents: OnceCell<HashMap<Pid, Pid>>,
}

impl ProcSnapshot {
    pub(super) fn scan() -> Self {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        // We and our keeper bear a worker's mark if it was a worker that ran `pmr start`.
        let own = [getpid(), getppid()];
        let processes: Vec<Process> = pids
            .map(Pid::from_raw)
            .filter(|pid| !own.contains(pid))
            .filter_map(Process::look_up)
            .collect();
        let by_session = processes.iter().map(|it| it.session.as_raw()).zip(0..).collect();
        let by_mark =
            processes.iter().zip(0..).filter_map(|(it, index)| Some((it.mark?, index))).collect();
        Self { processes, by_session, by_mark, parents: OnceCell::new() }
    }

    pub(super) fn members<'a>(
        &'a self,
        tree: &'a ProcessTree,
    ) -> impl Iterator<Item = &'a Process> {
        let marked = self.by_mark.range((tree.mark, 0)..=(tree.mark, usize::MAX)).map(|it| it.1);
        let in_sessions = tree.sessions.iter().flat_map(|&session| self.in_session(session));
        BTreeSet::from_iter(marked.chain(in_sessions))
            .into_iter()
            .map(|index| &self.processes[index])
    }

    fn in_session(&self, session: i32) -> impl Iterator<Item = usize> {
        self.by_session.range((session, 0)..=(session, usize::MAX)).map(|it| it.1)
    }

    /// The trees of `lineage` whose serial is past `latest`.
    pub(super) fn launched_after(
        &self,
        lineage: MarkPrefix,
        latest: u64,
    ) -> impl Iterator<Item = ProcessTree> {
        let later =
            (Bound::Excluded(lineage.mark(latest)), Bound::Included(lineage.mark(u64::MAX)));
        let marks = self.processes.iter().filter_map(|process| process.mark);
        BTreeSet::from_iter(marks.filter(|mark| later.contains(mark)))
            .into_iter()
            .map(ProcessTree::from_mark)
    }

    /// Adds to `tree` the descendants that have both left its session and reset their limits.
    pub(super) fn trace_ancestry(&self, tree: &mut ProcessTree) {
        let parents = self.parents.get_or_init(|| {
            let unmarked = self.processes.iter().filter(|process| !process.is_marked());
            unmarked
                .filter_map(|process| Some((process.pid, procfs::parent(process.pid)?)))
                .collect()
        });
        loop {
            let members: Vec<Pid> = self.members(tree).map(|member| member.pid).collect();
            let is_stray = |process: &&Process| {
                !members.contains(&process.pid)
                    && parents.get(&process.pid).is_some_and(|p| members.contains(p))
            };
            match self.processes.iter().find(is_stray) {
                Some(stray) => tree.sessions.push(stray.session.as_raw()),
                None => return,
            }
        }
    }

    /// The id of a session with no member is free for a stranger to take.
    pub(super) fn forget_empty_sessions(&self, tree: &mut ProcessTree) {
        tree.sessions.retain(|&session| self.in_session(session).next().is_some());
    }
}

/// The inodes of the sockets that a tree has open, each with a `/proc` link that leads to it.
pub(crate) type OpenSockets = HashMap<u64, PathBuf>;

/// Looks into process trees. It blocks, so it belongs on a blocking thread. Callers that come close
/// together share a scan, or a thousand starting workers would mean a thousand scans.
#[derive(Clone, Default)]
pub(crate) struct ProcScanner(Arc<Mutex<Option<(Instant, ProcSnapshot)>>>);

impl ProcScanner {
    pub(crate) const RECENT: Duration = Duration::from_millis(20);

    pub(crate) fn members(&self, tree: &ProcessTree, max_age: Duration) -> Vec<Pid> {
        let asked = Instant::now();
        let mut latest = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // A scan counts from its start, as it may miss whoever is born meanwhile.
        latest.take_if(|(began, _)| *began + max_age < asked);
        let (_, table) = latest.get_or_insert_with(|| (Instant::now(), ProcSnapshot::scan()));
        table.members(tree).map(|member| member.pid).collect()
    }

    /// `None` if some process keeps its descriptors from us.
    pub(crate) fn sockets(&self, tree: &ProcessTree, max_age: Duration) -> Option<OpenSockets> {
        let mut held = OpenSockets::new();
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
