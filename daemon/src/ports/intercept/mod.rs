//! The hand-over for any other program: a seccomp filter holds up its `bind`, and the daemon puts
//! one of the pool's sockets under the program's descriptor.
//!
//! The filter is inherited, so this reaches the real server behind npm or a shell. Only a TCP `bind`
//! to a fixed port is touched. This is a convenience and no sandbox: a program that changes its
//! arguments behind our back deceives only itself.

mod inspect;

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::event::Address;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::{WorkerSockets, bpf, probe};
use crate::journal::{JournalRecord, RecordHandle};
use crate::keeper_link::KeeperLink;
use crate::process::{ProcScanner, ProcessTree, SeccompRecord};
use crate::support::blocking::{run_blocking, run_blocking_now};
use crate::support::clock::sleep_until;
use crate::sys::procfs;
use crate::sys::seccomp::{NotificationBuffer, SeccompListener, Syscall, SyscallResponse};

/// The seccomp program for a worker.
pub(crate) fn seccomp_filter() -> Vec<libc::sock_filter> {
    // Where we cannot look at a worker's socket, we have to overhear the one option that matters.
    bpf::interception(!inspect::can_borrow_sockets())
}

/// What all interceptors have in common.
#[derive(Clone)]
pub(crate) struct InterceptContext {
    pub(crate) scanner: ProcScanner,
    pub(crate) link: &'static KeeperLink,
    pub(crate) seccomp_buffer: NotificationBuffer,
}

pub(crate) struct Interceptor {
    /// Before the listener, so as to be dropped first.
    entries: (RecordHandle<InterceptRecord>, RecordHandle<SeccompRecord>),
    listener: Rc<SeccompListener>,
    sockets: Rc<WorkerSockets>,
    tree: ProcessTree,
    means: InterceptContext,
    dealings: InterceptRecord,
    /// By inode. Each holds the probe under way, and ends it when dropped.
    probes: HashMap<u64, JoinSet<()>>,
    last_bind: Instant,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct InterceptRecord {
    swapped: Vec<Swapped>,
    /// The latest settings of `IPV6_V6ONLY` that were overheard, by socket inode.
    v6_only: VecDeque<(u64, bool)>,
    /// The latest call. It may not have had its answer.
    call: Option<Syscall>,
}

impl JournalRecord for InterceptRecord {
    const KIND: &str = "dealings";
}

/// A socket of the pool that the worker was given.
#[derive(Clone, Serialize, Deserialize)]
struct Swapped {
    inode: u64,
    endpoint: Endpoint,
    /// Where in `/proc` it was last seen open.
    link: PathBuf,
}

impl Interceptor {
    pub(crate) fn new(
        listener: SeccompListener,
        sockets: Rc<WorkerSockets>,
        tree: ProcessTree,
        means: InterceptContext,
        mut dealings: InterceptRecord,
        entries: (RecordHandle<InterceptRecord>, RecordHandle<SeccompRecord>),
    ) -> Self {
        // The daemon before may have died between receiving a call and recording it.
        dealings.call = [Some(means.seccomp_buffer.last()), dealings.call]
            .into_iter()
            .flatten()
            .find(|call| listener.is_waiting(call));
        if dealings.call.is_some() {
            entries.0.put(&dealings);
        }
        let (listener, probes) = (Rc::new(listener), HashMap::new());
        Self {
            entries,
            listener,
            sockets,
            tree,
            means,
            dealings,
            probes,
            last_bind: Instant::now(),
        }
    }

    fn record(&self) {
        self.entries.0.put(&self.dealings);
    }

    fn probe_after(&mut self, delay: Duration, endpoint: Endpoint, inode: u64) {
        let (probe, mut task) =
            (probe::await_acceptance(self.sockets.clone(), endpoint, inode), JoinSet::new());
        task.spawn_local(async move {
            tokio::time::sleep(delay).await;
            probe.await;
        });
        self.probes.insert(inode, task);
    }

