//! The hand-over for any other program: a seccomp filter holds up its `bind`, and the daemon puts
//! one of the pool's sockets under the program's descriptor.
//!
//! The filter is inherited, so this reaches the real server behind npm or a shell. Only a TCP `bind`
//! to a fixed port is touched. This is a convenience and no sandbox: a program that changes its
//! arguments behind our back deceives only itself.

mod inspect;

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::event::Address;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::group::PoolSocket;
use super::{Tenant, bpf, probe};
use crate::clock::{blocking, sleep_until};
use crate::process::{Census, Tree};
use crate::procfs;
use crate::sys::seccomp::{Call, Listener, Verdict};

/// The seccomp program for a worker.
pub(crate) fn filter() -> Vec<libc::sock_filter> {
    // Where we cannot look at a worker's socket, we have to overhear the one option that matters.
    bpf::interception(!inspect::can_borrow_sockets())
}

pub(crate) struct Interceptor {
    tenant: Rc<Tenant>,
    tree: Tree,
    census: Census,
    swapped: Vec<Swapped>,
    /// The latest settings of `IPV6_V6ONLY` that were overheard, by socket inode.
    v6_only: VecDeque<(u64, bool)>,
    last_bind: Instant,
}

/// A socket of the pool that the worker was given.
struct Swapped {
    given: PoolSocket,
    endpoint: Endpoint,
    /// Where in `/proc` it was last seen open.
    link: PathBuf,
    /// Holds the probe under way, and ends it when dropped.
    probe: JoinSet<()>,
}

impl Swapped {
    fn probe_after(&mut self, delay: Duration, tenant: &Rc<Tenant>) {
        let probe = probe::await_acceptance(tenant.clone(), self.endpoint, self.given.clone());
        self.probe = JoinSet::new();
        self.probe.spawn_local(async move {
            tokio::time::sleep(delay).await;
            probe.await;
        });
    }
}

impl Interceptor {
    pub(crate) fn new(tenant: Rc<Tenant>, tree: Tree, census: Census) -> Self {
        let (swapped, v6_only) = Default::default();
        Self { tenant, tree, census, swapped, v6_only, last_bind: Instant::now() }
    }

