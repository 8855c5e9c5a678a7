//! The log thread's files. Each file has one [`LogFile`], however it is named and however many apps
//! write to it.
//!
//! Nothing here touches a disk. The set only queues jobs, which the log thread takes with
//! [`LogFileSet::next_job`] and whose results it gives to [`LogFileSet::finish_job`].
//!
//! | Module | Job |
//! |---|---|
//! | [`writers`] | Adds and removes writers, and queues their lines |
//! | [`jobs`] | Hands out jobs, and applies their results |
//! | [`waiting`] | Bounds, records and reports the lines that wait for a disk |

mod jobs;
mod waiting;
mod writers;

use std::collections::{BTreeMap, HashMap};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::Duration;

use jobs::QueuedJob;
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use waiting::WaitingLimits;
use writers::LogWriter;
pub(in crate::logs) use writers::WriterId;

use super::archiver::Archiver;
use super::drop_marker::PendingDropMarker;
use super::job::FileAction;
use super::job_queues::{JobQueues, QueueKey};
use super::log_file::LogFile;
use super::open_file::has_unread_bytes;
use crate::journal::Journal;
use crate::logs::status::LogStatus;
use crate::sys::fd_table::FdRef;

/// How often a FIFO that is no longer written to is checked for being empty.
const UNREAD_STREAM_POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct FileId(u64);

struct FileEntry {
    /// The path with symlinks resolved.
    path: PathBuf,
    /// `None` while a job has the file.
    file: Option<Box<LogFile>>,
    /// The file system, which decides the queue. It changes only while the file has no job.
    device: u64,
    /// The descriptor as of the last job, if the file is an open stream.
    stream: Option<FdRef>,
    writer_count: usize,
    job_count: usize,
    /// The stamp of the last lines that were queued.
    last_stamp: u64,
}

impl FileEntry {
    fn queue(&self) -> QueueKey {
        QueueKey::Device(self.device)
    }

    /// Returns the file if it has no job, neither queued nor running.
    fn idle_file(&self) -> Option<&LogFile> {
        self.file.as_deref().filter(|_| self.job_count == 0)
    }

    /// Whether the file has taken everything that it was given.
    fn has_caught_up(&self) -> bool {
        self.idle_file().is_some_and(|file| !file.is_backed_up())
    }
}

pub(in crate::logs) struct LogFileSet {
    files: BTreeMap<FileId, FileEntry>,
    /// The files by their resolved paths.
    file_ids: HashMap<PathBuf, FileId>,
    writers: BTreeMap<WriterId, LogWriter>,
    jobs: JobQueues<QueuedJob>,
    limits: WaitingLimits,
    /// The last number that was given to a file, a writer or some lines.
    last_serial: u64,
    /// The settings in `config.toml`, which apply where an app has no setting of its own.
    defaults: Settings,
    /// The backlogs that the previous daemon left, until their streams are opened again.
    inherited_backlogs: Vec<(PathBuf, Vec<u8>)>,
    /// The previous daemon's descriptors of streams, which stay open until the streams are empty.
    unread_streams: Vec<OwnedFd>,
    /// A copy of the files' pending drop markers. It also holds the markers of the previous
    /// daemon's files that have not been opened again.
    markers: BTreeMap<PathBuf, PendingDropMarker>,
    status: LogStatus,
    journal: Journal,
    home: Home,
    archiver: Archiver,
}

