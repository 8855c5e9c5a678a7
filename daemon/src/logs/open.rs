//! A log file while it is open. It may also be a stream: a FIFO, a device, or the daemon's own output.

use std::fs::{
    File, {self},
};
use std::io::{
    Write, {self},
};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use jiff::Timestamp;
use pmr_core::logs::{FileIdentity, LogIndex, LogManifest};
use pmr_core::plan::UserIdentity;
use rustix::fs::{FileType, Stat, fstat};
use rustix::io::ioctl_fionread;

use crate::sys::fs_credentials::FsCredentialsGuard;

/// Workers wait while their stream has a backlog, so only those that end meanwhile add to it.
const LONGEST_BACKLOG: usize = 32 << 20;

/// Whether `path` names a descriptor. What that leads to is someone else's, even if it is a file.
pub(super) fn names_descriptor(path: &Path) -> bool {
    ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"].iter().any(|start| path.starts_with(start))
}

/// Whether `stream` is a pipe with bytes in it. A FIFO loses them when its last holder closes it.
pub(super) fn is_unread(stream: impl AsFd) -> bool {
    let is_pipe = |found: Stat| FileType::from_raw_mode(found.st_mode) == FileType::Fifo;
    fstat(&stream).is_ok_and(is_pipe) && ioctl_fionread(&stream).is_ok_and(|bytes| bytes > 0)
}

pub(super) struct Open {
    pub(super) file: File,
    /// `None` for a stream, which is only written to.
    pub(super) identity: Option<FileIdentity>,
    pub(super) size: u64,
    pub(super) index: Option<LogIndex>,
    /// The offset up to which the index accounts for the file.
    pub(super) indexed: u64,
    /// The author of an unfinished last line.
    pub(super) unfinished_by: Option<u64>,
    pub(super) rotate_at: Option<Timestamp>,
    /// What a pipe or a terminal has not taken yet.
    pub(super) backlog: Vec<u8>,
}

impl Open {
    pub(super) fn new(ledger: &LogManifest, writer: Option<&UserIdentity>) -> io::Result<Self> {
        let path = ledger.log();
        // Not to wait for the reader of a FIFO, nor to take a terminal for our own.
        let mut options = File::options();
        options
            // Or we would be a reader of our own output, and never notice that the real one has left.
            .read(!names_descriptor(path))
            .append(true)
            .create(true)
            .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
        let rights = FsCredentialsGuard::switch_to(writer);
        let file = match own_descriptor(path) {
            // Opened anew it would have an offset of its own, and whoever shares it would write over us.
            Some(Ok(own)) if own.metadata().is_ok_and(|found| found.is_file()) => own,
            // A socket, which is what systemd gives a service for its output, cannot be opened by name.
            Some(own) => options.open(path).or(own)?,
            None if names_descriptor(path) => options.open(path)?,
            None => options.open(path).or_else(|_| {
                path.parent().map_or(Ok(()), fs::create_dir_all)?;
                options.open(path).or_else(|_| options.read(false).open(path))
            })?,
        };
        drop(rights);
        let found = file.metadata()?;
        let identity =
            (found.is_file() && !names_descriptor(path)).then(|| FileIdentity::from(&found));
        let size = identity.map_or(0, |_| found.len());

        let indexed = |index: &LogIndex| index.last().map_or(0, |last| last.end());
        let index = LogIndex::open(&ledger.current_index(), true).ok();
        let index =
            index.filter(|index| Some(index.file_identity()) == identity && indexed(index) <= size);
        if index.is_none() {
            // It is about a file that is gone, or was emptied and may fill again.
            let _ = fs::remove_file(ledger.current_index());
        }
        let mut last = [b'\n'];
        let _ = size.checked_sub(1).map(|at| file.read_exact_at(&mut last, at));
        let unfinished_by = (last != *b"\n").then_some(0);
        Ok(Self {
            file,
            identity,
            size,
            indexed: index.as_ref().map_or(0, indexed),
            index,
            unfinished_by,
            rotate_at: None,
            backlog: Vec::new(),
        })
    }

    pub(super) fn is_due(&self) -> bool {
        self.rotate_at.is_some_and(|moment| moment <= Timestamp::now())
    }

    /// Leaves in `bytes` what it could not write. A line that fitted only in part is taken back.
    pub(super) fn write(&mut self, bytes: &mut &[u8], author: u64) -> io::Result<()> {
        if self.identity.is_none() {
            return self.write_to_stream(bytes, author);
        }
        let (mut written, mut result) = (0, Ok(()));
        while written < bytes.len() && result.is_ok() {
            match self.file.write(&bytes[written..]) {
                Ok(0) => result = Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => written += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => result = Err(error),
            }
        }
        let whole = match result {
            Ok(()) => written,
            Err(_) => memchr::memrchr(b'\n', &bytes[..written]).map_or(0, |last| last + 1),
        };
        if let Some(last) = whole.checked_sub(1) {
            self.unfinished_by = (bytes[last] != b'\n').then_some(author);
        }
        self.size += whole as u64;
        if whole < written && self.file.set_len(self.size).is_err() {
            self.unfinished_by = Some(0);
        }
        *bytes = &bytes[whole..];
        result
    }

    /// Takes all of `bytes` or none, so that no line is torn.
    fn write_to_stream(&mut self, bytes: &mut &[u8], author: u64) -> io::Result<()> {
        self.pass_on()?;
        if self.backlog.len() > LONGEST_BACKLOG {
            return Err(io::Error::other("nothing reads it"));
        }
        self.backlog.extend_from_slice(bytes);
        if let Err(error) = self.pass_on() {
            self.backlog.clear();
            return Err(error);
        }
        self.unfinished_by = (!bytes.ends_with(b"\n")).then_some(author);
        *bytes = &[];
        Ok(())
    }

    /// Gives the stream as much of the backlog as it takes without waiting.
    pub(super) fn pass_on(&mut self) -> io::Result<()> {
        while !self.backlog.is_empty() {
            match self.file.write(&self.backlog) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => drop(self.backlog.drain(..count)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

fn own_descriptor(path: &Path) -> Option<io::Result<File>> {
    let copy = match path.to_str()? {
        "/dev/stdout" | "/dev/fd/1" | "/proc/self/fd/1" => {
            io::stdout().as_fd().try_clone_to_owned()
        }
        "/dev/stderr" | "/dev/fd/2" | "/proc/self/fd/2" => {
            io::stderr().as_fd().try_clone_to_owned()
        }
        _ => return None,
    };
    Some(copy.map(File::from))
}
