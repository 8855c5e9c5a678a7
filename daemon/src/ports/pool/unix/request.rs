//! What a worker asks of the pool for a Unix socket, and what it gets.

use std::path::PathBuf;

use pmr_core::plan::UserIdentity;

use crate::ports::pool::socket::PoolSocket;

/// Describes the Unix socket that a worker asks for.
pub(crate) struct UnixRequest {
    /// An absolute path without symlinks, or an abstract name that starts with a NUL.
    pub(crate) path: String,
    /// The worker's working directory.
    pub(crate) cwd: PathBuf,
    /// The name for `path` that the worker has used.
    pub(crate) given_name: PathBuf,
    pub(crate) mode: u32,
    /// The user who creates the file, if that is not the daemon's user.
    pub(crate) owner: Option<UserIdentity>,
    /// The serial of the worker's generation.
    pub(crate) generation: u64,
    /// Whether the daemon sees the worker's `chmod` and `chown`. If not, those calls change the file
    /// that is in service, and the new file takes over its owner and mode.
    pub(crate) sees_file_changes: bool,
}

/// The socket that answers a [`UnixRequest`].
pub(crate) struct UnixClaim {
    pub(crate) socket: PoolSocket,
    /// Whether another worker has the socket open, and so relies on its flags.
    pub(crate) is_in_use: bool,
}

/// A `chmod` or a `chown` of a socket's file, with the caller's user if that is not the daemon's.
pub(crate) enum FileChange {
    Mode { mode: u32, caller: Option<UserIdentity> },
    Owner { uid: Option<u32>, gid: Option<u32>, caller: Option<UserIdentity> },
}
