//! Lists the machine's processes, and signals them without hitting a reused pid.

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::ops::{Bound, RangeBounds};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpid, getppid, getsid};
use rustix::process::pidfd_send_signal;

use super::mark::{Mark, MarkPrefix};
use crate::sys::{open_pidfd, procfs};

/// One process, as it was when it was looked up.
pub(super) struct ScannedProcess {
    pub(super) pid: Pid,
    pub(super) session: Pid,
    /// The process's `RLIMIT_LOCKS`, which may be an ordinary limit. `None` if it is unreadable.
    mark: Option<Mark>,
}

impl ScannedProcess {
    /// Returns `None` for a process that has exited, and for a kernel thread.
    fn look_up(pid: Pid) -> Option<Self> {
        let session = getsid(Some(pid)).ok()?;
        // Kernel threads are in session 0.
        if session.as_raw() == 0 {
            return None;
        }
        Some(Self { pid, session, mark: Mark::read(pid) })
    }

    /// Signals this process, unless its pid has been reused since the scan.
    pub(super) fn signal(&self, signal: Signal) {
        signal_if(self.pid, signal, || self.still_has_its_pid());
    }

    fn still_has_its_pid(&self) -> bool {
        let Some(current) = Self::look_up(self.pid) else { return false };
        current.session == self.session || (current.mark == self.mark && self.is_marked())
    }

    fn is_marked(&self) -> bool {
        self.mark.is_some_and(Mark::is_set_by_pmr)
    }
}

impl Mark {
    /// Returns a process's mark, or `None` if the process does not belong to a worker.
    pub(crate) fn of_process(pid: Pid) -> Option<Self> {
        ScannedProcess::look_up(pid).filter(ScannedProcess::is_marked)?.mark
    }
}

/// Signals `pid` if `is_intended` confirms that it is still the right process.
///
/// The pidfd is opened before the check, so the check and the signal concern the same process.
pub(super) fn signal_if(pid: Pid, signal: Signal, is_intended: impl FnOnce() -> bool) {
    let pidfd = open_pidfd(pid);
    if !is_intended() {
        return;
    }

    let pidfd_signal = rustix::process::Signal::from_named_raw(signal as i32);
    if let (Some(pidfd), Some(pidfd_signal)) = (pidfd, pidfd_signal) {
        let _ = pidfd_send_signal(pidfd, pidfd_signal);
    } else {
        // A sandbox may forbid pidfds, or the daemon may be out of descriptors.
        let _ = kill(pid, signal);
    }
}

/// The machine's processes at one moment, except for this process and its parent.
pub(super) struct ProcSnapshot {
    processes: Vec<ScannedProcess>,
    /// Pairs of a session id and an index into `processes`.
    by_session: BTreeSet<(i32, usize)>,
    /// Pairs of a mark and an index into `processes`.
    by_mark: BTreeSet<(Mark, usize)>,
    /// The parent of each unmarked process. It is filled on first use, because it takes reading a
    /// file for each process, while the other fields take two system calls.
    parents: OnceCell<HashMap<Pid, Pid>>,
}

impl ProcSnapshot {
    pub(super) fn scan() -> Self {
        // The daemon and the keeper carry a worker's mark if it was a worker that ran `pmr start`.
        let own_pids = [getpid(), getppid()];
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let processes: Vec<ScannedProcess> = entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .map(Pid::from_raw)
            .filter(|pid| !own_pids.contains(pid))
            .filter_map(ScannedProcess::look_up)
            .collect();

        let indexed = || processes.iter().enumerate();
        let by_session =
            indexed().map(|(index, process)| (process.session.as_raw(), index)).collect();
        let by_mark =
            indexed().filter_map(|(index, process)| Some((process.mark?, index))).collect();
        Self { processes, by_session, by_mark, parents: OnceCell::new() }
    }

    /// Returns each process that has `mark` or is in one of `sessions`, once.
    pub(super) fn find(&self, mark: Mark, sessions: &[i32]) -> Vec<&ScannedProcess> {
        let marked = self.by_mark.range((mark, 0)..=(mark, usize::MAX));
        let mut indexes: BTreeSet<usize> = marked.map(|&(_, index)| index).collect();
        for &session in sessions {
            indexes.extend(self.indexes_in_session(session));
        }
        indexes.into_iter().map(|index| &self.processes[index]).collect()
    }

    pub(super) fn has_session(&self, session: i32) -> bool {
        self.indexes_in_session(session).next().is_some()
    }

    fn indexes_in_session(&self, session: i32) -> impl Iterator<Item = usize> {
        self.by_session.range((session, 0)..=(session, usize::MAX)).map(|&(_, index)| index)
    }

    /// Returns the marks in use that have this prefix and a serial above `last_serial`.
    pub(super) fn marks_after(&self, prefix: MarkPrefix, last_serial: u64) -> BTreeSet<Mark> {
        let later =
            (Bound::Excluded(prefix.mark(last_serial)), Bound::Included(prefix.mark(u64::MAX)));
        let marks = self.processes.iter().filter_map(|process| process.mark);
        marks.filter(|mark| later.contains(mark)).collect()
    }

    /// Returns the marks of the helper commands that daemons with this prefix have started.
    pub(super) fn helper_marks(&self, prefix: MarkPrefix) -> impl Iterator<Item = Mark> {
        let processes = self.processes.iter();
        processes.filter_map(move |it| it.mark.filter(|&mark| prefix.is_helper(mark, it.pid)))
    }

    /// Finds an unmarked process that is not in `group`, but whose parent is.
    pub(super) fn find_unmarked_child(&self, group: &[Pid]) -> Option<&ScannedProcess> {
        let parents = self.parents.get_or_init(|| self.read_parents());
        self.processes.iter().find(|process| {
            !group.contains(&process.pid)
                && parents.get(&process.pid).is_some_and(|parent| group.contains(parent))
        })
    }

    fn read_parents(&self) -> HashMap<Pid, Pid> {
        let unmarked = self.processes.iter().filter(|process| !process.is_marked());
        unmarked.filter_map(|process| Some((process.pid, procfs::parent(process.pid)?))).collect()
    }
}

/// A snapshot that is taken on first use, so that several operations share at most one scan.
#[derive(Default)]
pub(super) struct LazyProcSnapshot(Option<ProcSnapshot>);

impl LazyProcSnapshot {
    pub(super) fn get(&mut self) -> &ProcSnapshot {
        self.0.get_or_insert_with(ProcSnapshot::scan)
    }

    /// Discards the snapshot, so that the next use scans again.
    pub(super) fn clear(&mut self) {
        self.0 = None;
    }
}