impl LogFileSet {
    pub(in crate::logs) fn new(
        home: Home,
        archiver: Archiver,
        status: LogStatus,
        journal: Journal,
    ) -> Self {
        Self {
            files: BTreeMap::new(),
            file_ids: HashMap::new(),
            writers: BTreeMap::new(),
            jobs: JobQueues::new(),
            limits: WaitingLimits::default(),
            last_serial: 0,
            defaults: Settings::default(),
            inherited_backlogs: Vec::new(),
            unread_streams: Vec::new(),
            markers: BTreeMap::new(),
            status,
            journal,
            home,
            archiver,
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    /// Takes over what the previous daemon could not write. Each item waits until its file is
    /// opened.
    pub(in crate::logs) fn inherit(
        &mut self,
        backlogs: Vec<(PathBuf, Vec<u8>)>,
        pending_markers: BTreeMap<PathBuf, PendingDropMarker>,
    ) {
        self.inherited_backlogs = backlogs;
        self.markers = pending_markers;
    }

    /// Removes and returns the inherited backlogs of the streams that nothing writes to any more.
    pub(in crate::logs) fn take_unclaimed_backlogs(&mut self) -> Vec<(PathBuf, Vec<u8>)> {
        // A path that is still being resolved may turn out to be one of those streams.
        if self.writers.values().any(LogWriter::is_resolving) {
            return Vec::new();
        }
        std::mem::take(&mut self.inherited_backlogs)
    }

    /// Takes the previous daemon's descriptors of streams. Maintenance closes each one once its
    /// stream is empty.
    pub(in crate::logs) fn keep_open_until_read(&mut self, streams: Vec<OwnedFd>) {
        self.unread_streams.extend(streams);
    }

    /// Returns the drop markers that have yet to be written, by log file.
    pub(in crate::logs) fn pending_markers(&self) -> &BTreeMap<PathBuf, PendingDropMarker> {
        &self.markers
    }

    /// Forgets a deleted app's markers for files that are not open. A stopped app keeps its
    /// markers, which are written when it next runs.
    pub(in crate::logs) fn remove_app(&mut self, app: &str) {
        self.markers.retain(|path, marker| marker.app != app || self.file_ids.contains_key(path));
    }

    /// Clears the error of each file that has no writer although its app is running. That app now
    /// writes to other files.
    pub(in crate::logs) fn clear_stale_errors(&self, is_running: impl Fn(&str) -> bool) {
        for entry in self.files.values().filter(|entry| entry.writer_count == 0) {
            if self.markers.get(&entry.path).is_some_and(|marker| is_running(&marker.app)) {
                self.status.clear_write_error(&entry.path);
            }
        }
    }

    /// Returns the descriptors of all open streams.
    pub(in crate::logs) fn streams(&self) -> Vec<FdRef> {
        let in_use = self.files.values().filter_map(|entry| entry.stream);
        let unread = self.unread_streams.iter().map(FdRef::of);
        in_use.chain(unread).collect()
    }

    pub(in crate::logs) fn has_backed_up_stream(&self) -> bool {
        self.files.values().any(|entry| entry.stream.is_some() && !entry.has_caught_up())
    }

    /// Removes and returns the bytes that each stream has not taken yet.
    pub(in crate::logs) fn take_backlogs(&mut self) -> Vec<(PathBuf, Vec<u8>)> {
        let mut backlogs = std::mem::take(&mut self.inherited_backlogs);
        for entry in self.files.values_mut() {
            if let Some(file) = entry.file.as_mut().filter(|file| file.is_backed_up()) {
                backlogs.push((entry.path.clone(), file.take_backlog()));
            }
        }
        backlogs
    }

    /// Queues the closing of the files that are no longer needed, and the maintenance that is due
    /// for the others. Returns how soon it must be called again, if at all.
    pub(in crate::logs) fn run_maintenance(&mut self, stamp: u64) -> Option<Duration> {
        self.unread_streams.retain(|stream| has_unread_bytes(stream));
        let mut delays = Vec::new();
        // No event tells when a FIFO has become empty, and its reader is waiting for end of file.
        if !self.unread_streams.is_empty() {
            delays.push(UNREAD_STREAM_POLL_INTERVAL);
        }

        let mut due = Vec::new();
        let mut unused = Vec::new();
        for (&id, entry) in &self.files {
            let Some(file) = entry.idle_file() else { continue };
            if entry.writer_count == 0 && file.pending_marker.is_none() && !file.is_backed_up() {
                if file.stream().is_some_and(has_unread_bytes) {
                    delays.push(UNREAD_STREAM_POLL_INTERVAL);
                } else {
                    unused.push(id);
                }
            } else if file.is_maintenance_due() {
                due.push(id);
            } else {
                delays.extend(file.time_until_scheduled_rotation());
            }
        }

        for id in unused {
            self.queue_close(id);
        }
        for id in due {
            self.queue_action(id, FileAction::Maintain { stamp });
        }
        self.queue_overflow_markers(stamp, false);
        delays.into_iter().min()
    }
}
