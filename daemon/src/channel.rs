//! Node's message channel: one JSON value to a line, with sockets riding along.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::rc::Rc;

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader, Interest};
use tokio::net::UnixStream;
use tokio::sync::{Notify, mpsc, oneshot};

use crate::engine::Fact;
use crate::ports::Tenant;
use crate::ports::node::{Primary, Reply};

/// Longer messages are skipped.
const LONGEST_MESSAGE: usize = 1 << 20;
/// The most actions that a worker may register, and that may wait for its answer.
pub(crate) const MOST_ACTIONS: usize = 256;

/// Where the result of something that a worker was asked to do goes.
pub(crate) type Responder = oneshot::Sender<Result<Value, String>>;

/// A request to run something that the app has registered, as pm2's `tx2` library does.
pub(crate) struct Action {
    pub(crate) name: String,
    pub(crate) parameter: Option<String>,
    pub(crate) responder: Responder,
}

pub(crate) struct Channel {
    tenant: Rc<Tenant>,
    /// Present for a worker of a Node cluster.
    primary: Option<Primary>,
    registered: Vec<String>,
    awaited: VecDeque<(String, Responder)>,
}

impl Channel {
    pub(crate) fn new(tenant: Rc<Tenant>, primary: Option<Primary>) -> Self {
        Self { tenant, primary, registered: Vec::new(), awaited: VecDeque::new() }
    }

    /// Serves the channel until the worker closes it. A worker that stops reading holds up only this.
    pub(crate) async fn serve(
        mut self,
        stream: std::os::unix::net::UnixStream,
        shutdown: Rc<Notify>,
        mut actions: mpsc::Receiver<Action>,
    ) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        let mut stream = BufReader::with_capacity(1024, UnixStream::from_std(stream)?);
        let mut line = Vec::new();
        loop {
            let reply = tokio::select! {
                () = shutdown.notified() => Some(Reply { message: json!("shutdown"), socket: None }),
                Some(action) = actions.recv() => self.request(action).map(|message| Reply { message, socket: None }),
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

    fn request(&mut self, Action { name, parameter, responder }: Action) -> Option<Value> {
        self.awaited.retain(|(_, responder)| !responder.is_closed());
        let refusal = match self.registered.as_slice() {
            [] => "it has registered no actions".to_owned(),
            known if !known.contains(&name) => {
                format!("it has no action {name:?}, but {}", known.join(", "))
            }
            _ if self.awaited.len() >= MOST_ACTIONS => "too many actions wait for it".to_owned(),
            _ => {
                self.awaited.push_back((name.clone(), responder));
                return Some(
                    parameter
                        .map_or_else(|| json!(name), |opts| json!({"msg": name, "opts": opts})),
                );
            }
        };
        let _ = responder.send(Err(refusal));
        None
    }

    async fn handle(&mut self, line: &[u8]) -> Option<Reply> {
        let message: Value = serde_json::from_slice(line).ok()?;
        let action = message["data"]["action_name"].as_str().filter(|name| name.len() < 256);
        if message == "ready" {
            self.tenant.tell(Fact::SaidReady).await;
        } else if message["cmd"] == "NODE_CLUSTER" {
            return self.primary.as_mut()?.handle(message).await;
        } else if message["type"] == "axm:action" && self.registered.len() < MOST_ACTIONS {
            self.registered
                .extend(action.map(str::to_owned).filter(|name| !self.registered.contains(name)));
        } else if message["type"] == "axm:reply" {
            let first = self
                .awaited
                .iter()
                .position(|(name, _)| action.is_none_or(|action| action == name))?;
            let _ = self.awaited.remove(first)?.1.send(Ok(message["data"]["return"].clone()));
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
