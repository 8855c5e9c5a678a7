//! The log thread's work that is triggered by time, and not by a pipe or a command.
//!
//! All such work shares one deadline. Each run checks everything and asks for the next run that it
//! needs, so an idle log thread has no deadline and never wakes.

use std::time::{Duration, Instant};

use super::LogThread;
use crate::logs::capture::line_buffer::LineTimeout;
use crate::logs::capture::pipe::WorkerPipe;
use crate::logs::records::{LogStateRecord, SINGLE_RECORD_KEY};
use crate::stalls::WaitLabel;

/// Once a job has taken this long, the lines that wait are recorded and their apps are named. That
/// is repeated at this interval while any job runs.
const DISK_CHECK_INTERVAL: Duration = Duration::from_millis(500);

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
        // These come first, because the rest queues jobs that have not run when this returns.
        self.send_ready_replies();
        self.watch_disks();
        self.write_timed_out_lines();

        if let Some(delay) = self.files.run_maintenance(self.stamps.next()) {
            self.maintenance.run_within(delay);
        }
        self.files.clear_stale_errors(|app| self.pipes.iter().any(|pipe| pipe.app() == app));
        self.record_state();

        self.resume_pipes();
    }

    /// Records the lines that wait for a disk that does not answer, and shows whose they are.
    pub(super) fn watch_disks(&mut self) {
        let longest_job = self.files.job_durations().max();
        if longest_job.is_some() {
            self.maintenance.run_within(DISK_CHECK_INTERVAL);
        }
        if longest_job.is_none_or(|duration| duration < DISK_CHECK_INTERVAL) {
            return self.disk_waits.clear();
        }
        // A pending reply makes maintenance run far more often than this is needed.
        if self.disks_checked_at.elapsed() < DISK_CHECK_INTERVAL / 2 {
            return;
        }
        self.disks_checked_at = Instant::now();

        self.files.record_unwritten();
        let waits = self.files.waits(self.pipes.paused().map(|pipe| pipe.writer));
        let of_apps = waits.into_iter().filter(|((app, _), _)| !app.is_empty());
        let guards = of_apps.map(|((app, path), since)| {
            WaitLabel::new(app, format!("the disk of {}", path.display())).begun_at(since)
        });
        self.disk_waits = guards.collect();
    }

    /// Writes the unfinished lines, such as prompts, that have waited too long for their newline.
    fn write_timed_out_lines(&mut self) {
        // The rest of a paused pipe's line may already be waiting in the pipe.
        let can_write_early = |pipe: &WorkerPipe| {
            pipe.formatter.can_continue_lines()
                && !pipe.is_paused
                && self.files.can_write_early(pipe.writer)
        };
        for (key, timeout) in self.pipes.line_timeouts(Instant::now(), can_write_early) {
            match timeout {
                LineTimeout::NotRunning => {}
                LineTimeout::Remaining(delay) => self.maintenance.run_within(delay),
                LineTimeout::Expired => {
                    if let Some(chunk) = self.pipes.write_early(key) {
                        self.publish_output(key, chunk);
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
