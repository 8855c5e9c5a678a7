//! The descriptor of an open log file or stream, and the writes to it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::UNIX_EPOCH;

use jiff::Timestamp;
use nix::fcntl::{FcntlArg, fcntl};
use pmr_core::logs::{FileIdentity, LogIndex, LogManifest};
use pmr_core::plan::UserIdentity;
use rustix::io::ioctl_fionread;

use super::paths::names_descriptor;
use crate::sys::fs_credentials::FsCredentialsGuard;

/// The most output that may wait for the reader of a stream. A worker's pipe is paused while its
/// stream has a backlog, so the backlog grows mainly by the last output of workers that end.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
/// The most that the index takes over of what it does not cover at the end of a file.
const MAX_ADOPTED_BYTES: u64 = 1 << 20;

/// Who wrote a line. One author must never continue the unfinished line of another.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LineAuthor {
    /// A previous daemon or another program, or a failed write that could not be undone.
    Unknown,
    /// The daemon itself: an event, its own log, a drop marker or a `file:` transport. These write
    /// only whole lines, so they need not be told apart.
    Daemon,
    /// The worker's pipe that has this key.
    Pipe(u64),
}

/// A log file while it is open.
pub(super) struct OpenLogFile {
    pub(super) file: File,
    pub(super) device: u64,
    pub(super) inode: u64,
    /// `None` for a stream.
    pub(super) identity: Option<FileIdentity>,
    /// The file's length after pmr's last write. It stays 0 for a stream.
    pub(super) size: u64,
    /// `None` for a stream, and for a file until its first write.
    pub(super) index: Option<LogIndex>,
    /// The offset up to which the index covers the file.
    pub(super) indexed_size: u64,
    /// The author of the last line, if that line has no newline yet.
    pub(super) unfinished_by: Option<LineAuthor>,
    /// The time of the next scheduled rotation.
    pub(super) rotate_at: Option<Timestamp>,
    /// The bytes that a stream has not taken yet.
    pub(super) backlog: Vec<u8>,
}

/// The end of a log file that the index does not cover.
pub(super) struct UnindexedRange {
    pub(super) offset: u64,
    /// The best guess for when the range was written, in microseconds since the Unix epoch.
    pub(super) stamp: u64,
}

impl OpenLogFile {
    /// Opens or creates the manifest's log file as `user`, and opens its index if that is valid.
    pub(super) fn open(manifest: &LogManifest, user: Option<&UserIdentity>) -> io::Result<Self> {
        let path = manifest.log();
        let credentials = FsCredentialsGuard::switch_to(user);
        let file = open_for_append(path)?;
        drop(credentials);

        let metadata = file.metadata()?;
        let is_regular_file = metadata.is_file() && !names_descriptor(path);
        let identity = is_regular_file.then(|| FileIdentity::from(&metadata));
        let size = if is_regular_file { metadata.len() } else { 0 };

        let index = LogIndex::open(&manifest.current_index(), true)
            .ok()
            .filter(|index| Some(index.file_identity()) == identity && covered_size(index) <= size);
        if index.is_none() {
            // An index that does not match describes a file that is gone, or that was truncated. In
            // the second case it would seem valid again once the file has grown.
            let _ = fs::remove_file(manifest.current_index());
        }

        Ok(Self {
            unfinished_by: ends_mid_line(&file, size).then_some(LineAuthor::Unknown),
            file,
            device: metadata.dev(),
            inode: metadata.ino(),
            identity,
            size,
            indexed_size: index.as_ref().map_or(0, covered_size),
            index,
            rotate_at: None,
            backlog: Vec::new(),
        })
    }

    pub(super) fn is_stream(&self) -> bool {
        self.identity.is_none()
    }

    pub(super) fn is_scheduled_rotation_due(&self) -> bool {
        self.rotate_at.is_some_and(|time| time <= Timestamp::now())
    }

    /// Whether `path` still leads to this file, and nothing else has changed the file's length.
    pub(super) fn is_unchanged_at(&self, path: &Path) -> bool {
        let Some(identity) = self.identity else { return true };
        fs::metadata(path).is_ok_and(|metadata| {
            FileIdentity::from(&metadata) == identity && metadata.len() == self.size
        })
    }

    /// Writes a newline if the last line is unfinished and belongs to another author.
    pub(super) fn end_line_of_other_author(&mut self, author: LineAuthor) -> io::Result<()> {
        if self.unfinished_by.is_none_or(|other| other == author) {
            return Ok(());
        }
        self.write(&mut b"\n".as_slice(), author)?;
        // The newline needs no index record. Counting it as indexed keeps it from being adopted.
        if self.indexed_size + 1 == self.size {
            self.indexed_size = self.size;
        }
        Ok(())
    }

    /// Writes `bytes`, and leaves in them whatever it could not write.
    pub(super) fn write(&mut self, bytes: &mut &[u8], author: LineAuthor) -> io::Result<()> {
        if self.is_stream() {
            self.write_to_stream(bytes, author)
        } else {
            self.write_to_file(bytes, author)
        }
    }

    /// After an error, truncates the file so that it does not end with part of a line.
    fn write_to_file(&mut self, bytes: &mut &[u8], author: LineAuthor) -> io::Result<()> {
        let (written, result) = write_until_error(&mut self.file, bytes);
        let kept = if result.is_ok() { written } else { whole_lines_length(&bytes[..written]) };

        if kept > 0 {
            self.note_written(&bytes[..kept], author);
        }
        self.size += kept as u64;
        if kept < written && self.file.set_len(self.size).is_err() {
            self.unfinished_by = Some(LineAuthor::Unknown);
        }

        *bytes = &bytes[kept..];
        result
    }

