//! A host's record of its releases. Every version of pmr reads that of every earlier one.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pmr_core::store::atomic_file::AtomicFile;
use pmr_core::store::saved::backup_path;
use pmr_core::{Context, Error, Result};
use serde::{Deserialize, Serialize};

use super::apps::DeployedApp;
use super::deploy_dir::PM2_CHECKOUT;
use crate::tools::fleet::protocol::{DeployRelease, GitCommit};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct ReleaseHistory {
    version: u32,
    /// Oldest first. A revert takes the newer ones off.
    pub(super) history: Vec<ReleaseEntry>,
    pub(super) trial: Option<PendingSwitch>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ReleaseEntry {
    pub(super) release: DeployRelease,
    /// As they ran in it, so that going back needs neither a hook nor a build.
    pub(super) apps: Vec<DeployedApp>,
}

/// A move that is not final yet, and the way back.
#[derive(Serialize, Deserialize)]
pub(super) struct PendingSwitch {
    pub(super) to: DeployRelease,
    /// What `current` said.
    pub(super) from: Option<PathBuf>,
    /// All of the host's, as the deploy may take over one from elsewhere.
    pub(super) apps: Vec<DeployedApp>,
}

impl ReleaseHistory {
    pub(super) fn load(path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct HistoryHeader {
            version: u32,
        }
        let name = path.display();
        let bytes = match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(Self { version: VERSION, history: Vec::new(), trial: None });
            }
            read => read.cannot(format_args!("read {name}"))?,
        };
        if serde_json::from_slice(&bytes).is_ok_and(|HistoryHeader { version }| version > VERSION) {
            return Err(Error::new(format!("{name} is from a newer pmr")).next("Upgrade pmr there"));
        }
        // It quotes nothing, since the file holds secrets.
        serde_json::from_slice(&bytes).map_err(|fault| {
            Error::new(format!("{name} is damaged at line {}", fault.line())).next(format!(
                "Put {} in its place, or move it away to begin a new history",
                backup_path(path).display()
            ))
        })
    }

    pub(super) fn store(&self, path: &Path) -> Result<()> {
        let act = format!("write {}", path.display());
        let bytes = serde_json::to_vec_pretty(self).cannot(&act)?;
        AtomicFile::write(path, &bytes, 0o600)
            .and_then(|draft| draft.commit_durably(&backup_path(path)))
            .cannot(&act)
    }

    /// Makes the trial final. `apps` are all that the host has now.
    pub(super) fn confirm(&mut self, mut apps: Vec<DeployedApp>, keep: usize) {
        let Some(PendingSwitch { to, from, apps: mut before }) = self.trial.take() else { return };
        let left = from.as_deref().and_then(|from| from.file_name()?.to_str()).unwrap_or_default();
        before.retain(|app| app.is_in(left));
        apps.retain(|app| app.is_in(&to.name));
        if left == PM2_CHECKOUT && self.history.is_empty() {
            let commit = GitCommit { id: String::new(), subject: "pm2's checkout".to_owned() };
            let release = DeployRelease { name: left.to_owned(), commit };
            self.history.push(ReleaseEntry { release, apps: Vec::new() });
        }
        // A release is best remembered as it was left, with whatever was changed by hand.
        let chapter = self.history.iter_mut().find(|it| it.release.name == left);
        if let Some(chapter) = chapter.filter(|_| !before.is_empty()) {
            chapter.apps = before;
        }
        let earlier = self.history.iter().position(|it| it.release.name == to.name);
        self.history.truncate(earlier.unwrap_or(usize::MAX));
        self.history.push(ReleaseEntry { release: to, apps });
        self.history.drain(..self.history.len().saturating_sub(keep.max(1)));
    }
}
