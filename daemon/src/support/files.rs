//! Small blocking writes to files in the home folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use pmr_core::draft::Draft;
use pmr_core::home::Home;

pub(crate) fn write_if_changed(path: &Path, text: &str) -> io::Result<()> {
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
