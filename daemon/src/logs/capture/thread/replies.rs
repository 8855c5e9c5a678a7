//! The commands that can be answered only once files have been written.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use pmr_core::logs::AppFilter;
use tokio::sync::oneshot;

use super::LogThread;
use crate::logs::transports::FLUSH_TIMEOUT;

/// How often the condition of a pending reply is checked.
const REPLY_POLL_INTERVAL: Duration = Duration::from_millis(2);
/// A hand-over or an exit does not wait for a job that has already taken this long.
const STUCK_JOB_TIME: Duration = Duration::from_secs(2);
/// The longest that an exiting daemon writes to a disk that is slow and not stuck.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(4);

pub(super) enum PendingReply {
    /// Waits until the files have everything up to `stamp` that the follower wants.
    Follow {
        filter: AppFilter,
        stamp: u64,
        reply: oneshot::Sender<u64>,
    },
    /// Waits until the files are reopened, except for those whose disk is busy.
    Reload(oneshot::Sender<()>),
    HandOver {
        since: Instant,
        reply: oneshot::Sender<Vec<(PathBuf, Vec<u8>)>>,
    },
    Close {
        since: Instant,
        reply: oneshot::Sender<()>,
    },
}

impl LogThread {
    pub(super) fn reply_when_ready(&mut self, reply: PendingReply) {
        self.pending_replies.push(reply);
        self.maintenance.run_within(Duration::ZERO);
    }

    /// Sends the replies that are ready. No job may be ready to run when this is called.
    pub(super) fn send_ready_replies(&mut self) {
        for pending in std::mem::take(&mut self.pending_replies) {
            if self.is_ready(&pending) {
                self.send_reply(pending);
            } else {
                self.pending_replies.push(pending);
                self.maintenance.run_within(REPLY_POLL_INTERVAL);
            }
        }
    }

    fn is_ready(&self, pending: &PendingReply) -> bool {
        match pending {
            PendingReply::Follow { filter, stamp, reply } => {
                reply.is_closed() || !self.files.has_unwritten(filter, *stamp)
            }
            PendingReply::Reload(_) => true,
            PendingReply::HandOver { since, .. } => {
                !self.has_progressing_job() || since.elapsed() >= STUCK_JOB_TIME
            }
            PendingReply::Close { since, .. } => {
                // The reader of the console gets unlimited time.
                let waits_for_stream = self.files.has_backed_up_stream()
                    && (self.console.is_some() || since.elapsed() < FLUSH_TIMEOUT);
                let waits_for_disk = self.has_progressing_job() && since.elapsed() < CLOSE_TIMEOUT;
                !waits_for_stream && !waits_for_disk
            }
        }
    }

    fn has_progressing_job(&self) -> bool {
        self.files.job_durations().any(|duration| duration < STUCK_JOB_TIME)
    }

    fn send_reply(&mut self, pending: PendingReply) {
        match pending {
            PendingReply::Follow { stamp, reply, .. } => {
                let _ = reply.send(stamp);
            }
            PendingReply::Reload(reply) => {
                let _ = reply.send(());
            }
            PendingReply::HandOver { reply, .. } => {
                self.files.queue_overflow_markers(self.stamps.next(), true);
                self.files.record_unwritten();
                self.record_state();
                let _ = reply.send(self.files.take_backlogs());
                // The process is about to end, and must not do so in the middle of a write.
                loop {
                    std::thread::park();
                }
            }
            PendingReply::Close { reply, .. } => {
                self.warn_of_unwritten_output();
                let _ = reply.send(());
            }
        }
    }

    fn warn_of_unwritten_output(&self) {
        if self.files.has_backed_up_stream() {
            tracing::warn!("the last output for a FIFO is lost, as nothing has read it");
        }
        for (path, count) in self.files.unwritten_line_counts() {
            let path = path.display();
            tracing::warn!("{count} lines for {path} are lost, as its disk does not answer");
        }
    }
}
