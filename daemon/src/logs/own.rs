//! The daemon's own logs, which rotate like any other.

use std::io::{self, Write};

use jiff::tz::TimeZone;
use pmr_core::home::Home;
use pmr_core::logs::{Kind, Origin, Writer};
use pmr_core::spec::Settings;

use super::archivist::Archivist;
use super::file::{Entry, LogFile, Rotation};
use crate::support::clock;

pub(super) fn rotation() -> Rotation {
    Rotation::new("", &Settings { log_retain: Some(3), ..Settings::default() }, || TimeZone::UTC)
}

/// `pmr.log`, for `tracing` to write to from its own thread.
pub(crate) struct OwnLog(LogFile);

impl OwnLog {
    pub(crate) fn new(home: &Home, archivist: Archivist) -> Self {
        let mut file = LogFile::new(home, &home.daemon_log(), rotation(), archivist);
        // As a copy, since it is no part of the timeline. If it fails, each write tries again.
        let _ =
            file.admit(&Writer { app: String::new(), kind: Kind::Out, is_copy: true }, rotation());
        Self(file)
    }
}

impl Write for OwnLog {
    /// What cannot be written is marked in the file later, so there is no error to pass on.
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let origin = Origin::raw(clock::stamp(), Kind::Out);
        let _ = self.0.append(Entry { author: 1, app: "", origin, is_copy: true }, lines);
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
