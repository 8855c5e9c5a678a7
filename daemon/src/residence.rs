//! The daemon's hold on its home folder: the lock, the pid file, the preload and its own log.

use std::fs::{self, File, TryLockError};
use std::time::{Duration, Instant};

use pmr_core::home::Home;
use pmr_core::{Context, Error, Result};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};

/// A daemon that has just closed its socket needs a moment more to let go of the lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Residence {
    home: Home,
    _flushes_log: WorkerGuard,
    _lock: File,
}

impl Residence {
    pub(crate) fn take(home: &Home) -> Result<Self> {
        home.prepare()?;
        let lock = lock(home)?;
        let write = |path: std::path::PathBuf, text: &str| {
            // Workers may be reading the old one.
            let draft = path.with_extension("new");
            let written = fs::write(&draft, text).and_then(|()| fs::rename(&draft, &path));
            written.cannot(format_args!("write {}", path.display()))
        };
        write(home.pid_file(), &format!("{}\n", std::process::id()))?;
        write(home.preload(), include_str!("preload.cjs"))?;
        Ok(Self { home: home.clone(), _flushes_log: start_log(home)?, _lock: lock })
    }
}

impl Drop for Residence {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.home.pid_file());
    }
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
fn start_log(home: &Home) -> Result<WorkerGuard> {
    let file = File::options().create(true).append(true).open(home.daemon_log());
    let file = file.cannot(format_args!("open {}", home.daemon_log().display()))?;
    let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(4096).finish(file);
    tracing_subscriber::fmt().with_writer(writer).with_target(false).init();
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    Ok(guard)
}
