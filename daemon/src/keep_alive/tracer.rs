//! The threads of the keeper that trace workers, one thread for each worker.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::unistd::{Pid, getpid};
use socket2::Socket;

use super::attach::SeizedThread;
use super::http::{HttpConnection, MAX_HEAD_BYTES, WriteAction};
use super::messages::{self, MAX_ITEMS_PER_MESSAGE, TracerCommand, TracerReport};
use super::syscalls::{Transfer, TransferDirection};
use super::{ConnectionState, WatchedSocket, attach_process};
use crate::keeper_link::ProcResource;
use crate::sys::procfs;
use crate::sys::ptrace::{self, SyscallStop, TraceEvent};

/// How often a tracer exchanges messages with the daemon.
const MESSAGE_INTERVAL: Duration = Duration::from_millis(10);
/// How often a tracer tries again to attach to a process that it could not attach to.
const ATTACH_RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// How long a worker's thread is held while the rest of a partly sent prefix is sent.
const PREFIX_TIMEOUT_MILLIS: u16 = 1000;
/// How long the keeper waits for its tracers to end. A tracer can be stuck in the kernel.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
const STACK_BYTES: usize = 256 << 10;

/// The keeper's running tracers.
#[derive(Default)]
pub(crate) struct TracerThreads(Vec<(Weak<Socket>, JoinHandle<()>)>);

impl TracerThreads {
    /// Starts a tracer that takes its commands from `socket`.
    pub(crate) fn start(&mut self, socket: OwnedFd) {
        self.0.retain(|(_, thread)| !thread.is_finished());

        let socket = Arc::new(Socket::from(socket));
        let thread_socket = socket.clone();
        let builder = std::thread::Builder::new().name("tracer".into()).stack_size(STACK_BYTES);
        match builder.spawn(move || run_tracer(&thread_socket)) {
            Ok(thread) => self.0.push((Arc::downgrade(&socket), thread)),
            Err(error) => report_fatal_error(&socket, format!("cannot start a thread: {error}")),
        }
    }

    /// Ends every tracer, so that the keeper has one thread again and can start a daemon.
    pub(crate) fn stop_all(&mut self) {
        for socket in self.0.iter().filter_map(|(socket, _)| socket.upgrade()) {
            let _ = socket.shutdown(Shutdown::Both);
        }
        let deadline = Instant::now() + STOP_TIMEOUT;
        while !self.0.is_empty() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
            for (_, thread) in self.0.extract_if(.., |(_, thread)| thread.is_finished()) {
                let _ = thread.join();
            }
        }
    }
}

/// The end of this thread detaches it from the worker, which needs no further step.
fn run_tracer(socket: &Socket) {
    match ptrace::interrupt_periodically(MESSAGE_INTERVAL) {
        Ok(_timer) => Tracer::new(socket).run(),
        Err(error) => {
            report_fatal_error(socket, format!("cannot create a timer: {}", error.desc()))
        }
    }
    let _ = socket.shutdown(Shutdown::Both);
}

fn report_fatal_error(socket: &Socket, error: String) {
    let _ = messages::send(socket, &TracerReport::Error(Some(error)));
}

struct Tracer<'a> {
    daemon: &'a Socket,
    /// The connections to watch, by inode.
    connections: HashMap<u64, WatchedConnection>,
    /// The connections whose state the daemon has not been told yet.
    changed: HashSet<u64>,
    attached: HashSet<i32>,
    /// The connections whose processes are not attached yet.
    unattached: Vec<WatchedSocket>,
    seized: Vec<SeizedThread>,
    next_attach: Instant,
    /// The read or write on a watched connection that each thread is in, and the connection.
    transfers: HashMap<Pid, (Transfer, u64)>,
    /// How many more clients may be told to reconnect, if there is a limit.
    remaining: Option<u32>,
}

#[derive(Default)]
struct WatchedConnection {
    http: HttpConnection,
    reported: ConnectionState,
}

impl<'a> Tracer<'a> {
    fn new(daemon: &'a Socket) -> Self {
        Self {
            daemon,
            connections: HashMap::new(),
            changed: HashSet::new(),
            attached: HashSet::new(),
            unattached: Vec::new(),
            seized: Vec::new(),
            next_attach: Instant::now(),
            transfers: HashMap::new(),
            remaining: None,
        }
    }

