//! Cuts the bytes from one pipe into lines. This module does no I/O and reads no clock.
//!
//! Lines of different workers must not mix, so the start of a line is kept until its newline comes.
//! There are two exceptions:
//!
//! - [`LineBuffer::flush`] gives up on the newline. That happens at end of file, and when a line
//!   takes too much memory.
//! - [`LineBuffer::write_early`] lets files and followers have a line that has paused, such as a
//!   prompt. Transports still wait for the whole line.
//!
//! The buffer knows only bytes and `\n`. It keeps a `\r`, and the exceptions may cut a line in the
//! middle of a UTF-8 character.

#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::mem;
use std::time::{Duration, Instant};

use crate::logs::records::UnfinishedLine;

/// The most that is read from a pipe at once. If the daemon is killed between a read and the write
/// that follows it, this much can be lost.
const MAX_READ_BYTES: usize = 64 << 10;
/// A line that grows to this length is passed on in pieces.
const MAX_LINE_BYTES: usize = 16 << 20;
/// An unfinished line that is shorter than this is copied to the front of each [`PipeReadBuffer`].
const MAX_CARRIED_BYTES: usize = MAX_READ_BYTES / 16;
/// How long an unfinished line waits for its newline before it may be written early.
pub(super) const UNFINISHED_LINE_TIMEOUT: Duration = Duration::from_secs(2);

/// The output of one pipe that has been read and not yet passed on in full.
pub(super) struct LineBuffer {
    line: UnfinishedLine,
    /// When the oldest byte of `line.buffered` was read. `None` if that is empty.
    buffered_since: Option<Instant>,
    /// Whether the last chunk ended in the middle of a line.
    is_mid_line: bool,
    max_line_bytes: usize,
}

/// The memory for one read from the pipe.
///
/// It begins with a copy of the unfinished line, if that is short. The lines that the read
/// completes are then already in one piece, and reach the file without being copied.
pub(super) struct PipeReadBuffer {
    bytes: Vec<u8>,
    /// How many of `bytes` are the copy of the unfinished line.
    carried: usize,
}

impl PipeReadBuffer {
    /// Returns the vector that the read must append to. Its spare capacity is the size of one read.
    pub(super) fn destination(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }
}

/// Output that is ready to be passed on. Only its last line may lack a newline.
pub(super) struct OutputChunk {
    /// The bytes for files and followers.
    pub(super) text: Vec<u8>,
    /// Whether `text` continues a line that an earlier chunk began.
    pub(super) continues_line: bool,
    kind: OutputChunkKind,
}

enum OutputChunkKind {
    /// The buffer keeps nothing of the chunk's lines.
    Final {
        /// The start of the first line, which files and followers got in `Early` chunks.
        written_early: Vec<u8>,
    },
    /// A part of a line that is written before its end. A `Final` chunk will repeat it.
    Early,
}

impl OutputChunk {
    /// Whether the chunk is, or begins with, only a part of a line that is written early.
    pub(super) fn has_part_of_early_line(&self) -> bool {
        match &self.kind {
            OutputChunkKind::Early => true,
            OutputChunkKind::Final { written_early } => !written_early.is_empty(),
        }
    }

    /// Returns the chunk as it would be if no part of its first line had been written early.
    pub(super) fn with_whole_lines(&self) -> Self {
        let kind = OutputChunkKind::Final { written_early: Vec::new() };
        Self { text: self.text_for_transports().into_owned(), continues_line: false, kind }
    }

    /// Returns the bytes for transports, which do not get the parts of a line that are written
    /// early.
    pub(super) fn text_for_transports(&self) -> Cow<'_, [u8]> {
        match &self.kind {
            OutputChunkKind::Early => Cow::Borrowed(&[]),
            OutputChunkKind::Final { written_early } if written_early.is_empty() => {
                Cow::Borrowed(&self.text)
            }
            OutputChunkKind::Final { written_early } => {
                Cow::Owned([written_early.as_slice(), &self.text].concat())
            }
        }
    }
}

/// The state of [`UNFINISHED_LINE_TIMEOUT`] for one buffer.
#[derive(Debug, PartialEq)]
pub(super) enum LineTimeout {
    /// No bytes are waiting to be written.
    NotRunning,
    Remaining(Duration),
    Expired,
}

impl LineBuffer {
    /// Creates a buffer that continues `line`, which is empty unless a previous daemon left it.
    pub(super) fn new(line: UnfinishedLine, now: Instant) -> Self {
        Self {
            buffered_since: (!line.buffered.is_empty()).then_some(now),
            is_mid_line: !line.written_early.is_empty(),
            line,
            max_line_bytes: MAX_LINE_BYTES,
        }
    }

