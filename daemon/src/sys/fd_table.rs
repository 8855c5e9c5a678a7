//! The file descriptor table that the keeper shares with each of its daemons.
//!
//! When a daemon dies, its descriptors stay open in the table. Such a descriptor is *unowned*: no
//! Rust value will close it. The next daemon finds it in a journal record as an [`FdRef`] and
//! claims it. Unowned descriptors that no record refers to are closed.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::stat::fstat;
use nix::unistd::Pid;
use pmr_core::Context;
use serde::{Deserialize, Serialize};

/// The unowned descriptors. The value says whether a deserialised [`FdRef`] has referred to it.
static UNOWNED: Mutex<BTreeMap<RawFd, bool>> = Mutex::new(BTreeMap::new());

/// The descriptors that this process had opened before it became a keeper, such as the C library's
/// connection to a name service. They have owners that pmr does not know, so pmr never closes them.
static OPENED_BEFORE_KEEPER: OnceLock<Vec<FdRef>> = OnceLock::new();

fn lock_unowned() -> MutexGuard<'static, BTreeMap<RawFd, bool>> {
    UNOWNED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A descriptor's number and inode, as a record stores them.
///
/// The inode tells the file apart from a later file that reuses the number. Deserialising an
/// `FdRef` protects the descriptor from [`close_unreferenced`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "(RawFd, u64)")]
pub(crate) struct FdRef(RawFd, u64);

impl From<(RawFd, u64)> for FdRef {
    fn from((fd, inode): (RawFd, u64)) -> Self {
        if let Some(is_referenced) = lock_unowned().get_mut(&fd) {
            *is_referenced = true;
        }
        Self(fd, inode)
    }
}

impl FdRef {
    pub(crate) fn of(file: impl AsFd) -> Self {
        let inode = fstat(&file).map_or(0, |status| status.st_ino);
        Self::with_inode(&file, inode)
    }

    /// Like [`Self::of`], but saves a system call when the caller knows the inode.
    pub(crate) fn with_inode(file: impl AsFd, inode: u64) -> Self {
        Self(file.as_fd().as_raw_fd(), inode)
    }

    /// Takes ownership of an unowned descriptor.
    ///
    /// Returns `None` if it has an owner already, or was closed after the record was written.
    pub(crate) fn claim<T: From<OwnedFd>>(self) -> Option<T> {
        let Self(fd, inode) = self;
        let mut unowned = lock_unowned();
        if !unowned.contains_key(&fd) || inode_of(fd) != Some(inode) {
            return None;
        }
        unowned.remove(&fd);
        // SAFETY: a descriptor in the map is open and has no owner. It has just been removed from
        // the map, so it cannot get a second owner.
        Some(unsafe { OwnedFd::from_raw_fd(fd) }.into())
    }

    /// Takes ownership of a descriptor that the keeper or the daemon has just given to the other.
    ///
    /// # Safety
    ///
    /// No value in either process may own the descriptor.
    pub(crate) unsafe fn accept(self) -> Option<OwnedFd> {
        let Self(fd, inode) = self;
        if inode_of(fd) != Some(inode) {
            return None;
        }
        // SAFETY: the descriptor is open, and the caller guarantees that it has no owner.
        Some(unsafe { OwnedFd::from_raw_fd(fd) })
    }
}

/// Returns `None` if `fd` is not open.
fn inode_of(fd: RawFd) -> Option<u64> {
    // SAFETY: zeros are a valid `stat`. `fstat` only writes to it, and fails on a closed number.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        (libc::fstat(fd, &mut status) == 0).then_some(status.st_ino)
    }
}

/// Returns `None` if `fd` is not open.
fn flags_of(fd: RawFd) -> Option<FdFlag> {
    // SAFETY: `F_GETFD` changes nothing, and fails on a closed number.
    let flags = unsafe { libc::fcntl(fd, libc::F_GETFD) };
    (flags >= 0).then_some(FdFlag::from_bits_retain(flags))
}

