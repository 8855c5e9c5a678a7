//! What the daemon sets up in its home folder: the pid file, the preload and its own log.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use pmr_core::draft::Draft;
use pmr_core::home::Home;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};

use crate::logs::{Archivist, OwnLog};
use crate::preload::Preload;

pub(crate) struct Residence {
    pub(crate) preload: Preload,
    pub(crate) archivist: Archivist,
    _flushes_log: WorkerGuard,
}

impl Residence {
    /// It cannot fail: a full disk must not keep a daemon from the workers that wait for it.
    pub(crate) fn take(home: &Home) -> Self {
        let archivist = Archivist::new(home);
        // The engine's thread must not wait for a disk, so the log has a thread and a bounded queue.
        let (writer, _flushes_log) = NonBlockingBuilder::default()
            .buffered_lines_limit(4096)
            .finish(OwnLog::new(home, archivist.clone()));
        tracing_subscriber::fmt().with_writer(writer).with_target(false).init();

        let pid = format!("{}\n", std::process::id());
        // On a full disk the old file still has room for it.
        let _ = write(&home.pid_file(), &pid).or_else(|_| fs::write(home.pid_file(), pid));
        Self { preload: Preload::install(home), archivist, _flushes_log }
    }
}

pub(crate) fn write(path: &Path, text: &str) -> io::Result<()> {
    if fs::read(path).is_ok_and(|present| present == text.as_bytes()) {
        return Ok(());
    }
    Draft::write(path, text.as_bytes(), 0o644).and_then(Draft::publish)
}

/// Adds a line to the daemon's log without its thread, which the keeper and a dying daemon lack.
pub(crate) fn log_now(home: &Home, text: &str) {
    let line = format!("{:.6} ERROR {text}\n", jiff::Timestamp::now());
    let log = File::options().append(true).create(true).open(home.daemon_log());
    let _ = log.and_then(|mut log| log.write_all(line.as_bytes()));
}

/// Unwinding would close descriptors that the next daemon needs, and that one starts from a sound
/// record, where this one would go on with a task or a thread missing.
pub(crate) fn die_on_panic(home: &Home) {
    let home = home.clone();
    std::panic::set_hook(Box::new(move |panic| {
        log_now(&home, &panic.to_string());
        crate::sys::table::exit(101);
    }));
}
