//! The deploy steps that the controller sends to an agent, and the agent's replies.

use pmr_core::process_file::deploy::ReleaseConfig;
use serde::{Deserialize, Serialize};

/// The answer is the host's [`HostStatus`] afterwards, unless it says otherwise.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DeployStep {
    /// Comes first. With a `holder` it takes the lock, which the steps that change something need.
    Enter {
        recipe: Box<ReleaseConfig>,
        holder: Option<String>,
    },
    Look,
    /// Fetches. The answer is the [`GitCommit`] that the ref names, or else the latest tag.
    Resolve {
        git_ref: Option<String>,
    },
    SetUp(DeployRelease),
    /// Makes the release and moves to it. `file` is the process file within it.
    Release {
        release: DeployRelease,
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
pub(crate) struct GitCommit {
    pub(crate) id: String,
    pub(crate) subject: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DeployRelease {
    /// Of its folder, and the same on every host.
    pub(crate) name: String,
    pub(crate) commit: GitCommit,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct HostStatus {
    /// The name of the folder that `current` leads to.
    pub(crate) current: Option<String>,
    /// Oldest first.
    pub(crate) history: Vec<DeployRelease>,
    /// The release of a move that is not final.
    pub(crate) on_trial: Option<DeployRelease>,
    /// Every name in `releases/`.
    pub(crate) folders: Vec<String>,
    /// Each app of the site that is not stopped, and the name of the folder that it runs from.
    pub(crate) apps: Vec<(String, String)>,
}

impl GitCommit {
    pub(crate) fn short_id(&self) -> &str {
        self.id.get(..7).unwrap_or(&self.id)
    }
}

impl HostStatus {
    /// The current release and those before it, newest first.
    pub(crate) fn current_and_earlier(&self) -> impl Iterator<Item = &DeployRelease> {
        let is_current = |release: &&DeployRelease| self.current.as_ref() == Some(&release.name);
        let all = self.history.iter().chain(&self.on_trial);
        let count = all.clone().position(|release| is_current(&release)).map_or(0, |at| at + 1);
        Vec::from_iter(all.take(count)).into_iter().rev()
    }
}
