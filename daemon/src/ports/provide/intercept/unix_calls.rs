//! Reads the intercepted calls that are about a Unix socket or its file. The functions here can
//! block.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::{Pid, geteuid};
use pmr_core::plan::UserIdentity;
use socket2::Type;

use super::filter::SYS_FCHMODAT2;
use super::inspect::{self, WorkerSocket};
use crate::keeper_link::{KeeperLink, ProcResource};
use crate::ports::frozen_paths::FrozenPaths;
use crate::ports::pool::{FileChange, is_name_of_socket_at};
use crate::sys::procfs;
use crate::sys::seccomp::Syscall;

const PERMISSION_BITS: u32 = 0o777;

/// A `bind` of a Unix stream socket that the daemon can answer with a socket from the pool.
pub(super) struct UnixBindCall {
    /// An absolute path without symlinks, or an abstract name that starts with a NUL.
    pub(super) path: String,
    /// The caller's working directory.
    pub(super) cwd: PathBuf,
    /// The name that the caller has passed.
    pub(super) given_name: PathBuf,
    /// The mode that the kernel would give the file.
    pub(super) mode: u32,
    pub(super) owner: Option<UserIdentity>,
    pub(super) socket: WorkerSocket,
}

impl UnixBindCall {
    /// Returns `None` for any other `bind`, and for a caller that sees other files than the daemon.
    pub(super) fn read(call: &Syscall, keeper: &KeeperLink) -> Option<Self> {
        let protocol = inspect::protocol_name(call).filter(|name| name.starts_with("UNIX"))?;
        let thread = Pid::from_raw(call.thread as i32);
        let name = read_socket_name(call, keeper)?;
        let socket = WorkerSocket::read(call, keeper)?;

        // Before Linux 5.15, all kinds of Unix socket have the same protocol name.
        let is_stream = match &socket.original {
            Some(original) => original.r#type().is_ok_and(|kind| kind == Type::STREAM),
            None => protocol == "UNIX-STREAM",
        };
        if !is_stream || !inspect::shares_namespace(thread, "net") || !sees_same_files(thread) {
            return None;
        }

        let umask = u32::from_str_radix(&procfs::field(thread, "status", "Umask:")?, 8).ok()?;
        let socket_mode = fs::metadata(inspect::thread_fd_link(call)).ok()?.mode();
        Some(Self {
            path: resolve(thread, libc::AT_FDCWD, &name)?,
            cwd: fs::read_link(format!("/proc/{thread}/cwd")).ok()?,
            given_name: name.into(),
            mode: socket_mode & !umask & PERMISSION_BITS,
            owner: file_identity(thread)?,
            socket,
        })
    }

    /// Turns a `bind` in a frozen copy into one in the working folder.
    pub(super) fn relocate(&mut self, frozen_paths: &FrozenPaths) {
        let relocated = frozen_paths.relocate(&self.path);
        if relocated != self.path {
            self.given_name = PathBuf::from(&relocated);
            self.path = relocated;
        }
    }
}

/// What a call does to the path of one of the app's Unix sockets.
pub(super) enum PathCall {
    Connect,
    Unlink,
    Change(FileChange),
}

/// Reads a `connect`, or one of the calls on a file. Returns `None` unless the call is about one of
/// `paths`, under its public name or a hidden one.
pub(super) fn read_path_call(
    call: &Syscall,
    keeper: &KeeperLink,
    paths: Vec<String>,
    frozen_paths: &FrozenPaths,
) -> Option<(String, PathCall)> {
    let thread = Pid::from_raw(call.thread as i32);
    let (number, [folder_fd, name_pointer, first, second, ..]) = in_at_form(call);
    let name = if number == libc::SYS_connect {
        read_socket_name(call, keeper)?
    } else {
        read_path(call, keeper, name_pointer)?
    };

    // Most calls are about other files, and end here.
    let mut paths = paths.into_iter().filter(|path| is_name_of_socket_at(&name, path)).peekable();
    paths.peek()?;
    if !sees_same_files(thread) {
        return None;
    }
    let folder_fd = if number == libc::SYS_connect { libc::AT_FDCWD } else { folder_fd as i32 };
    let resolved = frozen_paths.relocate(&resolve(thread, folder_fd, &name)?);
    let path = paths.find(|path| Path::new(path).parent() == Path::new(&resolved).parent())?;

    // An id of -1 leaves the owner or the group as it is.
    let id = |argument: u64| Some(argument as u32).filter(|&id| id != u32::MAX);
    let caller = file_identity(thread)?;
    let action = match number {
        libc::SYS_connect => PathCall::Connect,
        libc::SYS_unlinkat if first as i32 & libc::AT_REMOVEDIR == 0 => PathCall::Unlink,
        libc::SYS_fchmodat | SYS_FCHMODAT2 => {
            PathCall::Change(FileChange::Mode { mode: first as u32 & PERMISSION_BITS, caller })
        }
        libc::SYS_fchownat => {
            PathCall::Change(FileChange::Owner { uid: id(first), gid: id(second), caller })
        }
        _ => return None,
    };
    Some((path, action))
}

