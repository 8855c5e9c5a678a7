//! Notices when a worker has closed a socket that the daemon swapped in.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::time::Instant;

use super::Interceptor;
use crate::process::{ProcScanner, ProcessTree};
use crate::support::blocking::run_blocking;
use crate::sys::procfs;

// The limits of the interval at which the daemon checks whether a worker has closed a socket.
const MIN_CLOSE_CHECK_INTERVAL: Duration = Duration::from_millis(50);
const MAX_CLOSE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

impl Interceptor {
    /// Returns when to check next whether the worker has closed a socket.
    ///
    /// A `close` raises no event, because the daemon's copy keeps the socket open. It is most
    /// likely just after a `bind`, so the interval grows with the time since the last one.
    pub(super) fn next_close_check(&self) -> Option<Instant> {
        let has_no_socket = self.record.swapped.is_empty() && self.record.swapped_unix.is_empty();
        if has_no_socket || self.sockets.is_released() {
            return None;
        }
        let interval = self.last_bind.elapsed() / 4;
        Some(Instant::now() + interval.clamp(MIN_CLOSE_CHECK_INTERVAL, MAX_CLOSE_CHECK_INTERVAL))
    }

    /// Reports and forgets the swapped sockets on which the worker can no longer accept.
    pub(super) async fn check_for_closed_sockets(&mut self) {
        let sockets: Vec<(u64, PathBuf)> =
            self.fd_links().map(|(inode, fd_link)| (inode, fd_link.clone())).collect();

        for (inode, last_link) in sockets {
            if let Some(found) = self.find_open_listener(inode, last_link).await {
                if let Some((_, fd_link)) = self.fd_links().find(|(known, _)| *known == inode) {
                    *fd_link = found;
                }
                continue;
            }
            self.probes.remove(&inode);
            self.sockets.handle_closed(inode).await;
            self.record.swapped.retain(|swapped| swapped.inode != inode);
            self.record.swapped_unix.retain(|swapped| swapped.inode != inode);
            self.write_record();
        }
    }

    /// Returns the inode of each swapped socket, and where the socket was last seen open.
    fn fd_links(&mut self) -> impl Iterator<Item = (u64, &mut PathBuf)> {
        let tcp = self.record.swapped.iter_mut();
        let unix = self.record.swapped_unix.iter_mut();
        tcp.map(|swapped| (swapped.inode, &mut swapped.fd_link))
            .chain(unix.map(|swapped| (swapped.inode, &mut swapped.fd_link)))
    }

    /// Returns the `/proc/PID/fd/N` at which the worker's tree has the socket open. Returns `None`
    /// if the worker has closed the socket, shut it down, or used it as a client.
    async fn find_open_listener(&self, inode: u64, last_link: PathBuf) -> Option<PathBuf> {
        if self.sockets.find_shut_down_sockets().contains(&inode) {
            return None;
        }

        // A TCP socket that was shut down has left the pool.
        let is_connected = self.sockets.socket(inode)?.socket.peer_addr().is_ok();
        if is_connected {
            return None;
        }

        if procfs::socket_inode(&last_link) == Some(inode) {
            return Some(last_link);
        }

        let scanner = self.context.scanner.clone();
        let tree = self.tree.clone();
        run_blocking(move || search_tree(&scanner, &tree, inode, &last_link)).await.flatten()
    }
}

/// Searches the tree's descriptors for a socket that is no longer at `last_link`. If it is unclear
/// whether the worker has closed the socket, this returns `last_link`. This blocks.
fn search_tree(
    scanner: &ProcScanner,
    tree: &ProcessTree,
    inode: u64,
    last_link: &Path,
) -> Option<PathBuf> {
    // One scan can miss a socket that passes from a parent to its child meanwhile.
    const SCANS: usize = 2;

    for _ in 0..SCANS {
        let Some(mut open_sockets) = scanner.sockets(tree, Duration::ZERO) else {
            return Some(last_link.to_owned());
        };
        if let Some(link) = open_sockets.remove(&inode) {
            return Some(link);
        }
    }

    // An exiting worker has not chosen to close its port, and its exit may be reported only later.
    if tree.is_exiting() { Some(last_link.to_owned()) } else { None }
}
