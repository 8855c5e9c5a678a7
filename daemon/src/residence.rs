//! The daemon's hold on its home folder: the lock, the pid file, the preload and its own log.

use std::fs::{self, File, TryLockError};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use pmr_core::home::Home;
use pmr_core::{Context, Error, Result};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};

use crate::logs::{Archivist, OwnLog};

/// A daemon that has just closed its socket needs a moment more to let go of the lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Residence {
    home: Home,
    /// The script that Node loads ahead of every app.
    pub(crate) preload: PathBuf,
    pub(crate) archivist: Archivist,
    _flushes_log: WorkerGuard,
    _lock: File,
}

impl Residence {
    pub(crate) fn take(home: &Home) -> Result<Self> {
        home.prepare()?;
        let lock = lock(home)?;
        write(&home.pid_file(), &format!("{}\n", std::process::id()))?;
        let (preload, archivist) = (install_preload(home)?, Archivist::new(home));
        Ok(Self {
            home: home.clone(),
            preload,
            _flushes_log: start_log(home, &archivist)?,
            archivist,
            _lock: lock,
        })
    }
}

impl Drop for Residence {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.home.pid_file());
    }
}

/// Replaces the file in one step, since others may be reading it.
fn write(path: &Path, text: &str) -> Result<()> {
    if fs::read(path).is_ok_and(|present| present == text.as_bytes()) {
        return Ok(());
    }
    let draft = path.with_extension(std::process::id().to_string());
    let written = fs::write(&draft, text).and_then(|()| fs::rename(&draft, path));
    written
        .inspect_err(|_| drop(fs::remove_file(&draft)))
        .cannot(format_args!("write {}", path.display()))
}

/// Root's workers may become another user, who cannot enter the home, and Node refuses to start
/// without its preload. So root's goes under `/run` if it can, by a name of its own for each version.
fn install_preload(home: &Home) -> Result<PathBuf> {
    const SCRIPT: &str = include_str!("preload.cjs");
    const PUBLIC: &str = "/run/pmr";
    let mut version = DefaultHasher::new();
    SCRIPT.hash(&mut version);
    let public = Path::new(PUBLIC).join(format!("preload-{:x}.cjs", version.finish()));
    if nix::unistd::geteuid().is_root()
        && fs::create_dir_all(PUBLIC).is_ok()
        && write(&public, SCRIPT).is_ok()
    {
        return Ok(public);
    }
    write(&home.preload(), SCRIPT).map(|()| home.preload())
}

fn lock(home: &Home) -> Result<File> {
    let act = format!("lock {}", home.lock_file().display());
    let file = File::create(home.lock_file()).cannot(&act)?;
    let began = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error).cannot(&act),
            Err(TryLockError::WouldBlock) if began.elapsed() < LOCK_PATIENCE => {
                std::thread::sleep(Duration::from_millis(10));
            }
            Err(TryLockError::WouldBlock) => {
                let pid = fs::read_to_string(home.pid_file()).unwrap_or_default();
                let (root, pid) = (home.root().display(), pid.trim());
                return Err(Error::new(format!("a daemon already runs in {root}, with pid {pid}"))
                    .next(format!("If `pmr ping` does not reach it, end it with `kill {pid}`")));
            }
        }
    }
}

/// The engine's thread must not wait for a disk, so the log has a thread and a bounded queue.
fn start_log(home: &Home, archivist: &Archivist) -> Result<WorkerGuard> {
    let file = OwnLog::open(home, archivist.clone());
    let file = file.cannot(format_args!("open {}", home.daemon_log().display()))?;
    let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(4096).finish(file);
    tracing_subscriber::fmt().with_writer(writer).with_target(false).init();
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    Ok(guard)
}
