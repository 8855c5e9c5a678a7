//! Hands out the queued jobs, and applies their results.

use std::path::PathBuf;
use std::time::Duration;

use super::{FileId, LogFileSet, WriterId};
use crate::logs::files::job::{
    ActionResult, FileAction, FileJob, FileJobResult, JobInput, JobOutput, PathLookup,
};
use crate::logs::files::log_file::{LogFile, WRITE_RETRY_DELAY};
use crate::logs::files::pending::PendingLines;
use crate::logs::write_failure::WriteFailure;

pub(super) enum QueuedJob {
    /// Resolves the writer's path that has this index.
    Resolve(WriterId, usize, Box<PathLookup>),
    Act(FileId, FileAction),
    /// Closes a file whose entry has been taken out of `file_ids`.
    Close(FileId),
}

/// What the log thread has to do after a job.
#[derive(Default)]
pub(in crate::logs) struct JobFollowUp {
    /// An app, and the message about its file that has newly failed.
    pub(in crate::logs) new_error: Option<(String, String)>,
    /// Whether a drop marker or the descriptor of a stream has changed.
    pub(in crate::logs) must_record_state: bool,
    /// Whether a stream may have taken the last of its backlog.
    pub(in crate::logs) may_resume_pipes: bool,
    pub(in crate::logs) maintenance_delay: Option<Duration>,
}

impl LogFileSet {
    pub(super) fn queue_action(&mut self, id: FileId, action: FileAction) {
        let Some(entry) = self.files.get_mut(&id) else { return };
        entry.job_count += 1;
        self.jobs.push(entry.queue(), QueuedJob::Act(id, action));
    }

    pub(super) fn queue_close(&mut self, id: FileId) {
        let Some(entry) = self.files.get_mut(&id) else { return };
        self.file_ids.remove(&entry.path);
        entry.stream = None;
        entry.job_count += 1;
        self.jobs.push(entry.queue(), QueuedJob::Close(id));
    }

    /// Returns a job that can run now. Its result must be given to [`Self::finish_job`].
    pub(in crate::logs) fn next_job(&mut self) -> Option<FileJob> {
        let (queue, job, timeout) = self.jobs.start_next()?;
        // All jobs of a file are in one queue, so no other job can have the file.
        let input = match job {
            QueuedJob::Resolve(_, _, lookup) => JobInput::Resolve(lookup.clone()),
            QueuedJob::Act(id, action) => {
                JobInput::Act(self.files.get_mut(id)?.file.take()?, action.clone())
            }
            QueuedJob::Close(id) => JobInput::Close(self.files.remove(id)?.file?),
        };
        Some(FileJob { queue, timeout, input })
    }

    pub(in crate::logs) fn finish_job(&mut self, result: FileJobResult) -> JobFollowUp {
        match (self.jobs.finish(result.queue), result.output) {
            (Some(QueuedJob::Resolve(writer, index, _)), JobOutput::Resolved(resolved)) => {
                self.handle_resolved_path(writer, index, resolved);
                JobFollowUp::default()
            }
            (Some(QueuedJob::Act(id, action)), JobOutput::Acted(file, result)) => {
                self.handle_action_result(id, file, action, result)
            }
            _ => JobFollowUp::default(),
        }
    }

    fn handle_action_result(
        &mut self,
        id: FileId,
        file: Box<LogFile>,
        action: FileAction,
        result: ActionResult,
    ) -> JobFollowUp {
        let mut follow_up = JobFollowUp {
            must_record_state: self.copy_marker(&file),
            maintenance_delay: file.is_backed_up().then_some(Duration::ZERO),
            ..JobFollowUp::default()
        };

        match (action, result) {
            (FileAction::Append(append), ActionResult::Appended(result)) => {
                if let Err(failure) = &result {
                    follow_up.maintenance_delay.get_or_insert(WRITE_RETRY_DELAY);
                    follow_up.new_error =
                        self.count_failure(&append.pending, file.path().to_owned(), failure);
                }
                if let Some(reply) = &append.pending.lines.reply {
                    let _ = reply.try_send(result);
                }
            }
            (_, ActionResult::Maintained(delay)) => {
                follow_up.maintenance_delay = delay;
                follow_up.may_resume_pipes = true;
            }
            _ => {}
        }

        if let Some(entry) = self.files.get_mut(&id) {
            let stream = file.stream_ref();
            follow_up.must_record_state |= stream != entry.stream;
            entry.stream = stream;
            entry.job_count -= 1;
            if entry.job_count == 0 {
                entry.device = file.device().unwrap_or(entry.device);
            }
            entry.file = Some(file);
        }
        follow_up
    }

    /// Copies a file's drop marker, and returns whether it has changed. If the marker has been
    /// written, the file works again and its error is cleared.
    fn copy_marker(&mut self, file: &LogFile) -> bool {
        if self.markers.get(file.path()) == file.pending_marker.as_ref() {
            return false;
        }
        if let Some(marker) = &file.pending_marker {
            self.markers.insert(file.path().to_owned(), marker.clone());
        } else {
            self.markers.remove(file.path());
            self.status.clear_write_error(file.path());
        }
        true
    }

    /// Counts a worker's lines that a file has dropped. Returns the app and a message if the file
    /// had no error before.
    fn count_failure(
        &self,
        pending: &PendingLines,
        path: PathBuf,
        failure: &WriteFailure,
    ) -> Option<(String, String)> {
        // A transport keeps its own count, and an event about `events.log` would fail too.
        pending.target.pipe?;

        let app = &pending.lines.app;
        self.status.add_dropped_lines(app, pending.note_dropped(failure.dropped_lines));
        let message = failure.message(&path);
        self.status.set_write_error(app, &path, &message).then(|| (app.clone(), message))
    }
}
