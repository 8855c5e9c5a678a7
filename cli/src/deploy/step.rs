//! What a host is told to do, and what it answers.

use pmr_core::file::deploy::Recipe;
use serde::{Deserialize, Serialize};

/// The answer is the host's [`Standing`] afterwards, unless it says otherwise.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Step {
    /// Comes first. With a `holder` it takes the lock, which the steps that change something need.
    Enter {
        recipe: Box<Recipe>,
        holder: Option<String>,
    },
    Look,
    /// Fetches. The answer is the [`Commit`] that the ref names, or else the latest tag.
    Resolve {
        git_ref: Option<String>,
    },
    SetUp(Release),
    /// Makes the release and moves to it. `file` is the process file within it.
    Release {
        release: Release,
        file: String,
    },
    /// Moves to an earlier release.
    Revert {
        name: String,
    },
    /// Makes the move final.
    Confirm,
    /// Takes it back.
    Undo,
    /// One word is a command line, and several are a program and its arguments.
    Exec {
        words: Vec<String>,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Commit {
    pub(super) id: String,
    pub(super) subject: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Release {
    /// Of its folder, and the same on every host.
    pub(super) name: String,
    pub(super) commit: Commit,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Standing {
    /// The name of the folder that `current` leads to.
    pub(super) current: Option<String>,
    /// Oldest first.
    pub(super) history: Vec<Release>,
    /// The release of a move that is not final.
    pub(super) on_trial: Option<Release>,
    /// Every name in `releases/`.
    pub(super) folders: Vec<String>,
    /// Each app of the site that is not stopped, and the name of the folder that it runs from.
    pub(super) apps: Vec<(String, String)>,
}

impl Commit {
    pub(super) fn short(&self) -> &str {
        self.id.get(..7).unwrap_or(&self.id)
    }
}

impl Standing {
    /// The current release and those before it, newest first.
    pub(super) fn lineage(&self) -> impl Iterator<Item = &Release> {
        let is_current = |release: &&Release| self.current.as_ref() == Some(&release.name);
        let all = self.history.iter().chain(&self.on_trial);
        let count = all.clone().position(|release| is_current(&release)).map_or(0, |at| at + 1);
        Vec::from_iter(all.take(count)).into_iter().rev()
    }
}
