//! Notices when a name of a Unix socket's file is removed, so that the pool can put it back.

use std::future::pending;
use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use tokio::io::unix::AsyncFd;

use crate::support::mounts;

/// Has an inotify instance only while there are files to watch, because a user has few instances.
#[derive(Default)]
pub(super) struct SocketFileWatch {
    inotify: Option<AsyncFd<OwnedFd>>,
}

impl SocketFileWatch {
    /// Watches each of the files until it has no name left. Returns whether any is new.
    ///
    /// If a file cannot be watched, it is put back only at the next change in the pool.
    pub(super) fn watch(&mut self, files: &[PathBuf]) -> bool {
        if files.is_empty() {
            self.inotify = None;
            return false;
        }
        if self.inotify.is_none() {
            self.inotify = open_inotify().ok();
        }
        let Some(inotify) = &self.inotify else { return false };

        // A change in the number of links counts as a change of attributes.
        let flags = WatchFlags::ATTRIB | WatchFlags::DONT_FOLLOW | WatchFlags::MASK_CREATE;
        let mut any_new = false;
        for file in files.iter().filter(|file| mounts::is_responsive(file)) {
            any_new |= inotify::add_watch(inotify.get_ref(), file, flags).is_ok();
        }
        any_new
    }

    /// Waits until a watched file has changed.
    pub(super) async fn changed(&self) {
        let Some(inotify) = &self.inotify else { return pending().await };
        let Ok(mut ready) = inotify.readable().await else { return pending().await };

        let mut events = [0; 1024];
        while rustix::io::read(inotify.get_ref(), &mut events).is_ok() {}
        ready.clear_ready();
    }
}

fn open_inotify() -> io::Result<AsyncFd<OwnedFd>> {
    crate::sys::watch_readable(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?)
}
