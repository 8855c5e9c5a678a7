//! Serves Node's message channel, which a worker uses through `process.send`.
//!
//! Each message is one JSON value on one line. A message to the worker may have a socket attached.
//!
//! | From the worker | Meaning |
//! |---|---|
//! | `"ready"` | The worker is ready for traffic |
//! | `{"cmd": "NODE_CLUSTER", …}` | A request of Node's `cluster` module, for [`ClusterPrimary`] |
//! | `{"type": "axm:action", …}` | Registers an action, as pm2's `tx2` library does |
//! | `{"type": "axm:reply", …}` | The result of an action |
//! | `{"type": "axm:monitor", …}` | Custom metrics |

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::rc::Rc;

use nix::sys::socket::{ControlMessage, MsgFlags, recv, sendmsg};
use pmr_core::protocol::report::CustomMetric;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::Interest;
use tokio::net::UnixStream;
use tokio::sync::{Notify, mpsc, oneshot, watch};

use crate::journal::{JournalRecord, RecordHandle};
use crate::ports::node::{ClusterPrimary, NodeReply, SentSockets};
use crate::reporter::WorkerReporter;

/// Longer messages are skipped.
const MAX_MESSAGE_BYTES: usize = 1 << 20;
const PEEK_BUFFER_BYTES: usize = 8 << 10;
/// How many actions a worker may register, and also how many requests may wait for its answer.
pub(super) const MAX_ACTIONS: usize = 256;
const MAX_ACTION_NAME_BYTES: usize = 255;
/// How many custom metrics are kept for one worker.
const MAX_METRICS: usize = 256;
/// The limit for a metric's name, its unit, and a value that is a string.
const MAX_METRIC_TEXT_BYTES: usize = 128;

/// Receives the result of a signal, a line of input or an action that a client has sent to a worker.
pub(crate) type WorkerResponder = oneshot::Sender<Result<Value, String>>;

/// The latest value of each of a worker's custom metrics. They are not kept in the journal, because
/// the worker sends them again every second.
pub(super) type SharedMetrics = Rc<RefCell<BTreeMap<String, CustomMetric>>>;

/// A client's request to run an action that the worker has registered.
pub(super) struct ActionRequest {
    pub(super) name: String,
    pub(super) parameter: Option<String>,
    pub(super) responder: WorkerResponder,
}

/// An action that has been sent to the worker and has no answer yet.
struct PendingAction {
    name: String,
    responder: WorkerResponder,
}

/// What the rest of the daemon can ask a channel's task to send.
pub(super) struct ChannelInbox {
    pub(super) shutdown: Rc<Notify>,
    /// Has the preload close its idle connections on Unix sockets.
    pub(super) close_idle: Rc<Notify>,
    /// How many keep-alive clients the preload is to ask to reconnect.
    pub(super) reconnects: watch::Receiver<u32>,
    /// Whether the preload is to ask all of them.
    pub(super) standby: watch::Receiver<bool>,
    pub(super) actions: mpsc::Receiver<ActionRequest>,
}

/// The daemon's side of one worker's channel.
pub(super) struct NodeChannel {
    reporter: Rc<WorkerReporter>,
    /// `None` unless the worker is part of a Node cluster.
    primary: Option<ClusterPrimary>,
    record: IpcRecord,
    record_handle: RecordHandle<IpcRecord>,
    /// The oldest is first.
    pending_actions: VecDeque<PendingAction>,
    metrics: SharedMetrics,
}

/// The state of a channel that the next daemon needs.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct IpcRecord {
    #[serde(rename = "handed")]
    sent_sockets: SentSockets,
    #[serde(rename = "registered")]
    registered_actions: Vec<String>,
    #[serde(rename = "said_shutdown")]
    has_sent_shutdown: bool,
    /// Whether the worker may have been told that it is on standby.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_on_standby: bool,
}

impl JournalRecord for IpcRecord {
    const KIND: &str = "channel";
}

impl NodeChannel {
    pub(super) fn new(
        reporter: Rc<WorkerReporter>,
        primary: Option<ClusterPrimary>,
        record: IpcRecord,
        record_handle: RecordHandle<IpcRecord>,
        metrics: SharedMetrics,
    ) -> Self {
        Self { reporter, primary, record, record_handle, pending_actions: VecDeque::new(), metrics }
    }

