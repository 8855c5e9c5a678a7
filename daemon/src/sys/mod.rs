//! The system calls that have no safe wrapper. All of pmr's `unsafe` is in this folder.

#![allow(unsafe_code)]

pub(crate) mod fd_table;
pub(crate) mod fs_credentials;
pub(crate) mod procfs;
pub(crate) mod seccomp;
pub(crate) mod socket;
pub(crate) mod spawn;
pub(crate) mod spawn_fds;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use rustix::process::{PidfdFlags, pidfd_open};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Creates an anonymous file in memory.
pub(crate) fn memory_file(name: &str) -> io::Result<File> {
    Ok(memfd_create(name, MFdFlags::MFD_CLOEXEC)?.into())
}

/// Tells when `source` is readable, through a copy of its descriptor.
pub(crate) fn watch_readable(source: impl AsFd) -> std::io::Result<AsyncFd<OwnedFd>> {
    let copy = source.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` stays open, and the same, for as long as the `AsyncFd` owns it.
    Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE) }?)
}

/// A hold on a process that no other with its pid can slip into.
pub(crate) fn open_pidfd(pid: Pid) -> Option<OwnedFd> {
    pidfd_open(rustix::process::Pid::from_raw(pid.as_raw())?, PidfdFlags::empty()).ok()
}

/// Another process's soft `RLIMIT_LOCKS`.
pub(crate) fn lock_limit(pid: Pid) -> nix::Result<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: no new limit is passed, and the old one is written to a live `rlimit`.
    let result =
        unsafe { libc::prlimit(pid.as_raw(), libc::RLIMIT_LOCKS, std::ptr::null(), &mut limit) };
    Errno::result(result).map(|_| limit.rlim_cur)
}

/// A child that has ended, and its status as `wait` gives it. It stays a zombie until [`reap`], so
/// if we die before we have made a note of it, the next parent can.
pub(crate) fn peek_exited_child(only: Option<Pid>) -> Option<(Pid, i32)> {
    let (kind, id) = only.map_or((libc::P_ALL, 0), |pid| (libc::P_PID, pid.as_raw() as u32));
    // SAFETY: zeros are a valid `siginfo_t`, which `waitid` leaves or fills in as for SIGCHLD.
    let (pid, code, status) = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        libc::waitid(kind, id, &mut info, libc::WEXITED | libc::WNOHANG | libc::WNOWAIT);
        (info.si_pid(), info.si_code, info.si_status())
    };
    (pid != 0)
        .then(|| (Pid::from_raw(pid), if code == libc::CLD_EXITED { status << 8 } else { status }))
}

pub(crate) fn reap(child: Pid) {
    // An error is about a status that nix has no name for. The child is reaped all the same.
    let _ = waitpid(child, Some(WaitPidFlag::WNOHANG));
}

/// The status of a process that someone else has reaped. Linux keeps it from 6.15 on.
pub(crate) fn status_of_reaped(pidfd: impl AsFd) -> Option<i32> {
    // SAFETY: zeros are a valid `pidfd_info`, which is what this request reads and fills in.
    let (result, info) = unsafe {
        let mut info: libc::pidfd_info = std::mem::zeroed();
        info.mask = libc::PIDFD_INFO_EXIT.into();
        (libc::ioctl(pidfd.as_fd().as_raw_fd(), libc::PIDFD_GET_INFO, &mut info), info)
    };
    (result == 0 && info.mask & u64::from(libc::PIDFD_INFO_EXIT) != 0).then_some(info.exit_code)
}

pub(crate) fn tune_heap() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        // Each thread would get a heap of its own, and keep what it has once needed.
        (libc::M_ARENA_MAX, 1),
        // The pages of each batch of lines would go back to the kernel, and be faulted in again.
        (libc::M_TRIM_THRESHOLD, 1 << 20),
        (libc::M_MMAP_THRESHOLD, 512 << 10),
    ] {
        // SAFETY: it takes two numbers.
        unsafe { libc::mallopt(option, value) };
    }
}

/// Gives the kernel the pages of the heap that hold nothing.
pub(crate) fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes a number, and touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Children must not be reaped before we have asked how they ended, and a closed pipe must be only
/// an error. Whoever started us may have changed the one, and a failed `exec` changes the other.
pub(crate) fn reset_signal_dispositions() -> nix::Result<()> {
    // SAFETY: no handler is installed.
    unsafe {
        signal(Signal::SIGCHLD, SigHandler::SigDfl).and(signal(Signal::SIGPIPE, SigHandler::SigIgn))
    }
    .map(drop)
}