    fn run(&mut self) {
        while self.remaining != Some(0) && self.read_commands().is_ok() {
            self.attach_pending();
            self.seized.retain_mut(|thread| !thread.interrupt_unless_writing());
            let next_messages = Instant::now() + MESSAGE_INTERVAL / 2;
            while self.remaining != Some(0) && Instant::now() < next_messages {
                let Some(stopped) = self.wait_for_stops() else { return };
                for (thread, event) in stopped {
                    if event == TraceEvent::Syscall {
                        self.handle_syscall(thread);
                    }
                    ptrace::resume(thread, event);
                }
            }
            self.report_states();
        }
    }

    /// Fails once the daemon has shut the socket down.
    fn read_commands(&mut self) -> io::Result<()> {
        while let Some(command) = messages::receive(self.daemon)? {
            match command {
                TracerCommand::Limit(limit) => self.remaining = Some(limit),
                TracerCommand::Watch(sockets) => {
                    for socket in sockets {
                        self.connections.entry(socket.inode).or_default();
                        if !self.attached.contains(&socket.pid) {
                            self.unattached.push(socket);
                            self.next_attach = Instant::now();
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn attach_pending(&mut self) {
        if self.unattached.is_empty() || Instant::now() < self.next_attach {
            return;
        }
        self.next_attach = Instant::now() + ATTACH_RETRY_INTERVAL;

        let mut last_error = None;
        let mut refused = HashSet::new();
        for socket in std::mem::take(&mut self.unattached) {
            // A process that no longer has the connection may have exited, and lost its pid.
            let link = format!("/proc/{}/fd/{}", socket.pid, socket.fd);
            if self.attached.contains(&socket.pid)
                || procfs::socket_inode(link.as_ref()) != Some(socket.inode)
            {
                continue;
            }
            if !refused.contains(&socket.pid) {
                let Err(error) = attach_process(&socket, &mut self.seized) else {
                    self.attached.insert(socket.pid);
                    continue;
                };
                last_error = Some(error);
                refused.insert(socket.pid);
            }
            self.unattached.push(socket);
        }
        let _ = messages::send(self.daemon, &TracerReport::Error(last_error));
    }

    fn report_states(&mut self) {
        let changed: Vec<u64> = self.changed.iter().copied().collect();
        for chunk in changed.chunks(MAX_ITEMS_PER_MESSAGE) {
            let states = chunk
                .iter()
                .filter_map(|inode| Some((*inode, self.connections.get(inode)?.reported)))
                .collect();
            // If the daemon is behind, the rest waits. The worker must not wait for the daemon.
            if messages::send(self.daemon, &TracerReport::States(states)).is_err() {
                return;
            }
            for inode in chunk {
                self.changed.remove(inode);
            }
        }
    }

    /// Waits for a thread to stop, and returns all that have. Taking all at once keeps a busy
    /// thread from starving the others. Returns `None` if tracing must end.
    fn wait_for_stops(&mut self) -> Option<Vec<(Pid, TraceEvent)>> {
        let mut stopped = Vec::new();
        let mut block = true;
        loop {
            let (thread, event) = match ptrace::peek_event(block) {
                Ok(Some(found)) => found,
                Err(Errno::ECHILD) => {
                    std::thread::sleep(MESSAGE_INTERVAL);
                    return Some(stopped);
                }
                Ok(None) | Err(_) => return Some(stopped),
            };
            block = false;

            match event {
                // A signal is passed on without being consumed, so that the worker still gets it
                // if the keeper is killed at this point.
                TraceEvent::Signal(_) => {
                    ptrace::resume(thread, event);
                    return Some(stopped);
                }
                // Consuming this exit would reap the process, and lose its status for the daemon.
                TraceEvent::Exited if is_child_of_keeper(thread) => return None,
                TraceEvent::Exited => {
                    self.transfers.remove(&thread);
                }
                TraceEvent::Syscall | TraceEvent::GroupStop | TraceEvent::Paused => {
                    stopped.push((thread, event));
                }
            }
            ptrace::consume_event(thread, event);
        }
    }

    fn handle_syscall(&mut self, thread: Pid) {
        let entered = self.transfers.remove(&thread);
        let inode = match ptrace::syscall_stop(thread) {
            Some(SyscallStop::Entry { number, args }) => {
                Transfer::decode(number, args).and_then(|call| self.handle_entry(thread, call))
            }
            Some(SyscallStop::Exit { result: length @ 1.. }) => entered
                .and_then(|(call, inode)| self.handle_exit(thread, call, inode, length as u64)),
            Some(SyscallStop::Exit { .. }) | None => None,
        };

        if let Some(inode) = inode
            && let Some(connection) = self.connections.get_mut(&inode)
            && connection.reported != connection.http.state()
        {
            connection.reported = connection.http.state();
            self.changed.insert(inode);
        }
    }

    /// Returns the inode of the connection, if the call is on a watched one.
    fn handle_entry(&mut self, thread: Pid, call: Transfer) -> Option<u64> {
        // Descriptor numbers are reused at any time, so each call is matched by its inode.
        let inode = procfs::socket_inode(format!("/proc/{thread}/fd/{}", call.fd).as_ref())?;
        let http = &mut self.connections.get_mut(&inode)?.http;
        self.transfers.insert(thread, (call, inode));
        if call.direction == TransferDirection::Read {
            return None;
        }

        match http.handle_write(|| call.data(thread, MAX_HEAD_BYTES)) {
            WriteAction::SendPrefix(prefix) if self.remaining != Some(0) => {
                if copy_socket(thread, call.fd, inode)
                    .is_some_and(|copy| send_prefix(&copy, &prefix))
                {
                    http.handle_prefix_sent();
                    self.remaining = self.remaining.map(|remaining| remaining - 1);
                }
            }
            // A worker that only sheds some clients stays in service, so it must lose no request.
            WriteAction::Disconnect if self.remaining.is_none() => {
                if let Some(copy) = copy_socket(thread, call.fd, inode) {
                    let _ = copy.shutdown(Shutdown::Both);
                }
            }
            WriteAction::SendPrefix(_) | WriteAction::Disconnect | WriteAction::Nothing => {}
        }
        Some(inode)
    }

    fn handle_exit(&mut self, thread: Pid, call: Transfer, inode: u64, length: u64) -> Option<u64> {
        let http = &mut self.connections.get_mut(&inode)?.http;
        match call.direction {
            TransferDirection::Read => {
                http.handle_read(length, || call.data(thread, MAX_HEAD_BYTES.min(length as usize)));
            }
            TransferDirection::Write => http.handle_written(length),
        }
        Some(inode)
    }
}

/// Whether `thread` is the main thread of a process that the keeper has to reap.
fn is_child_of_keeper(thread: Pid) -> bool {
    procfs::process_of(thread) == Some(thread) && procfs::parent(thread) == Some(getpid())
}

/// Duplicates the worker's descriptor `fd`, if it still is the socket with this `inode`.
fn copy_socket(thread: Pid, fd: RawFd, inode: u64) -> Option<Socket> {
    let copy = ProcResource::Descriptor { process: procfs::process_of(thread)?.as_raw(), fd }
        .open()
        .ok()?;
    (nix::sys::stat::fstat(&copy).ok()?.st_ino == inode).then(|| copy.into())
}

/// Returns false if nothing was sent. If only a part can be sent, this shuts the connection down.
fn send_prefix(socket: &Socket, prefix: &[u8]) -> bool {
    let is_writable = |timeout_millis: u16| {
        let mut sources = [PollFd::new(socket.as_fd(), PollFlags::POLLOUT)];
        let deadline = Instant::now() + Duration::from_millis(timeout_millis.into());
        // The tracer's own timer interrupts `poll`.
        while poll(&mut sources, timeout_millis) == Err(Errno::EINTR) && Instant::now() < deadline {
        }
        // With POLLERR, a send would take the error that the worker's own write must get.
        sources[0].revents() == Some(PollFlags::POLLOUT)
    };
    // A writable socket has room for far more than a prefix, so a short send is very rare.
    if !is_writable(0) {
        return false;
    }

    // MSG_MORE lets the prefix share a packet with the worker's write.
    let flags = libc::MSG_MORE | libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
    let Ok(mut sent) = socket.send_with_flags(prefix, flags) else { return false };
    while sent < prefix.len() {
        let rest = &prefix[sent..];
        match is_writable(PREFIX_TIMEOUT_MILLIS).then(|| socket.send_with_flags(rest, flags)) {
            Some(Ok(length)) => sent += length,
            Some(Err(_)) | None => {
                // Half a prefix would corrupt the response, so the client must get none.
                let _ = socket.shutdown(Shutdown::Both);
                break;
            }
        }
    }
    true
}
