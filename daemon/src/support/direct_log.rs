//! Writes to the daemon's log without the log thread.

use std::fs::File;
use std::io::Write;

use pmr_core::store::home::Home;

/// Appends an error to the daemon's log, and blocks until it is written.
///
/// This is for the keeper, which has no thread for the log, and for a daemon that is about to exit.
pub(crate) fn log_error_directly(home: &Home, text: &str) {
    let line = format!("{:.6} ERROR {text}\n", jiff::Timestamp::now());
    let log = File::options().append(true).create(true).open(home.daemon_log());
    let _ = log.and_then(|mut log| log.write_all(line.as_bytes()));
}
