//! Keeps a pid file for each slot's worker. A separate thread writes the files, because it may have
//! to wait for the disk.

use std::path::Path;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::{fs, io, thread};

use pmr_core::store::atomic_file::AtomicFile;
use pmr_core::store::home::Home;
use pmr_engine::WorkerLaunch;

use crate::support::blocking::run_blocking;
use crate::sys::fs_credentials::{FsCredentialsGuard, identity_for_writing};

const MAX_QUEUED_UPDATES: usize = 4096;
const PID_FILE_MODE: u32 = 0o644;

/// A handle on the thread that writes pid files.
pub(crate) struct PidFiles {
    /// `None` after [`Self::finish`].
    thread: Option<PidFileThread>,
}

struct PidFileThread {
    updates: SyncSender<PidFileUpdate>,
    handle: JoinHandle<()>,
}

/// Says that a worker has started or has exited.
struct PidFileUpdate {
    launch: WorkerLaunch,
    pid: u32,
    is_running: bool,
}

impl PidFiles {
    pub(crate) fn start(home: Home) -> io::Result<Self> {
        let (updates, receiver) = sync_channel(MAX_QUEUED_UPDATES);
        let handle = thread::Builder::new().name("pid files".into()).spawn(move || {
            for update in receiver {
                apply_update(&update, &home);
            }
        })?;
        Ok(Self { thread: Some(PidFileThread { updates, handle }) })
    }

    /// Has the worker's pid file written if the worker `is_running`, and removed otherwise. This
    /// never waits: if the queue is full, the update is dropped with a warning.
    pub(crate) fn update(&self, launch: &WorkerLaunch, pid: u32, is_running: bool) {
        let Some(thread) = &self.thread else { return };
        let update = PidFileUpdate { launch: launch.clone(), pid, is_running };
        if thread.updates.try_send(update).is_err() {
            tracing::warn!("the pid file for {pid} is not updated: its disk does not keep up");
        }
    }

    /// Waits until the queued updates are done. Later updates are ignored.
    pub(crate) async fn finish(&mut self) {
        if let Some(PidFileThread { updates, handle }) = self.thread.take() {
            drop(updates);
            run_blocking(move || handle.join()).await;
        }
    }
}

fn apply_update(update: &PidFileUpdate, home: &Home) {
    let plan = &update.launch.generation.plan;
    let Some(path) = plan.logs.pid_file(update.launch.slot) else { return };

    let identity = identity_for_writing(&path, plan.command.identity.as_ref(), home);
    let _credentials = FsCredentialsGuard::switch_to(identity.as_ref());

    let result = if update.is_running {
        write_pid_file(&path, update.pid)
    } else {
        remove_pid_file(&path, update.pid)
    };
    if let Err(error) = result {
        tracing::warn!("cannot update {}: {error}", path.display());
    }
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

/// Removes the file if it still holds `pid`. After a reload it holds the new worker's pid.
fn remove_pid_file(path: &Path, pid: u32) -> io::Result<()> {
    let holds_pid =
        path.is_file() && fs::read(path).is_ok_and(|text| text == pid.to_string().as_bytes());
    if holds_pid { fs::remove_file(path) } else { Ok(()) }
}
