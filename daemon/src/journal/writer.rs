//! Appends to the journal's file, and compacts it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use pmr_engine::{Generation, GenerationData};

use super::{HEADER_PREFIX, JournalRecord, RecordId, VERSION};
use crate::sys::{fd_table, memory_file};

/// The file is compacted when it exceeds twice its last compacted size by this many bytes.
pub(super) const COMPACTION_SLACK_BYTES: u64 = 64 << 10;

pub(super) enum RecordChange {
    /// `generations` are those that the record refers to.
    Put {
        id: RecordId,
        json: Vec<u8>,
        generations: Vec<Generation>,
    },
    Remove(RecordId),
}

/// Where the current line of a record is in the file.
pub(super) struct RecordLocation {
    pub(super) bytes: Range<u64>,
    /// The serials of the generations that the record refers to.
    pub(super) generations: Vec<u64>,
}

/// The location of every current record. Values stay in the file, to keep the heap small.
#[derive(Default)]
pub(super) struct RecordIndex(pub(super) BTreeMap<RecordId, RecordLocation>);

impl RecordIndex {
    fn total_bytes(&self) -> u64 {
        self.0.values().map(|location| location.bytes.end - location.bytes.start).sum()
    }

    /// Iterates over the records, without the generations that no record refers to.
    fn needed(&self) -> impl Iterator<Item = (RecordId, &RecordLocation)> {
        let referenced: BTreeSet<&u64> =
            self.0.values().flat_map(|location| &location.generations).collect();
        self.0
            .iter()
            .filter(move |((kind, key), _)| {
                *kind != GenerationData::KIND || referenced.contains(key)
            })
            .map(|(&id, location)| (id, location))
    }
}

pub(super) struct JournalFile {
    /// The keeper's descriptor. A compaction atomically puts a new file behind the same number.
    file: &'static File,
    length: u64,
    index: RecordIndex,
    compact_at_length: u64,
    has_failed: bool,
}

struct CompactedFile {
    file: File,
    length: u64,
    index: RecordIndex,
}

impl JournalFile {
    /// Cuts off an uncommitted transaction after `length`, and continues from there.
    pub(super) fn resume(file: &'static File, length: u64, index: RecordIndex) -> Self {
        let _ = file.set_len(length);
        let needed_bytes: u64 =
            index.needed().map(|(_, location)| location.bytes.end - location.bytes.start).sum();
        let compact_at_length = 2 * needed_bytes + COMPACTION_SLACK_BYTES;
        Self { file, length, index, compact_at_length, has_failed: false }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub(super) fn commit(&mut self, changes: &[RecordChange]) {
        if self.has_failed {
            return;
        }
        if let Err(error) = self.append(changes) {
            tracing::error!(
                "cannot keep the journal, so a crash of the daemon will restart the apps: {error}"
            );
            // An outdated journal would mislead the next daemon, so the file stays empty from now on.
            self.has_failed = true;
            let _ = self.file.set_len(0);
        } else if self.length > self.compact_at_length {
            self.compact();
        }
    }

    fn append(&mut self, changes: &[RecordChange]) -> io::Result<()> {
        let mut text = Vec::new();
        if self.length == 0 {
            writeln!(text, "{HEADER_PREFIX}{VERSION}")?;
        }
        for change in changes {
            match change {
                RecordChange::Put { id, json, generations } => {
                    self.add_new_generations(&mut text, generations)?;
                    let serials = generations.iter().map(|generation| generation.serial).collect();
                    self.add_line(&mut text, *id, json, serials)?;
                }
                RecordChange::Remove(id @ (kind, key)) => {
                    if self.index.0.remove(id).is_some() {
                        writeln!(text, "{kind} {key}")?;
                    }
                }
            }
        }
        if !text.is_empty() {
            // The empty line commits the transaction.
            text.push(b'\n');
            self.file.write_all_at(&text, self.length)?;
            self.length += text.len() as u64;
        }
        Ok(())
    }

    fn add_new_generations(
        &mut self,
        text: &mut Vec<u8>,
        generations: &[Generation],
    ) -> io::Result<()> {
        for generation in generations {
            let id = (GenerationData::KIND, generation.serial);
            if !self.index.0.contains_key(&id) {
                let data: &GenerationData = generation;
                self.add_line(text, id, &serde_json::to_vec(data)?, Vec::new())?;
            }
        }
        Ok(())
    }

    /// Adds a record to `text`, which is going to be appended to the file, and to the index.
    fn add_line(
        &mut self,
        text: &mut Vec<u8>,
        id @ (kind, key): RecordId,
        json: &[u8],
        generations: Vec<u64>,
    ) -> io::Result<()> {
        let start = self.length + text.len() as u64;
        write!(text, "{kind} {key} ")?;
        text.extend_from_slice(json);
        text.push(b'\n');
        let end = self.length + text.len() as u64;
        self.index.0.insert(id, RecordLocation { bytes: start..end, generations });
        Ok(())
    }

    /// Whether more than a ninth of the file is obsolete.
    pub(super) fn is_worth_compacting(&self) -> bool {
        self.length > self.index.total_bytes() * 9 / 8
    }

    /// A compaction can fail when no descriptor is free. The longer file is just as valid, so the
    /// error is ignored.
    pub(super) fn compact(&mut self) {
        if let Ok(compacted) = self.write_compacted()
            && fd_table::replace(self.file, compacted.file).is_ok()
        {
            self.length = compacted.length;
            self.index = compacted.index;
        }
        self.compact_at_length = 2 * self.length + COMPACTION_SLACK_BYTES;
    }

    pub(super) fn compacted_copy(&self) -> io::Result<File> {
        self.write_compacted().map(|compacted| compacted.file)
    }

    fn write_compacted(&self) -> io::Result<CompactedFile> {
        if self.has_failed {
            return Err(io::Error::other("a write to it has failed"));
        }
        let file = memory_file("pmr journal")?;
        let mut writer = io::BufWriter::new(&file);
        let header = format!("{HEADER_PREFIX}{VERSION}\n");
        writer.write_all(header.as_bytes())?;

        let mut length = header.len() as u64;
        let mut index = RecordIndex::default();
        let mut line = Vec::new();
        for (id, RecordLocation { bytes, generations }) in self.index.needed() {
            line.resize((bytes.end - bytes.start) as usize, 0);
            self.file.read_exact_at(&mut line, bytes.start)?;
            writer.write_all(&line)?;
            let start = length;
            length += line.len() as u64;
            let generations = generations.clone();
            index.0.insert(id, RecordLocation { bytes: start..length, generations });
        }

        writer.write_all(b"\n")?;
        writer.into_inner()?;
        Ok(CompactedFile { file, length: length + 1, index })
    }
}
