//! The system calls that have no safe wrapper. All of pmr's `unsafe` is in this folder.

#![allow(unsafe_code)]

pub(crate) mod seccomp;
pub(crate) mod socket;
pub(crate) mod spawn;

use std::os::fd::{AsFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::unistd::Pid;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Tells when `source` is readable, through a copy of its descriptor.
pub(crate) fn readiness(source: impl AsFd) -> std::io::Result<AsyncFd<OwnedFd>> {
    let copy = source.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` stays open, and the same, for as long as the `AsyncFd` owns it.
    Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE) }?)
}

/// Another process's soft `RLIMIT_LOCKS`.
pub(crate) fn lock_limit(pid: Pid) -> nix::Result<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: no new limit is passed, and the old one is written to a live `rlimit`.
    let result =
        unsafe { libc::prlimit(pid.as_raw(), libc::RLIMIT_LOCKS, std::ptr::null(), &mut limit) };
    Errno::result(result).map(|_| limit.rlim_cur)
}

/// Closes whatever descriptors past the standard three this process was started with. One of them
/// may be a pipe whose reader waits for its end, and none may reach a worker.
///
/// To be called before the process opens anything of its own.
pub(crate) fn close_inherited_descriptors() -> std::io::Result<()> {
    let number = |entry: std::fs::DirEntry| entry.file_name().to_str()?.parse().ok();
    let open: Vec<RawFd> =
        std::fs::read_dir("/proc/self/fd")?.flatten().filter_map(number).collect();
    for fd in open.into_iter().filter(|&fd| fd > libc::STDERR_FILENO) {
        // SAFETY: nothing in this process owns a descriptor yet. The listing's own is already
        // closed, and closing it again fails harmlessly.
        unsafe { libc::close(fd) };
    }
    Ok(())
}
