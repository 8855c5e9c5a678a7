//! Node's message channel: one JSON value to a line, with sockets riding along.

use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::rc::Rc;

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader, Interest};
use tokio::net::UnixStream;
use tokio::sync::Notify;

use crate::engine::Fact;
use crate::ports::Tenant;
use crate::ports::node::{Primary, Reply};

/// Longer messages are skipped. None that the daemon acts on comes near it.
const LONGEST_MESSAGE: usize = 64 << 10;

pub(crate) struct Channel {
    pub(crate) tenant: Rc<Tenant>,
    /// Present for a worker of a Node cluster.
    pub(crate) primary: Option<Primary>,
    /// Notified to send "shutdown".
    pub(crate) shutdown: Rc<Notify>,
}

impl Channel {
    /// Serves the channel until the worker closes it. A worker that stops reading holds up only this.
    pub(crate) async fn serve(mut self, stream: std::os::unix::net::UnixStream) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        let mut stream = BufReader::with_capacity(1024, UnixStream::from_std(stream)?);
        let mut line = Vec::new();
        loop {
            let reply = tokio::select! {
                () = self.shutdown.notified() => Some(Reply { message: json!("shutdown"), socket: None }),
                bytes = stream.fill_buf() => {
                    let Some(part) = bytes?.split_inclusive(|&byte| byte == b'\n').next() else {
                        return Ok(());
                    };
                    let (taken, is_whole) = (part.len(), part.ends_with(b"\n"));
                    if line.len() < LONGEST_MESSAGE {
                        line.extend_from_slice(part);
                    }
                    stream.consume(taken);
                    if is_whole { self.handle(&std::mem::take(&mut line)).await } else { None }
                }
            };
            if let Some(reply) = reply {
                send(stream.get_ref(), reply).await?;
            }
        }
    }

    async fn handle(&mut self, line: &[u8]) -> Option<Reply> {
        let message: Value = serde_json::from_slice(line).ok()?;
        if message == "ready" {
            self.tenant.tell(Fact::SaidReady).await;
        } else if message["cmd"] == "NODE_CLUSTER" {
            return self.primary.as_mut()?.handle(message).await;
        }
        None
    }
}

async fn send(stream: &UnixStream, Reply { message, mut socket }: Reply) -> io::Result<()> {
    let line = format!("{message}\n");
    let mut rest = line.as_bytes();
    while !rest.is_empty() {
        // The socket goes with the first byte.
        let socket = socket.take();
        let fds: Vec<_> = socket.iter().map(|socket| socket.as_raw_fd()).collect();
        let rights: Vec<_> = fds.chunks(1).map(ControlMessage::ScmRights).collect();
        let (fd, text) = (stream.as_raw_fd(), [IoSlice::new(rest)]);
        let write = || Ok(sendmsg::<()>(fd, &text, &rights, MsgFlags::MSG_NOSIGNAL, None)?);
        rest = &rest[stream.async_io(Interest::WRITABLE, write).await?..];
    }
    Ok(())
}
