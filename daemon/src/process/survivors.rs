//! Finds and stops survivors: workers that have outlived both their daemon and its keeper.
//!
//! The journal and the workers' pipes and channels are lost with those two processes, so survivors
//! cannot be taken over. A file in the home, [`RunningWorkers`], identifies them. The file may lag
//! behind the launches. It is not synced to disk, because no worker outlives a reboot.

use std::fs::File;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io};

use pmr_core::spec::Settings;
use pmr_core::store::atomic_file::AtomicFile;
use pmr_core::store::home::Home;
use serde::{Deserialize, Serialize};

use super::mark::{Mark, MarkPrefix};
use super::snapshot::{LazyProcSnapshot, ProcSnapshot};
use super::stop_policy::StopPolicy;
use super::tracked_tree::TrackedTree;
use super::tree::{EXIT_POLL_INTERVAL, ProcessTree};
use crate::sys::procfs;

/// How long to wait after SIGKILL. Only a process that is stuck in the kernel lasts longer, and such
/// a process will not run again.
const KILL_TIMEOUT: Duration = Duration::from_secs(2);

/// The file that lists a daemon's workers. An orderly shutdown removes it.
#[derive(Serialize, Deserialize)]
pub(crate) struct RunningWorkers {
    /// The boot in which the file was written. Its pids mean nothing in any other.
    pub(crate) boot_id: String,
    /// The modification time of a live list that the daemon found at start-up and did not restore.
    #[serde(rename = "foreign_list")]
    pub(crate) unrestored_list_mtime: Option<SystemTime>,
    #[serde(rename = "lineage")]
    pub(crate) mark_prefix: MarkPrefix,
    /// Workers with a higher serial were launched after the file was written. They are found by
    /// their marks alone.
    #[serde(rename = "latest")]
    pub(crate) last_serial: u64,
    pub(crate) workers: Vec<(ProcessTree, StopPolicy)>,
}

impl RunningWorkers {
    /// Returns `None` if the file is missing or cannot be parsed.
    pub(crate) fn load(home: &Home) -> Option<Self> {
        let json = fs::read(home.running_workers_file()).ok()?;
        serde_json::from_slice(&json).ok()
    }

    pub(crate) fn store(&self, home: &Home) -> io::Result<()> {
        let json = serde_json::to_vec(self)?;
        AtomicFile::write(&home.running_workers_file(), &json, 0o600)?.commit()
    }

    /// Writes the file for the first time after a start, with a fallback for a full disk.
    ///
    /// A full disk still has room for an empty file and a short symlink. The symlink's target holds
    /// the mark prefix, which is enough to find the workers.
    pub(crate) fn store_first(&self, home: &Home) -> io::Result<()> {
        let link = mark_prefix_link(home);
        let _ = fs::remove_file(&link);
        let mark_prefix = serde_json::to_string(&self.mark_prefix)?;

        let result = self.store(home);
        if result.is_err() && symlink(mark_prefix, &link).is_ok() {
            let _ = File::create(home.running_workers_file());
        }
        result
    }

    /// Reads what [`Self::store_first`] has left on a full disk.
    fn load_fallback(home: &Home) -> Option<Self> {
        // An orderly shutdown removes the file and leaves the link. Any process that such a
        // shutdown leaves running is meant to run.
        if !home.running_workers_file().exists() {
            return None;
        }

        let target = fs::read_link(mark_prefix_link(home)).ok()?;
        let mark_prefix = serde_json::from_str(target.to_str()?).ok()?;
        Some(Self {
            // Assuming the current boot is safe: after a reboot no process has this prefix.
            boot_id: procfs::boot_id(),
            unrestored_list_mtime: None,
            mark_prefix,
            last_serial: 0,
            workers: Vec::new(),
        })
    }
}

fn mark_prefix_link(home: &Home) -> PathBuf {
    home.running_workers_file().with_extension("lineage")
}

/// Stops the survivors, blocks until they are gone, and returns how many there were. The caller must
/// hold the home's lock.
pub(crate) fn stop(home: &Home) -> usize {
    let stored = RunningWorkers::load(home).or_else(|| RunningWorkers::load_fallback(home));
    let Some(RunningWorkers { boot_id, mark_prefix, last_serial, mut workers, .. }) = stored else {
        return 0;
    };
    if boot_id != procfs::boot_id() {
        return 0;
    }

    kill_unsupervised(mark_prefix, Vec::new());
    let default_policy = StopPolicy::from_settings(&Settings::default());
    for mark in ProcSnapshot::scan().marks_after(mark_prefix, last_serial) {
        workers.push((ProcessTree::from_mark(mark), default_policy));
    }
    stop_all(workers)
}

/// Calls [`stop`], and removes the file as an orderly shutdown does. The next daemon then restores
/// no app unless it is asked to.
pub(crate) fn stop_and_forget(home: &Home) -> usize {
    let count = stop(home);
    let _ = fs::remove_file(home.running_workers_file());
    count
}

/// Kills the helper commands that an earlier daemon has left running, and the workers with these
/// marks. It does not wait for them to exit.
pub(crate) fn kill_unsupervised(prefix: MarkPrefix, workers: Vec<Mark>) {
    let snapshot = ProcSnapshot::scan();
    for mark in snapshot.helper_marks(prefix).chain(workers) {
        let tree = ProcessTree::from_mark(mark);
        if !tree.members(&snapshot).is_empty() {
            tree.kill_after(Duration::ZERO);
        }
    }
}

/// Kills the processes that have one of these marks, and blocks until they are gone.
pub(crate) fn kill_marked(marks: Vec<Mark>) {
    let trees = marks.into_iter().map(|mark| (ProcessTree::from_mark(mark), StopPolicy::IMMEDIATE));
    stop_all(trees.collect());
}

/// Stops these trees, blocks until they are gone, and returns how many of them were running.
pub(super) fn stop_all(workers: Vec<(ProcessTree, StopPolicy)>) -> usize {
    let mut running: Vec<TrackedTree> =
        workers.into_iter().map(|(tree, policy)| TrackedTree::for_survivor(tree, policy)).collect();
    let started = Instant::now();
    let mut snapshot = LazyProcSnapshot::default();

    running.retain_mut(|tracked| tracked.poll_running(&mut snapshot));
    let count = running.len();
    for tracked in &mut running {
        tracked.stop(&mut snapshot);
    }

    while !running.is_empty() {
        std::thread::sleep(EXIT_POLL_INTERVAL);
        snapshot.clear();
        running.retain_mut(|tracked| {
            let overdue = started.elapsed().checked_sub(tracked.policy.timeout.into());
            if overdue.is_some() {
                tracked.kill(&mut snapshot);
            }
            let is_stuck = overdue.is_some_and(|overdue| overdue >= KILL_TIMEOUT);
            tracked.poll_running(&mut snapshot) && !is_stuck
        });
    }
    count
}
