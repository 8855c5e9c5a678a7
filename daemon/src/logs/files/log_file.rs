//! The only writer of one log file. It appends, indexes, rotates, and counts the lines that it
//! drops.

use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io, mem};

use jiff::Timestamp;
use pmr_core::logs::{
    AppKey, BatchHeader, FileIdentity, IndexRecord, LogIndex, LogManifest, WriterInfo, count_lines,
};
use pmr_core::store::home::Home;

use super::archiver::Archiver;
use super::drop_marker::PendingDropMarker;
use super::open_file::{LineAuthor, OpenLogFile, whole_lines_length};
use super::rotation::{ArchiveNamer, RotationPolicy};
use crate::logs::write_failure::WriteFailure;
use crate::support::clock;
use crate::sys::appended_files;
use crate::sys::fd_table::FdRef;
use crate::sys::fs_credentials::FsCredentialsGuard;

/// How soon after a failed write the file is tried again, with its drop marker.
pub(super) const WRITE_RETRY_DELAY: Duration = Duration::from_secs(1);
/// How soon a stream's backlog is tried again after the stream took some of it.
const ACTIVE_STREAM_DELAY: Duration = Duration::from_millis(1);
/// How soon a stream's backlog is tried again after the stream took none of it.
const STALLED_STREAM_DELAY: Duration = Duration::from_millis(20);
/// How often an overdue rotation checks whether the last line has ended.
const OVERDUE_ROTATION_DELAY: Duration = Duration::from_secs(1);
/// The longest wait for a scheduled rotation, because the clock may be set during the wait.
const MAX_ROTATION_WAIT: Duration = Duration::from_secs(60);

/// A write of at least this size, half of a full read from a pipe, means that an app is flooding.
const FLOOD_WRITE_BYTES: usize = 32 << 10;
/// How often a flooded file is checked for changes by other tools.
const FLOOD_CHECK_INTERVAL: Duration = Duration::from_millis(1);

/// How far past its size limit a file may grow while rotation waits for the end of a line.
const MAX_OVERRUN_BYTES: u64 = 64 << 20;
/// A file also rotates when its index reaches the file's size limit, or this size if that is more.
const MIN_INDEX_LIMIT_BYTES: u64 = 1 << 20;
/// The most that a file grows after a failed rotation before the next attempt.
const MAX_ROTATION_RETRY_BYTES: u64 = 1 << 20;

/// Describes the lines of one append.
#[derive(Clone, Copy)]
pub(super) struct AppendInfo<'a> {
    pub(super) author: LineAuthor,
    /// The app's name, which is empty for the daemon's own lines.
    pub(super) app: &'a str,
    pub(super) header: BatchHeader,
    /// Whether the timeline must skip these lines, because it reads them from another file.
    pub(super) is_copy: bool,
}

pub(super) struct LogFile {
    manifest: LogManifest,
    /// Whether the manifest on disk is up to date.
    manifest_is_stored: bool,
    rotation: RotationPolicy,
    archiver: Archiver,
    archive_namer: ArchiveNamer,
    /// `None` until the file has been opened, and after opening it has failed.
    open: Option<OpenLogFile>,
    /// Set while lines have been dropped and the file does not say so yet.
    pub(super) pending_marker: Option<PendingDropMarker>,
    /// After a failed rotation, the size at which to try again. Otherwise 0.
    retry_rotation_at_size: u64,
    /// When a write last checked the file for changes by other tools.
    checked_at: Instant,
}

impl LogFile {
    /// Prepares to write `path`. The file is opened by [`Self::open_for`] or by the first append.
    pub(super) fn new(
        home: &Home,
        path: &Path,
        rotation: RotationPolicy,
        archiver: Archiver,
    ) -> Self {
        archiver.repair(path);
        let manifest = LogManifest::of(home, path);
        Self {
            manifest_is_stored: manifest.is_stored(),
            archive_namer: ArchiveNamer::new(&manifest),
            manifest,
            rotation,
            archiver,
            open: None,
            pending_marker: None,
            retry_rotation_at_size: 0,
            checked_at: Instant::now(),
        }
    }

    pub(super) fn path(&self) -> &Path {
        self.manifest.log()
    }

    /// Returns the number of the file system that the file is on, if the file is open.
    pub(super) fn device(&self) -> Option<u64> {
        self.open.as_ref().map(|open| open.device)
    }

    /// Returns the descriptor if the file is an open stream.
    pub(super) fn stream(&self) -> Option<&fs::File> {
        self.open.as_ref().filter(|open| open.is_stream()).map(|open| &open.file)
    }

    /// Works like [`Self::stream`], for the journal.
    pub(super) fn stream_ref(&self) -> Option<FdRef> {
        Some(FdRef::with_inode(self.stream()?, self.open.as_ref()?.inode))
    }

