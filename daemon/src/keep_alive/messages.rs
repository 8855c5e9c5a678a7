//! The messages between the daemon and one tracer, as JSON on a `SOCK_SEQPACKET` socket.
//!
//! A tracer ends with the daemon that has asked for it, so these messages never cross versions.

use std::io::{self, Read};
use std::os::fd::RawFd;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use socket2::Socket;

/// Longer lists are split, so that each message fits into [`MAX_MESSAGE_BYTES`].
pub(super) const MAX_ITEMS_PER_MESSAGE: usize = 256;
const MAX_MESSAGE_BYTES: usize = 32 << 10;

/// A client's connection that a process of the worker holds.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct WatchedSocket {
    pub(crate) inode: u64,
    pub(crate) pid: i32,
    pub(crate) fd: RawFd,
}

/// A message from the daemon. The daemon ends the tracer by shutting the socket down.
#[derive(Serialize, Deserialize)]
pub(super) enum TracerCommand {
    /// Attach to the processes that hold these connections, and watch the connections.
    Watch(Vec<WatchedSocket>),
    /// End after this many clients have been told to reconnect.
    Limit(u32),
}

#[derive(Serialize, Deserialize)]
pub(super) enum TracerReport {
    /// The new state of each connection whose state has changed, by inode.
    States(Vec<(u64, ConnectionState)>),
    /// Why some process cannot be traced, or `None` if every process is traced now.
    Error(Option<String>),
}

/// What a tracer has seen on a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum ConnectionState {
    /// No request has arrived since watching began.
    #[default]
    NoRequest,
    /// A request has arrived, and the worker has not begun its response.
    AwaitingResponse,
    /// The client has been told to close the connection.
    AskedToClose,
    /// The data is not the start of an HTTP/1.1 message. It may be the middle of one.
    Unrecognised,
    /// The connection carries another protocol, and is no longer looked at.
    NotHttp,
}

/// Never blocks. Fails with `WouldBlock` if the socket is full.
pub(super) fn send(socket: &Socket, message: &impl Serialize) -> io::Result<()> {
    socket.send_with_flags(&serde_json::to_vec(message)?, libc::MSG_NOSIGNAL)?;
    Ok(())
}

/// Never blocks. Returns `None` if no message is waiting, and fails once the other end has closed.
pub(super) fn receive<T: DeserializeOwned>(mut socket: &Socket) -> io::Result<Option<T>> {
    let mut buffer = [0; MAX_MESSAGE_BYTES];
    match socket.read(&mut buffer) {
        Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
        Ok(length) => Ok(Some(serde_json::from_slice(&buffer[..length])?)),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        Err(error) => Err(error),
    }
}