    /// Answers calls until the last process with the filter is gone, which under `--no-treekill`
    /// can be long after the worker.
    pub(crate) async fn serve(mut self, listener: Listener) -> io::Result<()> {
        let calls = crate::sys::readiness(&listener)?;
        let mut next_check = None;
        loop {
            tokio::select! {
                ready = calls.readable() => {
                    let mut ready = ready?;
                    let mut state = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
                    while poll(&mut state, PollTimeout::ZERO) == Err(Errno::EINTR) {}
                    let state = state[0].revents().unwrap_or(PollFlags::empty());
                    if state.contains(PollFlags::POLLIN) {
                        // These fail only if the caller has been killed meanwhile.
                        let Ok(call) = listener.receive() else { continue };
                        let _ = listener.answer(&call, self.judge(call, &listener).await);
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

    async fn judge(&mut self, call: Call, listener: &Listener) -> Verdict {
        let result = match call.number {
            _ if self.tenant.has_left() => None,
            libc::SYS_bind => self.bind(call, listener).await,
            libc::SYS_listen => self.listen(call).await,
            _ => {
                const REMEMBERED: usize = 64;
                if let Some(setting) =
                    blocking(move || inspect::v6_only_setting(&call)).await.flatten()
                {
                    self.v6_only.push_front(setting);
                    self.v6_only.truncate(REMEMBERED);
                }
                None
            }
        };
        let errno = |error: io::Error| error.raw_os_error().map_or(Errno::EINVAL, Errno::from_raw);
        result.map_or(Verdict::Continue, |result| Verdict::Return(result.map_err(errno)))
    }

    /// `None` leaves the call to the kernel.
    async fn bind(&mut self, call: Call, listener: &Listener) -> Option<io::Result<()>> {
        let bind = blocking(move || inspect::bind(&call)).await.flatten()?;
        if let Some(ours) = self.swapped.iter().find(|swapped| swapped.given.inode == bind.inode) {
            // A signal has made the worker repeat a call that we had carried out.
            return (ours.endpoint.address == bind.address).then_some(Ok(()));
        }
        let overheard = self.v6_only.iter().find(|(inode, _)| *inode == bind.inode);
        let endpoint = Endpoint::new(bind.address, overheard.map_or(bind.v6_only, |&(_, on)| on));

        // Port finders bind, close and bind again.
        if self.swapped.iter().any(|swapped| swapped.endpoint.overlaps(&endpoint)) {
            self.notice_closed().await;
        }
        if !bind.reuse_port && self.swapped.iter().any(|swapped| swapped.endpoint == endpoint) {
            return Some(Err(Errno::EADDRINUSE.into()));
        }
        listener.is_waiting(&call).then(|| self.swap(&call, listener, &bind, endpoint))
    }

    fn swap(
        &mut self,
        call: &Call,
        listener: &Listener,
        bind: &inspect::Bind,
        endpoint: Endpoint,
    ) -> io::Result<()> {
        let (_, given) = self.tenant.pool(|pool, seat| pool.claim(seat, endpoint, None))?;
        self.swapped.retain(|swapped| swapped.given.inode != given.inode);
        let (link, probe) = (bind.link.clone(), JoinSet::new());
        let mut swapped = Swapped { given: given.clone(), endpoint, link, probe };
        if given.is_listening() {
            // A server that sees this may never call `listen`.
            self.tenant.may_serve(Address::Tcp(endpoint.address));
            swapped.probe_after(Duration::from_millis(100), &self.tenant);
        }
        self.swapped.push(swapped);
        self.last_bind = Instant::now();
        bind.imitate(&given.socket)?;
        Ok(listener.replace_descriptor(call, bind.fd, given.socket.as_fd(), bind.close_on_exec)?)
    }

    /// We answer this ourselves, or a small backlog such as Python's 5 would shrink the queue.
    async fn listen(&mut self, call: Call) -> Option<io::Result<()>> {
        let inode = procfs::socket_inode(&inspect::descriptor_link(&call))?;
        let swapped = self.swapped.iter_mut().find(|swapped| swapped.given.inode == inode)?;
        let endpoint = swapped.endpoint;
        let result = self.tenant.pool(|pool, seat| pool.listen(seat, endpoint));
        if result.is_ok() && self.tenant.is_on_trial() {
            // Workers that serve will be stopped on the strength of this, so we want proof.
            swapped.probe_after(Duration::ZERO, &self.tenant);
        } else if result.is_ok() {
            swapped.probe.abort_all();
            self.tenant.opened(inode, Address::Tcp(endpoint.address)).await;
        }
        Some(result)
    }

    /// Nothing tells us of a `close`, as our own copy keeps the socket open. So we look: often just
    /// after a `bind`, when it is most likely, and seldom later.
    fn next_check(&self) -> Option<Instant> {
        let pause =
            (self.last_bind.elapsed() / 4).clamp(Duration::from_millis(50), Duration::from_secs(1));
        (!self.swapped.is_empty() && !self.tenant.has_left()).then(|| Instant::now() + pause)
    }

    async fn notice_closed(&mut self) {
        let mut still_open = Vec::new();
        for mut swapped in std::mem::take(&mut self.swapped) {
            // One that was shut down has left the pool, and one that was connected is a client's.
            let is_usable = self.tenant.inspect(|pool| {
                let mut sockets = pool.tcp_sockets(self.tenant.seat);
                sockets.any(|ours| {
                    ours.inode == swapped.given.inode && ours.socket.peer_addr().is_err()
                })
            });
            match if is_usable { self.locate(&swapped).await } else { None } {
                Some(link) => {
                    swapped.link = link;
                    still_open.push(swapped);
                }
                None => {
                    swapped.probe.abort_all();
                    self.tenant.closed(swapped.given.inode).await;
                }
            }
        }
        self.swapped = still_open;
    }

    /// Where the worker's tree has the socket open.
    async fn locate(&self, swapped: &Swapped) -> Option<PathBuf> {
        let (inode, link) = (swapped.given.inode, swapped.link.clone());
        if procfs::socket_inode(&link) == Some(inode) {
            return Some(link);
        }
        let (census, tree) = (self.census.clone(), self.tree.clone());
        let search = move || {
            let look = || match census.sockets(&tree, Duration::ZERO) {
                Some(mut held) => held.remove(&inode),
                None => Some(link.clone()),
            };
            // It may pass from parent to child while we look.
            look().or_else(look)
        };
        blocking(search).await.flatten()
    }
}
