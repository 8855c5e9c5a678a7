//! Connects a health check to one worker's Unix socket.
//!
//! The workers of a generation accept from one socket, and the kernel chooses among them. So a probe
//! looks up which worker has accepted it, and connects again if that was another.

use std::io;
use std::time::Duration;

use nix::sys::stat::fstat;
use socket2::Socket;
use tokio::net::UnixStream;
use tokio::time::{Instant, timeout};

use super::{sock_diag, unix_listeners};
use crate::ports::WorkerSockets;
use crate::ports::pool::connect_to_path;
use crate::process::{ProcScanner, ProcessTree};
use crate::support::blocking::run_blocking;
use crate::sys::fs_credentials::FsCredentialsGuard;

/// How often one probe connects, at most.
const MAX_ATTEMPTS: u32 = 16;

// The limits of the interval between two looks at whether a connection has been accepted.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(1);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// How old the list of a worker's processes may be. Its descriptors are always read afresh.
const MAX_SCAN_AGE: Duration = Duration::from_secs(1);

/// One worker's Unix socket, and the means to tell that worker's connections.
pub(crate) struct UnixProbeTarget<'a> {
    pub(crate) sockets: &'a WorkerSockets,
    pub(crate) tree: &'a ProcessTree,
    pub(crate) scanner: &'a ProcScanner,
}

/// A connection to a worker's Unix socket.
pub(crate) struct UnixProbeConnection {
    pub(crate) stream: UnixStream,
    /// Whether another worker of the same generation has accepted the connection.
    pub(crate) is_to_sibling: bool,
}

impl UnixProbeTarget<'_> {
    /// Connects to the first of the worker's sockets in the pool, and tries for `retry_time` to reach
    /// that very worker. Returns `None` if the worker has no such socket.
    pub(crate) async fn connect_to_pooled(
        &self,
        retry_time: Duration,
    ) -> io::Result<Option<UnixProbeConnection>> {
        let Some(path) = self.pooled_path() else { return Ok(None) };
        let started = Instant::now();
        let mut attempts = 0;
        loop {
            let socket =
                self.sockets.read_pool(|pool| pool.connect_unix(self.sockets.seat, &path))?;
            let stream = into_stream(socket)?;
            // A server may fork for each connection, but a new scan for every attempt costs too much.
            let max_scan_age = if attempts == 0 { Duration::ZERO } else { MAX_SCAN_AGE };
            let is_to_sibling = self.is_accepted_by_sibling(&stream, max_scan_age).await?;

            attempts += 1;
            if !is_to_sibling || attempts == MAX_ATTEMPTS || started.elapsed() >= retry_time {
                return Ok(Some(UnixProbeConnection { stream, is_to_sibling }));
            }
        }
    }

    /// Connects to the first of the sockets that a worker in fork mode has bound. Returns `None` if
    /// it has none.
    pub(crate) async fn connect_to_own(&self) -> io::Result<Option<UnixProbeConnection>> {
        let (tree, scanner) = (self.tree.clone(), self.scanner.clone());
        let (named, identity) = (self.sockets.named_paths.clone(), self.sockets.identity.clone());
        let connect = move || {
            let open_sockets = scanner.sockets(&tree, MAX_SCAN_AGE)?;
            let listeners = unix_listeners::find(&open_sockets, tree.leader(), &named);
            let path = listeners.into_iter().filter_map(|listener| listener.path).min()?;
            let _credentials = FsCredentialsGuard::switch_to(identity.as_ref());
            Some(connect_to_path(path.as_ref()))
        };
        let Some(socket) = run_blocking(connect).await.flatten() else { return Ok(None) };
        Ok(Some(UnixProbeConnection { stream: into_stream(socket?)?, is_to_sibling: false }))
    }

    /// An abstract name is left out, because the workers of other generations accept there too.
    fn pooled_path(&self) -> Option<String> {
        self.sockets.read_pool(|pool| {
            let sockets = pool.unix_sockets(self.sockets.seat).filter(|(path, socket)| {
                !path.starts_with('\0') && self.sockets.reporter.is_listening_on(socket.inode)
            });
            sockets.map(|(path, _)| path).min().map(str::to_owned)
        })
    }

    /// Waits until the connection is accepted. If it cannot be told by whom, this returns false.
    async fn is_accepted_by_sibling(
        &self,
        stream: &UnixStream,
        max_scan_age: Duration,
    ) -> io::Result<bool> {
        let inode = fstat(stream)?.st_ino;
        let mut interval = MIN_POLL_INTERVAL;
        loop {
            let has_answer = timeout(interval, stream.readable()).await.is_ok();
            let peer = match run_blocking(move || sock_diag::unix_peer(inode)).await {
                Some(Ok(0)) if !has_answer => {
                    interval = (interval * 2).min(MAX_POLL_INTERVAL);
                    continue;
                }
                Some(Ok(0) | Err(_)) | None => return Ok(false),
                Some(Ok(peer)) => peer,
            };

            let (tree, scanner) = (self.tree.clone(), self.scanner.clone());
            let open_sockets = run_blocking(move || scanner.sockets(&tree, max_scan_age)).await;
            return Ok(open_sockets.flatten().is_some_and(|open| !open.contains_key(&peer)));
        }
    }
}

fn into_stream(socket: Socket) -> io::Result<UnixStream> {
    UnixStream::from_std(socket.into())
}
