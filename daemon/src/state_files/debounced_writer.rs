//! Schedules the writes of one file, and runs them off the main thread.
//!
//! At most one write runs at a time. All changes that are made during a write share the next one.

use std::time::Duration;

use pmr_core::{Context, Result};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::Instant;

use crate::support::clock::sleep_until;

/// How long after a failed write the next one is due.
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// Decides when a file is written. The owner supplies the contents: it awaits [`Self::next`] in its
/// loop, and calls [`Self::begin`] when a write is due.
#[derive(Default)]
pub(crate) struct DebouncedWriter {
    next_write_at: Option<Instant>,
    running_write: Option<JoinHandle<Result<()>>>,
}

impl DebouncedWriter {
    /// Schedules a write after `delay`, unless an earlier one is already scheduled.
    pub(crate) fn write_within(&mut self, delay: Duration) {
        let deadline = Instant::now() + delay;
        if self.next_write_at.is_none_or(|scheduled| deadline < scheduled) {
            self.next_write_at = Some(deadline);
        }
    }

    /// Whether a write is scheduled and has not begun.
    pub(crate) fn is_scheduled(&self) -> bool {
        self.next_write_at.is_some()
    }

    pub(crate) fn is_writing(&self) -> bool {
        self.running_write.is_some()
    }

    /// Waits for the running write to end, and returns its result. If no write is running, waits
    /// until it is time to [`Self::begin`] one, and returns `None`.
    ///
    /// This is cancel-safe.
    pub(crate) async fn next(&mut self) -> Option<Result<()>> {
        let Some(write) = &mut self.running_write else {
            // A timer takes a millisecond even if its deadline has passed.
            let is_overdue = self.next_write_at.is_some_and(|deadline| deadline <= Instant::now());
            if !is_overdue {
                sleep_until(self.next_write_at).await;
            }
            return None;
        };

        let result = write.await.cannot("write a file").flatten();
        self.running_write = None;
        if result.is_err() {
            self.write_within(RETRY_DELAY);
        }
        Some(result)
    }

    /// Starts the scheduled write on the blocking pool.
    pub(crate) fn begin(&mut self, write: impl FnOnce() -> Result<()> + Send + 'static) {
        self.next_write_at = None;
        self.running_write = Some(spawn_blocking(write));
    }

    /// Waits for the running write, and cancels the scheduled one. Returns whether one was
    /// scheduled, in which case the file is out of date.
    pub(crate) async fn finish(&mut self) -> bool {
        if self.is_writing() {
            self.next().await;
        }
        self.next_write_at.take().is_some()
    }
}