    /// A server that sees its socket listen already may never call `listen`.
    fn probe_if_listening(&mut self, endpoint: Endpoint, inode: u64) {
        if self.sockets.socket(inode).is_some_and(|given| given.is_listening()) {
            self.sockets.reporter.remember_address(Address::Tcp(endpoint.address));
            self.probe_after(Duration::from_millis(100), endpoint, inode);
        }
    }

    async fn answer(&mut self, call: Syscall) {
        self.dealings.call = Some(call);
        self.record();
        let (verdict, listener) = (self.judge(call).await, &self.listener);
        // This fails only if the caller has been killed meanwhile.
        let _ = listener.respond(&call, verdict);
    }

    /// Answers calls until the last process with the filter is gone, which under `--no-treekill`
    /// can be long after the worker.
    pub(crate) async fn serve(mut self) -> io::Result<()> {
        let listener = self.listener.clone();
        let calls = crate::sys::watch_readable(&*listener)?;
        for Swapped { endpoint, inode, .. } in self.dealings.swapped.clone() {
            self.probe_if_listening(endpoint, inode);
        }
        if let Some(call) = self.dealings.call {
            self.answer(call).await;
        }
        let mut next_check = self.next_check();
        loop {
            tokio::select! {
                ready = calls.readable() => {
                    let mut ready = ready?;
                    let mut state = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
                    while poll(&mut state, PollTimeout::ZERO) == Err(Errno::EINTR) {}
                    let state = state[0].revents().unwrap_or(PollFlags::empty());
                    if state.contains(PollFlags::POLLIN) {
                        let Ok(call) = listener.receive(self.means.seccomp_buffer) else { continue };
                        self.answer(call).await;
                    } else if state.is_empty() {
                        ready.clear_ready();
                    } else {
                        return Ok(());
                    }
                    next_check = next_check.into_iter().chain(self.next_check()).min();
                }
                () = sleep_until(next_check) => {
                    self.notice_closed().await;
                    next_check = self.next_check();
                }
            }
        }
    }

    async fn judge(&mut self, call: Syscall) -> SyscallResponse {
        let result = match call.number {
            _ if self.sockets.is_released() => None,
            libc::SYS_bind => self.bind(call).await,
            libc::SYS_listen => self.listen(call).await,
            _ => {
                const REMEMBERED: usize = 64;
                let link = self.means.link;
                if let Some(setting) =
                    run_blocking_now(move || inspect::v6_only_setting(&call, link)).await.flatten()
                {
                    self.dealings.v6_only.push_front(setting);
                    self.dealings.v6_only.truncate(REMEMBERED);
                    self.record();
                }
                None
            }
        };
        let errno = |error: io::Error| error.raw_os_error().map_or(Errno::EINVAL, Errno::from_raw);
        result.map_or(SyscallResponse::Continue, |result| {
            SyscallResponse::Return(result.map_err(errno))
        })
    }

    /// `None` leaves the call to the kernel.
    async fn bind(&mut self, call: Syscall) -> Option<io::Result<()>> {
        let link = self.means.link;
        let bind = run_blocking_now(move || inspect::bind(&call, link)).await.flatten()?;
        let InterceptRecord { swapped, v6_only, .. } = &self.dealings;
        if let Some(ours) = swapped.iter().find(|swapped| swapped.inode == bind.inode) {
            // A signal, or a change of daemon, has repeated a call that was carried out.
            return (ours.endpoint.address == bind.address).then_some(Ok(()));
        }
        let overheard = v6_only.iter().find(|(inode, _)| *inode == bind.inode);
        let endpoint = Endpoint::new(bind.address, overheard.map_or(bind.v6_only, |&(_, on)| on));

        // Port finders bind, close and bind again.
        if swapped.iter().any(|swapped| swapped.endpoint.overlaps(&endpoint)) {
            self.notice_closed().await;
        }
        if !bind.reuse_port
            && self.dealings.swapped.iter().any(|swapped| swapped.endpoint == endpoint)
        {
            return Some(Err(Errno::EADDRINUSE.into()));
        }
        self.listener.is_waiting(&call).then(|| self.swap(&call, &bind, endpoint))
    }

