//! The messages on the control socket.
//!
//! A client sends one [`Envelope`] as a line of JSON. The daemon answers with one [`Frame`] on each
//! line, and then closes the connection. The daemon carries out a request that it has received even
//! if the client disconnects.
//!
//! The envelope, the requests `Ping`, `Update` and `Kill`, and the frames `Pong` and `Refused` are
//! identical in every version, so that any pmr can replace any daemon.

pub mod client;
mod peer;
pub mod releases;
pub mod report;

use std::path::PathBuf;

pub use peer::{check_peer_user, peer_credentials};
use serde::{Deserialize, Serialize};

use crate::Error;
#[doc(hidden)]
pub use crate::compat::protocol::*;
use crate::event::Event;
use crate::logs::{AppFilter, BatchHeader};
use crate::protocol::releases::AppHistory;
use crate::protocol::report::{AppReport, WorkerRow};
use crate::spec::{CallerContext, CanaryOptions, Settings, Spec};
use crate::store::saved::SavedApp;

/// The protocol version, which every [`Envelope`] carries.
pub const VERSION: u32 = 1;

/// The size limit for a request. It is large because a request holds a copy of the caller's
/// environment for each app.
pub const MAX_REQUEST_BYTES: usize = 8 << 20;

/// A request with its protocol version and its ticket.
#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope<R> {
    /// The client's [`VERSION`].
    pub protocol: u32,
    /// A random id for the request. A request that is sent again with the same ticket is carried
    /// out only once.
    #[serde(default)]
    pub ticket: Option<u64>,
    pub request: R,
}

/// What a client asks of the daemon.
///
/// A target is `all`, an app's name, a namespace or a slot's id. An empty list of targets means all
/// apps.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Asks for a [`Frame::Pong`].
    Ping,
    /// Asks for [`Frame::Apps`]. Each `with_` flag adds a part that is costly to collect or to
    /// send.
    List {
        targets: Vec<String>,
        with_env: bool,
        with_usage: bool,
        #[serde(default)]
        with_connections: bool,
        #[serde(default)]
        with_history: bool,
        /// Asks for [`Frame::Rows`] instead of full reports. Version 0.1 ignores this flag.
        #[serde(default)]
        as_rows: bool,
    },
    /// Runs a command, which ends with [`Frame::Done`].
    Control {
        command: ControlCommand,
        /// Whether the client waits for the command to finish.
        wait: bool,
    },
    /// Asks for [`Frame::History`].
    History { targets: Vec<String> },
    /// Streams lifecycle events.
    Events(AppFilter),
    /// Streams output and lifecycle events.
    Logs(AppFilter),
    /// Reads `config.toml` again, and reopens every log file.
    ReloadLogs,
    /// Sends a message to running workers. The answer is [`Frame::Responses`].
    Tell { targets: Vec<String>, message: WorkerMessage },
    /// Replaces the keeper and the daemon with this binary. The new daemon answers with a `Pong`.
    Update { binary: PathBuf },
    /// Stops every app, and then the daemon.
    Kill,
}

impl Request {
    /// Whether the daemon accepts this request with any `protocol` in its envelope.
    pub fn is_version_independent(&self) -> bool {
        matches!(self, Self::Ping | Self::Update { .. } | Self::Kill)
    }
}

