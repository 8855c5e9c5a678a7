//! The daemon's own logs, which rotate like any other.

use std::io::{
    Write, {self},
};

use jiff::tz::TimeZone;
use pmr_core::logs::{BatchHeader, LogStream, WriterInfo};
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;

use super::archivist::Archiver;
use super::file::{Entry, LogFile, Rotation};
use crate::support::clock;

pub(super) fn rotation() -> Rotation {
    Rotation::new("", &Settings { log_retain: Some(3), ..Settings::default() }, || TimeZone::UTC)
}

/// `pmr.log`, for `tracing` to write to from its own thread.
pub(crate) struct DaemonLog(LogFile);

impl DaemonLog {
    pub(crate) fn new(home: &Home, archivist: Archiver) -> Self {
        let mut file = LogFile::new(home, &home.daemon_log(), rotation(), archivist);
        // As a copy, since it is no part of the timeline. If it fails, each write tries again.
        let _ = file.admit(
            &WriterInfo { app: String::new(), kind: LogStream::Out, is_copy: true },
            rotation(),
        );
        Self(file)
    }
}

impl Write for DaemonLog {
    /// What cannot be written is marked in the file later, so there is no error to pass on.
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let origin = BatchHeader::raw(clock::wall_micros(), LogStream::Out);
        let _ = self.0.append(Entry { author: 1, app: "", origin, is_copy: true }, lines);
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
