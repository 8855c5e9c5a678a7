//! Gives sockets to any program, by intercepting its `bind`.
//!
//! A seccomp filter suspends the call. The daemon then swaps a socket from the pool into the
//! program's descriptor, as `dup2` would, and makes the call return 0. Child processes inherit the
//! filter, so this reaches the real server behind npm or a shell.
//!
//! Only TCP on a fixed port and Unix stream sockets are affected. This is not a sandbox: a program
//! that changes a call's arguments while the call is suspended misleads only itself.

mod closing;
mod epoll;
pub(in crate::ports) mod filter;
mod inspect;
mod unix;
mod unix_calls;

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use inspect::{BindCall, WorkerSocket};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::event::Address;
use pmr_core::plan::LaunchCommand;
use serde::{Deserialize, Serialize};
use socket2::Socket;
use tokio::task::JoinSet;
use tokio::time::Instant;
use unix::SwappedUnixSocket;
use unix_calls::UnixBindCall;

use crate::journal::{JournalRecord, RecordHandle};
use crate::keeper_link::KeeperLink;
use crate::ports::WorkerSockets;
use crate::ports::observe::{probe, unshared};
use crate::ports::pool::Endpoint;
use crate::process::{ProcScanner, ProcessTree, SeccompRecord};
use crate::support::blocking::run_blocking_now;
use crate::support::clock::sleep_until;
use crate::sys::seccomp::{NotificationBuffer, SeccompListener, Syscall, SyscallResponse};

/// How many settings of `IPV6_V6ONLY` are remembered for one worker.
const MAX_V6_ONLY_SETTINGS: usize = 64;

/// How long a worker has to call `listen` before a socket that already listens is probed.
const LISTEN_CALL_TIMEOUT: Duration = Duration::from_millis(100);

/// Returns the seccomp filter to launch a worker with.
pub(crate) fn seccomp_filter(
    sockets: &WorkerSockets,
    command: &LaunchCommand,
) -> Vec<libc::sock_filter> {
    // If the daemon cannot read a socket's options, it must see the worker set `IPV6_V6ONLY`,
    // because that option is part of the endpoint.
    let with_v6_only = !inspect::can_copy_descriptors();

    // A filter cannot see paths, so guarding a socket's file slows every `unlink` of the worker.
    let mut paths = sockets.unix_paths();
    let with_socket_files = command.names_unix_socket || !paths.is_empty();
    paths.extend_from_slice(&command.named_socket_paths);
    sockets.guards_socket_files.set(with_socket_files);
    filter::for_worker(with_v6_only, with_socket_files.then_some(&paths))
}

/// The services that all interceptors share.
#[derive(Clone)]
pub(crate) struct InterceptContext {
    pub(crate) scanner: ProcScanner,
    pub(crate) link: &'static KeeperLink,
    pub(crate) seccomp_buffer: NotificationBuffer,
}

/// An interceptor's state, as the journal stores it.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct InterceptRecord {
    swapped: Vec<SwappedSocket>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    swapped_unix: Vec<SwappedUnixSocket>,
    /// The inode and the value of each intercepted setting of `IPV6_V6ONLY`, latest first.
    #[serde(rename = "v6_only")]
    v6_only_settings: VecDeque<(u64, bool)>,
    /// The latest call. It may not have been answered yet.
    #[serde(rename = "call")]
    last_call: Option<Syscall>,
}

impl JournalRecord for InterceptRecord {
    const KIND: &str = "dealings";
}

/// A socket from the pool that has replaced one of the worker's own.
#[derive(Clone, Serialize, Deserialize)]
struct SwappedSocket {
    inode: u64,
    endpoint: Endpoint,
    /// The `/proc/PID/fd/N` at which the socket was last seen open.
    #[serde(rename = "link")]
    fd_link: PathBuf,
}

/// The kinds of `bind` that the daemon tells apart.
enum AnyBind {
    Tcp(BindCall),
    Unix(UnixBindCall),
    UdpServer(SocketAddr),
    Other,
}

