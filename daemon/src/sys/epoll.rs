//! Adds a file to another process's epoll instance.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use nix::errno::Errno;
use nix::sys::signal::SigSet;

/// Adds `file` to `epoll` as if its descriptor were `number`. An entry that exists is replaced.
///
/// epoll identifies an entry by the file and the descriptor's number. The other process can change
/// or remove the entry only if it was made under the number that the file has there. That number may
/// be taken here, so a thread with a descriptor table of its own makes the entry.
pub(crate) fn add_under_number(
    epoll: impl AsFd,
    file: impl AsFd,
    number: RawFd,
    event: libc::epoll_event,
) -> io::Result<()> {
    let epoll = epoll.as_fd().as_raw_fd();
    let file = file.as_fd().as_raw_fd();
    let thread =
        std::thread::Builder::new().spawn(move || add_in_own_table(epoll, file, number, event))?;
    Ok(thread.join().unwrap_or(Err(Errno::EINVAL))?)
}

/// This must be all that its thread does, because the thread's descriptors change their meaning.
fn add_in_own_table(
    mut epoll: RawFd,
    file: RawFd,
    number: RawFd,
    mut event: libc::epoll_event,
) -> nix::Result<()> {
    // A signal handler would write to a descriptor that this thread may have replaced.
    SigSet::all().thread_block()?;

    // SAFETY: the first call gives the thread a copy of the table and closes nothing, so the later
    // calls affect no descriptor that anything owns. `epoll_ctl` only reads the live `event`.
    unsafe {
        // Containers allow this call where they refuse `unshare`.
        let (first, last) = (libc::c_uint::MAX, libc::c_uint::MAX);
        Errno::result(libc::syscall(
            libc::SYS_close_range,
            first,
            last,
            libc::CLOSE_RANGE_UNSHARE,
        ))?;

        if epoll == number {
            epoll = Errno::result(libc::dup(epoll))?;
        }
        Errno::result(libc::dup2(file, number))?;

        // There is an entry to remove only if the worker has had this file before.
        libc::epoll_ctl(epoll, libc::EPOLL_CTL_DEL, number, &raw mut event);
        Errno::result(libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, number, &raw mut event))?;
    }
    Ok(())
}
