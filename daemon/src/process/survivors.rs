//! Finds the workers that have outlived both their daemon and its keeper, and stops them.
//!
//! The journal has gone with those two, and so have the workers' pipes and channels: there is no
//! taking them back. A roster on disk says who they are. It may lag, and is not synced, as no
//! worker outlives a reboot.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::signal::Signal;
use pmr_core::draft::Draft;
use pmr_core::home::Home;
use pmr_core::spec::Settings;
use serde::{Deserialize, Serialize};

use super::StopPolicy;
use super::family::Family;
use super::tree::{Lineage, Table, Tree};
use crate::sys::procfs;

/// Only a process that is stuck in the kernel outlasts SIGKILL, and it will not run again.
const KILL_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub(crate) struct Roster {
    pub(crate) boot_id: String,
    /// When the live list was written that these workers' daemon found and did not restore.
    pub(crate) foreign_list: Option<SystemTime>,
    pub(crate) lineage: Lineage,
    /// Workers with a higher serial were launched since, and are known by their marks alone.
    pub(crate) latest: u64,
    pub(crate) workers: Vec<(Tree, StopPolicy)>,
}

impl Roster {
    pub(crate) fn load(home: &Home) -> Option<Self> {
        serde_json::from_slice(&fs::read(home.roster()).ok()?).ok()
    }

    pub(crate) fn store(&self, home: &Home) -> io::Result<()> {
        Draft::write(&home.roster(), &serde_json::to_vec(self)?, 0o600)?.publish()
    }

    /// The same for a daemon's first. A full disk still has room for an empty file and a short link,
    /// and the lineage in that link is enough to find the workers by their marks.
    pub(crate) fn store_first(&self, home: &Home) -> io::Result<()> {
        let _ = fs::remove_file(lineage_link(home));
        let lineage = serde_json::to_string(&self.lineage)?;
        self.store(home).inspect_err(|_| {
            let _ = symlink(lineage, lineage_link(home)).and_then(|()| File::create(home.roster()));
        })
    }

    /// What [`Self::store_first`] has left on a full disk. After a reboot its marks match nothing.
    fn from_link(home: &Home) -> Option<Self> {
        let lineage =
            serde_json::from_str(fs::read_link(lineage_link(home)).ok()?.to_str()?).ok()?;
        let boot_id = procfs::boot_id();
        Some(Self { boot_id, foreign_list: None, lineage, latest: 0, workers: Vec::new() })
    }
}

fn lineage_link(home: &Home) -> PathBuf {
    home.roster().with_extension("lineage")
}

/// Blocks until they are gone, and returns how many there were. The caller has the home's lock.
pub(crate) fn stop(home: &Home) -> usize {
    // An orderly end removes the roster, and what it leaves running is meant to run.
    let from_link = || Roster::from_link(home).filter(|_| home.roster().exists());
    let Some(Roster { lineage, latest, mut workers, .. }) =
        Roster::load(home).or_else(from_link).filter(|roster| roster.boot_id == procfs::boot_id())
    else {
        return 0;
    };
    let usual = StopPolicy::of(&Settings::default());
    workers.extend(Table::scan().launched_after(lineage, latest).map(|tree| (tree, usual)));
    stop_all(workers)
}

/// The same, as an orderly end would have: the next daemon restores nothing unasked.
pub(crate) fn stop_for_good(home: &Home) -> usize {
    let count = stop(home);
    let _ = fs::remove_file(home.roster());
    count
}

/// Blocks until they are gone, and returns how many were there.
pub(super) fn stop_all(workers: Vec<(Tree, StopPolicy)>) -> usize {
    let mut families: Vec<Family> =
        workers.into_iter().map(|(tree, policy)| Family::stray(tree, policy)).collect();
    let (began, mut table) = (Instant::now(), None);
    families.retain_mut(|family| family.is_running(&mut table));
    families.iter_mut().for_each(|family| family.stop(&mut table));
    let count = families.len();
    while !families.is_empty() {
        std::thread::sleep(Duration::from_millis(10));
        table = None;
        families.retain_mut(|family| {
            let overdue = began.elapsed().checked_sub(family.policy.patience.into());
            if overdue.is_some() {
                family.signal(Signal::SIGKILL, family.policy.whole_tree, &mut table);
            }
            family.is_running(&mut table) && overdue.is_none_or(|overdue| overdue < KILL_PATIENCE)
        });
    }
    count
}
