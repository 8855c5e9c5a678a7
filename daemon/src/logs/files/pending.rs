//! Lines on their way to log files, and the journal record that keeps them while a disk is stuck.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use pmr_core::logs::{BatchHeader, LogStream, WriterInfo};
use pmr_engine::Generation;
use serde::{Deserialize, Serialize};
use tokio::sync::OwnedSemaphorePermit;

use super::open_file::LineAuthor;
use crate::journal::{JournalRecord, RecordHandle};
use crate::logs::write_failure::WriteFailure;

/// Says who writes, and to which files.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::logs) struct WriterTarget {
    /// The paths as they are configured. The timeline reads from the first regular file.
    pub(in crate::logs) paths: Vec<PathBuf>,
    /// Whether the last path is the console of `pmr runtime`.
    pub(in crate::logs) has_console: bool,
    /// Its `is_copy` is that of the first path.
    pub(in crate::logs) writer: WriterInfo,
    /// The generation whose user and rotation settings apply. `None` for the daemon's own files.
    pub(in crate::logs) owner: Option<Generation>,
    /// The key of the worker's pipe that the lines come from, if they come from one.
    pub(in crate::logs) pipe: Option<u64>,
}

impl WriterTarget {
    /// Returns the target for lines that the daemon itself writes to one file.
    pub(in crate::logs) fn single(
        path: PathBuf,
        writer: WriterInfo,
        owner: Option<Generation>,
    ) -> Self {
        Self { paths: vec![path], has_console: false, writer, owner, pipe: None }
    }

    pub(super) fn author(&self) -> LineAuthor {
        self.pipe.map_or(LineAuthor::Daemon, LineAuthor::Pipe)
    }

    pub(super) fn is_console(&self, path_index: usize) -> bool {
        self.has_console && path_index + 1 == self.paths.len()
    }

    /// Whether `selection` includes the path that has this index.
    pub(super) fn selects(&self, path_index: usize, selection: FileSelection) -> bool {
        // The file for both streams and the console's standard error always have other writers.
        let takes_parts =
            path_index == 0 || (self.is_console(path_index) && self.writer.kind == LogStream::Out);
        match selection {
            FileSelection::All => true,
            FileSelection::TakingParts => takes_parts,
            FileSelection::TakingWholeLines => !takes_parts,
        }
    }
}

/// Chooses among a writer's files.
#[derive(Clone, Copy)]
pub(in crate::logs) enum FileSelection {
    All,
    /// The files that get the start of a line that has paused, and later its rest.
    TakingParts,
    /// The files that get such a line once it is complete.
    TakingWholeLines,
}

/// Formatted lines for a writer's files.
pub(in crate::logs) struct LogLines {
    /// The app's name, which is empty for the daemon's own lines.
    pub(in crate::logs) app: String,
    pub(in crate::logs) header: BatchHeader,
    pub(in crate::logs) bytes: Vec<u8>,
    pub(in crate::logs) selection: FileSelection,
    /// Gets the result of the write, if a `file:` transport is waiting for it.
    pub(in crate::logs) reply: Option<mpsc::SyncSender<Result<(), WriteFailure>>>,
}

impl LogLines {
    /// Returns lines for all of a writer's files.
    pub(in crate::logs) fn new(app: &str, header: BatchHeader, bytes: Vec<u8>) -> Self {
        Self { app: app.to_owned(), header, bytes, selection: FileSelection::All, reply: None }
    }
}

/// Lines that have not reached all of their files. The jobs that write them share this value.
pub(super) struct PendingLines {
    /// Gives the order of all lines, and is the key of `record`.
    pub(super) serial: u64,
    pub(super) target: Arc<WriterTarget>,
    pub(super) lines: LogLines,
    /// The most lines that any one file has dropped.
    pub(super) dropped_lines: AtomicU64,
    /// Set once the lines have waited long. Dropping it removes the record.
    pub(super) record: OnceLock<RecordHandle<UnwrittenRecord>>,
    /// Counts the lines against their app's limit.
    pub(super) permit: Option<OwnedSemaphorePermit>,
}

impl PendingLines {
    /// Notes that one file has dropped `count` lines, and returns by how much the app's count
    /// grows. Every file is given the same lines, so a line counts once however many lose it.
    pub(super) fn note_dropped(&self, count: u64) -> u64 {
        count.saturating_sub(self.dropped_lines.fetch_max(count, Ordering::Relaxed))
    }
}

/// Lines that wait for a disk. The next daemon writes them, after an update or a crash.
#[derive(Serialize, Deserialize)]
pub(crate) struct UnwrittenRecord {
    /// Has only the paths that lack the lines.
    pub(super) target: WriterTarget,
    pub(super) app: String,
    pub(super) header: BatchHeader,
    pub(super) bytes: Vec<u8>,
}

impl JournalRecord for UnwrittenRecord {
    const KIND: &str = "unwritten";
}
