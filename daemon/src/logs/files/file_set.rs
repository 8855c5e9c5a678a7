//! The log thread's open files. Each file has one [`LogFile`], however it is named and however many
//! apps write to it.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use jiff::tz::TimeZone;
use pmr_core::logs::WriterInfo;
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_engine::Generation;

use super::archiver::Archiver;
use super::drop_marker::PendingDropMarker;
use super::log_file::{AppendInfo, LogFile};
use super::open_file::{LineAuthor, has_unread_bytes};
use super::paths::resolve_log_path;
use super::rotation::RotationPolicy;
use crate::logs::status::LogStatus;
use crate::logs::write_failure::WriteFailure;
use crate::sys::fd_table::FdRef;
use crate::sys::fs_credentials::{FsCredentialsGuard, identity_for_writing};

/// How often a FIFO that is no longer written to is checked for being empty.
const UNREAD_STREAM_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The set holds one reference to each file, and each [`LogFileHandle`] holds another.
type SharedLogFile = Rc<RefCell<LogFile>>;

fn handle_count(file: &SharedLogFile) -> usize {
    Rc::strong_count(file) - 1
}

/// One writer's handle to a log file. The file stays open while it has a handle.
pub(in crate::logs) struct LogFileHandle {
    file: SharedLogFile,
    writer: WriterInfo,
}

impl LogFileHandle {
    /// Returns the file's path, with symlinks resolved.
    pub(in crate::logs) fn path(&self) -> PathBuf {
        self.file.borrow().path().to_owned()
    }

    /// Whether the timeline reads this writer's lines from another file.
    pub(in crate::logs) fn is_copy(&self) -> bool {
        self.writer.is_copy
    }

    pub(in crate::logs) fn is_only_writer(&self) -> bool {
        handle_count(&self.file) == 1
    }

    pub(in crate::logs) fn is_stream(&self) -> bool {
        self.file.borrow().stream().is_some()
    }

    /// Whether the file is a stream whose reader is behind.
    pub(in crate::logs) fn is_backed_up(&self) -> bool {
        self.file.borrow().is_backed_up()
    }

    pub(in crate::logs) fn is_same_file(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.file, &other.file)
    }

    /// Lets `author` continue the line that the previous daemon left unfinished in the file.
    pub(in crate::logs) fn claim_unfinished_line(&self, author: LineAuthor) {
        self.file.borrow_mut().claim_unfinished_line(author);
    }

    /// Reopens the file with a new rotation policy, as the same user as before.
    pub(in crate::logs) fn reopen(&self, rotation: RotationPolicy) {
        let user = self.file.borrow().user().cloned();
        self.open(rotation.with_user(user));
    }

    fn open(&self, rotation: RotationPolicy) {
        let result = self.file.borrow_mut().open_for(&self.writer, rotation);
        if let Err(error) = result {
            tracing::warn!("cannot open {}: {error}", self.path().display());
        }
    }
}

pub(in crate::logs) struct LogFileSet {
    /// The files by their resolved paths.
    files: HashMap<PathBuf, SharedLogFile>,
    /// The settings in `config.toml`, which apply where an app has no setting of its own.
    defaults: Settings,
    /// The backlogs that the previous daemon left, until their streams are opened again.
    inherited_backlogs: Vec<(PathBuf, Vec<u8>)>,
    /// The previous daemon's descriptors of streams, which stay open until the streams are empty.
    unread_streams: Vec<OwnedFd>,
    markers: DropMarkerTable,
    home: Home,
    archiver: Archiver,
}

/// Mirrors the files' pending drop markers for the journal, and their errors for `pmr list`.
struct DropMarkerTable {
    /// Also holds the markers of the previous daemon's files that have not been opened again.
    by_path: BTreeMap<PathBuf, PendingDropMarker>,
    status: LogStatus,
}

impl DropMarkerTable {
    /// Gives a newly created `file` the marker that the previous daemon left for it.
    fn restore(&self, file: &mut LogFile) {
        let Some(marker) = self.by_path.get(file.path()) else { return };
        self.status.set_write_error(&marker.app, file.path(), &marker.failure.message(file.path()));
        file.pending_marker = Some(marker.clone());
    }

    /// Calls `write`, and then copies the file's marker. If the marker has been written, the file
    /// works again and its error is cleared.
    fn track<T>(&mut self, file: &SharedLogFile, write: impl FnOnce(&mut LogFile) -> T) -> T {
        let mut file = file.borrow_mut();
        let had_marker = file.pending_marker.is_some();
        let result = write(&mut file);

        if let Some(marker) = &file.pending_marker {
            self.by_path.insert(file.path().to_owned(), marker.clone());
        } else if had_marker {
            self.by_path.remove(file.path());
            self.status.clear_write_error(file.path());
        }
        result
    }
}

impl LogFileSet {
    pub(in crate::logs) fn new(home: Home, archiver: Archiver, status: LogStatus) -> Self {
        Self {
            files: HashMap::new(),
            defaults: Settings::default(),
            inherited_backlogs: Vec::new(),
            unread_streams: Vec::new(),
            markers: DropMarkerTable { by_path: BTreeMap::new(), status },
            home,
            archiver,
        }
    }

    /// Takes over what the previous daemon could not write. Each item waits until its file is
    /// opened.
    pub(in crate::logs) fn inherit(
        &mut self,
        backlogs: Vec<(PathBuf, Vec<u8>)>,
        pending_markers: BTreeMap<PathBuf, PendingDropMarker>,
    ) {
        self.inherited_backlogs = backlogs;
        self.markers.by_path = pending_markers;
    }

