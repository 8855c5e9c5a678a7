//! One deploy at a time. It is the kernel's lock, so it cannot be left behind.

use std::fs::{
    File, TryLockError, {self},
};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use pmr_core::{Context, Error, Result};

/// An agent takes a moment to notice that it was cut off.
const PATIENCE: Duration = Duration::from_secs(2);

const LEAVING: &str = "leaving";

pub(super) struct DeployLock {
    /// Always empty.
    file: File,
    /// Says who has the lock.
    label: PathBuf,
}

impl DeployLock {
    /// Waits only for a holder that is leaving, and says so through `on_waiting`.
    pub(super) fn take(folder: &Path, holder: &str, on_waiting: impl FnOnce()) -> Result<Self> {
        let (path, label) = (folder.join("lock"), folder.join("holder"));
        let act = format!("lock {}", path.display());
        let file = File::options().read(true).append(true).create(true).open(path).cannot(&act)?;
        let (began, mut on_waiting) = (Instant::now(), Some(on_waiting));
        while let Err(refusal) = file.try_lock() {
            if let TryLockError::Error(error) = refusal {
                return Err(error).cannot(&act);
            }
            let other = fs::read_to_string(&label).unwrap_or_default();
            if other == LEAVING {
                on_waiting.take().into_iter().for_each(|say| say());
            } else if began.elapsed() > PATIENCE {
                return Err(Error::new(format!("another deploy is under way, by {other}"))
                    .next("Try again when it has ended"));
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        fs::write(&label, holder).cannot(&act)?;
        Ok(Self { file, label })
    }

    /// From now on the next deploy waits, and does not fail.
    pub(super) fn announce_leaving(&self) {
        let _ = fs::write(&self.label, LEAVING);
    }

    /// A standard input with nothing in it. Should we be killed, whoever has it holds the lock.
    pub(super) fn as_stdin(&self) -> Stdio {
        self.file.try_clone().map_or_else(|_| Stdio::null(), Stdio::from)
    }
}

impl Drop for DeployLock {
    /// Closing would not do, as a hook may have left something in the background.
    fn drop(&mut self) {
        let _ = self.file.unlock();
    }
}
