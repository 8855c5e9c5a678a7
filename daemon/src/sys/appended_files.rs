//! Keeps an open log file on a stuck file system from blocking anything but its writer.
//!
//! Closing any copy of a file's descriptor waits for the file system. With FUSE that wait cannot be
//! interrupted, so the process could not even be killed meanwhile.

use std::collections::HashMap;
use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

/// Closes a file once its file system answers. Until then the calling thread can be killed.
pub(crate) fn close_when_responsive(file: OwnedFd) {
    let _ = rustix::fs::fstatfs(&file);
}

/// Closes descriptors without waiting. Those of files that are open for appending are closed by one
/// thread for each mount.
pub(crate) fn close_without_waiting(descriptors: impl Iterator<Item = OwnedFd>) {
    let mut by_mount: HashMap<_, Vec<OwnedFd>> = HashMap::new();
    for file in descriptors.filter(is_open_for_appending) {
        by_mount.entry(mount_id(&file)).or_default().push(file);
    }

    for files in by_mount.into_values() {
        // If the thread cannot start, the files stay open, and the next daemon tries again.
        let files = std::mem::ManuallyDrop::new(files);
        let close_all = move || {
            for file in std::mem::ManuallyDrop::into_inner(files) {
                close_when_responsive(file);
            }
        };
        let _ = std::thread::Builder::new().name("old logs".into()).spawn(close_all);
    }
}

fn is_open_for_appending(file: &OwnedFd) -> bool {
    fcntl(file, FcntlArg::F_GETFL).is_ok_and(|flags| flags & OFlag::O_APPEND.bits() != 0)
}

/// Unlike `fstat`, this does not ask the file system.
fn mount_id(file: &OwnedFd) -> Option<u64> {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
    info.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok())
}
