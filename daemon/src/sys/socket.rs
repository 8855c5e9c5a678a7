//! Gets and sets socket options as raw bytes.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;

/// An option's level and name.
pub(crate) type OptionName = (libc::c_int, libc::c_int);

/// Reads the first 32 bytes of an option's value.
pub(crate) fn get_option(socket: impl AsFd, (level, name): OptionName) -> io::Result<Vec<u8>> {
    let mut value = vec![0u8; 32];
    let mut length = value.len() as libc::socklen_t;
    let fd = socket.as_fd().as_raw_fd();
    // SAFETY: the kernel writes at most `length` bytes, which `value` has.
    Errno::result(unsafe {
        libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &mut length)
    })?;
    value.truncate(length as usize);
    Ok(value)
}

/// Sets an option whose value is plain data. The kernel only ever reads from the value.
pub(crate) fn set_option<T>(
    socket: impl AsFd,
    (level, name): OptionName,
    value: &[T],
) -> io::Result<()> {
    let fd = socket.as_fd().as_raw_fd();
    let length = size_of_val(value) as libc::socklen_t;
    // SAFETY: the kernel reads at most `length` bytes, which `value` has.
    Errno::result(unsafe { libc::setsockopt(fd, level, name, value.as_ptr().cast(), length) })?;
    Ok(())
}

/// Gives the socket's `SO_REUSEPORT` group a program that picks the socket for each connection.
pub(crate) fn attach_reuseport_program(
    socket: impl AsFd,
    program: &[libc::sock_filter],
) -> io::Result<()> {
    let program =
        libc::sock_fprog { len: program.len() as u16, filter: program.as_ptr().cast_mut() };
    set_option(socket, (libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF), &[program])
}
