//! The daemon's state, recorded as it changes so that the next daemon can take over.
//!
//! The journal is a file in memory, in the descriptor table that the daemon shares with the keeper.
//! Each part of the daemon keeps its own [`JournalRecord`]s there, and follows one rule: **record
//! first, then act**. The next daemon repeats any action that was recorded and may not have been
//! carried out, so every such action must be safe to repeat.
//!
//! ```text
//! pmr journal 1
//! app 1 {"spec":...}      a record: its kind, key and value. A later line replaces an earlier one
//! worker 7                a kind and a key without a value remove the record
//!                         an empty line commits the lines above it
//! ```
//!
//! This layout and the JSON of every record are released formats, because `pmr update` passes the
//! journal to a later version. [`migrate`] explains how to change a record.

pub(crate) mod downgrade;
pub(crate) mod migrate;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pmr_engine::{Generation, GenerationData};
pub(crate) use reader::{JournalProblem, JournalReader, ReadMode, check_nothing_dropped};
use serde::Serialize;
use serde::de::DeserializeOwned;
use writer::{JournalFile, RecordChange};

const VERSION: u32 = 1;
const HEADER_PREFIX: &str = "pmr journal ";

/// A type that is stored in the journal.
pub(crate) trait JournalRecord: Serialize + DeserializeOwned {
    /// One word that names the type in the journal. It must never change.
    const KIND: &str;
}

/// Many records refer to one generation, by its serial. The journal writes a generation when a
/// record first refers to it, and drops it in a compaction once no record does.
impl JournalRecord for GenerationData {
    const KIND: &str = "generation";
}

/// A record's kind and key.
type RecordId = (&'static str, u64);

/// A handle to the journal, which any thread can clone and use.
#[derive(Clone)]
pub(crate) struct Journal(Arc<Mutex<JournalFile>>);

/// A set of changes. The next daemon finds either all of them or none.
#[derive(Default)]
pub(crate) struct Transaction(Vec<RecordChange>);

impl Transaction {
    pub(crate) fn put<R: JournalRecord>(&mut self, key: u64, record: &R) -> &mut Self {
        let (json, generations) = Generation::collect_referenced(|| serde_json::to_vec(record));
        let json = json.unwrap_or_else(|error| {
            tracing::error!("cannot record {} {key}: {error}", R::KIND);
            // The next daemon must not act on the record's previous value. This text is not JSON,
            // so that daemon handles it like any unreadable record.
            b"(could not be recorded)".to_vec()
        });
        self.0.push(RecordChange::Put { id: (R::KIND, key), json, generations });
        self
    }

    pub(crate) fn remove<R: JournalRecord>(&mut self, key: u64) -> &mut Self {
        self.0.push(RecordChange::Remove((R::KIND, key)));
        self
    }
}

impl Journal {
    /// Continues the journal in `file`, which `reader` has read.
    ///
    /// Records that were not taken from `reader` are dropped by the next compaction.
    pub(crate) fn resume(file: &'static File, reader: JournalReader) -> Self {
        let (length, index) = reader.into_index();
        Self(Arc::new(Mutex::new(JournalFile::resume(file, length, index))))
    }

    fn lock(&self) -> MutexGuard<'_, JournalFile> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn commit(&self, transaction: &Transaction) {
        self.lock().commit(&transaction.0);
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

    /// Rewrites the file with only the current records.
    pub(crate) fn compact(&self) {
        self.lock().compact();
    }

    /// Compacts the file if more than a ninth of it is obsolete. Call this when the daemon is idle.
    pub(crate) fn compact_if_worthwhile(&self) {
        let mut file = self.lock();
        if file.is_worth_compacting() {
            file.compact();
        }
    }

    /// Whether a write has failed, so that no other daemon can take over from this one.
    pub(crate) fn has_failed(&self) -> bool {
        self.lock().has_failed()
    }

    /// Returns a new file with the current records, for a new binary to verify.
    pub(crate) fn compacted_copy(&self) -> io::Result<File> {
        self.lock().compacted_copy()
    }

    /// Calls `exit`, which ends the process, while no other thread can be writing to the journal.
    pub(crate) fn exit_while_locked<T>(&self, exit: impl FnOnce() -> T) -> T {
        let _guard = self.lock();
        exit()
    }
}

/// A handle to one record. Dropping the handle removes the record.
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
