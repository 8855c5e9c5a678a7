//! A host's record of its releases. Every version of pmr reads that of every earlier one.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pmr_core::draft::Draft;
use pmr_core::saved::SavedApp;
use pmr_core::{Context, Error, Result};
use serde::{Deserialize, Serialize};

use super::step::Release;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Ledger {
    version: u32,
    /// Oldest first. A revert takes the newer ones off.
    pub(super) history: Vec<Chapter>,
    pub(super) trial: Option<Trial>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Chapter {
    pub(super) release: Release,
    /// As they ran in it, so that going back needs neither a hook nor a build.
    pub(super) apps: Vec<SavedApp>,
}

/// A move that is not final yet, and the way back.
#[derive(Serialize, Deserialize)]
pub(super) struct Trial {
    pub(super) to: Release,
    /// What `current` said.
    pub(super) from: Option<PathBuf>,
    pub(super) apps: Vec<SavedApp>,
}

impl Ledger {
    pub(super) fn load(path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            version: u32,
        }
        let name = path.display();
        let bytes = match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(Self { version: VERSION, history: Vec::new(), trial: None });
            }
            read => read.cannot(format_args!("read {name}"))?,
        };
        if serde_json::from_slice(&bytes).is_ok_and(|Head { version }| version > VERSION) {
            return Err(Error::new(format!("{name} is from a newer pmr")).next("Upgrade pmr there"));
        }
        // It quotes nothing, since the file holds secrets.
        serde_json::from_slice(&bytes).map_err(|fault| {
            Error::new(format!("{name} is damaged at line {}", fault.line())).next(format!(
                "Put {} in its place, or move it away to begin a new history",
                backup(path).display()
            ))
        })
    }

    pub(super) fn store(&self, path: &Path) -> Result<()> {
        let act = format!("write {}", path.display());
        let bytes = serde_json::to_vec_pretty(self).cannot(&act)?;
        Draft::write(path, &bytes, 0o600)
            .and_then(|draft| draft.publish_durably(&backup(path)))
            .cannot(&act)
    }

    /// Makes the trial final. `apps` are those that run now.
    pub(super) fn confirm(&mut self, apps: Vec<SavedApp>, keep: usize) {
        let Some(trial) = self.trial.take() else { return };
        let left = trial.from.as_deref().and_then(Path::file_name);
        // A release is best remembered as it was left, with whatever was changed by hand.
        if let Some(chapter) =
            self.history.iter_mut().find(|it| left == Some(it.release.name.as_ref()))
            && !trial.apps.is_empty()
        {
            chapter.apps = trial.apps;
        }
        let earlier = self.history.iter().position(|it| it.release.name == trial.to.name);
        self.history.truncate(earlier.unwrap_or(usize::MAX));
        self.history.push(Chapter { release: trial.to, apps });
        self.history.drain(..self.history.len().saturating_sub(keep.max(1)));
    }
}

fn backup(path: &Path) -> PathBuf {
    path.with_added_extension("bak")
}