    /// Takes all of `bytes` or none of them, so that no line is torn.
    fn write_to_stream(&mut self, bytes: &mut &[u8], author: LineAuthor) -> io::Result<()> {
        self.write_backlog()?;
        if self.backlog.len() > MAX_BACKLOG_BYTES {
            return Err(io::Error::other("nothing reads it"));
        }

        self.backlog.extend_from_slice(bytes);
        if let Err(error) = self.write_backlog() {
            self.backlog.clear();
            return Err(error);
        }
        self.note_written(bytes, author);
        *bytes = &[];
        Ok(())
    }

    /// Notes whether `bytes`, which are now the end of the file, leave a line unfinished.
    fn note_written(&mut self, bytes: &[u8], author: LineAuthor) {
        self.unfinished_by = if bytes.ends_with(b"\n") { None } else { Some(author) };
    }

    /// Writes as much of the backlog as the stream takes without blocking.
    pub(super) fn write_backlog(&mut self) -> io::Result<()> {
        while !self.backlog.is_empty() {
            match self.file.write(&self.backlog) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => {
                    self.backlog.drain(..count);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Finds the lines at the end of the file that the index lacks, up to [`MAX_ADOPTED_BYTES`].
    pub(super) fn unindexed_range(&self, now: u64) -> Option<UnindexedRange> {
        if self.is_stream() || self.indexed_size >= self.size {
            return None;
        }
        let start = self.indexed_size.max(self.size.saturating_sub(MAX_ADOPTED_BYTES));
        let mut text = vec![0; (self.size - start) as usize];
        self.file.read_exact_at(&mut text, start).ok()?;

        let mut offset = start;
        let begins_mid_line = start > self.indexed_size || text.starts_with(b"\n");
        if begins_mid_line && let Some(newline) = memchr::memchr(b'\n', &text) {
            offset += newline as u64 + 1;
        }

        // The stamps in an index must not decrease, and the next write will have the stamp `now`.
        let last_record = self.index.as_ref().and_then(LogIndex::last);
        let last_stamp = last_record.map_or(0, |record| record.origin.stamp);
        let stamp = self.modified_micros().unwrap_or(0).min(now).max(last_stamp);
        Some(UnindexedRange { offset, stamp })
    }

    fn modified_micros(&self) -> Option<u64> {
        let modified = self.file.metadata().ok()?.modified().ok()?;
        Some(modified.duration_since(UNIX_EPOCH).ok()?.as_micros() as u64)
    }
}

/// Whether `stream` is a pipe with bytes in it. A FIFO loses those when its last holder closes it.
pub(super) fn has_unread_bytes(stream: impl AsFd) -> bool {
    // Unlike `fstat`, this does not ask the file system that the FIFO's name is on.
    let is_pipe = fcntl(&stream, FcntlArg::F_GETPIPE_SZ).is_ok();
    is_pipe && ioctl_fionread(&stream).is_ok_and(|bytes| bytes > 0)
}

/// Returns the length of `text` up to and including its last newline.
pub(super) fn whole_lines_length(text: &[u8]) -> usize {
    memchr::memrchr(b'\n', text).map_or(0, |newline| newline + 1)
}

fn open_for_append(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    // The flags keep the daemon from waiting for a FIFO's reader, and from making a terminal its
    // controlling terminal.
    options.append(true).create(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);

    if names_descriptor(path) {
        // This open is write-only. As a reader of its own output, the daemon would never notice
        // that the real reader has left.
        return match duplicate_own_output(path) {
            // A regular file that is opened again has its own offset, and other processes that
            // share the original descriptor would overwrite the daemon's lines.
            Some(Ok(own)) if own.metadata().is_ok_and(|metadata| metadata.is_file()) => Ok(own),
            // A socket, which is what systemd gives a service as output, cannot be opened by name.
            Some(own) => options.open(path).or(own),
            None => options.open(path),
        };
    }

    if let Ok(file) = options.read(true).open(path) {
        return Ok(file);
    }
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    // The file's mode may allow only writing.
    options.open(path).or_else(|_| options.read(false).open(path))
}

/// Duplicates the daemon's standard output or error. Returns `None` if `path` names neither.
fn duplicate_own_output(path: &Path) -> Option<io::Result<File>> {
    let duplicate = match path.to_str()? {
        "/dev/stdout" | "/dev/fd/1" | "/proc/self/fd/1" => {
            io::stdout().as_fd().try_clone_to_owned()
        }
        "/dev/stderr" | "/dev/fd/2" | "/proc/self/fd/2" => {
            io::stderr().as_fd().try_clone_to_owned()
        }
        _ => return None,
    };
    Some(duplicate.map(File::from))
}

/// Returns the offset up to which `index` covers its log file.
fn covered_size(index: &LogIndex) -> u64 {
    index.last().map_or(0, |record| record.end())
}

/// Whether a file of `size` bytes is known to end without a newline.
fn ends_mid_line(file: &File, size: u64) -> bool {
    let mut last_byte = [0];
    size > 0 && file.read_exact_at(&mut last_byte, size - 1).is_ok() && last_byte != *b"\n"
}

/// Works like `write_all`, but also returns how many bytes were written before an error.
fn write_until_error(file: &mut File, bytes: &[u8]) -> (usize, io::Result<()>) {
    let mut written = 0;
    while written < bytes.len() {
        match file.write(&bytes[written..]) {
            Ok(0) => return (written, Err(io::ErrorKind::WriteZero.into())),
            Ok(count) => written += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return (written, Err(error)),
        }
    }
    (written, Ok(()))
}
