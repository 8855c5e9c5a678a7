//! One pipe of one worker: how it is read, and where its lines go.

use std::io::PipeReader;
use std::time::Instant;

use pmr_core::logs::LogStream;
use pmr_engine::{WorkerId, WorkerLaunch};
use rustix::buffer::spare_capacity;
use rustix::io::Errno;

use super::format::LineFormatter;
use super::line_buffer::{LineBuffer, OutputChunk};
use crate::journal::RecordHandle;
use crate::logs::files::WriterId;
use crate::logs::records::PipeRecord;
use crate::logs::transports::TransportSet;

/// Identifies a pipe in the epoll set and in the journal.
///
/// The key is twice the worker's serial, plus 1 for standard error. Serials begin at 1, so no pipe
/// has the key 0.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::logs) struct PipeKey(pub(in crate::logs) u64);

impl PipeKey {
    /// Returns the keys of a worker's standard output and standard error, in that order.
    pub(in crate::logs) fn both(worker: WorkerId) -> [Self; 2] {
        [Self(2 * worker.serial), Self(2 * worker.serial + 1)]
    }

    pub(in crate::logs) fn worker_serial(self) -> u64 {
        self.0 / 2
    }

    pub(super) fn stream(self) -> LogStream {
        if self.0.is_multiple_of(2) { LogStream::Out } else { LogStream::Err }
    }
}

/// The read end of a worker's pipe, with the destinations of its lines.
pub(super) struct WorkerPipe {
    /// Declared before `reader`, so that a drop removes the record before it closes the descriptor
    /// that the record names.
    pub(super) record: RecordHandle<PipeRecord>,
    pub(super) reader: PipeReader,
    pub(super) buffer: LineBuffer,
    pub(super) formatter: LineFormatter,
    pub(super) launch: WorkerLaunch,
    pub(super) writer: WriterId,
    /// The transports of the worker's generation.
    pub(super) transports: TransportSet,
    /// Whether the pipe is out of the epoll set until its files have caught up.
    pub(super) is_paused: bool,
}

impl WorkerPipe {
    pub(super) fn app(&self) -> &str {
        &self.launch.generation.spec.name
    }
}

/// What a read found out about a pipe.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum PipeReadStatus {
    /// The read returned bytes, and more may be waiting.
    MayHaveMore,
    /// The pipe is open and has nothing to read.
    Empty,
    /// The pipe is at end of file, or cannot be read.
    Closed,
}

/// Reads once from a non-blocking pipe, and returns the output that is now ready to be passed on.
pub(super) fn read_once(
    reader: &PipeReader,
    buffer: &mut LineBuffer,
) -> (PipeReadStatus, Option<OutputChunk>) {
    let mut read = buffer.prepare_read();
    match rustix::io::read(reader, spare_capacity(read.destination())) {
        Err(Errno::AGAIN | Errno::INTR) => (PipeReadStatus::Empty, None),
        // A pseudo-terminal ends with EIO.
        Ok(0) | Err(_) => (PipeReadStatus::Closed, buffer.flush()),
        Ok(_) => (PipeReadStatus::MayHaveMore, buffer.handle_read(read, Instant::now())),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn an_empty_pipe_keeps_the_unfinished_line() {
        let (reader, mut writer) = std::io::pipe().unwrap();
        rustix::io::ioctl_fionbio(&reader, true).unwrap();
        let mut buffer = LineBuffer::empty();
        writer.write_all(b"one\ntw").unwrap();

        let (status, chunk) = read_once(&reader, &mut buffer);
        assert_eq!(status, PipeReadStatus::MayHaveMore);
        assert_eq!(chunk.unwrap().text, b"one\n");

        let (status, chunk) = read_once(&reader, &mut buffer);
        assert_eq!(status, PipeReadStatus::Empty);
        assert!(chunk.is_none());

        writer.write_all(b"o\n").unwrap();
        assert_eq!(read_once(&reader, &mut buffer).1.unwrap().text, b"two\n");
    }

    #[test]
    fn end_of_file_passes_on_a_last_line_that_has_no_newline() {
        // The pipe blocks, so that the test waits for end of file if another test's child briefly
        // holds a copy of the write end.
        let (reader, mut writer) = std::io::pipe().unwrap();
        let mut buffer = LineBuffer::empty();
        writer.write_all(b"last").unwrap();
        drop(writer);

        assert!(read_once(&reader, &mut buffer).1.is_none());
        let (status, chunk) = read_once(&reader, &mut buffer);
        assert_eq!(status, PipeReadStatus::Closed);
        assert_eq!(chunk.unwrap().text, b"last");
    }
}
