//! The log thread's work that is triggered by time, and not by a pipe or a command.
//!
//! All such work shares one deadline. Each run checks everything and asks for the next run that it
//! needs, so an idle log thread has no deadline and never wakes.

use std::time::{Duration, Instant};

use super::LogThread;
use crate::logs::capture::line_buffer::LineTimeout;
use crate::logs::records::{LogStateRecord, SINGLE_RECORD_KEY};

/// The deadline for the next run of maintenance.
#[derive(Default)]
pub(super) struct MaintenanceTimer {
    deadline: Option<Instant>,
}

impl MaintenanceTimer {
    /// Asks for a run after `delay`, unless one is due sooner.
    pub(super) fn run_within(&mut self, delay: Duration) {
        let requested = Instant::now() + delay;
        if self.deadline.is_none_or(|deadline| requested < deadline) {
            self.deadline = Some(requested);
        }
    }

    /// Returns how long the thread may wait in `epoll`, or `None` for no limit.
    pub(super) fn poll_timeout(&self) -> Option<Duration> {
        let remaining = self.deadline?.saturating_duration_since(Instant::now());
        // `epoll` takes whole milliseconds, and rounding down would wake the thread too early.
        Some(remaining + Duration::from_millis(1))
    }

    /// Clears the deadline and returns `true` if it has been reached.
    pub(super) fn take_if_due(&mut self) -> bool {
        self.deadline.take_if(|deadline| *deadline <= Instant::now()).is_some()
    }
}

impl LogThread {
    pub(super) fn run_maintenance(&mut self) {
        self.write_timed_out_lines();

        if let Some(delay) = self.files.run_maintenance(self.stamps.next()) {
            self.maintenance.run_within(delay);
        }
        self.files.clear_stale_errors(|app| self.pipes.iter().any(|pipe| pipe.app() == app));
        self.record_state();

        self.pipes.resume_caught_up();
    }

    /// Writes the unfinished lines, such as prompts, that have waited too long for their newline.
    fn write_timed_out_lines(&mut self) {
        for (key, timeout) in self.pipes.line_timeouts(Instant::now()) {
            match timeout {
                LineTimeout::NotRunning => {}
                LineTimeout::Remaining(delay) => self.maintenance.run_within(delay),
                LineTimeout::Expired => {
                    if let Some(chunk) = self.pipes.write_early(key) {
                        self.publish_output(key, &chunk);
                    }
                }
            }
        }
    }

    /// Writes the [`LogStateRecord`] to the journal if it has changed.
    pub(super) fn record_state(&mut self) {
        let state = LogStateRecord {
            dropped_lines: self.status.dropped_lines(),
            streams: [self.inherited_streams.clone(), self.files.streams()].concat(),
            pending_markers: self.files.pending_markers().clone(),
        };
        if state != self.recorded_state {
            self.journal.put(SINGLE_RECORD_KEY, &state);
            self.recorded_state = state;
        }
    }
}
