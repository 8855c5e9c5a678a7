//! The conversation on the control socket.
//!
//! A client sends one [`Envelope`] as a line of JSON. The daemon answers with [`Frame`]s, a line
//! each, and closes the connection. A request that was received is carried out whether or not the
//! client stays to hear the answer.
//!
//! The envelope, `Ping`, `Update` and `Kill`, and the frames `Pong` and `Refused` are the same in
//! every version, so that any pmr can replace any daemon.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::event::Event;
use crate::logs::Origin;
use crate::report::{AppReport, Row};
use crate::saved::SavedApp;
use crate::spec::{Caller, Settings, Spec};

pub const VERSION: u32 = 1;

/// The longest request. It holds the caller's environment once for each app.
pub const MAX_REQUEST_BYTES: usize = 8 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope<R> {
    pub protocol: u32,
    /// A request that is sent again with the same ticket is carried out only once.
    #[serde(default)]
    pub ticket: Option<u64>,
    pub request: R,
}

/// A target is `all`, a name, a namespace or an id. Where no target is given, all apps are meant.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Ping,
    List {
        targets: Vec<String>,
        with_env: bool,
        with_usage: bool,
        #[serde(default)]
        with_connections: bool,
        #[serde(default)]
        with_history: bool,
        /// Asks for [`Frame::Rows`] in place of all that. Version 0.1 overlooks it.
        #[serde(default)]
        as_rows: bool,
    },
    Control {
        command: Control,
        wait: bool,
    },
    Events(Interest),
    Logs(Interest),
    /// Read `config.toml` again, and reopen every log file.
    ReloadLogs,
    Tell {
        targets: Vec<String>,
        message: Message,
    },
    /// Hand everything over to this binary. The answer is its `Pong`.
    Update {
        binary: PathBuf,
    },
    Kill,
}

impl Request {
    /// Whether it is understood whatever the envelope's `protocol`.
    pub fn is_timeless(&self) -> bool {
        matches!(self, Self::Ping | Self::Update { .. } | Self::Kill)
    }
}

/// A request that changes what runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Control {
    Start(Box<Spec>),
    /// Starts the apps that are missing, and gives the others these specs whole.
    Apply {
        specs: Vec<Spec>,
        overlap: bool,
    },
    /// Adds those that are not in the list. One that cannot be started stays there, as errored.
    Restore(Vec<SavedApp>),
    Reset {
        targets: Vec<String>,
    },
    /// `reload` with `overlap`, `restart` without.
    Replace {
        targets: Vec<String>,
        overlap: bool,
        amendment: Box<Amendment>,
    },
    Scale {
        target: String,
        size: Size,
    },
    Stop {
        targets: Vec<String>,
    },
    Delete {
        targets: Vec<String>,
    },
}

/// Something for running workers.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    Signal(i32),
    /// A line for standard input.
    Input(String),
    /// One that the app has registered through its channel.
    Action {
        name: String,
        parameter: Option<String>,
    },
}

/// What one worker made of a [`Message`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Response {
    pub app: String,
    pub namespace: String,
    pub id: u32,
    pub result: Result<serde_json::Value, String>,
}

/// Changes to a stored spec.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Amendment {
    pub settings: Settings,
    pub caller: Option<Caller>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Size {
    Exactly(u32),
    By(i32),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Frame {
    /// The request was not carried out.
    Refused(Error),
    Pong(DaemonInfo),
    Apps(Vec<AppReport>),
    Rows(Vec<Row>, DaemonInfo),
    /// A [`Control`] is under way. Only a client that has given a ticket is told.
    Accepted,
    /// A stream has begun: nothing that happens from now on is missed, unless this comes again.
    /// For logs, all up to this stamp is in the files, and all after it will follow here.
    Following {
        after: u64,
    },
    Event(Event),
    /// Followed by the `bytes` bytes of a [`crate::logs::Batch`].
    Output {
        app: String,
        origin: Origin,
        bytes: usize,
    },
    /// The client read too slowly, and this many events or lines were left out.
    Missed(u64),
    /// A [`Control`] has ended, with one outcome for each app.
    Done(Vec<Outcome>),
    Responses(Vec<Response>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DaemonInfo {
    pub pid: u32,
    pub version: String,
    #[serde(default)]
    pub keeper: Option<u32>,
    /// Whether its binary has been replaced since it started.
    #[serde(default)]
    pub is_outdated: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    pub app: String,
    pub notices: Vec<String>,
    /// About the daemon, and not this app.
    #[serde(default)]
    pub warnings: Vec<String>,
    pub error: Option<Error>,
    /// The last lines from the worker that failed.
    pub output: Vec<String>,
}

/// The apps and slots that a reader wants to hear of. Naming none means all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Interest {
    pub apps: Vec<String>,
    /// Single slots, each with its app if that is known.
    pub slots: Vec<(Option<String>, u32)>,
}

impl Interest {
    pub fn covers(&self, app: &str, slot: Option<u32>) -> bool {
        self.covers_whole(app) || self.slots_of(app).any(|id| Some(id) == slot)
    }

    /// Whether it covers any slot of `app`.
    pub fn may_cover(&self, app: &str) -> bool {
        self.covers_whole(app) || self.slots_of(app).next().is_some()
    }

    fn covers_whole(&self, app: &str) -> bool {
        (self.apps.is_empty() && self.slots.is_empty()) || self.apps.iter().any(|name| name == app)
    }

    fn slots_of(&self, app: &str) -> impl Iterator<Item = u32> {
        let of_app =
            move |(owner, _): &&(Option<String>, u32)| owner.as_ref().is_none_or(|o| o == app);
        self.slots.iter().filter(of_app).map(|&(_, id)| id)
    }
}
