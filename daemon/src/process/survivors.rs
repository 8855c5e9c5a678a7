//! Finds the workers that have outlived both their daemon and its keeper, and stops them.
//!
//! The journal has gone with those two, and so have the workers' pipes and channels: there is no
//! taking them back. A roster on disk says who they are. It may lag, and is not synced, as no
//! worker outlives a reboot.

use std::fs::{
    File, {self},
};
use std::io;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::signal::Signal;
use pmr_core::spec::Settings;
use pmr_core::store::atomic_file::AtomicFile;
use pmr_core::store::home::Home;
use serde::{Deserialize, Serialize};

use super::StopPolicy;
use super::family::TrackedTree;
use super::tree::{MarkPrefix, ProcSnapshot, ProcessTree};
use crate::sys::procfs;

/// Only a process that is stuck in the kernel outlasts SIGKILL, and it will not run again.
const KILL_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub(crate) struct RunningWorkers {
    pub(crate) boot_id: String,
    /// When the live list was written that these workers' daemon found and did not restore.
    #[serde(rename = "foreign_list")]
    pub(crate) unrestored_list_mtime: Option<SystemTime>,
    #[serde(rename = "lineage")]
    pub(crate) mark_prefix: MarkPrefix,
    /// Workers with a higher serial were launched since, and are known by their marks alone.
    #[serde(rename = "latest")]
    pub(crate) last_serial: u64,
    pub(crate) workers: Vec<(ProcessTree, StopPolicy)>,
}

impl RunningWorkers {
    pub(crate) fn load(home: &Home) -> Option<Self> {
        serde_json::from_slice(&fs::read(home.running_workers_file()).ok()?).ok()
    }

    pub(crate) fn store(&self, home: &Home) -> io::Result<()> {
        AtomicFile::write(&home.running_workers_file(), &serde_json::to_vec(self)?, 0o600)?.commit()
    }

    /// The same for a daemon's first. A full disk still has room for an empty file and a short link,
    /// and the lineage in that link is enough to find the workers by their marks.
    pub(crate) fn store_first(&self, home: &Home) -> io::Result<()> {
        let _ = fs::remove_file(lineage_link(home));
        let lineage = serde_json::to_string(&self.mark_prefix)?;
        self.store(home).inspect_err(|_| {
            let _ = symlink(lineage, lineage_link(home))
                .and_then(|()| File::create(home.running_workers_file()));
        })
    }

    /// What [`Self::store_first`] has left on a full disk. After a reboot its marks match nothing.
    fn from_link(home: &Home) -> Option<Self> {
        let lineage =
            serde_json::from_str(fs::read_link(lineage_link(home)).ok()?.to_str()?).ok()?;
        let boot_id = procfs::boot_id();
        Some(Self {
            boot_id,
            unrestored_list_mtime: None,
            mark_prefix: lineage,
            last_serial: 0,
            workers: Vec::new(),
        })
    }
}

fn lineage_link(home: &Home) -> PathBuf {
    home.running_workers_file().with_extension("lineage")
}

/// Blocks until they are gone, and returns how many there were. The caller has the home's lock.
pub(crate) fn stop(home: &Home) -> usize {
    // An orderly end removes the roster, and what it leaves running is meant to run.
    let from_link =
        || RunningWorkers::from_link(home).filter(|_| home.running_workers_file().exists());
    let Some(RunningWorkers { mark_prefix: lineage, last_serial: latest, mut workers, .. }) =
        RunningWorkers::load(home)
            .or_else(from_link)
            .filter(|roster| roster.boot_id == procfs::boot_id())
    else {
        return 0;
    };
    let usual = StopPolicy::from_settings(&Settings::default());
    workers.extend(ProcSnapshot::scan().launched_after(lineage, latest).map(|tree| (tree, usual)));
    stop_all(workers)
}

/// The same, as an orderly end would have: the next daemon restores nothing unasked.
pub(crate) fn stop_and_forget(home: &Home) -> usize {
    let count = stop(home);
    let _ = fs::remove_file(home.running_workers_file());
    count
}

/// Blocks until they are gone, and returns how many were there.
pub(super) fn stop_all(workers: Vec<(ProcessTree, StopPolicy)>) -> usize {
    let mut families: Vec<TrackedTree> =
        workers.into_iter().map(|(tree, policy)| TrackedTree::stray(tree, policy)).collect();
    let (began, mut table) = (Instant::now(), None);
    families.retain_mut(|family| family.is_running(&mut table));
    families.iter_mut().for_each(|family| family.stop(&mut table));
    let count = families.len();
    while !families.is_empty() {
        std::thread::sleep(Duration::from_millis(10));
        table = None;
        families.retain_mut(|family| {
            let overdue = began.elapsed().checked_sub(family.policy.timeout.into());
            if overdue.is_some() {
                family.signal(Signal::SIGKILL, family.policy.whole_tree, &mut table);
            }
            family.is_running(&mut table) && overdue.is_none_or(|overdue| overdue < KILL_PATIENCE)
        });
    }
    count
}
