//! The messages between the daemon and its keeper.
//!
//! Both processes run the same binary, but the sockets outlive both, and a message that is unread
//! during an update reaches the next version. Neither end ever sees an end of file.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{MsgFlags, recv};
use nix::unistd::{Pid, getppid};
use pmr_core::Error;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::sys::fd_table::FdRef;
use crate::sys::procfs;

/// How often the daemon tells the keeper that its main thread still runs.
pub(crate) const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
const MAX_MESSAGE_BYTES: usize = 16 << 10;
const REPLY_TIMEOUT_MILLIS: u16 = 2000;

/// A message from the daemon to the keeper.
#[derive(Serialize, Deserialize)]
pub(crate) enum DaemonMessage {
    #[serde(rename = "Alive")]
    Heartbeat,
    /// The daemon has taken over, and accepts clients.
    Ready,
    /// The daemon's start-up commands have finished, with or without success.
    Started,
    /// The daemon has begun to stop its apps.
    Stopping,
    /// Asks the keeper to open a resource. The reply is the resource and an `Option<FdRef>`.
    ///
    /// Yama lets only a process's ancestors inspect it. A worker that an earlier daemon launched is
    /// the keeper's child, and so only a sibling of this daemon.
    Open(ProcResource),
    /// Asks the keeper to start a tracer, and gives it this socket for the tracer's commands.
    StartTracer(FdRef),
    /// The daemon is about to exit.
    #[serde(rename = "Last")]
    Exiting(DaemonExit),
}

/// Why a daemon exits on purpose.
#[derive(Serialize, Deserialize)]
pub(crate) enum DaemonExit {
    /// Every app has stopped, and the keeper should exit with this code.
    Done(u8),
    /// The keeper should execute the binary that is open as `file`.
    HandOverTo { name: String, file: RawFd },
    /// The daemon could not start.
    Failed(Error),
}

/// Something of another process that only a process with ptrace permission can open.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum ProcResource {
    Memory { thread: u32 },
    Descriptor { process: i32, fd: RawFd },
}

impl ProcResource {
    pub(crate) fn open(self) -> io::Result<OwnedFd> {
        use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
        match self {
            Self::Memory { thread } => {
                Ok(std::fs::File::open(format!("/proc/{thread}/mem"))?.into())
            }
            Self::Descriptor { process, fd } => {
                let process = Pid::from_raw(process).ok_or(io::ErrorKind::NotFound)?;
                let pidfd = pidfd_open(process, PidfdFlags::empty())?;
                Ok(pidfd_getfd(pidfd, fd, PidfdGetfdFlags::empty())?)
            }
        }
    }
}

pub(crate) fn send(socket: &UnixDatagram, message: &impl Serialize) -> io::Result<()> {
    socket.send(&serde_json::to_vec(message)?)?;
    Ok(())
}

/// Returns the next message that parses as a `T`, or `None` if the socket is empty.
pub(crate) fn receive<T: DeserializeOwned>(socket: &UnixDatagram) -> Option<T> {
    let mut buffer = [0; MAX_MESSAGE_BYTES];
    loop {
        let length = socket.recv(&mut buffer).ok()?;
        if let Ok(message) = serde_json::from_slice(&buffer[..length]) {
            return Some(message);
        }
    }
}

/// Tells the daemon that a child of the keeper has exited.
///
/// These messages can wait in the socket during an update, so their format is fixed: the pid and
/// the `wait` status, as two native 32-bit integers.
pub(crate) fn send_exit(socket: &UnixDatagram, pid: Pid, status: i32) -> io::Result<()> {
    socket.send([pid.as_raw(), status].map(i32::to_ne_bytes).as_flattened())?;
    Ok(())
}

/// The daemon's end of the sockets to the keeper. Only [`Self::open`] blocks.
pub(crate) struct KeeperLink {
    pub(crate) keeper_pid: Pid,
    messages: &'static UnixDatagram,
    exits: &'static UnixDatagram,
    /// Lets one thread at a time wait for a reply, so that no thread reads another's.
    reply_lock: Mutex<()>,
}

impl KeeperLink {
    pub(crate) fn new(
        keeper_pid: Pid,
        messages: &'static UnixDatagram,
        exits: &'static UnixDatagram,
    ) -> Self {
        Self { keeper_pid, messages, exits, reply_lock: Mutex::default() }
    }

    pub(crate) fn send(&self, message: &DaemonMessage) {
        let _ = send(self.messages, message);
    }

    /// Returns false if the keeper is stopped. It then gets no heartbeat, because unread heartbeats
    /// would leave no room for other messages.
    pub(crate) fn send_heartbeat(&self) -> bool {
        let is_running = !procfs::is_stopped(self.keeper_pid);
        if is_running {
            self.send(&DaemonMessage::Heartbeat);
        }
        is_running
    }

    /// Continues the keeper if it is stopped. A daemon that exits needs the keeper to carry on.
    pub(crate) fn continue_keeper(&self) {
        if getppid() == self.keeper_pid {
            let _ = kill(self.keeper_pid, Signal::SIGCONT);
        }
    }

    pub(crate) fn start_tracer(&self, socket: OwnedFd) -> io::Result<()> {
        send(self.messages, &DaemonMessage::StartTracer(FdRef::of(&socket)))?;
        // The keeper owns the descriptor from now on.
        std::mem::forget(socket);
        Ok(())
    }

    /// Calls `record_exit` with the pid and status of each process that the keeper has reaped.
    ///
    /// A message is removed from the socket only after `record_exit` has returned. If the daemon
    /// dies before that, the next daemon gets the message.
    pub(crate) fn for_each_exit(&self, mut record_exit: impl FnMut(Pid, i32)) {
        let mut message = [[0; 4]; 2];
        while recv(self.exits.as_raw_fd(), message.as_flattened_mut(), MsgFlags::MSG_PEEK).is_ok() {
            let [pid, status] = message.map(i32::from_ne_bytes);
            record_exit(Pid::from_raw(pid), status);
            let _ = self.exits.recv(&mut []);
        }
    }

    /// Opens `resource`, and asks the keeper to do so if the daemon lacks permission.
    pub(crate) fn open(&self, resource: ProcResource) -> Option<OwnedFd> {
        match resource.open() {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            result => return result.ok(),
        }

        let _guard = self.reply_lock.lock().unwrap_or_else(PoisonError::into_inner);
        send(self.messages, &DaemonMessage::Open(resource)).ok()?;
        let mut readable = [PollFd::new(self.messages.as_fd(), PollFlags::POLLIN)];
        while poll(&mut readable, REPLY_TIMEOUT_MILLIS) != Ok(0) {
            let Some((requested, fd)) = receive::<(ProcResource, Option<FdRef>)>(self.messages)
            else {
                continue;
            };
            #[expect(unsafe_code, reason = "ownership passes between two processes")]
            // SAFETY: the keeper gives up the descriptor when it sends a reply. Each reply is read
            // once, and the keeper discards the unread replies before it starts a daemon.
            let opened = fd.and_then(|fd| unsafe { fd.accept() });
            if requested == resource {
                return opened;
            }
            // This reply is for an earlier request that timed out. Dropping `opened` closes it.
        }
        None
    }
}
