//! The daemon's reports on an app's generations: the past ones, and the two of a probation.
//!
//! Every time in a report is in milliseconds since the Unix epoch.

use std::fmt::{self, Display};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// The generations of one app, oldest first. `pmr history --json` prints these fields unchanged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AppHistory {
    pub name: String,
    pub generations: Vec<PastGeneration>,
}

/// One line of an app's history.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PastGeneration {
    pub generation: u32,
    #[serde(flatten)]
    pub origin: GenerationOrigin,
    pub state: GenerationState,
    /// Why the generation was rejected.
    pub cause: Option<String>,
}

/// When a generation was made, and from what.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GenerationOrigin {
    pub time: u64,
    /// The folder that its workers ran in.
    pub folder: PathBuf,
    /// The git commit that was checked out in the app's folder.
    pub commit: Option<String>,
    /// The version in the nearest `package.json`.
    pub version: Option<String>,
    /// The keys of the settings that differ from the generation before, and `env.NAME` for each such
    /// variable. Values are left out, because they may be secrets.
    pub changes: Vec<String>,
    /// The generation that a rollback has brought back as this one.
    pub rollback_to: Option<u32>,
}

/// What has become of a generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GenerationState {
    /// Its workers are starting, or are on probation.
    InProgress,
    /// It is the app's generation now.
    Current,
    /// It passed, and a later generation has replaced it.
    Replaced,
    /// It passed, and `pmr rollback` has replaced it.
    RolledBack,
    /// It did not pass.
    Rejected,
    /// Its rollout was cancelled, for example by `pmr stop`.
    Interrupted,
}

impl Display for GenerationState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InProgress => "in progress",
            Self::Current => "current",
            Self::Replaced => "replaced",
            Self::RolledBack => "rolled back",
            Self::Rejected => "rejected",
            Self::Interrupted => "interrupted",
        })
    }
}

/// The two generations that an app runs while its new workers are on probation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProbationReport {
    pub started_at: u64,
    /// When the new workers will have passed. `None` while a canary is held.
    pub ends_at: Option<u64>,
    pub old: GenerationSummary,
    pub new: GenerationSummary,
}

impl ProbationReport {
    /// Whether the app waits for `pmr promote` or `pmr rollback`.
    pub fn is_held(&self) -> bool {
        self.ends_at.is_none()
    }

    /// Returns both generations, each with the word `old` or `new`.
    pub fn generations(&self) -> [(&'static str, &GenerationSummary); 2] {
        [("old", &self.old), ("new", &self.new)]
    }
}

/// How one generation has done since a probation began.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GenerationSummary {
    pub generation: u32,
    /// Its share of the connections.
    pub percent: u8,
    /// The pids of its running workers.
    pub pids: Vec<u32>,
    pub restarts: u32,
    /// How many lines of its output had the level `error` or `fatal`.
    pub error_lines: u64,
}
