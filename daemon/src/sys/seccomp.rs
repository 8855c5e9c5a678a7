//! The supervisor's end of seccomp user notification; see `seccomp_unotify(2)`.

use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr::NonNull;

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use nix::unistd::ftruncate;
use serde::{Deserialize, Serialize};

/// Receives the system calls that a worker's filter has suspended.
pub(crate) struct SeccompListener(OwnedFd);

impl From<OwnedFd> for SeccompListener {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}

/// The shared memory into which system calls are received.
///
/// The kernel delivers each call only once, and the calling thread waits for ever if nobody
/// answers. This memory outlives the daemon, so the next daemon can find a call and answer it.
#[derive(Clone, Copy)]
pub(crate) struct NotificationBuffer(NonNull<libc::seccomp_notif>);

impl NotificationBuffer {
    /// Maps `file` for the rest of the process's life. The raw pointer makes the buffer `!Send`.
    pub(crate) fn map(file: impl AsFd) -> nix::Result<Self> {
        const SIZE: NonZeroUsize = NonZeroUsize::new(size_of::<libc::seccomp_notif>()).unwrap();
        ftruncate(&file, SIZE.get() as libc::off_t)?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so no other memory is affected.
        let address = unsafe { mmap(None, SIZE, access, MapFlags::MAP_SHARED, file, 0) }?;
        Ok(Self(address.cast()))
    }

    /// Returns the call that was received last, by this daemon or by the previous one.
    pub(crate) fn last(self) -> Syscall {
        // SAFETY: the memory is mapped, any bytes are a valid value, and no other daemon runs.
        let libc::seccomp_notif { id, pid, data, .. } = unsafe { self.0.read() };
        Syscall { id, thread: pid, number: data.nr.into(), args: data.args }
    }
}

/// A system call that waits for an answer.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Syscall {
    id: u64,
    pub(crate) thread: u32,
    pub(crate) number: libc::c_long,
    pub(crate) args: [u64; 6],
}

pub(crate) enum SyscallResponse {
    /// Let the kernel execute the call.
    Continue,
    /// Skip the call, and return 0 or this error from it.
    Return(Result<(), Errno>),
}

impl SeccompListener {
    /// Receives the next call. This blocks unless the listener has polled readable.
    pub(crate) fn receive(&self, mut buffer: NotificationBuffer) -> nix::Result<Syscall> {
        // SAFETY: nothing else refers to the buffer meanwhile, and this request fills in a
        // `seccomp_notif` that is all zeros.
        unsafe {
            buffer.0.write_bytes(0, 1);
            self.ioctl(libc::SECCOMP_IOCTL_NOTIF_RECV, buffer.0.as_mut())?;
        }
        Ok(buffer.last())
    }

    /// Whether the caller is still blocked in the call. If so, its thread id has meant the same
    /// thread all along, and what was read from `/proc` is about the caller.
    pub(crate) fn is_waiting(&self, call: &Syscall) -> bool {
        let mut id = call.id;
        // SAFETY: this request reads a `u64`.
        unsafe { self.ioctl(libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &mut id) }.is_ok()
    }

    /// Makes the caller's descriptor `target` a copy of `source`, as `dup2` would.
    pub(crate) fn replace_descriptor(
        &self,
        call: &Syscall,
        target: RawFd,
        source: BorrowedFd,
        close_on_exec: bool,
    ) -> nix::Result<()> {
        let mut request = libc::seccomp_notif_addfd {
            id: call.id,
            flags: libc::SECCOMP_ADDFD_FLAG_SETFD as u32,
            srcfd: source.as_raw_fd() as u32,
            newfd: target as u32,
            newfd_flags: if close_on_exec { libc::O_CLOEXEC as u32 } else { 0 },
        };
        // SAFETY: this request reads a `seccomp_notif_addfd`.
        unsafe { self.ioctl(libc::SECCOMP_IOCTL_NOTIF_ADDFD, &mut request) }
    }

    pub(crate) fn respond(&self, call: &Syscall, answer: SyscallResponse) -> nix::Result<()> {
        let (error, flags) = match answer {
            SyscallResponse::Continue => (0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32),
            SyscallResponse::Return(result) => (result.err().map_or(0, |errno| -(errno as i32)), 0),
        };
        let mut response = libc::seccomp_notif_resp { id: call.id, val: 0, error, flags };
        // SAFETY: this request reads a `seccomp_notif_resp`.
        unsafe { self.ioctl(libc::SECCOMP_IOCTL_NOTIF_SEND, &mut response) }
    }

    /// # Safety
    ///
    /// `T` must be the type that `request` reads or writes.
    unsafe fn ioctl<T>(&self, request: libc::Ioctl, argument: &mut T) -> nix::Result<()> {
        // SAFETY: the descriptor is open, and the caller vouches for the argument's type.
        Errno::result(unsafe { libc::ioctl(self.0.as_raw_fd(), request, &raw mut *argument) })
            .map(drop)
    }
}

impl AsFd for SeccompListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
