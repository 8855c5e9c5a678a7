//! Node's message channel: one JSON value to a line, with sockets riding along.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::{
    IoSlice, {self},
};
use std::os::fd::AsRawFd;
use std::rc::Rc;

use nix::sys::socket::{ControlMessage, MsgFlags, recv, sendmsg};
use pmr_core::protocol::report::CustomMetric;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tokio::io::Interest;
use tokio::net::UnixStream;
use tokio::sync::{Notify, mpsc, oneshot};

use crate::journal::{JournalRecord, RecordHandle};
use crate::ports::node::{ClusterPrimary, NodeReply, SentSockets};
use crate::reporter::WorkerReporter;

/// Longer messages are skipped.
const LONGEST_MESSAGE: usize = 1 << 20;
/// The most actions that a worker may register, and that may wait for its answer.
pub(crate) const MAX_ACTIONS: usize = 256;

/// Where the result of something that a worker was asked to do goes.
pub(crate) type Responder = oneshot::Sender<Result<Value, String>>;

/// The latest that a worker has sent of each. It sends them every second, so they are not recorded.
pub(crate) type Metrics = Rc<RefCell<BTreeMap<String, CustomMetric>>>;

/// A request to run something that the app has registered, as pm2's `tx2` library does.
pub(crate) struct Action {
    pub(crate) name: String,
    pub(crate) parameter: Option<String>,
    pub(crate) responder: Responder,
}

pub(crate) struct NodeChannel {
    reporter: Rc<WorkerReporter>,
    /// Present for a worker of a Node cluster.
    primary: Option<ClusterPrimary>,
    talk: IpcRecord,
    entry: RecordHandle<IpcRecord>,
    awaited: VecDeque<(String, Responder)>,
    metrics: Metrics,
}

/// What has been said on a channel.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct IpcRecord {
    handed: SentSockets,
    registered: Vec<String>,
    said_shutdown: bool,
}

impl JournalRecord for IpcRecord {
    const KIND: &str = "channel";
}

impl NodeChannel {
    pub(crate) fn new(
        reporter: Rc<WorkerReporter>,
        primary: Option<ClusterPrimary>,
        talk: IpcRecord,
        entry: RecordHandle<IpcRecord>,
        metrics: Metrics,
    ) -> Self {
        Self { reporter, primary, talk, entry, awaited: VecDeque::new(), metrics }
    }

    /// Serves the channel until the worker closes it. A worker that stops reading holds up only this.
    pub(crate) async fn serve(
        mut self,
        stream: std::os::unix::net::UnixStream,
        shutdown: Rc<Notify>,
        mut actions: mpsc::Receiver<Action>,
    ) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        let stream = UnixStream::from_std(stream)?;
        let mut line = Vec::new();
        loop {
            tokio::select! {
                () = shutdown.notified(), if !self.talk.said_shutdown => {
                    send(&stream, NodeReply { message: json!("shutdown"), socket: None }).await?;
                    self.talk.said_shutdown = true;
                    self.entry.put(&self.talk);
                }
                Some(action) = actions.recv() => if let Some(message) = self.request(action) {
                    send(&stream, NodeReply { message, socket: None }).await?;
                },
                part = stream.async_io(Interest::READABLE, || peek_line(&stream)) => {
                    let mut part = part?;
                    if line.len() <= LONGEST_MESSAGE {
                        line.extend_from_slice(&part);
                    }
                    if part.ends_with(b"\n") && let Some(reply) = self.handle(&std::mem::take(&mut line)).await {
                        send(&stream, reply).await?;
                    }
                    // Only now is it taken. Had we died, the next daemon would have answered it.
                    let mut rest = part.as_mut_slice();
                    while !rest.is_empty() {
                        let taken = recv(stream.as_raw_fd(), rest, MsgFlags::empty())?;
                        rest = &mut rest[taken..];
                    }
                }
            }
        }
    }

    fn request(&mut self, Action { name, parameter, responder }: Action) -> Option<Value> {
        self.awaited.retain(|(_, responder)| !responder.is_closed());
        let refusal = match self.talk.registered.as_slice() {
            [] => "it has registered no actions".to_owned(),
            known if !known.contains(&name) => {
                format!("it has no action {name:?}, but {}", known.join(", "))
            }
            _ if self.awaited.len() >= MAX_ACTIONS => "too many actions wait for it".to_owned(),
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

    async fn handle(&mut self, line: &[u8]) -> Option<NodeReply> {
        let message: Value =
            serde_json::from_slice(line).ok().filter(|_| line.len() <= LONGEST_MESSAGE)?;
        let action = message["data"]["action_name"].as_str().filter(|name| name.len() < 256);
        if message == "ready" {
            self.reporter.report_ready().await;
        } else if message["cmd"] == "NODE_CLUSTER" {
            let reply = self.primary.as_ref()?.handle(message, &mut self.talk.handed).await;
            self.entry.put(&self.talk);
            return reply;
        } else if message["type"] == "axm:action" && self.talk.registered.len() < MAX_ACTIONS {
            let name =
                action.map(str::to_owned).filter(|name| !self.talk.registered.contains(name))?;
            self.talk.registered.push(name);
            self.entry.put(&self.talk);
        } else if message["type"] == "axm:monitor" {
            note_metrics(&mut self.metrics.borrow_mut(), message["data"].as_object()?);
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

fn note_metrics(known: &mut BTreeMap<String, CustomMetric>, sent: &Map<String, Value>) {
    const MOST: usize = 256;
    let is_short = |text: &str| text.len() <= 128 && !text.contains(char::is_control);
    for (name, metric) in sent.iter().filter(|(name, _)| is_short(name)) {
        let value = metric.get("value").unwrap_or(metric);
        let is_plain =
            value.is_number() || value.is_boolean() || value.as_str().is_some_and(is_short);
        if is_plain && (known.len() < MOST || known.contains_key(name)) {
            let unit = metric["unit"].as_str().filter(|unit| !unit.is_empty() && is_short(unit));
            known.insert(
                name.clone(),
                CustomMetric { value: value.clone(), unit: unit.map(str::to_owned) },
            );
        }
    }
}

/// What has come of the next line, which stays in the socket.
fn peek_line(stream: &UnixStream) -> io::Result<Vec<u8>> {
    let mut bytes = [0; 8 << 10];
    let length = recv(stream.as_raw_fd(), &mut bytes, MsgFlags::MSG_PEEK)?;
    let part = bytes[..length].split_inclusive(|&byte| byte == b'\n').next();
    Ok(part.ok_or(io::ErrorKind::UnexpectedEof)?.to_vec())
}

async fn send(stream: &UnixStream, NodeReply { message, mut socket }: NodeReply) -> io::Result<()> {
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
