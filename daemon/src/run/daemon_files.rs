//! What the daemon sets up in its home folder: the pid file, the preload and its own log.

use std::fs;

use pmr_core::store::atomic_file::write_if_changed;
use pmr_core::store::home::Home;
use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

use crate::logs::{Archiver, DaemonLog};
use crate::support::direct_log::log_error_directly;
use crate::support::log_level;
use crate::sys::fd_table;
use crate::worker::Preload;

const MAX_QUEUED_LOG_LINES: usize = 4096;

pub(crate) struct DaemonFiles {
    pub(crate) preload: Preload,
    pub(crate) archiver: Archiver,
    /// Dropping this flushes the daemon's log.
    _log_guard: WorkerGuard,
}

impl DaemonFiles {
    /// Ignores write errors, because a full disk must not keep the daemon from supervising workers.
    pub(crate) fn set_up(home: &Home) -> Self {
        let archiver = Archiver::new(home);
        let log_guard = start_logging(home, archiver.clone());

        let pid = format!("{}\n", std::process::id());
        if write_if_changed(&home.pid_file(), &pid).is_err() {
            // A full disk has no room for a new file, but the old file can be overwritten.
            let _ = fs::write(home.pid_file(), pid);
        }
        Self { preload: Preload::install(home), archiver, _log_guard: log_guard }
    }
}

fn start_logging(home: &Home, archiver: Archiver) -> WorkerGuard {
    // The main thread must not wait for the disk, so the log has its own thread and a bounded queue.
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(MAX_QUEUED_LOG_LINES)
        .finish(DaemonLog::new(home, archiver));
    log_level::apply_configured(home);
    tracing_subscriber::fmt()
        .with_writer(writer)
        .with_target(false)
        .with_max_level(Level::DEBUG)
        .finish()
        .with(dynamic_filter_fn(|metadata, _| log_level::is_enabled(metadata)))
        .init();
    guard
}

/// Makes a panic on any thread end the daemon at once.
///
/// Unwinding would close descriptors that the next daemon needs. It would also leave this daemon
/// running without one of its tasks or threads, whereas the next one starts from a valid journal.
pub(crate) fn exit_on_panic(home: &Home) {
    let home = home.clone();
    std::panic::set_hook(Box::new(move |panic| {
        log_error_directly(&home, &panic.to_string());
        fd_table::exit(fd_table::PANIC_EXIT_CODE);
    }));
}
