//! The line that tells the reader of a log file where output was dropped, and why.

use pmr_core::logs::{BatchHeader, DateFormat, JsonLine, LineFormat};
use serde::{Deserialize, Serialize};

use crate::logs::write_failure::WriteFailure;

/// A marker that must be written as soon as its file can be written again.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(in crate::logs) struct PendingDropMarker {
    /// The number of lines dropped since the last marker, and the latest error.
    #[serde(rename = "loss")]
    pub(super) failure: WriteFailure,
    /// The app whose lines were dropped last.
    pub(super) app: String,
    /// The header of the lines that were dropped last.
    #[serde(rename = "origin")]
    pub(super) header: BatchHeader,
}

impl PendingDropMarker {
    /// Returns the marker's header and its line. The line is JSON if the dropped lines were.
    pub(super) fn format(&self, stamp: u64) -> (BatchHeader, Vec<u8>) {
        let WriteFailure { dropped_lines, reason } = &self.failure;
        let text = format!("[pmr] {dropped_lines} lines were dropped here: {reason}");
        let mut header = BatchHeader { stamp, continues: false, ..self.header };

        if header.form == LineFormat::Json {
            let mut line = Vec::new();
            let date = DateFormat::iso(stamp);
            JsonLine::new(text.as_bytes(), &date, &self.app, &header).append_to(&mut line);
            (header, line)
        } else {
            header.form = LineFormat::Raw;
            (header, format!("{text}\n").into_bytes())
        }
    }
}