    pub(super) fn close(self) {
        if let Some(open) = self.open {
            appended_files::close_when_responsive(open.file.into());
        }
    }

    /// Whether the file is a stream whose reader is behind.
    pub(super) fn is_backed_up(&self) -> bool {
        self.open.as_ref().is_some_and(|open| !open.backlog.is_empty())
    }

    /// Removes and returns the bytes that a stream has not taken yet.
    pub(super) fn take_backlog(&mut self) -> Vec<u8> {
        self.open.as_mut().map(|open| mem::take(&mut open.backlog)).unwrap_or_default()
    }

    /// Queues bytes that the previous daemon could not write. They are discarded unless the file is
    /// still a stream.
    pub(super) fn restore_backlog(&mut self, bytes: &[u8]) {
        if let Some(open) = &mut self.open
            && open.is_stream()
        {
            open.backlog.extend_from_slice(bytes);
        }
    }

    /// Lets `author` continue the line that the previous daemon left unfinished in the file.
    pub(super) fn claim_unfinished_line(&mut self, author: LineAuthor) {
        if let Some(open) = &mut self.open
            && open.unfinished_by == Some(LineAuthor::Unknown)
        {
            open.unfinished_by = Some(author);
        }
    }

    /// Opens or reopens the file for a writer, whose rotation policy applies from now on.
    pub(super) fn open_for(
        &mut self,
        writer: &WriterInfo,
        rotation: RotationPolicy,
    ) -> io::Result<()> {
        let retention_has_changed = rotation.retention != self.rotation.retention;
        self.rotation = rotation;
        if self.manifest_is_stored && (retention_has_changed || self.open.is_none()) {
            self.archiver.schedule(&self.manifest, &self.rotation.retention);
        }

        let is_new_writer = self.manifest.add_writer(writer);
        if is_new_writer {
            self.manifest_is_stored = false;
        }

        self.reopen()?;
        self.adopt_unindexed_lines(clock::wall_micros());
        Ok(())
    }

    fn reopen(&mut self) -> io::Result<()> {
        // Reopening a stream would lose its backlog.
        if self.is_backed_up() {
            return Ok(());
        }

        // The old descriptor is closed only after the new one is open, so that the reader of a FIFO
        // does not see end of file.
        let old = self.open.take();
        let mut open = OpenLogFile::open(&self.manifest, self.rotation.user())?;
        if let Some(old) = old
            && old.identity == open.identity
            && old.size == open.size
        {
            open.unfinished_by = old.unfinished_by;
        }

        // The schedule counts from the last write, so that a rotation that fell due while the file
        // was closed still happens.
        let modified = open.file.metadata()?.modified().ok();
        let last_write = match modified.map(Timestamp::try_from) {
            Some(Ok(modified)) if open.size > 0 => modified,
            _ => Timestamp::now(),
        };
        open.rotate_at = self.rotation.next_scheduled_after(last_write);

        self.open = Some(open);
        Ok(())
    }

    /// Reopens the file if it is not open, or if another tool has moved, removed or changed it.
    fn reopen_if_changed(&mut self) -> io::Result<()> {
        match &self.open {
            Some(open) if open.is_unchanged_at(self.path()) => Ok(()),
            _ => self.reopen(),
        }
    }