    /// Takes the previous daemon's descriptors of streams. Maintenance closes each one once its
    /// stream is empty.
    pub(in crate::logs) fn keep_open_until_read(&mut self, streams: Vec<OwnedFd>) {
        self.unread_streams.extend(streams);
    }

    pub(in crate::logs) fn set_defaults(&mut self, config: Settings) {
        self.defaults = config;
    }

    /// Returns the rotation policy for an app's files. With no `owner`, it returns the policy for
    /// the files of daemon-wide transports.
    pub(in crate::logs) fn rotation_for(&self, owner: Option<&Generation>) -> RotationPolicy {
        let Some(owner) = owner else {
            return RotationPolicy::new("", &self.defaults, TimeZone::system);
        };
        let mut settings = self.defaults.clone();
        settings.overlay(owner.spec.settings.clone());
        RotationPolicy::new(&owner.spec.name, &settings, || owner.plan.env.time_zone())
    }

    /// Opens a file for one more writer. A file that cannot be opened now is tried again at each
    /// write. If `owner` runs as another user who controls the path, the file is opened as that
    /// user.
    pub(in crate::logs) fn open(
        &mut self,
        path: &Path,
        writer: WriterInfo,
        rotation: RotationPolicy,
        owner: Option<&Generation>,
    ) -> LogFileHandle {
        let app_user = owner.and_then(|owner| owner.plan.command.identity.as_ref());
        let rotation = rotation.with_user(identity_for_writing(path, app_user, &self.home));

        let credentials = FsCredentialsGuard::switch_to(rotation.user());
        let path = resolve_log_path(path);
        drop(credentials);

        let file = self.files.entry(path.clone()).or_insert_with(|| {
            let mut file = LogFile::new(&self.home, &path, rotation.clone(), self.archiver.clone());
            self.markers.restore(&mut file);
            Rc::new(RefCell::new(file))
        });
        let handle = LogFileHandle { file: file.clone(), writer };
        handle.open(rotation);

        for (_, backlog) in self.inherited_backlogs.extract_if(.., |(stream, _)| *stream == path) {
            handle.file.borrow_mut().restore_backlog(&backlog);
        }
        handle
    }

    pub(in crate::logs) fn append(
        &mut self,
        handle: &LogFileHandle,
        info: AppendInfo,
        lines: &[u8],
    ) -> Result<(), WriteFailure> {
        self.markers.track(&handle.file, |file| file.append(info, lines))
    }

    /// Returns the drop markers that have yet to be written, by log file.
    pub(in crate::logs) fn pending_markers(&self) -> &BTreeMap<PathBuf, PendingDropMarker> {
        &self.markers.by_path
    }

    /// Forgets a deleted app's markers for files that are not open. A stopped app keeps its
    /// markers, which are written when it next runs.
    pub(in crate::logs) fn remove_app(&mut self, app: &str) {
        self.markers
            .by_path
            .retain(|path, marker| marker.app != app || self.files.contains_key(path));
    }

    /// Clears the error of each file that has no writer although its app is running. That app now
    /// writes to other files.
    pub(in crate::logs) fn clear_stale_errors(&self, is_running: impl Fn(&str) -> bool) {
        for (path, file) in &self.files {
            if handle_count(file) == 0
                && let Some(marker) = &file.borrow().pending_marker
                && is_running(&marker.app)
            {
                self.markers.status.clear_write_error(path);
            }
        }
    }

    /// Returns the descriptors of all open streams.
    pub(in crate::logs) fn streams(&self) -> Vec<FdRef> {
        let in_use = self.files.values().filter_map(|file| file.borrow().stream().map(FdRef::of));
        let unread = self.unread_streams.iter().map(FdRef::of);
        in_use.chain(unread).collect()
    }

    pub(in crate::logs) fn has_backed_up_stream(&self) -> bool {
        self.files.values().any(|file| file.borrow().is_backed_up())
    }

    /// Removes and returns the bytes that each stream has not taken yet.
    pub(in crate::logs) fn take_backlogs(&mut self) -> Vec<(PathBuf, Vec<u8>)> {
        let mut backlogs = Vec::new();
        for (path, file) in &self.files {
            let backlog = file.borrow_mut().take_backlog();
            if !backlog.is_empty() {
                backlogs.push((path.clone(), backlog));
            }
        }
        backlogs
    }

    /// Closes the files that are no longer needed, and runs the maintenance of the others. Returns
    /// how soon it must be called again, if at all.
    pub(in crate::logs) fn run_maintenance(&mut self, stamp: u64) -> Option<Duration> {
        self.files.retain(|_, file| must_stay_open(file));
        self.unread_streams.retain(|stream| has_unread_bytes(stream));

        let mut delays = Vec::new();
        // No event tells when a FIFO has become empty, and its reader is waiting for end of file.
        let has_unused_fifo = self
            .files
            .values()
            .any(|file| handle_count(file) == 0 && is_unread_fifo(&file.borrow()));
        if has_unused_fifo || !self.unread_streams.is_empty() {
            delays.push(UNREAD_STREAM_POLL_INTERVAL);
        }

        for file in self.files.values() {
            if let Some(delay) = self.markers.track(file, |file| file.run_maintenance(stamp)) {
                delays.push(delay);
            }
        }
        delays.into_iter().min()
    }
}

/// Whether a file has a writer, or has output that closing it would lose.
fn must_stay_open(shared: &SharedLogFile) -> bool {
    let file = shared.borrow();
    handle_count(shared) > 0
        || file.pending_marker.is_some()
        || file.is_backed_up()
        || is_unread_fifo(&file)
}

fn is_unread_fifo(file: &LogFile) -> bool {
    file.stream().is_some_and(has_unread_bytes)
}
