//! The daemon's reports on its apps, which `pmr list`, `describe` and `monit` show.
//!
//! Every time in a report is in milliseconds since the Unix epoch.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::releases::ProbationReport;
use crate::event::{Address, WorkerExit};
use crate::plan::{LaunchCommand, LogPaths};
use crate::spec::{CallerContext, Environment, ExecMode, Settings, Spec, StopSignal};
use crate::store::saved::{SavedApp, SavedSlotState};

/// The full report on one app.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AppReport {
    pub name: String,
    /// The app's settings. Their `transports` may hold passwords, and must never be shown.
    pub settings: Box<Settings>,
    /// How many workers the app is meant to have.
    pub instances: u32,
    /// `None` until the app's first generation is resolved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<LaunchCommand>,
    /// The workers' environment. It is sent only on request, because it is most of a report's size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub env: Option<Environment>,
    /// Sent whenever `env` is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller: Option<CallerContext>,
    /// The process file that defines the app.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// The `--env` that the process file was read with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub env_name: Option<String>,
    /// When the app was added to the list.
    pub created_at: u64,
    pub slots: Vec<SlotReport>,
    pub logs: LogReport,
    /// When `cron_restart` is next due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_run_at: Option<u64>,
    /// The apps in `depends_on` that this app is still waiting for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub waits_for: Vec<String>,
    /// What the app has been waiting for, such as a mount that does not answer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stalls: Vec<StallReport>,
    /// Whether a command is running on the app.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_busy: bool,
    /// Present while old and new workers run side by side, and the new ones get traffic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub probation: Option<Box<ProbationReport>>,
    /// The rejected generation whose files a respawn would load, because they are in the app's folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejected_on_disk: Option<u32>,
}

/// Something outside pmr that an app has been waiting for, for over a second.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StallReport {
    /// Completes the sentence "the app is waiting for ...".
    pub waits_for: String,
    pub since: u64,
}

impl AppReport {
    /// Returns a table row for each slot.
    pub fn rows(&self) -> impl Iterator<Item = WorkerRow> {
        self.slots.iter().map(|slot| self.row(slot))
    }

    /// Returns the table row for one of this app's slots.
    pub fn row(&self, slot: &SlotReport) -> WorkerRow {
        let LogReport { dropped_lines, fault, transports } = &self.logs;
        let own_transports = transports.iter().filter(|transport| !transport.daemon_wide);
        let dropped_by_transports: u64 = own_transports.map(|transport| transport.dropped).sum();
        let has_failing_transport = transports.iter().any(|transport| transport.fault.is_some());

        WorkerRow {
            id: slot.id,
            name: self.name.clone(),
            status: slot.status,
            is_crash_looping: slot.is_crash_looping,
            restarts: slot.restarts,
            cpu: slot.usage.cpu,
            memory: slot.usage.memory,
            pid: slot.pid,
            since: slot.running_since(),
            mode: self.command.as_ref().map(|command| command.mode),
            namespace: self.settings.namespace.clone(),
            version: self.command.as_ref().and_then(|command| command.version.clone()),
            addresses: slot.addresses.clone(),
            dropped: dropped_lines + dropped_by_transports,
            logs_fail: fault.is_some() || has_failing_transport,
            health: slot.health.clone(),
            waits_for: self.waits_for.clone(),
            stalls: self.stalls.clone(),
            next_run_at: self.next_run_at,
            probation: self.probation.clone(),
            rejected_on_disk: self.rejected_on_disk,
        }
    }
}

/// One slot's row in the table that `pmr list` shows. It is much smaller than an [`AppReport`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerRow {
    pub id: u32,
    pub name: String,
    pub status: SlotStatus,
    /// See [`SlotReport::is_crash_looping`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_crash_looping: bool,
    pub restarts: u32,
    /// Percent of one CPU.
    pub cpu: f64,
    /// Resident bytes.
    pub memory: u64,
    pub pid: Option<u32>,
    /// When the worker that runs was launched.
    pub since: Option<u64>,
    pub mode: Option<ExecMode>,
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
    pub health: Option<HealthStatus>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub waits_for: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub stalls: Vec<StallReport>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub next_run_at: Option<u64>,
    /// See [`AppReport::probation`]. Each of the app's rows repeats it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub probation: Option<Box<ProbationReport>>,
    /// See [`AppReport::rejected_on_disk`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub rejected_on_disk: Option<u32>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The report on one slot and its current worker.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SlotReport {
    /// The slot's id, which is unique among all apps.
    pub id: u32,
    /// The slot's number within its app, which the worker gets in `NODE_APP_INSTANCE`.
    pub instance: u32,
    pub status: SlotStatus,
    /// Whether the user stopped the slot.
    #[serde(default)]
    pub is_held: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub generation: Option<u32>,
    /// When the slot's latest worker was launched.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub launched_at: Option<u64>,
    /// When the next worker will be launched, if the slot is waiting to restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_launch_at: Option<u64>,
    pub restarts: u32,
    /// How many runs in a row were shorter than `min_uptime`.
    pub quick_deaths: u32,
    /// Whether pmr keeps replacing workers that die quickly. This stays true while one of them runs,
    /// until it has reached `min_uptime`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_crash_looping: bool,
    pub addresses: Vec<Address>,
    /// The slot's most recent exits, oldest first.
    pub exits: Vec<PastExit>,
    pub usage: ResourceUsage,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logs: Option<LogPaths>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid_file: Option<PathBuf>,
    /// `None` if the worker has no health check, or no result yet.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health: Option<HealthStatus>,
    /// The metrics that the worker has sent through pm2's `tx2` library, by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub metrics: BTreeMap<String, CustomMetric>,
    /// The slot's resource usage over the last hour, oldest first. It is sent only on request.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<UsageSample>,
    /// The processes that a stop would signal first. They are sent whenever `history` is.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stop_targets: Vec<StopTarget>,
}

