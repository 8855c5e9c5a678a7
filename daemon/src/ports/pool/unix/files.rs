//! Names, creates and links the files of Unix sockets. The callers choose the credentials.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::{Mode, fchmod};
use pmr_core::plan::UserIdentity;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::support::mounts;
use crate::sys::fs_credentials::FsCredentialsGuard;

const ACL_ATTRIBUTE: &str = "system.posix_acl_access";
const MAX_ACL_BYTES: usize = 4096;

/// Returns `dir/.name.pmrSUFFIX` for `dir/name`.
pub(super) fn hidden_name(path: &Path, suffix: impl std::fmt::Display) -> PathBuf {
    path.with_file_name(format!(".{}.pmr{suffix}", path.file_name().unwrap_or_default().display()))
}

/// Makes a socket's path absolute, and resolves the symlinks among its folders.
pub(crate) fn resolve_path(path: &str, cwd: &Path) -> io::Result<String> {
    let path = cwd.join(path);
    mounts::check_responsive(&path)?;
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(Errno::EINVAL)?;
    let resolved = folder.canonicalize()?.join(name);
    resolved.into_os_string().into_string().map_err(|_| Errno::EINVAL.into())
}

/// Whether a socket that was bound to `name` may be one of the sockets at `path`.
///
/// The folders are not compared, because `name` may be relative or lead through a symlink.
pub(crate) fn is_name_of_socket_at(name: &str, path: &str) -> bool {
    if path.starts_with('\0') {
        return name == path;
    }
    let file_name = |path: &'_ str| path.rsplit('/').next().unwrap_or_default().to_owned();
    let (name, wanted) = (file_name(name), file_name(path));
    let number = name.strip_prefix(&format!(".{wanted}.pmr"));
    name == wanted || number.is_some_and(|number| number.parse::<u32>().is_ok())
}

/// Returns the address of a path or an abstract name. A path that is too long for an address is
/// reached through its open folder, which must be kept for as long as the address is used.
fn unix_address(path: &Path) -> io::Result<(SockAddr, Option<File>)> {
    let error = match SockAddr::unix(path) {
        Ok(address) => return Ok((address, None)),
        Err(error) => error,
    };
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Err(error) };
    let folder = File::options().read(true).custom_flags(libc::O_PATH).open(parent)?;
    let short_path = Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name);
    Ok((SockAddr::unix(short_path)?, Some(folder)))
}

pub(super) fn inode_of(path: &Path) -> Option<u64> {
    fs::symlink_metadata(path).ok().map(|metadata| metadata.ino())
}

/// Whether `path` is a socket's file on which nothing listens.
pub(super) fn is_stale(path: &Path) -> bool {
    connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// Whether `path` is the file of a socket that is still open. Its server notices nothing: the kernel
/// refuses a datagram socket's `connect` to a stream socket with an errno of its own.
pub(super) fn is_open_socket(path: &Path) -> bool {
    let connect =
        |file: &Path| Socket::new(Domain::UNIX, Type::DGRAM, None)?.connect(&SockAddr::unix(file)?);
    with_socket_file(path, connect)
        .is_err_and(|error| error.raw_os_error() == Some(libc::EPROTOTYPE))
}

/// Creates a socket whose file will have no more permissions than `mode`.
pub(super) fn new_socket(mode: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    fchmod(&socket, Mode::from_bits_truncate(mode))?;
    Ok(socket)
}

pub(super) fn bind(socket: &Socket, path: &Path) -> io::Result<()> {
    let (address, _folder) = unix_address(path)?;
    socket.bind(&address)
}

/// Binds to `name` as a process in `cwd` would, so that `getsockname` returns that name.
pub(super) fn bind_in(
    socket: &Socket,
    cwd: &Path,
    name: &Path,
    owner: Option<&UserIdentity>,
) -> io::Result<()> {
    if name.is_absolute() {
        return bind(socket, name);
    }
    let bind_on_own_thread = || {
        // A container may refuse to give a thread a working directory of its own.
        let has_own_cwd = unshare(CloneFlags::CLONE_FS).is_ok();
        let _credentials = FsCredentialsGuard::switch_to(owner);
        if has_own_cwd && std::env::set_current_dir(cwd).is_ok() {
            bind(socket, name)
        } else {
            bind(socket, &cwd.join(name))
        }
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, bind_on_own_thread)?;
        thread.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into()))
    })
}

