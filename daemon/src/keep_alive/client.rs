//! The daemon's end of one tracer.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::Shutdown;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::time::timeout;

use super::messages::{self, MAX_ITEMS_PER_MESSAGE, TracerCommand, TracerReport};
use super::{ConnectionState, WatchedSocket};
use crate::keeper_link::KeeperLink;
use crate::sys;

/// A tracer needs some milliseconds to detach. This limit is for a keeper that has died or hangs.
const DETACH_TIMEOUT: Duration = Duration::from_millis(500);

/// A tracer for one worker. Dropping this ends the tracer without waiting for it.
pub(crate) struct TracerClient {
    socket: Socket,
    sent: HashSet<WatchedSocket>,
    states: HashMap<u64, ConnectionState>,
    error: Option<String>,
    has_ended: bool,
}

impl TracerClient {
    /// Asks the keeper for a tracer. With a `limit`, it ends after telling that many clients.
    pub(crate) fn start(link: &KeeperLink, limit: Option<u32>) -> io::Result<Self> {
        let (socket, tracer_end) = Socket::pair(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
        if let Some(limit) = limit {
            messages::send(&socket, &TracerCommand::Limit(limit))?;
        }
        link.start_tracer(tracer_end.into())?;
        Ok(Self {
            socket,
            sent: HashSet::new(),
            states: HashMap::new(),
            error: None,
            has_ended: false,
        })
    }

    /// Has the tracer watch `connections` as well, and collects its reports. Call this repeatedly.
    pub(crate) fn watch(&mut self, connections: &[WatchedSocket]) {
        let new: Vec<WatchedSocket> =
            connections.iter().filter(|socket| !self.sent.contains(socket)).copied().collect();
        for chunk in new.chunks(MAX_ITEMS_PER_MESSAGE) {
            // What does not fit into the socket is sent by the next call.
            if messages::send(&self.socket, &TracerCommand::Watch(chunk.to_vec())).is_err() {
                break;
            }
            self.sent.extend(chunk);
        }
        self.read_reports();
    }

    fn read_reports(&mut self) {
        loop {
            match messages::receive(&self.socket) {
                Ok(Some(TracerReport::States(states))) => self.states.extend(states),
                Ok(Some(TracerReport::Error(error))) => self.error = error,
                Ok(None) => return,
                Err(_) => {
                    self.has_ended = true;
                    return;
                }
            }
        }
    }

    pub(crate) fn state_of(&self, inode: u64) -> ConnectionState {
        self.states.get(&inode).copied().unwrap_or_default()
    }

    /// Says why the tracer cannot watch the worker, if it cannot.
    pub(crate) fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Tells the tracer to end. The states that it has reported stay available.
    pub(crate) fn end(&self) {
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    /// Ends the tracer, and waits until it has stopped watching. The kernel detaches it a moment
    /// later.
    pub(crate) async fn detach(&mut self) {
        self.end();
        let Ok(readable) = sys::watch_readable(&self.socket) else { return };
        let wait_for_end = async {
            while !self.has_ended
                && let Ok(mut ready) = readable.readable().await
            {
                self.read_reports();
                ready.clear_ready();
            }
        };
        let _ = timeout(DETACH_TIMEOUT, wait_for_end).await;
    }
}

impl Drop for TracerClient {
    fn drop(&mut self) {
        // Closing alone is not enough while a process that is being launched has a copy.
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}
