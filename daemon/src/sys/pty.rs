//! Opens a pseudo-terminal that carries a worker's output.

use std::ffi::{CStr, OsStr};
use std::fs::{File, Permissions};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use rustix::termios::{OptionalActions, OutputModes, Winsize, tcgetattr, tcsetattr, tcsetwinsize};

/// A new terminal has no rows or columns, and some programs divide by those numbers.
const WINDOW_SIZE: Winsize = Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
/// Room for `/dev/pts/`, any number, and the final NUL.
const MAX_PATH_BYTES: usize = 32;

/// Opens a pseudo-terminal that passes output on unchanged, and returns its master and its slave.
///
/// The master reads like a pipe, except that its end is `EIO`. That error comes once every copy of
/// the slave is closed and all output has been read.
pub(crate) fn open_for_output() -> io::Result<(io::PipeReader, OwnedFd)> {
    let master = open_terminal(Path::new("/dev/ptmx"))?;
    // SAFETY: the call takes only a descriptor, which is open.
    Errno::result(unsafe { libc::unlockpt(master.as_raw_fd()) })?;
    let slave = open_terminal(&slave_path(&master)?)?;

    // By default the group `tty` may write to a terminal, and so could write to the app's log.
    slave.set_permissions(Permissions::from_mode(0o600))?;
    // By default a terminal puts a carriage return before each newline.
    let mut attributes = tcgetattr(&slave)?;
    attributes.output_modes = OutputModes::empty();
    tcsetattr(&slave, OptionalActions::Now, &attributes)?;
    tcsetwinsize(&slave, WINDOW_SIZE)?;

    Ok((OwnedFd::from(master).into(), slave.into()))
}

/// Opens a terminal without making it the daemon's controlling terminal.
fn open_terminal(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(path)
}

fn slave_path(master: &File) -> io::Result<PathBuf> {
    let mut buffer = [0u8; MAX_PATH_BYTES];
    // SAFETY: the call writes at most as many bytes as the buffer has.
    let errno =
        unsafe { libc::ptsname_r(master.as_raw_fd(), buffer.as_mut_ptr().cast(), buffer.len()) };
    if errno != 0 {
        return Err(io::Error::from_raw_os_error(errno));
    }
    let path = CStr::from_bytes_until_nul(&buffer).map_err(io::Error::other)?;
    Ok(OsStr::from_bytes(path.to_bytes()).into())
}
