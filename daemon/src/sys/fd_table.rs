//! The descriptor table that the keeper shares with one daemon after another.
//!
//! A descriptor whose owner has died stays open there. It is *unowned* until the next daemon finds
//! it in a record and claims it, or closes it.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::stat::fstat;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

/// For each unowned descriptor, whether a record that has been read names it.
static UNOWNED: Mutex<BTreeMap<RawFd, bool>> = Mutex::new(BTreeMap::new());

fn unowned() -> MutexGuard<'static, BTreeMap<RawFd, bool>> {
    UNOWNED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How a record names an open file. The inode tells it from a later one with the same number.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "(RawFd, u64)")]
pub(crate) struct FdRef(RawFd, u64);

impl From<(RawFd, u64)> for FdRef {
    fn from((fd, inode): (RawFd, u64)) -> Self {
        unowned().entry(fd).and_modify(|is_named| *is_named = true);
        Self(fd, inode)
    }
}

impl FdRef {
    pub(crate) fn of(file: impl AsFd) -> Self {
        Self::with_inode(&file, fstat(&file).map_or(0, |found| found.st_ino))
    }

    pub(crate) fn with_inode(file: impl AsFd, inode: u64) -> Self {
        Self(file.as_fd().as_raw_fd(), inode)
    }

    /// `None` if the file was closed after the record was made.
    pub(crate) fn claim<T: From<OwnedFd>>(self) -> Option<T> {
        let (Self(fd, inode), mut unowned) = (self, unowned());
        unowned.get(&fd)?;
        // SAFETY: what is in the map is open, and nobody closes it without the lock that we hold.
        fstat(unsafe { BorrowedFd::borrow_raw(fd) }).ok().filter(|found| found.st_ino == inode)?;
        unowned.remove(&fd);
        // SAFETY: it had no owner, and has just left the map, so it gets no second one.
        Some(unsafe { OwnedFd::from_raw_fd(fd) }.into())
    }

    /// Takes over a descriptor that the keeper has just opened for us.
    pub(crate) fn accept(self) -> Option<OwnedFd> {
        unowned().insert(self.0, true);
        self.claim()
    }
}

fn open_descriptors() -> io::Result<Vec<RawFd>> {
    let number = |entry: std::fs::DirEntry| entry.file_name().to_str()?.parse().ok();
    let mut open: Vec<RawFd> =
        std::fs::read_dir("/proc/self/fd")?.flatten().filter_map(number).collect();
    // SAFETY: this only asks about the descriptor. The listing's own is closed by now.
    open.retain(|&fd| fd > libc::STDERR_FILENO && unsafe { libc::fcntl(fd, libc::F_GETFD) } >= 0);
    Ok(open)
}

/// Declares every descriptor past the standard three unowned, except those that are `owned`. The
/// process must have one thread, no daemon must run, and `owned` must be all that it has opened.
pub(crate) fn take_stock(owned: &[BorrowedFd]) -> io::Result<()> {
    let is_unowned = |fd: &RawFd| owned.iter().all(|own| own.as_raw_fd() != *fd);
    *unowned() = open_descriptors()?.into_iter().filter(is_unowned).map(|fd| (fd, false)).collect();
    Ok(())
}

/// Grows the table while it is ours alone. Once it is shared, each doubling stalls for milliseconds.
pub(crate) fn pregrow() {
    for size in [4096, 1024] {
        // SAFETY: the new descriptor has no other owner.
        let last = fcntl(io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(size - 1))
            .map(|fd| unsafe { OwnedFd::from_raw_fd(fd) });
        if last.is_ok() {
            return;
        }
    }
}

/// Closes the unowned descriptors that no record has named.
pub(crate) fn close_unreferenced() {
    unowned().extract_if(.., |_, is_named| !*is_named).for_each(|(fd, _)| close(fd));
}

pub(crate) fn close_unowned() {
    std::mem::take(&mut *unowned()).into_keys().for_each(close);
}

fn close(fd: RawFd) {
    // SAFETY: it has just left the map of those that nobody owns.
    drop(unsafe { OwnedFd::from_raw_fd(fd) });
}

/// Makes `target`'s number stand for `source`, in one step.
pub(crate) fn replace(target: impl AsFd, source: impl AsFd) -> nix::Result<()> {
    let (source, target) = (source.as_fd().as_raw_fd(), target.as_fd().as_raw_fd());
    // SAFETY: `target` is never closed meanwhile, so its owner goes on having an open descriptor.
    Errno::result(unsafe { libc::dup3(source, target, libc::O_CLOEXEC) }).map(drop)
}

/// Says of every descriptor past the standard three whether it is to last through an `exec`.
pub(crate) fn keep_through_exec(keep: bool) -> io::Result<()> {
    let flags = if keep { FdFlag::empty() } else { FdFlag::FD_CLOEXEC };
    for fd in open_descriptors()? {
        // SAFETY: if another thread has closed it since, the call fails and nothing else happens.
        let _ = fcntl(unsafe { BorrowedFd::borrow_raw(fd) }, FcntlArg::F_SETFD(flags));
    }
    Ok(())
}

/// `fork`, except that parent and child go on with one descriptor table. The child gets `None`.
///
/// The process must have one thread. The child has a second copy of every value that owns a
/// descriptor, so it must end without dropping those.
pub(crate) fn fork_sharing() -> nix::Result<Option<Pid>> {
    let flags = libc::c_long::from(libc::CLONE_FILES | libc::SIGCHLD);
    // SAFETY: with no new stack this returns twice, like `fork`. With one thread, no lock is held
    // and the C library has nothing to set right. The thread id that it remembers is only used to
    // tell the owners of mutexes apart.
    let pid = Errno::result(unsafe {
        libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize)
    })?;
    Ok((pid != 0).then(|| Pid::from_raw(pid as i32)))
}

/// Ends the process at once. No destructor closes a descriptor that a successor needs.
pub(crate) fn exit(code: u8) -> ! {
    // SAFETY: it takes a number and does not return.
    unsafe { libc::_exit(code.into()) }
}
