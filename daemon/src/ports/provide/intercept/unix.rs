//! Answers the intercepted calls that are about a Unix socket.
//!
//! A server assumes that the path is its own. Before it binds, it may check that nothing answers
//! there, and remove the file. Afterwards it sets the file's mode, and it removes the file again
//! when it stops. None of that may affect the workers that are in service.

use std::io;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use pmr_core::event::Address;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::{Duration, Instant};

use super::unix_calls::{PathCall, UnixBindCall, connects_to_missing_path, read_path_call};
use super::{Interceptor, LISTEN_CALL_TIMEOUT, response_for};
use crate::ports::observe::private_socket::is_private;
use crate::ports::observe::probe;
use crate::ports::pool::UnixRequest;
use crate::support::blocking::run_blocking_now;
use crate::support::clock::PollBackoff;
use crate::sys::seccomp::{Syscall, SyscallResponse};

/// A Unix socket from the pool that has replaced one of the worker's own.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SwappedUnixSocket {
    pub(super) inode: u64,
    path: String,
    /// The `/proc/PID/fd/N` at which the socket was last seen open.
    pub(super) fd_link: PathBuf,
}

impl Interceptor {
    pub(super) async fn handle_unix_bind(
        &mut self,
        call: Syscall,
        mut bind: UnixBindCall,
    ) -> SyscallResponse {
        bind.relocate(&self.sockets.frozen_paths);
        if let Some(swapped) = self.swapped_unix_socket(bind.socket.inode) {
            // A signal or a change of daemon can repeat a call that has been carried out.
            let result = if swapped.path == bind.path { Ok(()) } else { Err(Errno::EINVAL) };
            return SyscallResponse::Return(result);
        }

        if !self.sockets.unix_paths().contains(&bind.path) {
            let (path, process, leader) =
                (bind.path.clone(), bind.socket.process, self.tree.leader());
            let named = self.sockets.named_paths.clone();
            let check = move || is_private(Path::new(&path), process, leader, &named);
            if run_blocking_now(check).await != Some(false) {
                return SyscallResponse::Continue;
            }
        }
        if bind.socket.registrations.is_none() {
            return self.continue_bind_unshared(Address::Unix(bind.path)).await;
        }

        if self.has_bound(&bind.path) {
            self.check_for_closed_sockets().await;
        }
        if self.has_bound(&bind.path) {
            return SyscallResponse::Return(Err(Errno::EADDRINUSE));
        }

        // If the caller has gone, what was read from `/proc` may be about another process.
        if !self.listener.is_waiting(&call) {
            return SyscallResponse::Continue;
        }
        let result = self.swap_unix_socket(&call, bind);
        if let Err(error) = &result {
            self.sockets.explain_refusal(error).await;
        }
        response_for(result)
    }

    fn swap_unix_socket(&mut self, call: &Syscall, bind: UnixBindCall) -> io::Result<()> {
        let UnixBindCall { path, cwd, given_name, mode, owner, socket } = bind;
        let request = UnixRequest {
            path: path.clone(),
            cwd,
            given_name,
            mode,
            owner,
            generation: self.sockets.generation,
            sees_file_changes: self.sockets.guards_socket_files.get(),
        };
        let claim = self.sockets.frozen_paths.bind_with_link(&path, || {
            self.sockets.update_pool(|pool, seat| pool.claim_unix(seat, &request))
        })?;
        let inode = claim.socket.inode;

        let fd_link = socket.fd_link.clone();
        self.record.swapped_unix.push(SwappedUnixSocket { inode, path, fd_link });
        self.write_record();
        self.probe_unix_once_listening(inode);
        // A server may shut down its listener in order to open it again.
        self.sockets.has_lost_unix_socket.set(false);
        self.last_bind = Instant::now();

        // The flag is shared with the other workers, and they would block in `accept` without it.
        if socket.nonblocking || !claim.is_in_use {
            claim.socket.socket.set_nonblocking(socket.nonblocking)?;
        }
        self.replace_socket(call, &socket, &claim.socket.socket)
    }

