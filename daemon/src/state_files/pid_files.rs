//! Keeps a pid file for each slot's worker.
//!
//! An app whose files are out of date has a task, which updates them one at a time on the blocking
//! pool. So a folder that does not answer holds up only that app's pid files.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};
use std::{fs, io};

use pmr_core::plan::UserIdentity;
use pmr_core::store::atomic_file::AtomicFile;
use pmr_core::store::home::Home;
use pmr_engine::{AppId, WorkerLaunch};

use crate::stalls::{STALL_TIME, WaitLabel};
use crate::support::blocking::{JobThrottle, run_blocking_now};
use crate::sys::fs_credentials::{FsCredentialsGuard, identity_for_writing};

const PID_FILE_MODE: u32 = 0o644;
/// How often a file is tried again while its disk is full.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const FINISH_POLL_INTERVAL: Duration = Duration::from_millis(2);
/// How many pids of exited workers are remembered for a file that cannot be updated yet.
const MAX_EXITED_PIDS: usize = 64;

/// One write at a time is enough, and leaves the CPUs to the workers that are starting.
static WRITES: JobThrottle = JobThrottle::new(1, Duration::from_millis(50));

#[derive(Clone)]
pub(crate) struct PidFiles {
    home: Home,
    /// Has an entry for each app that has a task.
    apps: Rc<RefCell<HashMap<AppId, OutdatedFiles>>>,
}

#[derive(Default)]
struct OutdatedFiles {
    files: BTreeMap<PathBuf, WantedState>,
    /// When the task began its current update, if it is making one.
    busy_since: Option<Instant>,
    is_disk_full: bool,
}

/// What is to become of one file.
#[derive(Clone, PartialEq)]
struct WantedState {
    app: String,
    user: Option<UserIdentity>,
    running: Option<u32>,
    /// With no running worker, the file is removed if it holds one of these pids.
    exited: Vec<u32>,
}

impl PidFiles {
    pub(crate) fn new(home: Home) -> Self {
        Self { home, apps: Rc::default() }
    }

    /// Has the worker's pid file written if the worker `is_running`, and removed otherwise.
    pub(crate) fn update(&self, launch: &WorkerLaunch, pid: u32, is_running: bool) {
        let generation = &launch.generation;
        let Some(path) = generation.plan.logs.pid_file(launch.slot) else { return };

        let mut apps = self.apps.borrow_mut();
        let outdated = apps.entry(launch.worker.app).or_insert_with(|| {
            tokio::task::spawn_local(self.clone().update_files(launch.worker.app));
            OutdatedFiles::default()
        });
        let user = &generation.plan.command.identity;
        let wanted = outdated.files.entry(path).or_insert_with(|| WantedState {
            app: generation.spec.name.clone(),
            user: user.clone(),
            running: None,
            exited: Vec::new(),
        });
        if is_running {
            wanted.running = Some(pid);
            wanted.user.clone_from(user);
        } else {
            wanted.running.take_if(|running| *running == pid);
            if wanted.exited.len() < MAX_EXITED_PIDS {
                wanted.exited.push(pid);
            }
        }
    }

    /// Waits until the files are up to date, apart from those on a disk that is stalled or full.
    pub(crate) async fn finish(&self) {
        let is_progressing = |outdated: &OutdatedFiles| {
            !outdated.is_disk_full
                && outdated.busy_since.is_none_or(|since| since.elapsed() < STALL_TIME)
        };
        while self.apps.borrow().values().any(is_progressing) {
            tokio::time::sleep(FINISH_POLL_INTERVAL).await;
        }
    }

    fn with_app<T>(&self, app: AppId, use_files: impl FnOnce(&mut OutdatedFiles) -> T) -> T {
        use_files(self.apps.borrow_mut().entry(app).or_default())
    }

    async fn update_files(self, app: AppId) {
        loop {
            let paths: Vec<PathBuf> = self.with_app(app, |it| it.files.keys().cloned().collect());
            if paths.is_empty() {
                self.apps.borrow_mut().remove(&app);
                return;
            }

            let mut is_disk_full = false;
            for path in paths {
                is_disk_full |= WRITES.run(self.update_file(app, path)).await;
            }
            self.with_app(app, |outdated| outdated.is_disk_full = is_disk_full);
            if is_disk_full {
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
    }

    /// Returns whether the file must be tried again, because its disk is full.
    async fn update_file(&self, app: AppId, path: PathBuf) -> bool {
        let wanted = self.with_app(app, |outdated| outdated.files.get(&path).cloned());
        let Some(wanted) = wanted else { return false };

        self.with_app(app, |outdated| outdated.busy_since = Some(Instant::now()));
        let wait = WaitLabel::new(&*wanted.app, format!("its pid file {}", path.display())).begin();
        let (own_path, own_wanted, home) = (path.clone(), wanted.clone(), self.home.clone());
        let result = run_blocking_now(move || apply(&own_path, &own_wanted, &home)).await;
        drop(wait);

        let error = result.and_then(Result::err);
        let is_disk_full = error.as_ref().is_some_and(|error| {
            matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
        });
        self.with_app(app, |outdated| {
            outdated.busy_since = None;
            if let Some(error) = error.filter(|_| !outdated.is_disk_full) {
                tracing::warn!("cannot update {}: {error}", path.display());
            }
            if !is_disk_full && outdated.files.get(&path) == Some(&wanted) {
                outdated.files.remove(&path);
            }
        });
        is_disk_full
    }
}

fn apply(path: &Path, wanted: &WantedState, home: &Home) -> io::Result<()> {
    let identity = identity_for_writing(path, wanted.user.as_ref(), home);
    let _credentials = FsCredentialsGuard::switch_to(identity.as_ref());

    let result = wanted.running.map_or(Ok(()), |pid| write_pid_file(path, pid));
    if wanted.running.is_some() && result.is_ok() {
        return Ok(());
    }
    // A file that cannot be rewritten must not go on naming a worker that has exited.
    result.and(remove_pid_file(path, &wanted.exited))
}

/// Replaces the file by a rename, so that no reader finds it empty and no symlink is followed.
fn write_pid_file(path: &Path, pid: u32) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    // If the path names a device, the rename would replace the device.
    if path.symlink_metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return Err(io::Error::other("it is not a plain file"));
    }
    AtomicFile::write(path, pid.to_string().as_bytes(), PID_FILE_MODE)?.commit()
}

/// Removes the file if it still holds one of `pids`. After a reload it holds the new worker's pid.
fn remove_pid_file(path: &Path, pids: &[u32]) -> io::Result<()> {
    let is_listed = |text: String| text.parse().is_ok_and(|pid| pids.contains(&pid));
    let holds_pid = path.is_file() && fs::read_to_string(path).is_ok_and(is_listed);
    if holds_pid { fs::remove_file(path) } else { Ok(()) }
}