    /// Serves the channel until the worker closes it. A worker that stops reading blocks only this
    /// task.
    pub(super) async fn serve(
        mut self,
        stream: std::os::unix::net::UnixStream,
        inbox: ChannelInbox,
    ) -> io::Result<()> {
        let ChannelInbox { shutdown, close_idle, mut reconnects, mut standby, mut actions } = inbox;
        if self.record.is_on_standby {
            // The previous daemon may have died before it ended the standby.
            standby.mark_changed();
        }
        stream.set_nonblocking(true)?;
        let stream = UnixStream::from_std(stream)?;
        let mut line = Vec::new();
        loop {
            tokio::select! {
                () = shutdown.notified(), if !self.record.has_sent_shutdown => {
                    self.send_shutdown(&stream).await?;
                }
                () = close_idle.notified() => send(&stream, close_idle_message()).await?,
                Ok(()) = reconnects.changed() => {
                    let count = *reconnects.borrow_and_update();
                    send(&stream, reconnect_message(count)).await?;
                }
                Ok(()) = standby.changed() => {
                    let is_on_standby = *standby.borrow_and_update();
                    self.send_standby(&stream, is_on_standby).await?;
                }
                Some(request) = actions.recv() => {
                    self.handle_action_request(&stream, request).await?;
                }
                chunk = stream.async_io(Interest::READABLE, || peek_line(&stream)) => {
                    self.handle_chunk(&stream, chunk?, &mut line).await?;
                }
            }
        }
    }

    async fn send_shutdown(&mut self, stream: &UnixStream) -> io::Result<()> {
        send(stream, NodeReply { message: json!("shutdown"), socket: None }).await?;
        self.record.has_sent_shutdown = true;
        self.record_handle.put(&self.record);
        Ok(())
    }

    async fn send_standby(&mut self, stream: &UnixStream, is_on_standby: bool) -> io::Result<()> {
        self.record.is_on_standby = true;
        self.record_handle.put(&self.record);

        let message = json!({"cmd": "NODE_CLUSTER", "act": "pmr:standby", "on": is_on_standby});
        send(stream, NodeReply { message, socket: None }).await?;
        self.record.is_on_standby = is_on_standby;
        self.record_handle.put(&self.record);
        Ok(())
    }

    /// Sends a client's request to the worker, or tells the client why it cannot be sent.
    async fn handle_action_request(
        &mut self,
        stream: &UnixStream,
        request: ActionRequest,
    ) -> io::Result<()> {
        let ActionRequest { name, parameter, responder } = request;
        // Forget the requests whose clients have stopped waiting.
        self.pending_actions.retain(|pending| !pending.responder.is_closed());
        if let Err(error) = self.check_action(&name) {
            let _ = responder.send(Err(error));
            return Ok(());
        }

        let message = match parameter {
            Some(parameter) => json!({"msg": name, "opts": parameter}),
            None => json!(name),
        };
        self.pending_actions.push_back(PendingAction { name, responder });
        send(stream, NodeReply { message, socket: None }).await
    }

    fn check_action(&self, name: &str) -> Result<(), String> {
        let registered = &self.record.registered_actions;
        if registered.is_empty() {
            Err("it has registered no actions".to_owned())
        } else if !self.is_registered(name) {
            Err(format!("it has no action {name:?}, but {}", registered.join(", ")))
        } else if self.pending_actions.len() >= MAX_ACTIONS {
            Err("too many actions wait for it".to_owned())
        } else {
            Ok(())
        }
    }

    fn is_registered(&self, name: &str) -> bool {
        self.record.registered_actions.iter().any(|registered| registered == name)
    }

    /// Adds bytes from [`peek_line`] to `line`, and handles the message if it is now complete.
    async fn handle_chunk(
        &mut self,
        stream: &UnixStream,
        mut chunk: Vec<u8>,
        line: &mut Vec<u8>,
    ) -> io::Result<()> {
        if line.len() <= MAX_MESSAGE_BYTES {
            line.extend_from_slice(&chunk);
        }
        if chunk.ends_with(b"\n") {
            let reply = self.handle_line(&std::mem::take(line)).await;
            if let Some(reply) = reply {
                send(stream, reply).await?;
            }
        }

        // The bytes leave the socket only now. If the daemon had died before it answered, the next
        // daemon would have found the message there.
        let mut unread = chunk.as_mut_slice();
        while !unread.is_empty() {
            let count = recv(stream.as_raw_fd(), unread, MsgFlags::empty())?;
            unread = &mut unread[count..];
        }
        Ok(())
    }

    /// Handles one message, and returns the reply if it needs one. Unknown messages are ignored.
    async fn handle_line(&mut self, line: &[u8]) -> Option<NodeReply> {
        if line.len() > MAX_MESSAGE_BYTES {
            return None;
        }
        let message: Value = serde_json::from_slice(line).ok()?;

        if message == "ready" {
            self.reporter.report_ready().await;
            return None;
        }
        if message["cmd"] == "NODE_CLUSTER" {
            return self.handle_cluster_message(message).await;
        }
        let data = &message["data"];
        match message["type"].as_str() {
            Some("axm:action") => self.register_action(data),
            Some("axm:reply") => self.handle_action_result(data),
            Some("axm:monitor") => self.update_metrics(data),
            _ => {}
        }
        None
    }

