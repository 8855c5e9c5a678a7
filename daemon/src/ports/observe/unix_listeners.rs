//! Finds the Unix sockets on which a worker listens for clients.

use std::path::Path;

use nix::unistd::Pid;

use super::{debug_port, private_socket};
use crate::ports::pool::resolve_path;
use crate::process::OpenSockets;
use crate::sys::procfs::net;

pub(super) struct UnixListenerInfo {
    pub(super) inode: u64,
    /// The name that the socket was bound to. An abstract name starts with `@`.
    pub(super) name: String,
    /// The absolute path of the socket's file, or `None` if it has none.
    pub(super) path: Option<String>,
}

/// Returns the listeners among `open_sockets`, except those that are for one process alone. `leader`
/// and `named` are as in [`private_socket::is_private`]. This blocks.
pub(super) fn find(
    open_sockets: &OpenSockets,
    leader: Pid,
    named: &[String],
) -> Vec<UnixListenerInfo> {
    let describe = |socket: net::UnixSocketInfo| {
        let process = debug_port::pid_in_fd_link(open_sockets.get(&socket.inode)?)?;
        if private_socket::is_private(socket.name.as_ref(), process, leader, named) {
            return None;
        }
        let path = if socket.name.starts_with('@') {
            None
        } else {
            resolve_path(&socket.name, Path::new(&format!("/proc/{process}/cwd"))).ok()
        };
        Some(UnixListenerInfo { inode: socket.inode, name: socket.name, path })
    };
    let listeners = net::unix_sockets(Pid::this(), |socket| socket.is_listening);
    listeners.into_iter().flatten().filter_map(describe).collect()
}
