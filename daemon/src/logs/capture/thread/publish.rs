//! Stamps each chunk of lines and each event, and passes it to files, followers and transports.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use pmr_core::event::{Event, EventKind};
use pmr_core::logs::{BatchHeader, LineFormat, LogIndex, LogManifest, LogStream, WriterInfo};
use pmr_core::store::home::Home;
use pmr_engine::WorkerId;

use super::LogThread;
use crate::logs::capture::line_buffer::OutputChunk;
use crate::logs::capture::pipe::PipeKey;
use crate::logs::files::{AppendInfo, LineAuthor, WRITE_RETRY_DELAY};
use crate::logs::transports::{FileAppendRequest, RecordOrigin};
use crate::logs::write_failure::WriteFailure;
use crate::support::clock;

/// Hands out stamps: microseconds since the Unix epoch, which increase even if the clock does not.
pub(super) struct StampClock {
    last: u64,
}

impl StampClock {
    /// Starts after the last stamp in the event log, because the clock may have been set back since
    /// the previous daemon ran.
    pub(super) fn after_last_event(home: &Home, event_log: &Path) -> Self {
        let index = LogIndex::open(&LogManifest::of(home, event_log).current_index(), false);
        let last_event = index.ok().and_then(|index| index.last());
        Self { last: last_event.map_or(0, |record| record.origin.stamp) }
    }

    pub(super) fn next(&mut self) -> u64 {
        self.last = clock::wall_micros().max(self.last + 1);
        self.last
    }
}

impl LogThread {
    /// Passes a chunk from the pipe `key` to the worker's tail, files, followers and transports.
    pub(super) fn publish_output(&mut self, key: PipeKey, chunk: &OutputChunk) {
        let stamp = self.stamps.next();
        let Some(pipe) = self.pipes.get(key) else { return };
        let launch = &pipe.launch;
        let app = pipe.app();

        let mut pid = None;
        if let Some(tail) = self.tails.get_mut(launch.worker) {
            tail.append(&chunk.text);
            pid = tail.pid;
        }
        if self.error_lines.is_counting(launch.worker.app) {
            self.error_lines.count(launch, key.stream(), &chunk.text_for_transports());
        }
        if launch.generation.spec.settings.disable_logs() {
            return;
        }

        let (header, lines) = pipe.formatter.format(chunk, stamp);
        let author = LineAuthor::Pipe(key.0);
        let mut failures = Vec::new();
        for file in &pipe.files {
            let info = AppendInfo { author, app, header, is_copy: file.is_copy() };
            if let Err(failure) = self.files.append(file, info, &lines) {
                failures.push((file.path(), failure));
            }
        }

        if !lines.is_empty() {
            self.followers.send(app, header, &lines);
        }

        let origin = RecordOrigin {
            app,
            slot: Some(launch.slot),
            instance: Some(launch.instance),
            pid,
            stamp,
        };
        self.router.send_output(
            &pipe.transports,
            origin,
            header.kind,
            &chunk.text_for_transports(),
        );

        if !failures.is_empty() {
            let app = app.to_owned();
            self.handle_write_failures(&app, &failures);
        }
        // Dropped lines must be counted and marked in the file even if this daemon is killed now.
        if *self.files.pending_markers() != self.recorded_state.pending_markers {
            self.record_state();
        }
        // A slow reader of a stream blocks only the workers that write to that stream.
        if self.pipes.pause_if_backed_up(key) {
            self.maintenance.run_within(Duration::ZERO);
        }
    }

    /// Counts the lines that one chunk has lost, and reports each file that has newly failed.
    fn handle_write_failures(&mut self, app: &str, failures: &[(PathBuf, WriteFailure)]) {
        // Every file was given the same lines, so a line counts once however many files lost it.
        let dropped_lines = failures.iter().map(|(_, failure)| failure.dropped_lines).max();
        self.status.add_dropped_lines(app, dropped_lines.unwrap_or(0));

        for (path, failure) in failures {
            self.maintenance.run_within(WRITE_RETRY_DELAY);
            let message = failure.message(path);
            let is_new_error = self.status.set_write_error(app, path, &message);
            if is_new_error {
                self.announce_write_error(app, message);
            }
        }
    }

    /// Reports a log file's error in the daemon's log, on the timeline, and to event subscribers.
    fn announce_write_error(&mut self, app: &str, message: String) {
        tracing::error!(app, "{message}");
        let event = Event {
            time: clock::wall_micros() / 1000,
            app: app.to_owned(),
            id: None,
            pid: None,
            change: EventKind::LogFault { cause: message },
        };
        self.publish_event(&event, None);
        if let Some(events) = self.events.upgrade() {
            let _ = events.send(Arc::new(event));
        }
    }

    /// Passes an event to `events.log`, followers, the console and transports. An alert includes
    /// the last output of `worker`.
    pub(super) fn publish_event(&mut self, event: &Event, worker: Option<WorkerId>) {
        let stamp = self.stamps.next();
        let header = BatchHeader {
            stamp,
            slot: event.id,
            kind: LogStream::Event,
            form: LineFormat::Json,
            continues: false,
        };
        let mut json_line = serde_json::to_vec(event).unwrap_or_default();
        json_line.push(b'\n');

        let info =
            AppendInfo { author: LineAuthor::Daemon, app: &event.app, header, is_copy: false };
        if self.files.append(&self.event_log, info, &json_line).is_err() {
            self.maintenance.run_within(WRITE_RETRY_DELAY);
        }

        self.followers.send(&event.app, header, &json_line);

        if let Some(console) = &self.console
            && let Some(line) = console.output.event_line(event, &json_line)
        {
            let _ = self.files.append(&console.event_file, info, &line);
            // Maintenance writes the rest if the console did not take the whole line.
            self.maintenance.run_within(Duration::ZERO);
        }

        let tail = worker.and_then(|worker| self.tails.get(worker));
        // An event about the whole app has no instance, even if it shows a worker's output.
        let instance = if event.id.is_some() { tail.map(|tail| tail.instance) } else { None };
        let origin =
            RecordOrigin { app: &event.app, slot: event.id, instance, pid: event.pid, stamp };
        let last_output = || match tail {
            Some(tail) if !tail.is_private => tail.lines(),
            _ => Vec::new(),
        };
        self.router.send_event(origin, &event.change, last_output);
    }

    /// Writes the lines of a `file:` transport. They are indexed as a copy, so that the timeline
    /// does not show them twice.
    pub(super) fn append_for_transport(
        &mut self,
        request: &FileAppendRequest,
    ) -> Result<(), WriteFailure> {
        let owner = request.owner.as_ref();
        let app = owner.map_or("", |owner| &owner.spec.name);
        let writer = WriterInfo { app: app.to_owned(), kind: LogStream::Out, is_copy: true };
        let file = self.files.open(&request.path, writer, self.files.rotation_for(owner), owner);

        let header = BatchHeader::raw(self.stamps.next(), LogStream::Out);
        // Maintenance will close the file, or retry it if this write fails.
        self.maintenance.run_within(WRITE_RETRY_DELAY);
        let info = AppendInfo { author: LineAuthor::Daemon, app, header, is_copy: true };
        self.files.append(&file, info, &request.lines)
    }
}