/// Whether a `connect` is to a path that does not exist, in a folder that does.
pub(super) fn connects_to_missing_path(call: &Syscall, keeper: &KeeperLink) -> bool {
    let thread = Pid::from_raw(call.thread as i32);
    let path =
        read_socket_name(call, keeper).and_then(|name| resolve(thread, libc::AT_FDCWD, &name));
    path.is_some_and(|path| fs::exists(path).is_ok_and(|exists| !exists)) && sees_same_files(thread)
}

/// Returns the number and the arguments that a call would have if it took a folder's descriptor.
fn in_at_form(call: &Syscall) -> (libc::c_long, [u64; 6]) {
    #[cfg(target_arch = "x86_64")]
    {
        let [path, first, second, ..] = call.args;
        let cwd = libc::AT_FDCWD as u64;
        match call.number {
            libc::SYS_unlink => return (libc::SYS_unlinkat, [cwd, path, 0, 0, 0, 0]),
            libc::SYS_chmod => return (libc::SYS_fchmodat, [cwd, path, first, 0, 0, 0]),
            libc::SYS_chown | libc::SYS_lchown => {
                return (libc::SYS_fchownat, [cwd, path, first, second, 0, 0]);
            }
            _ => {}
        }
    }
    (call.number, call.args)
}

/// Reads the path or the abstract name in the `sockaddr_un` of a `bind` or a `connect`.
fn read_socket_name(call: &Syscall, keeper: &KeeperLink) -> Option<String> {
    let [_fd, pointer, length, ..] = call.args;
    let length = (length as u32 as usize).min(size_of::<libc::sockaddr_un>());
    let address = inspect::read_memory(call, keeper, pointer, length)?;

    let (family, name) = address.split_first_chunk()?;
    if i32::from(u16::from_ne_bytes(*family)) != libc::AF_UNIX {
        return None;
    }
    let is_abstract = *name.first()? == 0;
    let name = if is_abstract { name } else { name.split(|&byte| byte == 0).next()? };
    String::from_utf8(name.to_vec()).ok()
}

fn read_path(call: &Syscall, keeper: &KeeperLink, pointer: u64) -> Option<String> {
    let memory = File::from(keeper.open(ProcResource::Memory { thread: call.thread })?);
    let mut bytes = [0; libc::PATH_MAX as usize];
    // The read ends early if the path is near the end of a mapping.
    let length = memory.read_at(&mut bytes, pointer).ok()?;
    let path = bytes[..length].split(|&byte| byte == 0).next()?;
    String::from_utf8(path.to_vec()).ok()
}

/// Makes a name absolute as the thread would, and resolves the symlinks among its folders.
fn resolve(thread: Pid, folder_fd: i32, name: &str) -> Option<String> {
    if name.starts_with('\0') {
        return Some(name.to_owned());
    }
    // These lead through `/proc/self`, and would mean another file to the daemon.
    if name.starts_with("/proc/") || name.starts_with("/dev/fd/") {
        return None;
    }
    let base = match folder_fd {
        libc::AT_FDCWD => format!("/proc/{thread}/cwd"),
        _ => format!("/proc/{thread}/fd/{folder_fd}"),
    };
    let path = Path::new(&base).join(name);
    let resolved = path.parent()?.canonicalize().ok()?.join(path.file_name()?);
    resolved.into_os_string().into_string().ok()
}

/// Whether a path means the same file, and an id the same user, to the thread and to the daemon.
fn sees_same_files(thread: Pid) -> bool {
    let root = fs::read_link(format!("/proc/{thread}/root"));
    root.is_ok_and(|root| root == Path::new("/"))
        && inspect::shares_namespace(thread, "mnt")
        && inspect::shares_namespace(thread, "user")
}

/// Returns the identity with which the thread accesses files, or `Some(None)` if the daemon cannot
/// take on another.
fn file_identity(thread: Pid) -> Option<Option<UserIdentity>> {
    if !geteuid().is_root() {
        return Some(None);
    }
    let ids = |label| -> Option<Vec<u32>> {
        let text = procfs::field(thread, "status", label)?;
        text.split_whitespace().map(|id| id.parse().ok()).collect()
    };
    // The last of the four ids is the one for the file system.
    let (uid, gid) = (*ids("Uid:")?.last()?, *ids("Gid:")?.last()?);
    Some(Some(UserIdentity { uid, gid, groups: ids("Groups:")?, login: None }))
}
