//! The lock that allows one deploy at a time in a deploy folder.
//!
//! The lock is an `flock`, so the kernel releases it when its holders exit and it is never stale.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use pmr_core::{Context, Error, Result};

/// How long to wait for a lock that is in use. Its holder may have lost its connection just now,
/// and needs a moment to notice.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// The content of the holder file while the holder rolls back. Other versions of pmr read it too.
const RELEASING_MARKER: &str = "leaving";

/// A held deploy lock. Dropping it releases the lock.
pub(super) struct DeployLock {
    /// The locked file. It stays empty, because hooks get it as their standard input.
    file: File,
    /// The file that says who holds the lock.
    holder_path: PathBuf,
}

impl DeployLock {
    /// Takes the lock in `folder`, and records `holder` as its holder.
    ///
    /// Fails after [`LOCK_TIMEOUT`] if another deploy holds the lock. If that deploy is rolling
    /// back, this calls `on_wait` once and waits for as long as the rollback takes.
    pub(super) fn acquire(folder: &Path, holder: &str, on_wait: impl Fn()) -> Result<Self> {
        let lock_path = folder.join("lock");
        let holder_path = folder.join("holder");
        let action = format!("lock {}", lock_path.display());
        let file =
            File::options().read(true).append(true).create(true).open(lock_path).cannot(&action)?;

        let started_at = Instant::now();
        let mut has_reported_wait = false;
        loop {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::WouldBlock) => {}
                Err(TryLockError::Error(error)) => return Err(error).cannot(&action),
            }

            let other_holder = fs::read_to_string(&holder_path).unwrap_or_default();
            if other_holder == RELEASING_MARKER {
                if !has_reported_wait {
                    on_wait();
                    has_reported_wait = true;
                }
            } else if started_at.elapsed() > LOCK_TIMEOUT {
                return Err(Error::new(format!("another deploy is under way, by {other_holder}"))
                    .next("Try again when it has ended"));
            }
            thread::sleep(RETRY_INTERVAL);
        }

        fs::write(&holder_path, holder).cannot(&action)?;
        Ok(Self { file, holder_path })
    }

    /// Announces that the lock will be released soon, so that the next deploy waits for the lock
    /// instead of failing.
    pub(super) fn mark_releasing(&self) {
        let _ = fs::write(&self.holder_path, RELEASING_MARKER);
    }

    /// Returns the empty lock file as a child's standard input. If the agent is killed, the child
    /// then holds the lock until it exits.
    pub(super) fn as_stdin(&self) -> Stdio {
        self.file.try_clone().map_or_else(|_| Stdio::null(), Stdio::from)
    }
}

impl Drop for DeployLock {
    fn drop(&mut self) {
        // Closing the file is not enough. A hook may have left a background process that has
        // inherited the file, and so would keep the lock.
        let _ = self.file.unlock();
    }
}
