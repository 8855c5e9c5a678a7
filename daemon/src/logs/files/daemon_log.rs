//! `pmr.log`, the daemon's own log, which rotates like any other log file.

use std::io::{self, Write};

use pmr_core::logs::{BatchHeader, LogStream, WriterInfo};
use pmr_core::store::home::Home;

use super::archiver::Archiver;
use super::log_file::{AppendInfo, LogFile};
use super::open_file::LineAuthor;
use super::rotation::RotationPolicy;
use crate::support::clock;

/// The writer that `tracing` uses, on its own thread. Its lines are indexed as copies, which keeps
/// them out of the timeline.
pub(crate) struct DaemonLog(LogFile);

impl DaemonLog {
    pub(crate) fn new(home: &Home, archiver: Archiver) -> Self {
        let rotation = RotationPolicy::for_own_logs();
        let mut file = LogFile::new(home, &home.daemon_log(), rotation.clone(), archiver);

        let writer = WriterInfo { app: String::new(), kind: LogStream::Out, is_copy: true };
        // If the file cannot be opened now, each write tries again.
        let _ = file.open_for(&writer, rotation);
        Self(file)
    }
}

impl Write for DaemonLog {
    /// Never fails. Lines that cannot be written are dropped, and a marker in the file says so
    /// later.
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let header = BatchHeader::raw(clock::wall_micros(), LogStream::Out);
        let info = AppendInfo { author: LineAuthor::Daemon, app: "", header, is_copy: true };
        let _ = self.0.append(info, lines);
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
