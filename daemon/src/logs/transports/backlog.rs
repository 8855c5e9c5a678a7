//! Stores the records that wait for a sink.
//!
//! Lines stay in the chunks that they were read in, and become records only when they are
//! delivered. A short line therefore takes little more memory than its bytes, and a burst of them
//! fits.

use std::collections::VecDeque;
use std::io::{self, BufRead, Write};
use std::sync::Arc;

use pmr_core::logs::{LogLevel, count_lines, lines, without_newline};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::record::TransportRecord;

/// How many entries an empty backlog keeps memory for.
const IDLE_CAPACITY: usize = 64;

/// A queue of records, oldest first.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct RecordBacklog {
    #[serde(rename = "parcels")]
    entries: VecDeque<Arc<BacklogEntry>>,
    /// How many bytes of the first entry's text have been removed from the queue.
    offset: usize,
    #[serde(rename = "records")]
    record_count: usize,
    #[serde(rename = "bytes")]
    memory_bytes: usize,
}

/// One event, or several lines that differ only in their text and level.
#[derive(Serialize, Deserialize)]
pub(super) struct BacklogEntry {
    /// The event, or the fields that the lines share.
    #[serde(rename = "head")]
    base: TransportRecord,
    /// The lines. Empty for an event.
    text: Vec<u8>,
    #[serde(rename = "records")]
    record_count: usize,
}

impl BacklogEntry {
    pub(super) fn event(record: TransportRecord) -> Self {
        Self { base: record, text: Vec::new(), record_count: 1 }
    }

    /// `text` must not be empty.
    pub(super) fn lines(base: TransportRecord, mut text: Vec<u8>) -> Self {
        text.shrink_to_fit();
        Self { base, record_count: count_lines(&text) as usize, text }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.base.memory_bytes() + self.text.len()
    }

    pub(super) fn record_count(&self) -> usize {
        self.record_count
    }

    pub(super) fn app(&self) -> &str {
        &self.base.app
    }

    /// Appends the records from `offset` in the text on, until `records` has `max_records` items.
    fn append_records(
        &self,
        offset: usize,
        records: &mut Vec<TransportRecord>,
        max_records: usize,
    ) {
        if self.text.is_empty() {
            records.push(self.base.clone());
            return;
        }

        let stream = self.base.stream();
        for line in lines(&self.text[offset..]).take(max_records - records.len()) {
            let message = without_newline(line);
            records.push(self.base.clone().with_message(LogLevel::of(message, stream), message));
        }
    }
}

/// The front of a [`RecordBacklog`]. It is cheap to take, and can be read without the queue's lock.
pub(super) struct BacklogSnapshot {
    entries: Vec<Arc<BacklogEntry>>,
    /// Where the records begin in the first entry's text.
    offset: usize,
    max_records: usize,
}

impl BacklogSnapshot {
    pub(super) fn into_records(self) -> Vec<TransportRecord> {
        let mut records = Vec::new();
        let mut offset = self.offset;
        for entry in &self.entries {
            if records.len() == self.max_records {
                break;
            }
            entry.append_records(offset, &mut records, self.max_records);
            offset = 0;
        }
        records
    }
}

impl RecordBacklog {
    pub(super) fn record_count(&self) -> usize {
        self.record_count
    }

    /// Estimates the memory of the entries. An entry counts in full until its last record is
    /// removed.
    pub(super) fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    /// Returns the app of the newest record.
    pub(super) fn last_app(&self) -> Option<&str> {
        self.entries.back().map(|entry| entry.app())
    }

    pub(super) fn push(&mut self, entry: BacklogEntry) {
        self.record_count += entry.record_count;
        self.memory_bytes += entry.memory_bytes();
        self.entries.push_back(Arc::new(entry));
    }

    /// Writes the backlog for [`Self::read_from`]. That is many times faster and smaller than its
    /// serde form, in which each byte of text is a number.
    ///
    /// The next version reads this format. A line with `[entries, offset, records]` comes first.
    /// Each entry follows as a line with `[base, records, length]`, and `length` bytes of text.
    pub(super) fn write_to(&self, output: &mut impl Write) -> io::Result<()> {
        write_json_line(output, &(self.entries.len(), self.offset, self.record_count))?;
        for entry in &self.entries {
            write_json_line(output, &(&entry.base, entry.record_count, entry.text.len()))?;
            output.write_all(&entry.text)?;
        }
        Ok(())
    }

