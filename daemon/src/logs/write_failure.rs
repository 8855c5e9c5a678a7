//! The error of a write to a log file.

use std::path::Path;

use serde::{Deserialize, Serialize};

/// Lines that could not be written to a log file, and were dropped.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct WriteFailure {
    #[serde(rename = "lines")]
    pub(super) dropped_lines: u64,
    /// The text of the I/O error.
    pub(super) reason: String,
}

impl WriteFailure {
    /// Returns the message for the user.
    pub(super) fn message(&self, file: &Path) -> String {
        format!("cannot write {}: {}", file.display(), self.reason)
    }
}
