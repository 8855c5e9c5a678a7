//! Keeps a file with the pid of each slot's worker, on a thread that may wait for the disk.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;

use pmr_core::home::Home;

use crate::engine::Launch;
use crate::rights::{self, FileRights};

pub(super) struct PidFiles {
    /// A worker, its pid, and whether it has come or gone.
    changes: SyncSender<(Launch, u32, bool)>,
    thread: JoinHandle<()>,
}

impl PidFiles {
    pub(super) fn start(home: Home) -> io::Result<Self> {
        let (changes, inbox) = sync_channel::<(Launch, u32, bool)>(4096);
        let work = move || {
            for (launch, pid, is_running) in inbox {
                let plan = &launch.generation.plan;
                let Some(path) = plan.logs.pid_file(launch.slot) else { continue };
                let _rights = FileRights::of(
                    rights::writer_of(&path, plan.command.identity.as_ref(), &home).as_ref(),
                );
                if let Err(error) = if is_running { write(&path, pid) } else { remove(&path, pid) }
                {
                    tracing::warn!("cannot update {}: {error}", path.display());
                }
            }
        };
        Ok(Self {
            changes,
            thread: std::thread::Builder::new().name("pid files".into()).spawn(work)?,
        })
    }

    pub(super) fn note(&self, launch: &Launch, pid: u32, is_running: bool) {
        if self.changes.try_send((launch.clone(), pid, is_running)).is_err() {
            tracing::warn!("the pid file for {pid} is not updated: its disk does not keep up");
        }
    }

    /// Blocks until all is written.
    pub(super) fn finish(self) {
        drop(self.changes);
        let _ = self.thread.join();
    }
}

/// By renaming, so that no reader finds it empty and no symlink in its place is followed.
fn write(path: &Path, pid: u32) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let draft = path.with_file_name(format!(".{pid}.pid~"));
    let _ = fs::remove_file(&draft);
    fs::File::create_new(&draft)?.write_all(pid.to_string().as_bytes())?;
    // A device that was named as the pid file must stay a device.
    let is_replaceable = path.symlink_metadata().map_or(true, |found| found.is_file());
    if is_replaceable {
        fs::rename(draft, path)
    } else {
        fs::remove_file(draft).and(Err(io::Error::other("it is not a plain file")))
    }
}

/// After a reload the file is the new worker's already.
fn remove(path: &Path, pid: u32) -> io::Result<()> {
    let is_its_own =
        path.is_file() && fs::read(path).is_ok_and(|text| text == pid.to_string().as_bytes());
    if is_its_own { fs::remove_file(path) } else { Ok(()) }
}
