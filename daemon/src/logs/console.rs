//! `pmr runtime`'s own standard output and error, which get every app's lines and the main events.

use std::path::Path;

use pmr_core::event::Event;
use pmr_core::logs::{LogLevel, LogStream};

#[derive(Clone, Copy)]
pub(crate) struct ConsoleOutput {
    pub(crate) json: bool,
}

impl ConsoleOutput {
    pub(super) fn path(kind: LogStream) -> &'static Path {
        Path::new(if kind == LogStream::Out { "/dev/stdout" } else { "/dev/stderr" })
    }

    /// `json` is the event's line in `events.log`.
    pub(super) fn line(self, event: &Event, json: &[u8]) -> Option<Vec<u8>> {
        (event.change.level() >= LogLevel::Info).then(|| {
            if self.json { json.to_vec() } else { format!("[pmr] {event}\n").into_bytes() }
        })
    }
}
