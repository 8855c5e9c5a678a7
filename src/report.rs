//! What the daemon says about the apps that it runs.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::event::{Address, Exit};
use crate::plan::{Command, LogPaths};
use crate::spec::{Caller, Environment, Mode, Settings};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AppReport {
    pub name: String,
    /// Its transports may hold passwords, and are never shown.
    pub settings: Box<Settings>,
    pub instances: u32,
    /// Absent until the app's first generation is resolved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<Command>,
    /// Present only on request: it is most of the bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub env: Option<Environment>,
    /// Present with `env`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller: Option<Caller>,
    /// The process file that it came from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// The `--env` that the file was read with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub env_name: Option<String>,
    /// Milliseconds since the Unix epoch, like the other times in a report.
    pub created_at: u64,
    pub slots: Vec<SlotReport>,
    pub logs: LogReport,
    /// When `cron_restart` is next due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_run_at: Option<u64>,
    /// The apps in `depends_on` that keep it from starting.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub waits_for: Vec<String>,
    /// Whether a command on it is under way.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_busy: bool,
}

impl AppReport {
    pub fn rows(&self) -> impl Iterator<Item = Row> {
        self.slots.iter().map(|slot| self.row(slot))
    }

    pub fn row(&self, slot: &SlotReport) -> Row {
        let LogReport { dropped_lines, fault, transports } = &self.logs;
        let own = transports.iter().filter(|transport| !transport.daemon_wide);
        Row {
            id: slot.id,
            name: self.name.clone(),
            status: slot.status,
            restarts: slot.restarts,
            cpu: slot.usage.cpu,
            memory: slot.usage.memory,
            pid: slot.pid,
            since: slot.running_since(),
            mode: self.command.as_ref().map(|command| command.mode),
            namespace: self.settings.namespace.clone(),
            version: self.command.as_ref().and_then(|command| command.version.clone()),
            addresses: slot.addresses.clone(),
            dropped: dropped_lines + own.map(|transport| transport.dropped).sum::<u64>(),
            logs_fail: fault.is_some() || transports.iter().any(|it| it.fault.is_some()),
            health: slot.health.clone(),
            waits_for: self.waits_for.clone(),
            next_run_at: self.next_run_at,
        }
    }
}

/// What the table of workers shows of one. It is much shorter than a whole report.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Row {
    pub id: u32,
    pub name: String,
    pub status: Status,
    pub restarts: u32,
    pub cpu: f64,
    pub memory: u64,
    pub pid: Option<u32>,
    /// When the worker that runs was launched.
    pub since: Option<u64>,
    pub mode: Option<Mode>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub namespace: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub addresses: Vec<Address>,
    /// The lines that the app's files and its own transports have lost.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dropped: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub logs_fail: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub health: Option<Health>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub waits_for: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub next_run_at: Option<u64>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SlotReport {
    pub id: u32,
    pub instance: u32,
    pub status: Status,
    /// Whether a person has stopped it.
    #[serde(default)]
    pub is_held: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub generation: Option<u32>,
    /// When the slot's latest worker was launched.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub launched_at: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_launch_at: Option<u64>,
    pub restarts: u32,
    /// How many runs in a row were shorter than `min_uptime`.
    pub quick_deaths: u32,
    pub addresses: Vec<Address>,
    /// The latest few, oldest first.
    pub exits: Vec<PastExit>,
    pub usage: Usage,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logs: Option<LogPaths>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid_file: Option<PathBuf>,
    /// Absent while there is nothing to say: no check, or no result yet.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health: Option<Health>,
    /// What the worker has sent through pm2's `tx2` library, by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub metrics: BTreeMap<String, CustomMetric>,
    /// The last hour of the slot's workers, oldest first. Present only on request.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<Sample>,
}

impl SlotReport {
    pub fn running_since(&self) -> Option<u64> {
        self.launched_at.filter(|_| self.pid.is_some())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum Health {
    Passing,
    Failing {
        cause: String,
    },
    /// Connections wait for it, and it has not accepted one for seconds.
    Stalled,
}

impl Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Passing => "passing",
            Self::Failing { .. } => "failing",
            Self::Stalled => "stalled",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CustomMetric {
    /// A number, a boolean or a short text.
    pub value: serde_json::Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
}

/// A slot's use over the [`Sample::SPAN`] before `time`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub time: u64,
    pub cpu: f32,
    pub memory: u64,
}

impl Sample {
    pub const SPAN: Duration = Duration::from_secs(30);
    /// How many make up the history.
    pub const KEPT: usize = 120;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PastExit {
    pub time: u64,
    pub pid: Option<u32>,
    #[serde(flatten)]
    pub exit: Exit,
}

/// What a worker's whole process tree uses.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// Percent of one CPU.
    pub cpu: f64,
    /// Resident bytes.
    pub memory: u64,
    /// Since the worker was launched. It can fall, when a process ends that left no parent behind.
    #[serde(default)]
    pub cpu_seconds: f64,
    /// The TCP connections that it has accepted and holds. Present only on request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connections: Option<u32>,
}

/// What has become of an app's output since the app was started. `jlist` shows it as it is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LogReport {
    /// Lines that could not be written to its files.
    pub dropped_lines: u64,
    /// Why a file cannot be written, for as long as that lasts.
    pub fault: Option<String>,
    /// Its own, and then the daemon's.
    pub transports: Vec<TransportReport>,
}

/// The counts are of lines and events.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TransportReport {
    /// As much of its URL as can hold no secret.
    pub name: String,
    pub level: String,
    /// Whether it comes from `config.toml`, and so counts every app's lines.
    pub daemon_wide: bool,
    pub sent: u64,
    pub queued: u64,
    pub dropped: u64,
    /// Why the latest attempt failed, if it did.
    pub fault: Option<String>,
}

/// The words are pm2's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Launching,
    Online,
    Stopping,
    Stopped,
    Errored,
    WaitingRestart,
}

impl Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Launching => "launching",
            Self::Online => "online",
            Self::Stopping => "stopping",
            Self::Stopped => "stopped",
            Self::Errored => "errored",
            Self::WaitingRestart => "waiting restart",
        })
    }
}