/// Runs `action` with a name that can only mean the socket's file at `path`. Whoever may write to
/// the folder can put a symlink there at any time, and the daemon must not follow it.
fn with_socket_file(path: &Path, action: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    let file =
        File::options().read(true).custom_flags(libc::O_PATH | libc::O_NOFOLLOW).open(path)?;
    if !file.metadata()?.file_type().is_socket() {
        return Err(Errno::ENOTSOCK.into());
    }
    action(Path::new(&format!("/proc/self/fd/{}", file.as_raw_fd())))
}

/// Connects to a path or an abstract name, without blocking and without following a symlink.
pub(crate) fn connect(name: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    let connect_to = |name: &Path| socket.connect(&SockAddr::unix(name)?);
    if name.as_os_str().as_encoded_bytes().starts_with(b"\0") {
        connect_to(name)?;
    } else {
        with_socket_file(name, connect_to)?;
    }
    Ok(socket)
}

/// Changes the mode of a socket's file. Fails for any other file, and for a symlink.
pub(in crate::ports::pool) fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    with_socket_file(path, |file| fs::set_permissions(file, fs::Permissions::from_mode(mode)))
}

/// Gives `target` the owner and the mode of `source`.
pub(super) fn copy_owner_and_mode(source: &Path, target: &Path) -> io::Result<()> {
    let metadata = fs::symlink_metadata(source)?;
    set_mode(target, metadata.mode())?;
    lchown(target, Some(metadata.uid()), Some(metadata.gid()))
}

/// Gives `target` the access control list of `source`, if that has one.
pub(super) fn copy_acl(source: &Path, target: &Path) {
    let mut acl = [0; MAX_ACL_BYTES];
    if let Ok(length) = rustix::fs::lgetxattr(source, ACL_ATTRIBUTE, &mut acl) {
        let flags = rustix::fs::XattrFlags::empty();
        let _ = rustix::fs::lsetxattr(target, ACL_ATTRIBUTE, &acl[..length], flags);
    }
}

/// Makes `path` a link to `source`, without a moment in which `path` is missing.
pub(super) fn replace_with_link(source: &Path, path: &Path) -> io::Result<()> {
    let temporary = link_beside(source, path)?;
    fs::rename(&temporary, path).inspect_err(|_| {
        let _ = fs::remove_file(&temporary);
    })
}

/// Fails if [`replace_with_link`] would. `path` is a socket's file, and stays as it is.
pub(super) fn check_can_replace(source: &Path, path: &Path) -> io::Result<()> {
    fs::remove_file(link_beside(source, path)?)?;

    // `rmdir` checks the same permissions as `rename`, before it sees that the file is no folder.
    match fs::remove_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(io::Error::other(
            "the worker's user may not replace the old workers' file. Use a folder without the \
             sticky bit, or stop the app first",
        )),
        _ => Ok(()),
    }
}

/// Gives `source` a temporary name in the folder of `path`, and returns that name.
fn link_beside(source: &Path, path: &Path) -> io::Result<PathBuf> {
    let temporary = hidden_name(path, "-new");
    let _ = fs::remove_file(&temporary);
    fs::hard_link(source, &temporary).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot create {}: {error}", temporary.display()))
    })?;
    Ok(temporary)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_symlink_to_a_socket_is_not_followed() {
        let folder = tempfile::tempdir().unwrap();
        let (path, link) = (folder.path().join("app.sock"), folder.path().join("link"));
        let _listener = std::os::unix::net::UnixListener::bind(&path).unwrap();
        std::os::unix::fs::symlink(&path, &link).unwrap();
        set_mode(&path, 0o600).unwrap();
        connect(&path).unwrap();

        assert!(set_mode(&link, 0o666).is_err());
        assert!(connect(&link).is_err());
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_socket_is_recognised_by_its_public_and_hidden_names() {
        for name in ["/run/app.sock", "app.sock", "/run/.app.sock.pmr12"] {
            assert!(is_name_of_socket_at(name, "/run/app.sock"), "{name}");
        }
        for name in ["/run/my-app.sock", "/run/.app.sock.pmr-new", ""] {
            assert!(!is_name_of_socket_at(name, "/run/app.sock"), "{name}");
        }
    }
}
