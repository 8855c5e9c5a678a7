//! Stamps each chunk of lines and each event, and passes it to files, followers and transports.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use pmr_core::event::{Event, EventKind};
use pmr_core::logs::{BatchHeader, LineFormat, LogIndex, LogManifest, LogStream, WriterInfo};
use pmr_core::store::home::Home;
use pmr_engine::WorkerId;

use super::LogThread;
use crate::logs::capture::line_buffer::OutputChunk;
use crate::logs::capture::pipe::PipeKey;
use crate::logs::files::{FileSelection, LogLines, WriterTarget, resolve_log_path};
use crate::logs::transports::{FileAppendRequest, RecordOrigin};
use crate::support::clock;

/// How long the file of a `file:` transport stays open for the next batch.
const TRANSPORT_FILE_IDLE_TIME: Duration = Duration::from_secs(1);

/// Hands out stamps: microseconds since the Unix epoch, which increase even if the clock does not.
pub(super) struct StampClock {
    last: u64,
}

impl StampClock {
    /// Starts after the last stamp in the event log, because the clock may have been set back since
    /// the previous daemon ran.
    pub(super) fn after_last_event(home: &Home) -> Self {
        let event_log = resolve_log_path(&home.event_log());
        let index = LogIndex::open(&LogManifest::of(home, &event_log).current_index(), false);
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
    pub(super) fn publish_output(&mut self, key: PipeKey, chunk: OutputChunk) {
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

        let (header, lines) = pipe.formatter.format(&chunk, stamp);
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

        let mut selection = FileSelection::All;
        if chunk.has_part_of_early_line() {
            selection = FileSelection::TakingParts;
            let whole = chunk.with_whole_lines();
            if !whole.text.is_empty() {
                let (header, text) = pipe.formatter.format(&whole, stamp);
                let lines = LogLines::new(app, header, text.into_owned());
                let selection = FileSelection::TakingWholeLines;
                self.files.append(pipe.writer, LogLines { selection, ..lines });
            }
        }

        let bytes = match lines {
            Cow::Owned(formatted) => formatted,
            Cow::Borrowed(_) => chunk.text,
        };
        self.files.append(pipe.writer, LogLines { selection, ..LogLines::new(app, header, bytes) });
    }

    /// Puts an event of the log thread's own on the timeline, and sends it to event subscribers.
    pub(super) fn announce(&mut self, app: String, change: EventKind) {
        let event = Event { time: clock::wall_micros() / 1000, app, id: None, pid: None, change };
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

        self.followers.send(&event.app, header, &json_line);

        if let Some(console) = &self.console
            && let Some(line) = console.output.event_line(event, &json_line)
        {
            self.files.append(console.event_file, LogLines::new(&event.app, header, line));
        }
        self.files.append(self.event_log, LogLines::new(&event.app, header, json_line));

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
    pub(super) fn append_for_transport(&mut self, request: FileAppendRequest) {
        let FileAppendRequest { path, owner, lines, reply } = request;
        let app = owner.as_ref().map_or("", |owner| &owner.spec.name);
        let header = BatchHeader::raw(self.stamps.next(), LogStream::Out);
        let lines = LogLines { reply: Some(reply), ..LogLines::new(app, header, lines) };

        let writer = WriterInfo { app: app.to_owned(), kind: LogStream::Out, is_copy: true };
        self.files.append_once(WriterTarget::single(path, writer, owner), lines);
        self.maintenance.run_within(TRANSPORT_FILE_IDLE_TIME);
    }
}
