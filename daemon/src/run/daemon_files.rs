//! What the daemon sets up in its home folder: the pid file, the preload and its own log.

use std::fs;

use pmr_core::store::atomic_file::write_if_changed;
use pmr_core::store::home::Home;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};

use crate::logs::{Archiver, DaemonLog};
use crate::support::direct_log::log_error_directly;
use crate::worker::Preload;

pub(crate) struct DaemonFiles {
    pub(crate) preload: Preload,
    pub(crate) archiver: Archiver,
    _flushes_log: WorkerGuard,
}

impl DaemonFiles {
    /// It cannot fail: a full disk must not keep a daemon from the workers that wait for it.
    pub(crate) fn set_up(home: &Home) -> Self {
        let archivist = Archiver::new(home);
        // The engine's thread must not wait for a disk, so the log has a thread and a bounded queue.
        let (writer, _flushes_log) = NonBlockingBuilder::default()
            .buffered_lines_limit(4096)
            .finish(DaemonLog::new(home, archivist.clone()));
        tracing_subscriber::fmt().with_writer(writer).with_target(false).init();

        let pid = format!("{}\n", std::process::id());
        // On a full disk the old file still has room for it.
        let _ =
            write_if_changed(&home.pid_file(), &pid).or_else(|_| fs::write(home.pid_file(), pid));
        Self { preload: Preload::install(home), archiver: archivist, _flushes_log }
    }
}

/// Unwinding would close descriptors that the next daemon needs, and that one starts from a sound
/// record, where this one would go on with a task or a thread missing.
pub(crate) fn exit_on_panic(home: &Home) {
    let home = home.clone();
    std::panic::set_hook(Box::new(move |panic| {
        log_error_directly(&home, &panic.to_string());
        crate::sys::fd_table::exit(101);
    }));
}