/// Lists the open descriptors, apart from standard input, output and error.
fn open_descriptors() -> io::Result<Vec<RawFd>> {
    let mut listed: Vec<RawFd> = std::fs::read_dir("/proc/self/fd")?
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect();
    // The list includes the descriptor that read it, which is closed by now.
    listed.retain(|&fd| fd > libc::STDERR_FILENO && flags_of(fd).is_some());
    Ok(listed)
}

/// Fails if the process has a second thread, which could open or close descriptors during a scan
/// or hold a lock during a fork.
fn check_single_thread() -> io::Result<()> {
    // A thread that has just been joined stays listed for a moment while the kernel removes it.
    const ATTEMPTS: u32 = 100;
    for _ in 0..ATTEMPTS {
        if std::fs::read_dir("/proc/self/task")?.count() == 1 {
            return Ok(());
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    Err(io::Error::other("the process has more than one thread"))
}

/// Marks as unowned the descriptors that this process has inherited through `exec`.
///
/// A descriptor that survived `exec` cannot have close-on-exec set, and Rust sets that flag on
/// every descriptor that it opens. So the flag tells the inherited ones from the owned ones.
///
/// Fails if the process has a second thread, or has called this function before.
pub(crate) fn adopt_inherited() -> pmr_core::Result<()> {
    let open = open_descriptors().cannot("read /proc/self/fd")?;
    check_single_thread().cannot("run the daemon")?;
    let mut inherited = BTreeMap::new();
    let mut opened_here = Vec::new();
    for fd in open {
        if flags_of(fd).is_some_and(|flags| flags.contains(FdFlag::FD_CLOEXEC)) {
            opened_here.extend(inode_of(fd).map(|inode| FdRef(fd, inode)));
        } else {
            inherited.insert(fd, false);
        }
    }
    if OPENED_BEFORE_KEEPER.set(opened_here).is_err() {
        return Err("the process has run one before").cannot("run the daemon");
    }
    *lock_unowned() = inherited;
    Ok(())
}

/// Starts a child that shares this process's descriptor table, and returns its pid.
///
/// The child runs `child_main` and exits with its result. In the child, every descriptor that is
/// not in `owned` counts as unowned. Fails if the process has a second thread.
///
/// # Safety
///
/// - `owned` must list every descriptor that the process has opened or claimed since
///   [`adopt_inherited`] and still owns.
/// - No other process may share the table.
/// - The child gets a second copy of each value that owns a descriptor. `child_main` must not drop
///   such a copy, and must not use it unless the parent keeps it open for as long as the child runs.
pub(crate) unsafe fn fork_sharing_table(
    owned: &[BorrowedFd],
    child_main: impl FnOnce() -> u8,
) -> io::Result<Pid> {
    check_single_thread()?;
    let opened_before = OPENED_BEFORE_KEEPER.get().map_or(&[][..], Vec::as_slice);
    let has_owner = |fd: RawFd| {
        owned.iter().any(|owned| owned.as_raw_fd() == fd)
            || opened_before.iter().any(|old| old.0 == fd && inode_of(fd) == Some(old.1))
    };
    let unowned = open_descriptors()?.into_iter().filter(|&fd| !has_owner(fd));
    let unowned = unowned.map(|fd| (fd, false)).collect();
    // From here on the child decides what becomes of unowned descriptors, and the parent must not.
    lock_unowned().clear();

    let flags = libc::c_long::from(libc::CLONE_FILES | libc::SIGCHLD);
    // SAFETY: without a new stack, `clone` returns twice like `fork`. The process has one thread,
    // so no lock is held. The raw system call leaves the parent's thread id in the C library's
    // cache. glibc uses that id only to tell the owners of mutexes apart. musl also uses it in
    // `raise`, so there an `abort` in the child's main thread would signal the parent.
    let pid = Errno::result(unsafe {
        libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize)
    })?;
    if pid != 0 {
        return Ok(Pid::from_raw(pid as i32));
    }

    *lock_unowned() = unowned;
    // Unwinding out of this function would drop the child's copies of the parent's values.
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(child_main));
    exit(result.unwrap_or(PANIC_EXIT_CODE))
}