    pub(super) fn read_from(input: &mut impl BufRead) -> io::Result<Self> {
        let (entry_count, offset, record_count): (usize, _, _) = read_json_line(input)?;
        let mut backlog = Self::default();
        for _ in 0..entry_count {
            let (base, record_count, length) = read_json_line(input)?;
            let mut text = vec![0; length];
            input.read_exact(&mut text)?;
            backlog.push(BacklogEntry { base, text, record_count });
        }
        Ok(Self { offset, record_count, ..backlog })
    }

    /// Returns the first `max_records` records, or all if there are fewer, without removing them.
    pub(super) fn peek(&self, max_records: usize) -> BacklogSnapshot {
        let mut entries = Vec::new();
        let mut record_count = 0;
        for entry in &self.entries {
            if record_count >= max_records {
                break;
            }
            // The first entry is not counted, because most of its records may have been removed.
            if !entries.is_empty() {
                record_count += entry.record_count;
            }
            entries.push(entry.clone());
        }
        BacklogSnapshot { entries, offset: self.offset, max_records }
    }

    /// Removes the first `count` records.
    pub(super) fn advance(&mut self, count: usize) {
        for _ in 0..count {
            let Some(first) = self.entries.front() else { break };
            self.record_count -= 1;
            if let Some(line) = lines(&first.text[self.offset..]).next() {
                self.offset += line.len();
            }

            if self.offset == first.text.len() {
                self.memory_bytes -= first.memory_bytes();
                self.offset = 0;
                self.entries.pop_front();
            }
        }
        if self.entries.is_empty() {
            self.entries.shrink_to(IDLE_CAPACITY);
        }
    }
}

fn write_json_line(output: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *output, value)?;
    output.write_all(b"\n")
}

fn read_json_line<T: DeserializeOwned>(input: &mut impl BufRead) -> io::Result<T> {
    let mut line = String::new();
    input.read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use pmr_core::logs::LogStream;

    use super::super::record::RecordOrigin;
    use super::*;

    const ORIGIN: RecordOrigin =
        RecordOrigin { app: "web", slot: None, instance: None, pid: None, stamp: 0 };

    fn numbered_lines(numbers: Range<usize>) -> BacklogEntry {
        let lines: Vec<String> = numbers.map(|number| number.to_string()).collect();
        let base = TransportRecord::for_output(ORIGIN, LogStream::Out);
        BacklogEntry::lines(base, lines.join("\n").into_bytes())
    }

    fn numbered_event(number: usize) -> BacklogEntry {
        let record = TransportRecord::new(ORIGIN, "online");
        BacklogEntry::event(record.with_message(LogLevel::Info, number.to_string().as_bytes()))
    }

    #[test]
    fn the_stored_form_of_a_backlog_stays_the_same() {
        let stored = concat!(
            "[1,2,2]\n",
            r#"[{"stamp":7,"app":"web","id":0,"instance":0,"pid":40,"source":"out","level":"info","#,
            r#""message":"","output":[],"repeats":0},3,6]"#,
            "\na\nb\nc\n",
        );
        let backlog = RecordBacklog::read_from(&mut stored.as_bytes()).unwrap();
        let records = backlog.peek(10).into_records();
        assert_eq!(Vec::from_iter(records.iter().map(|record| &record.message)), ["b", "c"]);

        let mut written = Vec::new();
        backlog.write_to(&mut written).unwrap();
        assert_eq!(String::from_utf8(written).unwrap(), stored);
        assert!(RecordBacklog::read_from(&mut &stored.as_bytes()[..stored.len() - 1]).is_err());
    }

    #[test]
    fn records_come_out_once_and_in_order_however_they_are_taken() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut backlog = RecordBacklog::default();
            let mut pushed = 0;
            let mut removed = 0;

            for _ in 0..40 {
                let count = rng.usize(1..8);
                if rng.bool() {
                    backlog.push(numbered_lines(pushed..pushed + count));
                    pushed += count;
                } else {
                    backlog.push(numbered_event(pushed));
                    pushed += 1;
                }

                let batch = backlog.peek(count).into_records();
                let numbers: Vec<usize> =
                    batch.iter().map(|record| record.message.parse().unwrap()).collect();
                let expected: Vec<usize> = (removed..pushed.min(removed + count)).collect();
                assert_eq!(numbers, expected, "seed {seed}");

                let delivered = rng.usize(..=batch.len());
                backlog.advance(delivered);
                removed += delivered;
            }

            backlog.advance(pushed - removed);
            assert_eq!(backlog.record_count(), 0);
            assert_eq!(backlog.memory_bytes(), 0);
        }
    }
}
