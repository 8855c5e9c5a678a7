//! The journal records from which the next daemon continues the logs.
//!
//! The pipes are always in the journal. Output that has been read and not yet delivered is recorded
//! only in an orderly hand-over and while a disk is stuck, because recording it all the time would
//! write every line twice.

use std::collections::BTreeMap;
use std::path::PathBuf;

use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_engine::WorkerLaunch;
use serde::{Deserialize, Serialize};

use super::capture::PipeKey;
use super::config::load_config;
use super::error_lines::ErrorLinesRecord;
use super::files::PendingDropMarker;
pub(crate) use super::files::UnwrittenRecord;
use super::transports::UnsentQueue;
use crate::journal::{JournalProblem, JournalReader, JournalRecord};
use crate::sys::fd_table::FdRef;

/// The journal key for the kinds that have only one record.
pub(super) const SINGLE_RECORD_KEY: u64 = 0;

/// One pipe of one worker. The pipe, and so this record, may outlast the worker.
#[derive(Serialize, Deserialize)]
pub(crate) struct PipeRecord {
    pub(super) launch: WorkerLaunch,
    pub(super) pipe: FdRef,
    /// Empty except in a hand-over.
    pub(super) unfinished: UnfinishedLine,
}

impl JournalRecord for PipeRecord {
    const KIND: &str = "tap";
}

/// The start of a line whose newline has not been read yet: `written_early`, then `buffered`.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct UnfinishedLine {
    /// The part that has not been passed on at all.
    #[serde(rename = "held")]
    pub(super) buffered: Vec<u8>,
    /// The part that files and followers already have, and transports do not.
    #[serde(rename = "shown")]
    pub(super) written_early: Vec<u8>,
}

/// `config.toml` as it was last read. The next daemon uses this copy, because the file may be half
/// edited when a daemon dies.
#[derive(Serialize, Deserialize)]
pub(crate) struct LogConfigRecord(pub(super) Settings);

impl JournalRecord for LogConfigRecord {
    const KIND: &str = "config";
}

/// The state of the log thread that changes rarely, and so is recorded at every change.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LogStateRecord {
    /// How many lines each app has lost.
    #[serde(rename = "losses")]
    pub(super) dropped_lines: BTreeMap<String, u64>,
    /// The log files that are streams, which must stay open between two daemons. A FIFO that is
    /// closed even briefly loses its contents, and its reader sees end of file.
    pub(super) streams: Vec<FdRef>,
    /// The drop markers that have yet to be written, by log file.
    #[serde(default, rename = "debts")]
    pub(super) pending_markers: BTreeMap<PathBuf, PendingDropMarker>,
}

impl JournalRecord for LogStateRecord {
    const KIND: &str = "logs";
}

/// The output that was still waiting for a receiver at a hand-over.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct UndeliveredRecord {
    pub(super) to_transports: Vec<UnsentQueue>,
    /// The path of each stream, with the bytes that its reader has not taken.
    pub(super) to_streams: Vec<(PathBuf, Vec<u8>)>,
    /// The file in memory that has the backlogs which `to_transports` omits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) backlog_file: Option<FdRef>,
    /// Whether the log thread failed to answer, so that whatever it held is missing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_incomplete: bool,
}

impl JournalRecord for UndeliveredRecord {
    const KIND: &str = "undelivered";
}

/// The previous daemon's records that the log thread starts with.
pub(crate) struct RecoveredLogs {
    pub(super) config: Option<LogConfigRecord>,
    pub(super) undelivered: UndeliveredRecord,
    pub(super) unwritten: BTreeMap<u64, UnwrittenRecord>,
    pub(super) state: LogStateRecord,
    pub(super) error_lines: BTreeMap<u64, ErrorLinesRecord>,
}

impl RecoveredLogs {
    /// Loads `config.toml` unless it was recovered, and uses the defaults if the file has an error.
    /// At boot, such an error must not keep every app down until somebody notices.
    pub(crate) fn with_config_or_default(mut self, home: &Home) -> Self {
        if self.config.is_none() {
            let config = load_config(home).unwrap_or_else(|error| {
                tracing::error!("{error}");
                Settings::default()
            });
            self.config = Some(LogConfigRecord(config));
        }
        self
    }
}

/// The descriptors that the previous daemon left. They are claimed when its workers are recovered.
pub(crate) struct RecoveredPipes {
    /// The pipes by their journal keys.
    pub(super) pipes: BTreeMap<u64, PipeRecord>,
    pub(super) streams: Vec<FdRef>,
}

/// Takes all of this module's records out of the previous daemon's journal.
pub(crate) fn take_records(reader: &mut JournalReader) -> (RecoveredLogs, RecoveredPipes) {
    let state: LogStateRecord = reader.take_one().unwrap_or_default();
    let config = reader.take_one();
    let undelivered = reader.take_one().unwrap_or_default();
    let unwritten = reader.take();
    let pipes = RecoveredPipes { pipes: reader.take(), streams: state.streams.clone() };
    let error_lines = reader.take();
    (RecoveredLogs { config, undelivered, unwritten, state, error_lines }, pipes)
}

/// Returns the worker's serial, if `problem` is an unreadable record of one of its pipes.
pub(crate) fn worker_of_unreadable_pipe(problem: &JournalProblem) -> Option<u64> {
    problem.unreadable_key::<PipeRecord>().map(|key| PipeKey(key).worker_serial())
}