impl AnyBind {
    /// This blocks.
    fn read(call: &Syscall, keeper: &KeeperLink) -> Self {
        if let Some(bind) = BindCall::read(call, keeper) {
            return Self::Tcp(bind);
        }
        if let Some(bind) = UnixBindCall::read(call, keeper) {
            return Self::Unix(bind);
        }
        match inspect::udp_address(call, keeper) {
            Some(address) if unshared::is_fixed_port(address.port()) => Self::UdpServer(address),
            _ => Self::Other,
        }
    }
}

/// Answers the intercepted calls of one worker's process tree.
pub(crate) struct Interceptor {
    // The two handles come before `listener`, so that the records are removed before it is closed.
    record_handle: RecordHandle<InterceptRecord>,
    _listener_record_handle: RecordHandle<SeccompRecord>,
    listener: Rc<SeccompListener>,
    sockets: Rc<WorkerSockets>,
    tree: ProcessTree,
    context: InterceptContext,
    record: InterceptRecord,
    /// The running probe of each socket, by inode. Dropping a `JoinSet` aborts its probe.
    probes: HashMap<u64, JoinSet<()>>,
    last_bind: Instant,
    /// The app's Unix sockets to which the worker has been refused a connection.
    refused_paths: HashSet<String>,
}

impl Interceptor {
    /// `record` comes from the previous daemon, and is empty for a new worker.
    pub(crate) fn new(
        listener: SeccompListener,
        sockets: Rc<WorkerSockets>,
        tree: ProcessTree,
        context: InterceptContext,
        mut record: InterceptRecord,
        record_handles: (RecordHandle<InterceptRecord>, RecordHandle<SeccompRecord>),
    ) -> Self {
        let (record_handle, listener_record_handle) = record_handles;

        // Find the call that the previous daemon left unanswered. If that daemon died before it
        // recorded the call, the call is only in the shared buffer.
        let last_received = context.seccomp_buffer.last();
        record.last_call = if listener.is_waiting(&last_received) {
            Some(last_received)
        } else {
            record.last_call.filter(|call| listener.is_waiting(call))
        };
        if record.last_call.is_some() {
            record_handle.put(&record);
        }

        Self {
            record_handle,
            _listener_record_handle: listener_record_handle,
            listener: Rc::new(listener),
            sockets,
            tree,
            context,
            record,
            probes: HashMap::new(),
            last_bind: Instant::now(),
            refused_paths: HashSet::new(),
        }
    }

    /// Answers calls until the last process with the filter has exited. Under `--no-treekill`, that
    /// can be long after the worker has.
    pub(crate) async fn serve(mut self) -> io::Result<()> {
        let listener = self.listener.clone();
        let readiness = crate::sys::watch_readable(&*listener)?;

        // Continue what the previous daemon left unfinished.
        for swapped in self.record.swapped.clone() {
            self.probe_if_listening(swapped.endpoint, swapped.inode);
        }
        for swapped in self.record.swapped_unix.clone() {
            self.probe_unix_once_listening(swapped.inode);
        }
        if let Some(call) = self.record.last_call {
            self.handle_call(call).await;
        }

        let mut next_check = self.next_close_check();
        loop {
            tokio::select! {
                ready = readiness.readable() => {
                    let mut ready = ready?;
                    // `receive` blocks if no call is pending, so tokio's cached readiness is not
                    // enough.
                    let events = poll_now(&listener);
                    if events.contains(PollFlags::POLLIN) {
                        let Ok(call) = listener.receive(self.context.seccomp_buffer) else {
                            continue;
                        };
                        self.handle_call(call).await;
                    } else if events.is_empty() {
                        ready.clear_ready();
                    } else if events.contains(PollFlags::POLLHUP) {
                        // No process has the filter any more. POLLERR only means that a signal has
                        // interrupted the poll, which is then repeated.
                        return Ok(());
                    }
                    next_check = [next_check, self.next_close_check()].into_iter().flatten().min();
                }
                () = sleep_until(next_check) => {
                    self.check_for_closed_sockets().await;
                    next_check = self.next_close_check();
                }
            }
        }
    }

