//! `pmr runtime`'s own standard output and error, which get every app's lines and the main events.

use std::path::Path;

use pmr_core::event::Event;
use pmr_core::logs::{Kind, Level};

#[derive(Clone, Copy)]
pub(crate) struct Console {
    pub(crate) json: bool,
}

impl Console {
    pub(super) fn path(kind: Kind) -> &'static Path {
        Path::new(if kind == Kind::Out { "/dev/stdout" } else { "/dev/stderr" })
    }

    /// `json` is the event's line in `events.log`.
    pub(super) fn line(self, event: &Event, json: &[u8]) -> Option<Vec<u8>> {
        (event.change.level() >= Level::Info).then(|| {
            if self.json { json.to_vec() } else { format!("[pmr] {event}\n").into_bytes() }
        })
    }
}