    async fn handle_cluster_message(&mut self, message: Value) -> Option<NodeReply> {
        let primary = self.primary.as_ref()?;
        let reply = primary.handle(message, &mut self.record.sent_sockets).await;
        self.record_handle.put(&self.record);
        reply
    }

    fn register_action(&mut self, data: &Value) {
        let Some(name) = action_name(data) else { return };
        if self.record.registered_actions.len() < MAX_ACTIONS && !self.is_registered(name) {
            self.record.registered_actions.push(name.to_owned());
            self.record_handle.put(&self.record);
        }
    }

    /// Answers the oldest request for the action. A result without a name answers the oldest of all.
    fn handle_action_result(&mut self, data: &Value) {
        let name = action_name(data);
        let is_match = |pending: &PendingAction| name.is_none_or(|name| name == pending.name);
        if let Some(index) = self.pending_actions.iter().position(is_match)
            && let Some(pending) = self.pending_actions.remove(index)
        {
            let _ = pending.responder.send(Ok(data["return"].clone()));
        }
    }

    fn update_metrics(&self, data: &Value) {
        let Some(received) = data.as_object() else { return };
        let mut metrics = self.metrics.borrow_mut();
        for (name, json) in received {
            let has_room = metrics.len() < MAX_METRICS || metrics.contains_key(name);
            if has_room
                && is_valid_metric_text(name)
                && let Some(metric) = parse_metric(json)
            {
                metrics.insert(name.clone(), metric);
            }
        }
    }
}

/// Builds the message that has `preload.cjs` tell `count` keep-alive clients to reconnect. Node
/// shows no cluster message to the app, and ignores an unknown `act`.
fn reconnect_message(count: u32) -> NodeReply {
    let message = json!({"cmd": "NODE_CLUSTER", "act": "pmr:reconnect", "count": count});
    NodeReply { message, socket: None }
}

/// Builds the message that has `preload.cjs` close the idle connections on its Unix sockets.
fn close_idle_message() -> NodeReply {
    NodeReply { message: json!({"cmd": "NODE_CLUSTER", "act": "pmr:close-idle"}), socket: None }
}

fn action_name(data: &Value) -> Option<&str> {
    data["action_name"].as_str().filter(|name| name.len() <= MAX_ACTION_NAME_BYTES)
}

/// Accepts a bare value, or an object with a `value` and an optional `unit`. The value must be a
/// number, a boolean or a short string.
fn parse_metric(json: &Value) -> Option<CustomMetric> {
    let value = json.get("value").unwrap_or(json);
    let is_valid =
        value.is_number() || value.is_boolean() || value.as_str().is_some_and(is_valid_metric_text);
    if !is_valid {
        return None;
    }

    let unit = json["unit"].as_str().filter(|unit| !unit.is_empty() && is_valid_metric_text(unit));
    Some(CustomMetric { value: value.clone(), unit: unit.map(str::to_owned) })
}

fn is_valid_metric_text(text: &str) -> bool {
    text.len() <= MAX_METRIC_TEXT_BYTES && !text.contains(char::is_control)
}

/// Returns the waiting bytes, up to and including the first newline, and leaves them in the socket.
fn peek_line(stream: &UnixStream) -> io::Result<Vec<u8>> {
    let mut buffer = [0; PEEK_BUFFER_BYTES];
    let length = recv(stream.as_raw_fd(), &mut buffer, MsgFlags::MSG_PEEK)?;
    match buffer[..length].split_inclusive(|&byte| byte == b'\n').next() {
        Some(chunk) => Ok(chunk.to_vec()),
        None => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

async fn send(stream: &UnixStream, reply: NodeReply) -> io::Result<()> {
    let NodeReply { message, socket: mut unsent_socket } = reply;
    let line = format!("{message}\n");
    let mut unsent = line.as_bytes();
    while !unsent.is_empty() {
        // The socket is attached to the first write only.
        let socket = unsent_socket.take();
        let fds = socket.as_ref().map(|socket| [socket.as_raw_fd()]);
        let rights = fds.as_ref().map(|fds| ControlMessage::ScmRights(fds));

        let write = || {
            let data = [IoSlice::new(unsent)];
            let flags = MsgFlags::MSG_NOSIGNAL;
            Ok(sendmsg::<()>(stream.as_raw_fd(), &data, rights.as_slice(), flags, None)?)
        };
        let written = stream.async_io(Interest::WRITABLE, write).await?;
        unsent = &unsent[written..];
    }
    Ok(())
}