    async fn handle_call(&mut self, call: Syscall) {
        self.record.last_call = Some(call);
        self.write_record();

        let response = match call.number {
            _ if self.sockets.is_released() => SyscallResponse::Continue,
            libc::SYS_bind => self.handle_bind(call).await,
            libc::SYS_listen => self.handle_listen(call).await,
            libc::SYS_setsockopt => self.handle_set_v6_only(call).await,
            _ => {
                self.sockets.guards_socket_files.set(true);
                self.handle_path_call(call).await
            }
        };
        // This fails only if the caller has been killed in the meantime.
        let _ = self.listener.respond(&call, response);
    }

    async fn handle_bind(&mut self, call: Syscall) -> SyscallResponse {
        let keeper = self.context.link;
        match run_blocking_now(move || AnyBind::read(&call, keeper)).await {
            Some(AnyBind::Tcp(bind)) => self.handle_tcp_bind(call, bind).await,
            Some(AnyBind::Unix(bind)) => self.handle_unix_bind(call, bind).await,
            Some(AnyBind::UdpServer(address)) => {
                // The next worker's `bind` may fail before any poll has seen this socket.
                self.sockets.warn_unshared(Address::Udp(address), unshared::UDP_CAUSE).await;
                SyscallResponse::Continue
            }
            Some(AnyBind::Other) | None => SyscallResponse::Continue,
        }
    }

    async fn handle_tcp_bind(&mut self, call: Syscall, bind: BindCall) -> SyscallResponse {
        if let Some(swapped) = self.swapped_socket(bind.socket.inode) {
            // A signal or a change of daemon can repeat a call that has been carried out.
            let is_repeat = swapped.endpoint.address == bind.address;
            return if is_repeat {
                SyscallResponse::Return(Ok(()))
            } else {
                SyscallResponse::Continue
            };
        }

        if bind.socket.registrations.is_none() {
            return self.continue_bind_unshared(Address::Tcp(bind.address)).await;
        }

        let v6_only = self.v6_only_setting(bind.socket.inode).unwrap_or(bind.v6_only);
        let endpoint = Endpoint::new(bind.address, v6_only);

        // Code that looks for a free port binds it, closes it, and binds it again.
        if self.record.swapped.iter().any(|swapped| swapped.endpoint.overlaps(&endpoint)) {
            self.check_for_closed_sockets().await;
        }
        let is_bound = self.record.swapped.iter().any(|swapped| swapped.endpoint == endpoint);
        if is_bound && !bind.reuse_port {
            return SyscallResponse::Return(Err(Errno::EADDRINUSE));
        }

        // If the caller has gone, what was read from `/proc` may be about another process.
        if !self.listener.is_waiting(&call) {
            return SyscallResponse::Continue;
        }
        response_for(self.swap_socket(&call, &bind, endpoint))
    }

    /// Replaces the socket that the worker wants to bind with one from the pool.
    fn swap_socket(
        &mut self,
        call: &Syscall,
        bind: &BindCall,
        endpoint: Endpoint,
    ) -> io::Result<()> {
        let (_, claimed) =
            self.sockets.update_pool(|pool, seat| pool.claim_tcp(seat, endpoint, None))?;
        let inode = claimed.inode;

        self.record.swapped.retain(|swapped| swapped.inode != inode);
        self.record.swapped.push(SwappedSocket {
            inode,
            endpoint,
            fd_link: bind.socket.fd_link.clone(),
        });
        self.write_record();

        self.probe_if_listening(endpoint, inode);
        self.last_bind = Instant::now();

        claimed.socket.set_nonblocking(bind.socket.nonblocking)?;
        self.replace_socket(call, &bind.socket, &claimed.socket)
    }

    /// Puts `replacement` in the place of the worker's socket, with the same options and the same
    /// registrations in epoll.
    fn replace_socket(
        &self,
        call: &Syscall,
        socket: &WorkerSocket,
        replacement: &Socket,
    ) -> io::Result<()> {
        socket.copy_options_to(replacement)?;
        // This comes before the swap, after which a new daemon could not find the registrations.
        for registration in socket.registrations.iter().flatten() {
            registration.repeat_for(replacement)?;
        }
        let replacement = replacement.as_fd();
        self.listener.replace_descriptor(call, socket.fd, replacement, socket.close_on_exec)?;
        Ok(())
    }