    /// Removes the unfinished line, so that the next daemon can continue it.
    pub(super) fn take_unfinished(&mut self) -> UnfinishedLine {
        self.buffered_since = None;
        mem::take(&mut self.line)
    }

    /// Whether the files have the start of a line and not its end.
    pub(super) fn is_mid_line(&self) -> bool {
        self.is_mid_line
    }

    /// Returns the length of the unfinished line, including the part that was written early.
    pub(super) fn unfinished_bytes(&self) -> usize {
        self.line.buffered.len() + self.line.written_early.len()
    }

    /// Returns the memory for the next read. Pass it to [`Self::handle_read`] before any other
    /// change to this buffer, or drop it if nothing was read.
    pub(super) fn prepare_read(&self) -> PipeReadBuffer {
        let buffered = self.line.buffered.as_slice();
        let carried = if buffered.len() < MAX_CARRIED_BYTES { buffered } else { &[] };

        let mut bytes = Vec::with_capacity(carried.len() + MAX_READ_BYTES);
        bytes.extend_from_slice(carried);
        PipeReadBuffer { bytes, carried: carried.len() }
    }

    /// Takes the bytes of one read, and returns the lines that are now complete. If the read has no
    /// newline and the line had already reached the limit, it returns the line as it was before.
    pub(super) fn handle_read(
        &mut self,
        read: PipeReadBuffer,
        now: Instant,
    ) -> Option<OutputChunk> {
        let PipeReadBuffer { mut bytes, carried } = read;

        let chunk;
        if let Some(last_newline) = memchr::memrchr(b'\n', &bytes[carried..]) {
            let next_line = bytes.split_off(carried + last_newline + 1);
            if carried == self.line.buffered.len() {
                // `bytes` already begins with everything that was buffered.
                self.line.buffered = bytes;
            } else {
                self.line.buffered.extend_from_slice(&bytes[carried..]);
            }
            chunk = self.flush();
            self.line.buffered = next_line;
        } else {
            let is_too_long = self.unfinished_bytes() >= self.max_line_bytes;
            chunk = if is_too_long { self.flush() } else { None };
            self.line.buffered.extend_from_slice(&bytes[carried..]);
        }

        if self.buffered_since.is_none() && !self.line.buffered.is_empty() {
            self.buffered_since = Some(now);
        }
        chunk
    }

    /// Returns everything in the buffer, even if it does not end with a newline.
    pub(super) fn flush(&mut self) -> Option<OutputChunk> {
        if self.unfinished_bytes() == 0 {
            return None;
        }
        let UnfinishedLine { buffered: text, written_early } = self.take_unfinished();
        let continues_line = self.is_mid_line;
        self.is_mid_line = !text.ends_with(b"\n");
        Some(OutputChunk { text, continues_line, kind: OutputChunkKind::Final { written_early } })
    }

    /// Tells whether the buffered bytes have waited long enough for [`Self::write_early`].
    pub(super) fn timeout(&self, now: Instant) -> LineTimeout {
        let Some(since) = self.buffered_since else { return LineTimeout::NotRunning };
        match UNFINISHED_LINE_TIMEOUT.checked_sub(now.duration_since(since)) {
            Some(remaining) => LineTimeout::Remaining(remaining),
            None => LineTimeout::Expired,
        }
    }

    /// Returns the buffered part of the unfinished line for files and followers, and keeps a copy
    /// for transports.
    pub(super) fn write_early(&mut self) -> Option<OutputChunk> {
        if self.line.buffered.is_empty() {
            return None;
        }
        let text = mem::take(&mut self.line.buffered);
        self.line.written_early.extend_from_slice(&text);
        self.buffered_since = None;

        let continues_line = self.is_mid_line;
        self.is_mid_line = true;
        Some(OutputChunk { text, continues_line, kind: OutputChunkKind::Early })
    }
}

#[cfg(test)]
impl LineBuffer {
    /// Creates an empty buffer.
    pub(super) fn empty() -> Self {
        Self::new(UnfinishedLine::default(), Instant::now())
    }

    /// Handles `bytes` as the result of one read.
    pub(super) fn push(&mut self, bytes: &[u8], now: Instant) -> Option<OutputChunk> {
        let mut read = self.prepare_read();
        read.destination().extend_from_slice(bytes);
        self.handle_read(read, now)
    }
}
