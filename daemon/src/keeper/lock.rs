//! The lock file that lets only one keeper use a home folder.

use std::fs::{self, File, TryLockError};
use std::time::{Duration, Instant};

use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};

/// A keeper that is exiting releases the lock a moment after its socket has closed.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// Locks the home folder for as long as the returned file is open. Returns `None` if another
/// process holds the lock.
pub(super) fn acquire(home: &Home) -> Result<Option<File>> {
    let action = format!("lock {}", home.lock_file().display());
    let file = File::create(home.lock_file()).cannot(&action)?;
    let started = Instant::now();
    while started.elapsed() < LOCK_TIMEOUT {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::Error(error)) => return Err(error).cannot(&action),
            Err(TryLockError::WouldBlock) => std::thread::sleep(RETRY_INTERVAL),
        }
    }
    Ok(None)
}

/// Whether the process that the pid file names has a lock file open.
pub(super) fn is_held_by_daemon(home: &Home) -> bool {
    let Ok(descriptors) = fs::read_dir(format!("/proc/{}/fd", daemon_pid(home))) else {
        return false;
    };
    descriptors
        .flatten()
        .filter_map(|descriptor| fs::read_link(descriptor.path()).ok())
        .any(|file| file.ends_with("pmr.lock"))
}

pub(super) fn already_running_error(home: &Home) -> Error {
    let pid = daemon_pid(home);
    Error::new(format!("a daemon already runs in {}, with pid {pid}", home.root().display()))
        .next(format!("If `pmr ping` does not reach it, end it with `kill {pid}`"))
}

fn daemon_pid(home: &Home) -> String {
    fs::read_to_string(home.pid_file()).unwrap_or_default().trim().to_owned()
}
