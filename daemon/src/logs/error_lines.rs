//! Counts the error-level lines of both generations of each app that is on probation.
//!
//! The main thread says when a probation begins and ends, and the log thread counts. Each change
//! goes to the journal, so that the next daemon continues the counts.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pmr_core::logs::{LogLevel, LogStream, lines, without_newline};
use pmr_core::protocol::releases::ProbationReport;
use pmr_engine::{AppId, ProbationId, WorkerLaunch};
use serde::{Deserialize, Serialize};

use crate::journal::{Journal, JournalRecord};

/// The counts of one probation. The record's key is the app's id, and it exists only meanwhile.
#[derive(Serialize, Deserialize)]
pub(crate) struct ErrorLinesRecord {
    probation: ProbationId,
    old: u64,
    new: u64,
}

impl JournalRecord for ErrorLinesRecord {
    const KIND: &str = "error_lines";
}

impl ErrorLinesRecord {
    /// Returns `None` for any other generation, such as that of a hook.
    fn count_mut(&mut self, generation_serial: u64) -> Option<&mut u64> {
        if generation_serial == self.probation.new_serial {
            Some(&mut self.new)
        } else if generation_serial == self.probation.old_serial {
            Some(&mut self.old)
        } else {
            None
        }
    }
}

/// A cloneable handle to the counts of all apps.
#[derive(Clone)]
pub(super) struct ErrorLineCounter {
    records: Arc<Mutex<BTreeMap<u64, ErrorLinesRecord>>>,
    /// Whether `records` has any entry. The log thread reads this for every chunk, without a lock.
    is_active: Arc<AtomicBool>,
    journal: Journal,
}

impl ErrorLineCounter {
    pub(super) fn new(journal: Journal, recovered: BTreeMap<u64, ErrorLinesRecord>) -> Self {
        let is_active = Arc::new(AtomicBool::new(!recovered.is_empty()));
        Self { records: Arc::new(Mutex::new(recovered)), is_active, journal }
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<u64, ErrorLinesRecord>> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Counts from zero if the app has begun another probation, and stops counting if it has none.
    pub(super) fn set_probation(&self, app: AppId, probation: Option<ProbationId>) {
        let mut records = self.lock();
        if records.get(&app.0).map(|record| record.probation) == probation {
            return;
        }

        if let Some(probation) = probation {
            let record = ErrorLinesRecord { probation, old: 0, new: 0 };
            self.journal.put(app.0, &record);
            records.insert(app.0, record);
        } else {
            self.journal.remove::<ErrorLinesRecord>(app.0);
            records.remove(&app.0);
        }
        self.is_active.store(!records.is_empty(), Ordering::Relaxed);
    }

    /// Whether `app` is on probation, so that its lines need counting.
    pub(super) fn is_counting(&self, app: AppId) -> bool {
        self.is_active.load(Ordering::Relaxed) && self.lock().contains_key(&app.0)
    }

    /// Counts the error-level lines in `text`, which the worker of `launch` has written.
    pub(super) fn count(&self, launch: &WorkerLaunch, stream: LogStream, text: &[u8]) {
        // Parsing comes before the lock, because the main thread must not wait for it.
        let is_error =
            |line: &&[u8]| LogLevel::of(without_newline(line), stream) >= LogLevel::Error;
        let error_lines = lines(text).filter(is_error).count() as u64;
        if error_lines == 0 {
            return;
        }

        let AppId(key) = launch.worker.app;
        if let Some(record) = self.lock().get_mut(&key)
            && let Some(count) = record.count_mut(launch.generation.serial)
        {
            *count = count.saturating_add(error_lines);
            self.journal.put(key, record);
        }
    }

    pub(super) fn fill_report(&self, app: AppId, report: &mut ProbationReport) {
        if let Some(record) = self.lock().get(&app.0) {
            report.old.error_lines = record.old;
            report.new.error_lines = record.new;
        }
    }
}