    /// Handles a `listen` on a socket that is not one of the worker's swapped TCP sockets.
    pub(super) async fn handle_unix_listen(&mut self, inode: u64) -> SyscallResponse {
        let Some(path) = self.swapped_unix_socket(inode).map(|swapped| swapped.path.clone()) else {
            return SyscallResponse::Continue;
        };
        if let Err(error) = self.sockets.update_pool(|pool, seat| pool.listen_unix(seat, inode)) {
            return response_for(Err(error));
        }

        if self.sockets.is_candidate() {
            self.start_unix_probe(Duration::ZERO, inode);
        } else {
            self.probes.remove(&inode);
            self.sockets.reporter.report_listening(inode, Address::Unix(path)).await;
        }
        SyscallResponse::Return(Ok(()))
    }

    /// Handles a `connect`, `unlink`, `chmod` or `chown`.
    pub(super) async fn handle_path_call(&mut self, call: Syscall) -> SyscallResponse {
        let paths = self.sockets.unix_paths();
        if paths.is_empty() {
            return self.handle_call_before_any_socket(call).await;
        }
        let keeper = self.context.link;
        let frozen_paths = self.sockets.frozen_paths.clone();
        let read =
            run_blocking_now(move || read_path_call(&call, keeper, paths, &frozen_paths)).await;
        let Some((path, action)) = read.flatten() else { return SyscallResponse::Continue };
        if !self.listener.is_waiting(&call) {
            return SyscallResponse::Continue;
        }

        match action {
            // The pool removes the file when the last worker has closed the socket.
            PathCall::Unlink => SyscallResponse::Return(Ok(())),
            // Only the first attempt is refused, because the worker may really be a client.
            PathCall::Connect
                if !self.has_bound(&path) && self.refused_paths.insert(path.clone()) =>
            {
                SyscallResponse::Return(Err(Errno::ECONNREFUSED))
            }
            PathCall::Connect => SyscallResponse::Continue,
            PathCall::Change(change) => {
                let seat = self.sockets.seat;
                let result =
                    self.sockets.read_pool(|pool| pool.change_unix_file(seat, &path, &change));
                result.map_or(SyscallResponse::Continue, response_for)
            }
        }
    }

    /// Fails a starting worker's `connect` to a missing path, as the kernel would. By the time that
    /// the kernel got the call, another worker might be listening there.
    async fn handle_call_before_any_socket(&self, call: Syscall) -> SyscallResponse {
        if call.number != libc::SYS_connect || !self.record.swapped.is_empty() {
            return SyscallResponse::Continue;
        }
        let keeper = self.context.link;
        match run_blocking_now(move || connects_to_missing_path(&call, keeper)).await {
            Some(true) => SyscallResponse::Return(Err(Errno::ENOENT)),
            Some(false) | None => SyscallResponse::Continue,
        }
    }

    /// Like [`Self::probe_if_listening`], but also for a socket that does not listen yet. Another
    /// worker that shares it may call `listen` first, and this one then sees no need to.
    pub(super) fn probe_unix_once_listening(&mut self, inode: u64) {
        self.start_unix_probe(LISTEN_CALL_TIMEOUT, inode);
    }

    /// Probes the socket `delay` after it has begun to listen, and aborts its previous probe.
    fn start_unix_probe(&mut self, delay: Duration, inode: u64) {
        let sockets = self.sockets.clone();
        let mut task = JoinSet::new();
        task.spawn_local(async move {
            let mut backoff = PollBackoff::default();
            while sockets.socket(inode).is_some_and(|socket| !socket.is_listening()) {
                backoff.wait().await;
            }
            tokio::time::sleep(delay).await;
            probe::await_unix_acceptance(sockets, inode).await;
        });
        self.probes.insert(inode, task);
    }

    fn swapped_unix_socket(&self, inode: u64) -> Option<&SwappedUnixSocket> {
        self.record.swapped_unix.iter().find(|swapped| swapped.inode == inode)
    }

    fn has_bound(&self, path: &str) -> bool {
        self.record.swapped_unix.iter().any(|swapped| swapped.path == path)
    }
}
