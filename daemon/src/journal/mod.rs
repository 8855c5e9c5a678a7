//! What the daemon knows, written down as it changes, so that the next one can carry on.
//!
//! The journal is a file in memory, in the descriptor table that the keeper shares. Each part of the
//! daemon keeps its own [`JournalRecord`]s there, by one rule: **record first, then act**. What was recorded
//! and perhaps not done, the successor does again, so every such act must bear repeating.
//!
//! ```text
//! pmr journal 1
//! app 1 {"spec":...}      a record: its kind, its key and its value. The last one counts
//! worker 7                a record is removed
//!                         an empty line commits those above it
//! ```
//!
//! This is a released format, and so is the JSON of every record: `pmr update` hands it to a later
//! version. A new field needs a default. A daemon that writes a new version must first tell the
//! keeper that it is ready, since until then the keeper may go back to the old binary.

mod reader;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{
    Write, {self},
};
use std::marker::PhantomData;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pmr_engine::{Generation, GenerationData};
pub(crate) use reader::JournalReader;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::sys::memory_file;

const VERSION: u32 = 1;
const TITLE: &str = "pmr journal ";
/// How much may be obsolete, beyond as much as is current, before the file is written anew.
const SLACK: u64 = 64 << 10;

pub(crate) trait JournalRecord: Serialize + DeserializeOwned {
    /// One word. Together with a key it names a record.
    const KIND: &str;
}

impl JournalRecord for GenerationData {
    const KIND: &str = "generation";
}

type Name = (&'static str, u64);

/// Where a record's line is, and the generations that it refers to.
struct Place {
    bytes: Range<u64>,
    mentions: Vec<u64>,
}

#[derive(Clone)]
pub(crate) struct Journal(Arc<Mutex<Book>>);

struct Book {
    /// The keeper's descriptor. A new file takes over its number in one step.
    file: &'static File,
    length: u64,
    places: BTreeMap<Name, Place>,
    compact_at: u64,
    /// After a failed write it is left empty, since half the truth would mislead.
    is_spoiled: bool,
}

/// Changes that a successor finds all of, or none.
#[derive(Default)]
pub(crate) struct Transaction(Vec<(Name, Option<Vec<u8>>, Vec<Generation>)>);

impl Transaction {
    pub(crate) fn put<R: JournalRecord>(&mut self, key: u64, record: &R) -> &mut Self {
        let (json, generations) = Generation::collect_referenced(|| serde_json::to_vec(record));
        match json {
            Ok(json) => self.0.push(((R::KIND, key), Some(json), generations)),
            Err(error) => tracing::error!("cannot record {} {key}: {error}", R::KIND),
        }
        self
    }

    pub(crate) fn remove<R: JournalRecord>(&mut self, key: u64) -> &mut Self {
        self.0.push(((R::KIND, key), None, Vec::new()));
        self
    }
}

fn size(places: &BTreeMap<Name, Place>) -> u64 {
    places.values().map(|place| place.bytes.end - place.bytes.start).sum()
}

impl Journal {
    /// Goes on in the `file` that `pages` were read from.
    pub(crate) fn resume(file: &'static File, pages: JournalReader) -> Self {
        let (length, places) = pages.into_index();
        let _ = file.set_len(length);
        let compact_at = 2 * size(&places) + SLACK;
        Self(Arc::new(Mutex::new(Book { file, length, places, compact_at, is_spoiled: false })))
    }

    fn book(&self) -> MutexGuard<'_, Book> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn commit(&self, changes: &Transaction) {
        let mut book = self.book();
        if !book.is_spoiled
            && let Err(error) = book.append(changes)
        {
            tracing::error!(
                "cannot keep the journal, so a crash of the daemon will restart the apps: {error}"
            );
            book.is_spoiled = true;
            let _ = book.file.set_len(0);
        }
    }

    pub(crate) fn put<R: JournalRecord>(&self, key: u64, record: &R) {
        self.commit(Transaction::default().put(key, record));
    }

    pub(crate) fn remove<R: JournalRecord>(&self, key: u64) {
        self.commit(Transaction::default().remove::<R>(key));
    }

    pub(crate) fn record_handle<R: JournalRecord>(&self, key: u64) -> RecordHandle<R> {
        RecordHandle { journal: self.clone(), key, kind: PhantomData }
    }

    /// Drops what is obsolete, if that is much. For a quiet moment.
    pub(crate) fn compact_if_worthwhile(&self) {
        let mut book = self.book();
        if !book.is_spoiled && book.length > size(&book.places) * 9 / 8 {
            book.compact();
        }
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.book().is_spoiled
    }

    /// Fails if a successor could not carry on from it.
    pub(crate) fn compacted_copy(&self) -> io::Result<File> {
        let book = self.book();
        if book.is_spoiled {
            return Err(io::Error::other("a write to it has failed"));
        }
        book.extract().map(|(file, ..)| file)
    }

    /// Calls `leave`, which does not return, while no thread can be in the middle of a change.
    pub(crate) fn exit_while_locked<T>(&self, leave: impl FnOnce() -> T) -> T {
        let _book = self.book();
        leave()
    }
}

