//! Keeps a file with the pid of each slot's worker, on a thread that may wait for the disk.

use std::path::Path;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::{fs, io};

use pmr_core::store::atomic_file::AtomicFile;
use pmr_core::store::home::Home;
use pmr_engine::WorkerLaunch;

use crate::support::blocking::run_blocking;
use crate::sys::fs_credentials::{
    FsCredentialsGuard, {self},
};

/// A worker, its pid, and whether it has come or gone.
type Change = (WorkerLaunch, u32, bool);

pub(crate) struct PidFiles(Option<(SyncSender<Change>, JoinHandle<()>)>);

impl PidFiles {
    pub(crate) fn start(home: Home) -> io::Result<Self> {
        let (changes, inbox) = sync_channel::<Change>(4096);
        let work = move || {
            for (launch, pid, is_running) in inbox {
                let plan = &launch.generation.plan;
                let Some(path) = plan.logs.pid_file(launch.slot) else { continue };
                let _rights = FsCredentialsGuard::switch_to(
                    fs_credentials::identity_for_writing(
                        &path,
                        plan.command.identity.as_ref(),
                        &home,
                    )
                    .as_ref(),
                );
                if let Err(error) = if is_running { write(&path, pid) } else { remove(&path, pid) }
                {
                    tracing::warn!("cannot update {}: {error}", path.display());
                }
            }
        };
        let thread = std::thread::Builder::new().name("pid files".into()).spawn(work)?;
        Ok(Self(Some((changes, thread))))
    }

    pub(crate) fn update(&self, launch: &WorkerLaunch, pid: u32, is_running: bool) {
        if let Some((changes, _)) = &self.0
            && changes.try_send((launch.clone(), pid, is_running)).is_err()
        {
            tracing::warn!("the pid file for {pid} is not updated: its disk does not keep up");
        }
    }

    /// Returns once all is written. No later change will be.
    pub(crate) async fn finish(&mut self) {
        if let Some((changes, thread)) = self.0.take() {
            drop(changes);
            run_blocking(move || thread.join()).await;
        }
    }
}

/// By renaming, so that no reader finds it empty and no symlink in its place is followed.
fn write(path: &Path, pid: u32) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    // A device that was named as the pid file must stay a device.
    if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::other("it is not a plain file"));
    }
    AtomicFile::write(path, pid.to_string().as_bytes(), 0o644)?.commit()
}

/// After a reload the file is the new worker's already.
fn remove(path: &Path, pid: u32) -> io::Result<()> {
    let is_its_own =
        path.is_file() && fs::read(path).is_ok_and(|text| text == pid.to_string().as_bytes());
    if is_its_own { fs::remove_file(path) } else { Ok(()) }
}
