//! Reads past output and events from all log files, merged in time order. It needs no daemon.
//!
//! Each log has a [`LogCursor`], which starts at the log's end. First the cursors move backward,
//! newest batch first, until they have passed the requested number of lines. Then they move
//! forward, oldest batch first, and yield the batches. So the time taken depends on how many lines
//! are requested and not on the size of the logs, and the memory used depends on neither.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::RangeInclusive;
use std::path::Path;

use super::cursor::LogCursor;
use super::{AppFilter, LogBatch, LogManifest, LogStream};
use crate::store::home::Home;

/// Selects the batches that a [`TimelineReader`] yields.
pub struct TimelineQuery {
    /// The apps and slots to include.
    pub interest: AppFilter,
    /// The streams to include.
    pub kinds: Vec<LogStream>,
    /// The range of [`super::BatchHeader::stamp`] to include.
    pub stamps: RangeInclusive<u64>,
}

/// An iterator over stored batches, oldest first.
pub struct TimelineReader {
    query: TimelineQuery,
    cursors: Vec<LogCursor>,
    /// The next stamp of each cursor that is not at its end, with the oldest on top.
    upcoming: BinaryHeap<Reverse<CursorStamp>>,
    /// How many matching lines the caller should skip in the first batch of output. The reader
    /// yields whole batches, so it can yield more lines than were requested.
    pub surplus: usize,
}

/// The stamp of a record next to a cursor. Values are ordered by stamp.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CursorStamp {
    stamp: u64,
    /// An index into [`TimelineReader::cursors`].
    cursor: usize,
}

impl TimelineReader {
    /// Returns a reader for the last `lines` lines of output, and the events among them.
    ///
    /// `count` returns how many lines of a batch the caller will show. If `lines` is `usize::MAX`,
    /// the reader yields everything that `query` selects.
    pub fn seek(
        home: &Home,
        query: TimelineQuery,
        lines: usize,
        count: impl Fn(&LogBatch) -> usize,
    ) -> Self {
        let cursors = LogManifest::all(home)
            .filter_map(|manifest| LogCursor::new(manifest, &query))
            .collect();
        let mut reader = Self { query, cursors, upcoming: BinaryHeap::new(), surplus: 0 };

        reader.rewind(lines, count);
        for cursor in 0..reader.cursors.len() {
            reader.enqueue_next(cursor);
        }
        reader
    }

    /// Moves the cursors backward until they have passed `lines` lines of output.
    fn rewind(&mut self, lines: usize, count: impl Fn(&LogBatch) -> usize) {
        let mut newest_first: BinaryHeap<CursorStamp> =
            (0..self.cursors.len()).filter_map(|cursor| self.previous_stamp(cursor)).collect();
        let mut lines_found = 0;
        let mut events_found = 0;

        while let Some(newest) = newest_first.pop()
            && newest.stamp >= *self.query.stamps.start()
            && lines_found < lines
        {
            let cursor = &mut self.cursors[newest.cursor];
            let Some(record) = cursor.step_back() else { continue };
            let found = if lines == usize::MAX {
                // Without a limit nothing has to be counted, so the batch is not read.
                0
            } else {
                cursor.read_batch(&record, &self.query).map_or(0, |batch| count(&batch))
            };

            if record.origin.kind == LogStream::Event {
                events_found += found;
                // Events between lines of output may far outnumber the lines. They still have a
                // limit, because a crash loop that prints nothing produces a flood of events.
                let has_older_output = !newest_first.is_empty();
                let max_events =
                    if has_older_output { lines.saturating_mul(10).max(100) } else { lines };
                if events_found >= max_events {
                    // Leave this cursor out of the heap, so that it moves no further back.
                    continue;
                }
            } else {
                lines_found += found;
            }

            if let Some(previous) = self.previous_stamp(newest.cursor) {
                newest_first.push(previous);
            }
        }
        self.surplus = lines_found.saturating_sub(lines);
    }

    fn previous_stamp(&mut self, cursor: usize) -> Option<CursorStamp> {
        let record = self.cursors[cursor].peek_previous()?;
        Some(CursorStamp { stamp: record.origin.stamp, cursor })
    }

    /// Adds a cursor to `upcoming`, unless it is at the end of its log or of the requested range.
    fn enqueue_next(&mut self, cursor: usize) {
        if let Some(record) = self.cursors[cursor].peek_next()
            && record.origin.stamp <= *self.query.stamps.end()
        {
            self.upcoming.push(Reverse(CursorStamp { stamp: record.origin.stamp, cursor }));
        }
    }

    /// Returns the logs from which lines are missing, because an archive is damaged or was removed
    /// or truncated during the read.
    pub fn gaps(&self) -> impl Iterator<Item = &Path> {
        self.cursors.iter().filter(|cursor| cursor.has_gap()).map(LogCursor::log_path)
    }
}

impl Iterator for TimelineReader {
    type Item = LogBatch;

    fn next(&mut self) -> Option<LogBatch> {
        loop {
            let Reverse(oldest) = self.upcoming.pop()?;
            let cursor = &mut self.cursors[oldest.cursor];
            let record = cursor.step_forward()?;
            let batch = cursor.read_batch(&record, &self.query);

            self.enqueue_next(oldest.cursor);
            if batch.is_some() {
                return batch;
            }
        }
    }
}