impl Book {
    fn append(&mut self, changes: &Transaction) -> io::Result<()> {
        let mut text = Vec::new();
        if self.length == 0 {
            writeln!(text, "{TITLE}{VERSION}")?;
        }
        for (name, json, generations) in &changes.0 {
            for generation in generations {
                let name = (GenerationData::KIND, generation.serial);
                if !self.places.contains_key(&name) {
                    self.add_line(
                        &mut text,
                        name,
                        &serde_json::to_vec(&**generation)?,
                        Vec::new(),
                    )?;
                }
            }
            match json {
                Some(json) => {
                    let mentions = generations.iter().map(|generation| generation.serial).collect();
                    self.add_line(&mut text, *name, json, mentions)?;
                }
                None if self.places.remove(name).is_some() => {
                    writeln!(text, "{} {}", name.0, name.1)?
                }
                None => {}
            }
        }
        if !text.is_empty() {
            text.push(b'\n');
            self.file.write_all_at(&text, self.length)?;
            self.length += text.len() as u64;
        }
        if self.length > self.compact_at {
            self.compact();
        }
        Ok(())
    }

    fn add_line(
        &mut self,
        text: &mut Vec<u8>,
        name: Name,
        json: &[u8],
        mentions: Vec<u64>,
    ) -> io::Result<()> {
        let start = self.length + text.len() as u64;
        write!(text, "{} {} ", name.0, name.1)?;
        text.extend_from_slice(json);
        text.push(b'\n');
        self.places.insert(name, Place { bytes: start..self.length + text.len() as u64, mentions });
        Ok(())
    }

    /// It may fail for want of descriptors. The long file is as true as a short one.
    fn compact(&mut self) {
        if let Ok((file, length, places)) = self.extract()
            && crate::sys::fd_table::replace(self.file, file).is_ok()
        {
            (self.length, self.places) = (length, places);
        }
        self.compact_at = 2 * self.length + SLACK;
    }

    /// A file of only what is current, with its length and its index.
    fn extract(&self) -> io::Result<(File, u64, BTreeMap<Name, Place>)> {
        let mentioned: BTreeSet<_> =
            self.places.values().flat_map(|place| &place.mentions).collect();
        let (file, mut places) = (memory_file("pmr journal")?, BTreeMap::new());
        let mut writer = io::BufWriter::new(&file);
        let mut line = format!("{TITLE}{VERSION}\n").into_bytes();
        writer.write_all(&line)?;
        let mut length = line.len() as u64;
        for (&name, Place { bytes, mentions }) in &self.places {
            if name.0 != GenerationData::KIND || mentioned.contains(&name.1) {
                line.resize((bytes.end - bytes.start) as usize, 0);
                self.file.read_exact_at(&mut line, bytes.start)?;
                writer.write_all(&line)?;
                let bytes = length..length + line.len() as u64;
                length = bytes.end;
                places.insert(name, Place { bytes, mentions: mentions.clone() });
            }
        }
        writer.write_all(b"\n")?;
        writer.into_inner()?;
        Ok((file, length + 1, places))
    }
}

/// One record's place in the journal. Dropping it removes the record.
pub(crate) struct RecordHandle<R: JournalRecord> {
    journal: Journal,
    key: u64,
    kind: PhantomData<fn(R)>,
}

impl<R: JournalRecord> RecordHandle<R> {
    pub(crate) fn put(&self, record: &R) {
        self.journal.put(self.key, record);
    }

    pub(crate) fn remove(&self) {
        self.journal.remove::<R>(self.key);
    }
}

impl<R: JournalRecord> Drop for RecordHandle<R> {
    fn drop(&mut self) {
        self.remove();
    }
}