/// A command that changes which workers run.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ControlCommand {
    /// Starts one app.
    Start(Box<Spec>),
    /// Starts the apps that are not in the list, and replaces the whole spec of those that are.
    Apply {
        specs: Vec<Spec>,
        /// Whether existing apps are reloaded rather than restarted.
        overlap: bool,
    },
    /// Adds the saved apps that are not in the list. An app that cannot start stays in the list as
    /// errored.
    Restore(Vec<SavedApp>),
    /// Resets the restart counters.
    Reset { targets: Vec<String> },
    /// Replaces workers, for `pmr reload` and `pmr restart`.
    Replace {
        targets: Vec<String>,
        /// Whether new workers start before the old ones stop. True for `reload`, false for
        /// `restart`.
        overlap: bool,
        /// The changes to apply to each app's spec first.
        amendment: Box<SpecPatch>,
    },
    /// Runs `reload`, which is an `Apply` or a `Replace` with `overlap`, as a canary.
    Canary { reload: Box<ControlCommand>, options: CanaryOptions },
    /// Like an `Apply` with `overlap`, for specs that have run before: a deploy goes back with it. As
    /// in a `Rollback`, neither `pre_start` nor `post_start` runs, and files that the app has written in
    /// its frozen copy do not prevent it.
    Revert(Vec<Spec>),
    /// Ends the wait of a canary or a probation, so that the rollout goes on.
    Promote { targets: Vec<String> },
    /// Rejects the new workers of a rollout in progress, or else reloads to an earlier generation.
    Rollback {
        targets: Vec<String>,
        /// By default, the last generation that passed before the current one.
        generation: Option<u32>,
    },
    /// Changes an app's number of workers.
    Scale { target: String, size: ScaleAmount },
    /// Stops workers, and keeps their apps in the list.
    Stop { targets: Vec<String> },
    /// Stops workers, and removes their apps from the list.
    Delete { targets: Vec<String> },
}

/// A message that [`Request::Tell`] delivers to running workers.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WorkerMessage {
    /// A signal, by number.
    Signal(i32),
    /// A line for the worker's standard input.
    Input(String),
    /// A call of an action that the app has registered over Node's message channel.
    Action { name: String, parameter: Option<String> },
}

/// One worker's result for a [`WorkerMessage`].
#[derive(Debug, Serialize, Deserialize)]
pub struct WorkerResponse {
    pub app: String,
    pub namespace: String,
    /// The worker's slot.
    pub id: u32,
    pub result: Result<serde_json::Value, String>,
}

/// Changes to an app's stored spec.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SpecPatch {
    /// The settings to override. The settings that are `None` here keep their values.
    pub settings: Settings,
    /// Replaces the stored caller context, if present.
    pub caller: Option<CallerContext>,
}

/// The number of workers that `pmr scale` asks for.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScaleAmount {
    Exactly(u32),
    /// So many more workers than the app has, or fewer if negative.
    By(i32),
}

/// One line of the daemon's response.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Frame {
    /// The request was not carried out.
    Refused(Error),
    Pong(DaemonInfo),
    Apps(Vec<AppReport>),
    /// The answer to a [`Request::List`] with `as_rows`.
    Rows(Vec<WorkerRow>, DaemonInfo),
    History(Vec<AppHistory>),
    /// A [`ControlCommand`] has begun. This is sent only if the request had a ticket.
    Accepted,
    /// A stream has begun, and the client will get everything that happens after this frame. If the
    /// frame arrives a second time, something may have been missed in between.
    Following {
        /// For logs, every batch up to this stamp is in the files, and every later batch will be
        /// streamed.
        after: u64,
    },
    Event(Event),
    /// Announces a [`crate::logs::LogBatch`], whose raw bytes follow this line.
    Output {
        app: String,
        origin: BatchHeader,
        /// How many raw bytes follow.
        bytes: usize,
    },
    /// The client read too slowly, so this many events or lines were skipped.
    Missed(u64),
    /// A [`ControlCommand`] has finished, with one outcome for each app.
    Done(Vec<AppOutcome>),
    /// The answer to a [`Request::Tell`], with one entry for each worker.
    Responses(Vec<WorkerResponse>),
}

/// Identifies the running daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DaemonInfo {
    pub pid: u32,
    pub version: String,
    /// The keeper's pid. Version 0.1 has no keeper.
    #[serde(default)]
    pub keeper: Option<u32>,
    /// Whether the daemon's binary on disk has been replaced since the daemon started.
    #[serde(default)]
    pub is_outdated: bool,
    /// In the answer to an update, a message about each piece of output that the update has lost.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lost_output: Vec<String>,
}

/// The result of a [`ControlCommand`] for one app.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AppOutcome {
    pub app: String,
    /// Messages for the user about this app.
    pub notices: Vec<String>,
    /// Warnings about the daemon as a whole, not about this app.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Why the command failed for this app, if it did.
    pub error: Option<Error>,
    /// The last lines of output from the worker that failed.
    pub output: Vec<String>,
}