    fn swap(&mut self, call: &Syscall, bind: &inspect::Bind, endpoint: Endpoint) -> io::Result<()> {
        let (_, given) = self.sockets.update_pool(|pool, seat| pool.claim(seat, endpoint, None))?;
        let inode = given.inode;
        self.dealings.swapped.retain(|swapped| swapped.inode != inode);
        self.dealings.swapped.push(Swapped { inode, endpoint, link: bind.link.clone() });
        self.record();
        self.probe_if_listening(endpoint, inode);
        self.last_bind = Instant::now();
        bind.imitate(&given.socket)?;
        Ok(self.listener.replace_descriptor(
            call,
            bind.fd,
            given.socket.as_fd(),
            bind.close_on_exec,
        )?)
    }

    /// We answer this ourselves, or a small backlog such as Python's 5 would shrink the queue.
    async fn listen(&mut self, call: Syscall) -> Option<io::Result<()>> {
        let inode = procfs::socket_inode(&inspect::descriptor_link(&call))?;
        let endpoint =
            self.dealings.swapped.iter().find(|swapped| swapped.inode == inode)?.endpoint;
        let result = self.sockets.update_pool(|pool, seat| pool.listen(seat, endpoint));
        if result.is_ok() && self.sockets.is_candidate() {
            // Workers that serve will be stopped on the strength of this, so we want proof.
            self.probe_after(Duration::ZERO, endpoint, inode);
        } else if result.is_ok() {
            self.probes.remove(&inode);
            self.sockets.reporter.report_listening(inode, Address::Tcp(endpoint.address)).await;
        }
        Some(result)
    }

    /// Nothing tells us of a `close`, as our own copy keeps the socket open. So we look: often just
    /// after a `bind`, when it is most likely, and seldom later.
    fn next_check(&self) -> Option<Instant> {
        let pause =
            (self.last_bind.elapsed() / 4).clamp(Duration::from_millis(50), Duration::from_secs(1));
        (!self.dealings.swapped.is_empty() && !self.sockets.is_released())
            .then(|| Instant::now() + pause)
    }

    async fn notice_closed(&mut self) {
        let mut still_open = Vec::new();
        for swapped in self.dealings.swapped.clone() {
            // One that was shut down has left the pool, and one that was connected is a client's.
            let is_usable = self
                .sockets
                .socket(swapped.inode)
                .is_some_and(|ours| ours.socket.peer_addr().is_err());
            match if is_usable { self.locate(&swapped).await } else { None } {
                Some(link) => still_open.push(Swapped { link, ..swapped }),
                None => {
                    self.probes.remove(&swapped.inode);
                    self.sockets.handle_closed(swapped.inode).await;
                }
            }
        }
        if std::mem::replace(&mut self.dealings.swapped, still_open).len()
            != self.dealings.swapped.len()
        {
            self.record();
        }
    }

    /// Where the worker's tree has the socket open.
    async fn locate(&self, swapped: &Swapped) -> Option<PathBuf> {
        let (inode, link) = (swapped.inode, swapped.link.clone());
        if procfs::socket_inode(&link) == Some(inode) {
            return Some(link);
        }
        let (census, tree) = (self.means.scanner.clone(), self.tree.clone());
        let search = move || {
            let look = || match census.sockets(&tree, Duration::ZERO) {
                Some(mut held) => held.remove(&inode),
                None => Some(link.clone()),
            };
            // It may pass from parent to child while we look.
            // A worker that is dying has not given up its port, though we may hear of it only later.
            look().or_else(look).or_else(|| tree.is_exiting().then_some(link.clone()))
        };
        run_blocking(search).await.flatten()
    }
}