/// A process of a worker, and the signal that would ask it to stop.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StopTarget {
    pub pid: u32,
    /// The program's name, which the process can choose freely.
    pub program: String,
    pub signal: StopSignal,
}

impl SlotReport {
    /// Returns when the current worker was launched, or `None` if the slot has no process.
    pub fn running_since(&self) -> Option<u64> {
        if self.pid.is_some() { self.launched_at } else { None }
    }
}

/// The latest result of checking a worker's health.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum HealthStatus {
    Passing,
    Failing {
        cause: String,
    },
    /// Connections are in the worker's accept queue, and it has accepted none for several seconds.
    Stalled,
}

impl Display for HealthStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Passing => "passing",
            Self::Failing { .. } => "failing",
            Self::Stalled => "stalled",
        })
    }
}

/// A value that a worker reports about itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CustomMetric {
    /// A number, a boolean or a short text.
    pub value: serde_json::Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
}

/// A slot's resource usage during the [`Self::SPAN`] before `time`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct UsageSample {
    pub time: u64,
    /// Percent of one CPU.
    pub cpu: f32,
    /// Resident bytes.
    pub memory: u64,
}

impl UsageSample {
    /// The time between two samples.
    pub const SPAN: Duration = Duration::from_secs(30);
    /// How many samples are kept for each slot.
    pub const HISTORY_LEN: usize = 120;
}

/// The exit of one of a slot's earlier workers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PastExit {
    pub time: u64,
    pub pid: Option<u32>,
    #[serde(flatten)]
    pub exit: WorkerExit,
}

/// The resources that a worker's whole process tree uses.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ResourceUsage {
    /// Percent of one CPU.
    pub cpu: f64,
    /// Resident bytes.
    pub memory: u64,
    /// CPU time since the worker was launched. It can decrease, because the time of an orphaned
    /// process is lost when that process exits.
    #[serde(default)]
    pub cpu_seconds: f64,
    /// How many accepted TCP connections the worker has open. It is sent only on request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connections: Option<u32>,
}

/// The state of an app's logging since the app was started. `pmr jlist` prints these fields
/// unchanged.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LogReport {
    /// How many lines could not be written to the app's log files.
    pub dropped_lines: u64,
    /// Why a log file cannot be written, until writing works again.
    pub fault: Option<String>,
    /// The app's own transports, followed by the daemon-wide ones.
    pub transports: Vec<TransportReport>,
}

/// The state of one transport. Its counts include both lines and events.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TransportReport {
    /// The part of the transport's URL that cannot contain a secret.
    pub name: String,
    /// The lowest log level that the transport sends.
    pub level: String,
    /// Whether the transport comes from `config.toml`, and so counts the lines of every app.
    pub daemon_wide: bool,
    pub sent: u64,
    pub queued: u64,
    pub dropped: u64,
    /// Why the latest delivery failed, if it did.
    pub fault: Option<String>,
}

/// A slot's status. The names match pm2's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SlotStatus {
    Launching,
    Online,
    Stopping,
    Stopped,
    Errored,
    WaitingRestart,
}

impl Display for SlotStatus {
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

/// The report must have been requested `with_env`, or the saved app has an empty environment.
impl From<AppReport> for SavedApp {
    fn from(app: AppReport) -> Self {
        let AppReport { name, settings, caller, file, env_name, slots, .. } = app;
        let spec =
            Spec { name, settings: *settings, caller: caller.unwrap_or_default(), file, env_name };
        let states = slots
            .iter()
            .map(|slot| SavedSlotState::of(slot.status == SlotStatus::Stopped, slot.is_held))
            .collect();
        Self::new(spec, states)
    }
}