/// Grows the table before it is shared. Once it is shared, the kernel stalls for milliseconds each
/// time that it doubles the table.
pub(crate) fn pregrow() {
    // The smaller size is for a low `RLIMIT_NOFILE`.
    for size in [4096, 1024] {
        if let Ok(fd) = fcntl(io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(size - 1)) {
            // SAFETY: the descriptor is new, so it has no other owner.
            drop(unsafe { OwnedFd::from_raw_fd(fd) });
            return;
        }
    }
}

/// Closes the unowned descriptors that no deserialised [`FdRef`] has referred to. They include the
/// previous daemon's log files, whose disk may be stuck.
pub(crate) fn close_unreferenced() {
    let unreferenced = take_unowned_if(|is_referenced| !is_referenced);
    super::appended_files::close_without_waiting(unreferenced.into_iter());
}

/// Closes every descriptor that is still unowned.
pub(crate) fn close_unowned() {
    drop(take_unowned_if(|_| true));
}

fn take_unowned_if(should_take: impl Fn(bool) -> bool) -> Vec<OwnedFd> {
    let mut unowned = lock_unowned();
    let taken = unowned.extract_if(.., |_, is_referenced| should_take(*is_referenced));
    // SAFETY: a descriptor in the map is open and has no owner, and it has just been removed.
    taken.map(|(fd, _)| unsafe { OwnedFd::from_raw_fd(fd) }).collect()
}

/// Atomically makes `target`'s number refer to the file of `source`.
pub(crate) fn replace(target: impl AsFd, source: impl AsFd) -> nix::Result<()> {
    let source = source.as_fd().as_raw_fd();
    let target = target.as_fd().as_raw_fd();
    // SAFETY: `dup3` is atomic, so the owner of `target` has an open descriptor at every moment.
    Errno::result(unsafe { libc::dup3(source, target, libc::O_CLOEXEC) })?;
    Ok(())
}

/// Closes the daemon's sockets, and keeps their numbers taken in case a value still owns one.
pub(crate) fn replace_sockets_with_dev_null() -> io::Result<()> {
    let dev_null = std::fs::File::open("/dev/null")?;
    for fd in open_descriptors()? {
        if super::procfs::socket_inode(format!("/proc/self/fd/{fd}").as_ref()).is_some() {
            // SAFETY: the descriptor is open, and is borrowed only for the call.
            replace(unsafe { BorrowedFd::borrow_raw(fd) }, &dev_null)?;
        }
    }
    Ok(())
}

/// Sets or clears close-on-exec on every descriptor but standard input, output and error.
pub(crate) fn set_close_on_exec_for_all(close_on_exec: bool) -> io::Result<()> {
    let flags = if close_on_exec { libc::FD_CLOEXEC } else { 0 };
    for fd in open_descriptors()? {
        // SAFETY: if another thread has closed the descriptor meanwhile, the call only fails.
        unsafe { libc::fcntl(fd, libc::F_SETFD, flags) };
    }
    Ok(())
}

/// The code with which a Rust program exits after a panic.
pub(crate) const PANIC_EXIT_CODE: u8 = 101;

/// Exits without running destructors, which would close descriptors that the next daemon needs.
pub(crate) fn exit(code: u8) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(code.into()) }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_descriptor_that_has_an_owner_cannot_be_claimed() {
        let file = File::open("/proc/self/status").unwrap();
        assert!(FdRef::of(&file).claim::<OwnedFd>().is_none());
    }

    #[test]
    fn a_process_with_a_second_thread_cannot_become_a_keeper() {
        let (release, released) = mpsc::channel::<()>();
        let thread = std::thread::spawn(move || released.recv());
        let error = adopt_inherited().unwrap_err();
        assert_eq!(error.cause, "cannot run the daemon: the process has more than one thread");
        assert!(lock_unowned().is_empty());
        drop(release);
        thread.join().unwrap().unwrap_err();
    }
}
