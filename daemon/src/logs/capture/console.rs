//! The standard output and error of `pmr runtime`, which get every app's lines and the main events.

use std::path::Path;

use pmr_core::event::Event;
use pmr_core::logs::{LogLevel, LogStream};

/// Makes the daemon copy output and events to its own standard output and error.
#[derive(Clone, Copy)]
pub(crate) struct ConsoleOutput {
    /// Whether lines and events are written as JSON.
    pub(crate) json: bool,
}

impl ConsoleOutput {
    /// Returns the path under which the console is opened as a log file for `stream`.
    pub(super) fn path(stream: LogStream) -> &'static Path {
        match stream {
            LogStream::Out => Path::new("/dev/stdout"),
            LogStream::Err | LogStream::Event => Path::new("/dev/stderr"),
        }
    }

    /// Returns the console's line for an event, or `None` if the event is too minor to show.
    /// `json_line` is the event's line in `events.log`.
    pub(super) fn event_line(self, event: &Event, json_line: &[u8]) -> Option<Vec<u8>> {
        if event.change.level() < LogLevel::Info {
            None
        } else if self.json {
            Some(json_line.to_vec())
        } else {
            Some(format!("[pmr] {event}\n").into_bytes())
        }
    }
}
