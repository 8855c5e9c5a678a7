//! Wrappers for system calls and `/proc`.
//!
//! All of pmr's `unsafe` code is in this folder, apart from three calls of the `unsafe`
//! functions in [`fd_table`], which pass descriptors between the keeper and the daemon.

#![allow(unsafe_code)]

pub(crate) mod appended_files;
pub(crate) mod epoll;
pub(crate) mod fd_table;
pub(crate) mod fs_credentials;
pub(crate) mod pending_spawn;
pub(crate) mod procfs;
pub(crate) mod ptrace;
pub(crate) mod pty;
mod raw_syscall;
pub(crate) mod seccomp;
pub(crate) mod socket;
pub(crate) mod spawn;
pub(crate) mod spawn_fds;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction, signal};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use rustix::process::{PidfdFlags, pidfd_open};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// How seccomp and ptrace name the architecture that pmr is built for.
#[cfg(target_arch = "x86_64")]
pub(crate) const AUDIT_ARCH: u32 = 0xc000_003e;
#[cfg(target_arch = "aarch64")]
pub(crate) const AUDIT_ARCH: u32 = 0xc000_00b7;

/// Creates an anonymous file in memory.
pub(crate) fn memory_file(name: &str) -> io::Result<File> {
    Ok(memfd_create(name, MFdFlags::MFD_CLOEXEC)?.into())
}

/// Registers a duplicate of `source` with tokio, so that a task can wait until it is readable.
pub(crate) fn watch_readable(source: impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let duplicate = source.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` stays open and keeps its number for as long as the `AsyncFd` owns it.
    Ok(unsafe { AsyncFd::register_with_interest(duplicate, Interest::READABLE) }?)
}

/// Opens a pidfd, which keeps referring to this process even if its pid is reused.
pub(crate) fn open_pidfd(pid: Pid) -> Option<OwnedFd> {
    pidfd_open(rustix::process::Pid::from_raw(pid.as_raw())?, PidfdFlags::empty()).ok()
}

/// Reads another process's soft `RLIMIT_LOCKS`.
pub(crate) fn lock_limit(pid: Pid) -> nix::Result<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: no new limit is passed, and the old one is written to a live `rlimit`.
    let result =
        unsafe { libc::prlimit(pid.as_raw(), libc::RLIMIT_LOCKS, std::ptr::null(), &mut limit) };
    Errno::result(result).map(|_| limit.rlim_cur)
}

/// Returns a child that has exited and its `wait` status, without reaping it. With `only`, other
/// children are ignored.
///
/// The child stays a zombie until [`reap`]. If this process dies before it has recorded the status,
/// the child's next parent can still read it.
pub(crate) fn peek_exited_child(only: Option<Pid>) -> Option<(Pid, i32)> {
    peek_child(only, 0).ok().flatten()
}

/// A child that is stopped for its tracer hides the children after it from `waitid`.
pub(crate) struct HiddenByTracedChild;

/// Like [`peek_exited_child`], for a process whose other threads trace workers.
pub(crate) fn peek_exited_child_beside_tracers() -> Result<Option<(Pid, i32)>, HiddenByTracedChild>
{
    peek_child(None, libc::__WNOTHREAD)
}

fn peek_child(only: Option<Pid>, flags: i32) -> Result<Option<(Pid, i32)>, HiddenByTracedChild> {
    let (id_type, id) = match only {
        Some(pid) => (libc::P_PID, pid.as_raw() as u32),
        None => (libc::P_ALL, 0),
    };
    let flags = flags | libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: zeros are a valid `siginfo_t`. `waitid` leaves it alone or fills it in as for SIGCHLD.
    let (pid, code, status) = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        libc::waitid(id_type, id, &mut info, flags);
        (info.si_pid(), info.si_code, info.si_status())
    };
    // A `wait` status has the exit code in its second byte, or the signal in its first.
    match code {
        _ if pid == 0 => Ok(None),
        libc::CLD_TRAPPED => Err(HiddenByTracedChild),
        libc::CLD_EXITED => Ok(Some((Pid::from_raw(pid), status << 8))),
        _ => Ok(Some((Pid::from_raw(pid), status))),
    }
}

pub(crate) fn reap(child: Pid) {
    // nix fails on a signal that it has no name for, but the child has been reaped by then.
    let _ = waitpid(child, Some(WaitPidFlag::WNOHANG));
}

/// Returns the `wait` status of a process that another process has reaped. Needs Linux 6.15.
pub(crate) fn status_of_reaped(pidfd: impl AsFd) -> Option<i32> {
    // SAFETY: zeros are a valid `pidfd_info`, which is the type that this request reads and writes.
    let (result, info) = unsafe {
        let mut info: libc::pidfd_info = std::mem::zeroed();
        info.mask = libc::PIDFD_INFO_EXIT.into();
        (libc::ioctl(pidfd.as_fd().as_raw_fd(), libc::PIDFD_GET_INFO, &mut info), info)
    };
    let has_status = result == 0 && info.mask & u64::from(libc::PIDFD_INFO_EXIT) != 0;
    has_status.then_some(info.exit_code)
}

/// Configures glibc's allocator for a small, long-running daemon.
pub(crate) fn tune_heap() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        // By default each thread gets its own arena, which stays at its peak size.
        (libc::M_ARENA_MAX, 1),
        // With the default thresholds, the pages of each batch of log lines would be returned to
        // the kernel and then faulted in again.
        (libc::M_TRIM_THRESHOLD, 1 << 20),
        (libc::M_MMAP_THRESHOLD, 512 << 10),
    ] {
        // SAFETY: `mallopt` has no preconditions.
        unsafe { libc::mallopt(option, value) };
    }
}

/// Returns the heap's free pages to the kernel.
pub(crate) fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Sets SIGCHLD to its default, and ignores SIGPIPE.
///
/// The parent may have left SIGCHLD ignored, and the kernel would then reap children before their
/// status is read. A failed `Command::exec` leaves SIGPIPE at its default, and a write to a closed
/// pipe would then kill the process.
pub(crate) fn reset_signal_dispositions() -> nix::Result<()> {
    // Without this flag, every system call of a traced worker would raise two SIGCHLDs.
    let only_exits = SigAction::new(SigHandler::SigDfl, SaFlags::SA_NOCLDSTOP, SigSet::empty());
    // SAFETY: neither call installs a handler.
    unsafe {
        sigaction(Signal::SIGCHLD, &only_exits)?;
        signal(Signal::SIGPIPE, SigHandler::SigIgn)?;
    }
    Ok(())
}
