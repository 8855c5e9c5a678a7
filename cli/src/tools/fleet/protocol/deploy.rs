//! The deploy steps that the controller sends to an agent, and the agent's replies.

use pmr_core::process_file::deploy::ReleaseConfig;
use serde::{Deserialize, Serialize};

/// The length of a commit id in the name of a release.
const SHORT_ID_LEN: usize = 7;

/// One step of a deploy on one host.
///
/// The reply is the [`HostStatus`] after the step, except for [`Self::Resolve`].
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DeployStep {
    /// The first step on every connection.
    #[serde(rename = "enter")]
    Begin {
        #[serde(rename = "recipe")]
        config: Box<ReleaseConfig>,
        /// Says who is deploying. If it is set, the agent takes the deploy lock, which every later
        /// step needs except [`Self::Status`] and [`Self::Exec`].
        #[serde(rename = "holder")]
        lock_holder: Option<String>,
    },
    /// Changes nothing, and only asks for the reply.
    #[serde(rename = "look")]
    Status,
    /// Fetches the repository. The reply is the [`GitCommit`] that `git_ref` names, or that of the
    /// latest tag if there is no `git_ref`.
    Resolve { git_ref: Option<String> },
    /// Fetches the release's commit, and runs the `post-setup` hook in a checkout of it.
    SetUp(DeployRelease),
    /// Checks out a new release and switches to it.
    Release {
        release: DeployRelease,
        /// The path of the process file, relative to the release's folder.
        #[serde(rename = "file")]
        process_file: String,
    },
    /// Switches to the earlier release with this name.
    Revert { name: String },
    /// Makes the pending switch final.
    Confirm,
    /// Undoes the pending switch.
    #[serde(rename = "undo")]
    RollBack,
    /// Runs a command in the current release.
    Exec {
        /// A single item is a shell command line. Several items are a program and its arguments.
        #[serde(rename = "words")]
        command: Vec<String>,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct GitCommit {
    pub(crate) id: String,
    /// The first line of the commit message.
    pub(crate) subject: String,
}

/// A checkout of one commit on the hosts.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DeployRelease {
    /// The name of the release's folder, which is the same on every host.
    pub(crate) name: String,
    pub(crate) commit: GitCommit,
}

/// The releases that a host has, and the apps that run from them.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct HostStatus {
    /// The name of the folder that the `current` symlink points to.
    pub(crate) current: Option<String>,
    /// The confirmed releases, oldest first.
    pub(crate) history: Vec<DeployRelease>,
    /// The target of a switch that is not confirmed yet.
    #[serde(rename = "on_trial")]
    pub(crate) pending: Option<DeployRelease>,
    /// The names of the release folders on disk, including those that are not in the history.
    #[serde(rename = "folders")]
    pub(crate) release_folders: Vec<String>,
    /// `(app name, release name)` for each app that runs from a release and is not stopped.
    #[serde(rename = "apps")]
    pub(crate) running_apps: Vec<(String, String)>,
}

impl GitCommit {
    pub(crate) fn short_id(&self) -> &str {
        self.id.get(..SHORT_ID_LEN).unwrap_or(&self.id)
    }
}

impl HostStatus {
    /// Returns the confirmed releases, oldest first, and then the pending one.
    pub(crate) fn releases(&self) -> impl Iterator<Item = &DeployRelease> {
        self.history.iter().chain(&self.pending)
    }

    /// Returns the current release and those before it, newest first. The list is empty if
    /// `current` does not point to a known release.
    pub(crate) fn current_and_earlier(&self) -> Vec<&DeployRelease> {
        let mut releases: Vec<_> = self.releases().collect();
        let Some(index) = releases.iter().position(|release| self.is_current(&release.name)) else {
            return Vec::new();
        };

        releases.truncate(index + 1);
        releases.reverse();
        releases
    }

    /// Whether the `current` symlink points to the release with this name.
    pub(crate) fn is_current(&self, release: &str) -> bool {
        self.current.as_deref() == Some(release)
    }
}
