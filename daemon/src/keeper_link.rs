//! What the daemon and its keeper say to each other. Both run the same binary, so this is no format.
//!
//! The sockets outlive either of them. Nobody ever sees an end of file there, and what one daemon
//! has left unread waits for the next.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{MsgFlags, recv};
use nix::unistd::Pid;
use pmr_core::Error;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::sys::fd_table::FdRef;

/// How often the daemon says that it is alive.
pub(crate) const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);

/// From the daemon.
#[derive(Serialize, Deserialize)]
pub(crate) enum DaemonMessage {
    #[serde(rename = "Alive")]
    Heartbeat,
    /// It has taken over, and clients can come.
    Ready,
    /// The apps that it was to begin with have started, or failed to.
    Started,
    Stopping,
    /// Yama shows a process's insides only to its ancestors, and to a worker that an earlier daemon
    /// launched we are a sibling. The answer is the same `Secret`, and the descriptor.
    Open(ProcResource),
    /// The daemon is about to exit.
    #[serde(rename = "Last")]
    Exiting(DaemonExit),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum DaemonExit {
    /// Everything has stopped, and the keeper is to exit with this.
    Done(u8),
    HandOverTo {
        name: String,
        file: RawFd,
    },
    Failed(Error),
}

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
    socket.send(&serde_json::to_vec(message)?).map(drop)
}

pub(crate) fn receive<T: DeserializeOwned>(socket: &UnixDatagram) -> Option<T> {
    let mut buffer = [0; 16 << 10];
    loop {
        let length = socket.recv(&mut buffer).ok()?;
        if let Ok(message) = serde_json::from_slice(&buffer[..length]) {
            return Some(message);
        }
    }
}

/// Tells of a process that the keeper has inherited. These do wait through an update, so they have
/// a fixed form: the pid and the status, as two native 32-bit integers.
pub(crate) fn send_exit(socket: &UnixDatagram, pid: Pid, status: i32) -> io::Result<()> {
    socket.send([pid.as_raw(), status].map(i32::to_ne_bytes).as_flattened()).map(drop)
}

/// The daemon's end. Only [`Self::open`] blocks.
pub(crate) struct KeeperLink {
    pub(crate) keeper_pid: Pid,
    talk: &'static UnixDatagram,
    exits: &'static UnixDatagram,
    /// Held by the thread that waits for an answer.
    turn: Mutex<()>,
}

impl KeeperLink {
    pub(crate) fn new(
        keeper: Pid,
        talk: &'static UnixDatagram,
        exits: &'static UnixDatagram,
    ) -> Self {
        Self { keeper_pid: keeper, talk, exits, turn: Mutex::default() }
    }

    pub(crate) fn send(&self, word: &DaemonMessage) {
        let _ = send(self.talk, word);
    }

    /// Each is taken only after `note` has returned, so that none is lost with us.
    pub(crate) fn for_each_exit(&self, mut note: impl FnMut(Pid, i32)) {
        let mut message = [[0; 4]; 2];
        while recv(self.exits.as_raw_fd(), message.as_flattened_mut(), MsgFlags::MSG_PEEK).is_ok() {
            let [pid, status] = message.map(i32::from_ne_bytes);
            note(Pid::from_raw(pid), status);
            let _ = self.exits.recv(&mut []);
        }
    }

    /// Opens it with our own rights, or else with the keeper's.
    pub(crate) fn open(&self, secret: ProcResource) -> Option<OwnedFd> {
        const PATIENCE_MILLIS: u16 = 2000;
        match secret.open() {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            opened => return opened.ok(),
        }
        let _turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
        send(self.talk, &DaemonMessage::Open(secret)).ok()?;
        let mut answered = [PollFd::new(self.talk.as_fd(), PollFlags::POLLIN)];
        while poll(&mut answered, PATIENCE_MILLIS) != Ok(0) {
            let Some((about, opened)) = receive::<(ProcResource, Option<FdRef>)>(self.talk) else {
                continue;
            };
            // An answer that came too late for its question is closed here.
            let opened = opened.and_then(FdRef::accept);
            if about == secret {
                return opened;
            }
        }
        None
    }
}