    /// Lets the kernel bind a socket whose replacement would never wake the worker.
    async fn continue_bind_unshared(&self, address: Address) -> SyscallResponse {
        let cause = "the server has added it to epoll before binding it, and this machine refuses \
                     pidfd_getfd. In a container, add the capability SYS_PTRACE";
        self.sockets.warn_unshared(address, cause).await;
        SyscallResponse::Continue
    }

    /// Listens on the worker's behalf. If the kernel handled the call, a small backlog such as
    /// Python's 5 would shrink the queue.
    async fn handle_listen(&mut self, call: Syscall) -> SyscallResponse {
        let Some(inode) = inspect::socket_inode(&call) else { return SyscallResponse::Continue };
        let Some(&SwappedSocket { endpoint, .. }) = self.swapped_socket(inode) else {
            return self.handle_unix_listen(inode).await;
        };

        if let Err(error) = self.sockets.update_pool(|pool, seat| pool.listen(seat, endpoint)) {
            return response_for(Err(error));
        }

        if self.sockets.is_candidate() {
            // The report will stop a worker that serves, so the candidate must first prove that it
            // accepts.
            self.start_probe(Duration::ZERO, endpoint, inode);
        } else {
            self.probes.remove(&inode);
            self.sockets.reporter.report_listening(inode, Address::Tcp(endpoint.address)).await;
        }
        SyscallResponse::Return(Ok(()))
    }

    /// Remembers a setting of `IPV6_V6ONLY` for the `bind` that follows.
    async fn handle_set_v6_only(&mut self, call: Syscall) -> SyscallResponse {
        let keeper = self.context.link;
        let setting = run_blocking_now(move || inspect::read_v6_only_call(&call, keeper)).await;
        if let Some(setting) = setting.flatten() {
            self.record.v6_only_settings.push_front(setting);
            self.record.v6_only_settings.truncate(MAX_V6_ONLY_SETTINGS);
            self.write_record();
        }
        SyscallResponse::Continue
    }

    fn swapped_socket(&self, inode: u64) -> Option<&SwappedSocket> {
        self.record.swapped.iter().find(|swapped| swapped.inode == inode)
    }

    fn v6_only_setting(&self, inode: u64) -> Option<bool> {
        let setting = self.record.v6_only_settings.iter().find(|&&(known, _)| known == inode);
        setting.map(|&(_, is_enabled)| is_enabled)
    }

    fn write_record(&self) {
        self.record_handle.put(&self.record);
    }

    /// Probes a socket that listened before the worker got it. A server that sees that its socket
    /// listens may never call `listen`.
    fn probe_if_listening(&mut self, endpoint: Endpoint, inode: u64) {
        if self.sockets.socket(inode).is_some_and(|socket| socket.is_listening()) {
            self.sockets.reporter.remember_address(Address::Tcp(endpoint.address));
            self.start_probe(LISTEN_CALL_TIMEOUT, endpoint, inode);
        }
    }

    /// Probes the socket after `delay`, and aborts its previous probe.
    fn start_probe(&mut self, delay: Duration, endpoint: Endpoint, inode: u64) {
        let sockets = self.sockets.clone();
        let mut task = JoinSet::new();
        task.spawn_local(async move {
            tokio::time::sleep(delay).await;
            probe::await_acceptance(sockets, endpoint, inode).await;
        });
        self.probes.insert(inode, task);
    }
}

/// Returns the listener's present poll events, without waiting.
fn poll_now(listener: &SeccompListener) -> PollFlags {
    let mut fds = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
    while poll(&mut fds, PollTimeout::ZERO) == Err(Errno::EINTR) {}
    fds[0].revents().unwrap_or(PollFlags::empty())
}

/// Makes `result` the return value of the intercepted call.
fn response_for(result: io::Result<()>) -> SyscallResponse {
    let to_errno = |error: io::Error| error.raw_os_error().map_or(Errno::EINVAL, Errno::from_raw);
    SyscallResponse::Return(result.map_err(to_errno))
}
