//! Keeps a file up to date without waiting for the disk. Changes that come while it is being
//! written share the next write.

use std::time::Duration;

use pmr_core::{Context, Result};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::Instant;

use crate::support::clock::sleep_until;

const RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct DebouncedWriter {
    due: Option<Instant>,
    at_work: Option<JoinHandle<Result<()>>>,
}

impl DebouncedWriter {
    pub(crate) fn write_within(&mut self, delay: Duration) {
        self.due = self.due.into_iter().chain([Instant::now() + delay]).min();
    }

    pub(crate) fn is_due(&self) -> bool {
        self.due.is_some()
    }

    pub(crate) fn is_writing(&self) -> bool {
        self.at_work.is_some()
    }

    /// How the write under way has ended, or `None` when it is time to [`Self::begin`] one.
    pub(crate) async fn next(&mut self) -> Option<Result<()>> {
        let Some(work) = &mut self.at_work else {
            // A timer would take a millisecond even for a moment that has passed.
            if self.due.is_none_or(|due| due > Instant::now()) {
                sleep_until(self.due).await;
            }
            return None;
        };
        let result = work.await.cannot("write a file").flatten();
        self.at_work = None;
        Some(result.inspect_err(|_| self.write_within(RETRY)))
    }

    pub(crate) fn begin(&mut self, write: impl FnOnce() -> Result<()> + Send + 'static) {
        (self.due, self.at_work) = (None, Some(spawn_blocking(write)));
    }

    /// Waits for the write under way, and calls off the next. Returns whether one was needed.
    pub(crate) async fn finish(&mut self) -> bool {
        if self.is_writing() {
            self.next().await;
        }
        self.due.take().is_some()
    }
}
