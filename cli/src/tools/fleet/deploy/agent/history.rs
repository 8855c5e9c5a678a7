//! The file in which a host records its releases and its pending switch.
//!
//! This is a released format: every version of pmr reads the file of every earlier version.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pmr_core::store::atomic_file::AtomicFile;
use pmr_core::store::saved::backup_path;
use pmr_core::{Context, Error, Result};
use serde::{Deserialize, Serialize};

use super::apps::DeployedApp;
use super::deploy_dir::PM2_CHECKOUT;
use crate::tools::fleet::protocol::{DeployRelease, GitCommit};

const FORMAT_VERSION: u32 = 1;

/// Only the owner may read the file, because it holds the apps' variables.
const FILE_MODE: u32 = 0o600;

#[derive(Serialize, Deserialize)]
pub(super) struct ReleaseHistory {
    version: u32,
    /// The confirmed releases, oldest first. A revert removes those that are newer than its target.
    #[serde(rename = "history")]
    pub(super) entries: Vec<ReleaseEntry>,
    #[serde(rename = "trial")]
    pub(super) pending: Option<PendingSwitch>,
}

/// The one field of a [`ReleaseHistory`] that every version of the format has.
#[derive(Deserialize)]
struct HistoryHeader {
    version: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ReleaseEntry {
    pub(super) release: DeployRelease,
    /// The apps as they ran in this release, so that a revert needs neither a hook nor a build.
    pub(super) apps: Vec<DeployedApp>,
}

/// A switch that is not confirmed yet, with everything that is needed to roll it back.
#[derive(Serialize, Deserialize)]
pub(super) struct PendingSwitch {
    pub(super) to: DeployRelease,
    /// The target of the `current` symlink before the switch.
    pub(super) from: Option<PathBuf>,
    /// Every app on the host before the switch. Apps from outside the deploy folder are included,
    /// because the deploy may take one of them over.
    #[serde(rename = "apps")]
    pub(super) apps_before: Vec<DeployedApp>,
}

impl ReleaseHistory {
    /// Reads the history. A missing file is an empty history.
    pub(super) fn load(path: &Path) -> Result<Self> {
        let name = path.display();
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(Self { version: FORMAT_VERSION, entries: Vec::new(), pending: None });
            }
            result => result.cannot(format_args!("read {name}"))?,
        };

        let header = serde_json::from_slice::<HistoryHeader>(&bytes);
        if header.is_ok_and(|header| header.version > FORMAT_VERSION) {
            return Err(Error::new(format!("{name} is from a newer pmr")).next("Upgrade pmr there"));
        }

        // The parser's own message is left out, because it could quote a secret from the file.
        serde_json::from_slice(&bytes).map_err(|error| {
            Error::new(format!("{name} is damaged at line {}", error.line())).next(format!(
                "Put {} in its place, or move it away to begin a new history",
                backup_path(path).display()
            ))
        })
    }

    /// Replaces the file atomically, and keeps the old file as a backup.
    pub(super) fn save(&self, path: &Path) -> Result<()> {
        let action = format!("write {}", path.display());
        let bytes = serde_json::to_vec_pretty(self).cannot(&action)?;
        let file = AtomicFile::write(path, &bytes, FILE_MODE).cannot(&action)?;
        file.commit_durably(&backup_path(path)).cannot(&action)
    }

    /// Moves the pending switch into the history, and keeps only the newest `keep` releases.
    /// `apps` are all the apps that the host has now.
    pub(super) fn confirm(&mut self, mut apps: Vec<DeployedApp>, keep: usize) {
        let Some(PendingSwitch { to, from, apps_before }) = self.pending.take() else { return };

        let previous = from.as_deref().and_then(|from| from.file_name()?.to_str());
        if let Some(previous) = previous {
            self.record_previous_release(previous, apps_before);
        }

        // In a revert the target is already in the history. Its old entry and all newer ones go.
        if let Some(index) = self.entries.iter().position(|entry| entry.release.name == to.name) {
            self.entries.truncate(index);
        }
        apps.retain(|app| app.runs_from(&to.name));
        self.entries.push(ReleaseEntry { release: to, apps });

        let excess = self.entries.len().saturating_sub(keep.max(1));
        self.entries.drain(..excess);
    }

    /// Records the apps of the release that the host has just left, as they were at that moment. A
    /// revert to that release then includes any changes that the user made by hand.
    fn record_previous_release(&mut self, name: &str, mut apps: Vec<DeployedApp>) {
        if name == PM2_CHECKOUT && self.entries.is_empty() {
            let commit = GitCommit { id: String::new(), subject: "pm2's checkout".to_owned() };
            let release = DeployRelease { name: name.to_owned(), commit };
            self.entries.push(ReleaseEntry { release, apps: Vec::new() });
        }

        apps.retain(|app| app.runs_from(name));
        if !apps.is_empty()
            && let Some(entry) = self.entries.iter_mut().find(|entry| entry.release.name == name)
        {
            entry.apps = apps;
        }
    }
}