    fn open_mut(&mut self) -> io::Result<&mut OpenLogFile> {
        self.open.as_mut().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    /// Appends lines, after the pending drop marker if there is one. Lines that cannot be written
    /// are dropped and added to that marker.
    pub(super) fn append(&mut self, info: AppendInfo, lines: &[u8]) -> Result<(), WriteFailure> {
        let mut unwritten = lines;
        let result = self
            .write_pending_marker(info.header.stamp)
            .and_then(|()| self.write(info, &mut unwritten));
        let Err(error) = result else { return Ok(()) };

        let failure =
            WriteFailure { dropped_lines: count_lines(unwritten), reason: error.to_string() };
        let mut total = failure.clone();
        if let Some(earlier) = &self.pending_marker {
            total.dropped_lines += earlier.failure.dropped_lines;
        }
        self.pending_marker = Some(PendingDropMarker {
            failure: total,
            app: info.app.to_owned(),
            header: info.header,
        });
        Err(failure)
    }

    fn write_pending_marker(&mut self, stamp: u64) -> io::Result<()> {
        let Some(marker) = &self.pending_marker else { return Ok(()) };
        let (header, line) = marker.format(stamp);
        let app = marker.app.clone();
        let is_copy = self.manifest.writers().iter().all(|writer| writer.is_copy);

        let info = AppendInfo { author: LineAuthor::Daemon, app: &app, header, is_copy };
        self.write(info, &mut line.as_slice())?;
        self.pending_marker = None;
        Ok(())
    }

    /// Writes and indexes `lines`, rotating between two lines whenever the file is full. After an
    /// error, `lines` holds what was not written.
    fn write(&mut self, mut info: AppendInfo, lines: &mut &[u8]) -> io::Result<()> {
        // In a flood, checking the file before every write would take a twentieth of the time.
        let can_skip_check = self.open.is_some()
            && lines.len() >= FLOOD_WRITE_BYTES
            && self.checked_at.elapsed() <= FLOOD_CHECK_INTERVAL;
        if !can_skip_check {
            self.reopen_if_changed()?;
            self.checked_at = Instant::now();
        }

        while !lines.is_empty() {
            self.open_mut()?.end_line_of_other_author(info.author)?;

            let fitting_length = length_that_fits(lines, self.free_bytes());
            let needs_rotation = fitting_length == 0 || self.is_due_for_rotation();
            if needs_rotation && self.try_rotate() {
                continue;
            }

            // If no line fits and the file cannot rotate, it grows past its limit line by line.
            let length = if fitting_length > 0 { fitting_length } else { first_line_length(lines) };
            let mut unwritten = &lines[..length];
            let result = self.write_and_index(info, &mut unwritten);
            *lines = &lines[length - unwritten.len()..];
            result?;
            info.header.continues = false;
        }
        Ok(())
    }

    /// Writes `lines` to the current file, and indexes as much of them as was written.
    fn write_and_index(&mut self, info: AppendInfo, lines: &mut &[u8]) -> io::Result<()> {
        self.adopt_unindexed_lines(info.header.stamp);

        let open = self.open_mut()?;
        let offset = open.size;
        let result = open.write(lines, info.author);
        self.index_from(offset, info);
        result
    }

    /// Returns how much the file may grow before it must rotate.
    fn free_bytes(&self) -> u64 {
        match &self.open {
            Some(open) if !open.is_stream() => {
                let limit = self.rotation.retention.max_file_bytes.max(self.retry_rotation_at_size);
                limit.saturating_sub(open.size)
            }
            _ => u64::MAX,
        }
    }

    /// Whether the schedule or the size of the index calls for a rotation.
    fn is_due_for_rotation(&self) -> bool {
        let Some(open) = &self.open else { return false };
        let index_limit = self.rotation.retention.max_file_bytes.max(MIN_INDEX_LIMIT_BYTES);
        let index_is_full = open.index.as_ref().is_some_and(|index| index.size() >= index_limit);
        index_is_full || open.is_scheduled_rotation_due()
    }

    /// Adds one index record for the file from `offset` to its end. If that fails,
    /// [`Self::adopt_unindexed_lines`] indexes those bytes later.
    fn index_from(&mut self, offset: u64, info: AppendInfo) {
        if self.ensure_index().is_err() {
            return;
        }
        let Some(open) = &mut self.open else { return };
        let Some(index) = &mut open.index else { return };
        if open.size <= offset {
            return;
        }

        let record = IndexRecord {
            origin: info.header,
            app: AppKey::of(info.app),
            is_copy: info.is_copy,
            offset,
            length: (open.size - offset) as u32,
        };
        if index.push(&record).is_ok() {
            open.indexed_size = open.size;
        }
    }

    /// Stores the manifest and creates the index, if necessary. This waits for the first write, so
    /// that an app that prints nothing needs neither file.
    fn ensure_index(&mut self) -> io::Result<()> {
        let Some(open) = &mut self.open else { return Ok(()) };
        let Some(identity) = open.identity else { return Ok(()) };

        // If the index is missing, the user may have removed the manifest with it.
        if !self.manifest_is_stored || (open.index.is_none() && !self.manifest.is_stored()) {
            self.manifest.store()?;
            self.manifest_is_stored = true;
        }
        if open.index.is_none() {
            open.index = Some(LogIndex::create(&self.manifest.current_index(), identity)?);
        }
        Ok(())
    }

    /// Indexes lines at the end of the file that are not in the index, so that the timeline shows
    /// them. Another supervisor may have written them, or pmr just before a crash. They are
    /// attributed to the file's newest writer.
    fn adopt_unindexed_lines(&mut self, now: u64) {
        let Some(open) = &self.open else { return };
        let Some(range) = open.unindexed_range(now) else { return };
        let Some(writer) = self.manifest.writers().last().cloned() else { return };

        let info = AppendInfo {
            author: LineAuthor::Unknown,
            app: &writer.app,
            header: BatchHeader::raw(range.stamp, writer.kind),
            is_copy: writer.is_copy,
        };
        self.index_from(range.offset, info);
    }

    /// Whether [`Self::run_maintenance`] has anything to do.
    pub(super) fn is_maintenance_due(&self) -> bool {
        self.is_backed_up()
            || self.pending_marker.is_some()
            || self.open.as_ref().is_some_and(OpenLogFile::is_scheduled_rotation_due)
    }

    /// Retries a stream's backlog and the drop marker, and rotates on schedule. Returns how soon it
    /// must be called again, if at all.
    pub(super) fn run_maintenance(&mut self, stamp: u64) -> Option<Duration> {
        if let Some(open) = &mut self.open
            && !open.backlog.is_empty()
        {
            let length_before = open.backlog.len();
            if open.write_backlog().is_err() {
                // The next append gets the same error, and reports it.
                open.backlog.clear();
            }
            let has_progressed = open.backlog.len() < length_before;
            return Some(if has_progressed { ACTIVE_STREAM_DELAY } else { STALLED_STREAM_DELAY });
        }

        if self.write_pending_marker(stamp).is_err() {
            return Some(WRITE_RETRY_DELAY);
        }

        let is_due = self.open.as_ref().is_some_and(OpenLogFile::is_scheduled_rotation_due);
        if is_due && self.reopen_if_changed().is_ok() {
            self.try_rotate();
        }
        self.time_until_scheduled_rotation()
    }

    pub(super) fn time_until_scheduled_rotation(&self) -> Option<Duration> {
        let rotate_at = self.open.as_ref()?.rotate_at?;
        match Duration::try_from(Timestamp::now().duration_until(rotate_at)) {
            Ok(remaining) => Some(remaining.min(MAX_ROTATION_WAIT)),
            // The time has passed, and the rotation is waiting for the end of a line.
            Err(_) => Some(OVERDUE_ROTATION_DELAY),
        }
    }

    /// Rotates the file, unless it is empty, is a stream, ends in the middle of a line, or has
    /// recently failed to rotate. Returns whether the rotation succeeded.
    fn try_rotate(&mut self) -> bool {
        let Some(open) = &mut self.open else { return false };
        let size = open.size;
        let max_file_bytes = self.rotation.retention.max_file_bytes;
        if open.unfinished_by.is_some() && size < max_file_bytes.saturating_add(MAX_OVERRUN_BYTES) {
            return false;
        }

        open.rotate_at = self.rotation.next_scheduled_after(Timestamp::now());
        if size == 0 || open.is_stream() || size < self.retry_rotation_at_size {
            return false;
        }

        match self.rotate() {
            Ok(()) => {
                self.retry_rotation_at_size = 0;
                true
            }
            Err(error) => {
                self.retry_rotation_at_size = size + max_file_bytes.min(MAX_ROTATION_RETRY_BYTES);
                tracing::warn!("cannot rotate {}: {error}", self.path().display());
                false
            }
        }
    }

    /// Renames the file and then its index to an archive's names, and opens a new file that has the
    /// old one's owner and mode. [`LogManifest::finish_rotation`] repairs a crash between the
    /// renames.
    fn rotate(&mut self) -> io::Result<()> {
        // An archive without an index would not be recognised as pmr's, and never be deleted.
        self.ensure_index()?;
        self.adopt_unindexed_lines(clock::wall_micros());
        let archive = self.archive_namer.next_archive(&self.manifest)?;

        let metadata = fs::symlink_metadata(self.path())?;
        let written_identity = self.open.as_ref().and_then(|open| open.identity);
        if written_identity != Some(FileIdentity::from(&metadata)) {
            return Err(io::Error::other("that name is not the file that was written to"));
        }

        let credentials = FsCredentialsGuard::switch_to(self.rotation.user());
        fs::rename(self.path(), &archive.plain)?;
        drop(credentials);
        self.open = None;

        // The log has moved, so a new file must be opened even if the index cannot follow.
        let index_result = fs::rename(self.manifest.current_index(), &archive.index);
        self.archiver.schedule(&self.manifest, &self.rotation.retention);

        self.reopen()?;
        if let Some(open) = &self.open {
            let _ = fchown(&open.file, Some(metadata.uid()), Some(metadata.gid()));
            let _ = open.file.set_permissions(metadata.permissions());
        }
        index_result
    }
}

/// Returns the length of `lines` if they all fit in `free_bytes`, and otherwise the length of the
/// whole lines that do.
fn length_that_fits(lines: &[u8], free_bytes: u64) -> usize {
    if lines.len() as u64 <= free_bytes {
        lines.len()
    } else {
        whole_lines_length(&lines[..free_bytes as usize])
    }
}

fn first_line_length(lines: &[u8]) -> usize {
    memchr::memchr(b'\n', lines).map_or(lines.len(), |newline| newline + 1)
}
