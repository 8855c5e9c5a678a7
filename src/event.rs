//! The lifecycle events of apps and workers. Their JSON form is what `pmr events --json` prints.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

#[doc(hidden)]
pub use crate::compat::event::*;
use crate::spec::{HookKind, Millis};

/// How a notice ends if it says that the daemon has given up on a process that would not exit.
pub const OUTLIVED_SIGKILL: &str = "has outlived SIGKILL";

/// Something that happened to an app or to one of its workers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// Milliseconds since the Unix epoch.
    pub time: u64,
    pub app: String,
    /// The slot's id, if the event concerns a single slot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<u32>,
    /// The worker's pid, if the event concerns a single process.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pid: Option<u32>,
    /// What happened.
    #[serde(flatten)]
    pub change: EventKind,
}

impl Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.app)?;
        if let Some(id) = self.id {
            write!(f, " worker {id}")?;
        }
        if let Some(pid) = self.pid {
            write!(f, " (pid {pid})")?;
        }
        write!(f, ": {}", self.change)
    }
}

/// The kinds of [`Event`], with their details. [`Self::level`] gives the severity of each.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum EventKind {
    /// A worker's process was started.
    Launched { generation: u32 },
    /// A worker began to listen on an address.
    Listening { address: Address },
    /// A worker became ready.
    Online,
    /// A worker is unhealthy. It gets no new connections unless no other worker is healthier.
    Unhealthy { cause: String },
    /// An unhealthy worker recovered.
    Healthy,
    /// A worker gets no new connections, and is finishing the ones that it has.
    Draining,
    /// A worker was asked to stop.
    Stopping,
    /// A worker did not stop within `kill_timeout`, and was sent `SIGKILL`.
    ForcedKill,
    /// A worker's main process exited.
    Exited(WorkerExit),
    /// The slot's next worker will be launched after `delay`.
    Backoff { delay: Millis },
    /// Several workers in a row exited before `min_uptime`. This is reported once for each loop.
    CrashLoop { deaths: u32 },
    /// The slot reached `max_restarts`, and will not be restarted.
    GaveUp { restarts: u32 },
    /// The slot has no worker, and none will be launched.
    Stopped,
    /// The app was removed from the list.
    Deleted,
    /// A rollout began to move slots to this generation.
    RolloutStarted { generation: u32 },
    /// Traffic moved to `workers` new workers.
    Swapped { generation: u32, workers: u32 },
    /// New workers get `percent` of the traffic, and the previous generation comes back if they fail.
    /// A canary that is held has no `duration`.
    Probation { generation: u32, percent: u8, duration: Option<Millis> },
    /// A hook's command was started.
    HookStarted { hook: HookKind },
    /// A hook's command ended. `error` completes the sentence "the hook ...".
    HookFinished { hook: HookKind, error: Option<String> },
    /// A rollout succeeded.
    RolloutFinished { generation: u32 },
    /// A rollout, or the command that asked for it, failed.
    RolloutFailed { cause: String },
    /// A watched file changed, so the app is restarted.
    FileChanged { path: String },
    /// A log file cannot be written, so lines are being dropped.
    LogFault { cause: String },
    /// The app has been waiting for something for over a second, such as a mount that does not answer.
    Stalled { waits_for: String },
    /// The app has stopped waiting, after about `duration`.
    StallEnded { waits_for: String, duration: Millis },
    /// Any other message for the user.
    Notice { message: String },
}

impl EventKind {
    /// Returns the value of the `event` field in JSON, such as `crash_loop`.
    pub fn name(&self) -> String {
        let json = serde_json::to_value(self).unwrap_or_default();
        json["event"].as_str().unwrap_or_default().to_owned()
    }
}

impl Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Launched { generation } => write!(f, "launched from generation {generation}"),
            Self::Listening { address } => write!(f, "listening on {address}"),
            Self::Online => f.write_str("online"),
            Self::Unhealthy { cause } => write!(f, "is unhealthy: {cause}"),
            Self::Healthy => f.write_str("is healthy again"),
            Self::Draining => f.write_str("finishing its connections"),
            Self::Stopping => f.write_str("stopping"),
            Self::ForcedKill => f.write_str("did not stop in time and got SIGKILL"),
            Self::Exited(exit) => write!(f, "{} ({})", exit.ending, exit.reason),
            Self::Backoff { delay } => write!(f, "restarting in {delay}"),
            Self::CrashLoop { deaths } => {
                write!(f, "is in a crash loop: {deaths} quick deaths in a row")
            }
            Self::GaveUp { restarts } => {
                write!(f, "is given up on, after {}", crate::counted(*restarts as usize, "restart"))
            }
            Self::Stopped => f.write_str("stopped"),
            Self::Deleted => f.write_str("deleted"),
            Self::RolloutStarted { generation } => write!(f, "starting generation {generation}"),
            Self::Swapped { generation, .. } => {
                write!(f, "traffic moved to generation {generation}")
            }
            Self::Probation { generation, percent, duration } => match (percent, duration) {
                (100, Some(duration)) => {
                    write!(f, "generation {generation} is on probation for {duration}")
                }
                (_, Some(duration)) => {
                    write!(f, "generation {generation} gets {percent}% of traffic for {duration}")
                }
                (_, None) => write!(f, "generation {generation} is held at {percent}% of traffic"),
            },
            Self::HookStarted { hook } => write!(f, "running {hook}"),
            Self::HookFinished { hook, error: None } => write!(f, "{hook} has finished"),
            Self::HookFinished { hook, error: Some(error) } => write!(f, "{hook} {error}"),
            Self::RolloutFinished { generation } => write!(f, "generation {generation} is up"),
            Self::RolloutFailed { cause } => write!(f, "failed: {cause}"),
            Self::FileChanged { path } => write!(f, "restarting, as {path} has changed"),
            Self::LogFault { cause } => write!(f, "lines are being dropped: {cause}"),
            Self::Stalled { waits_for } => write!(f, "is waiting for {waits_for}"),
            Self::StallEnded { waits_for, duration } => {
                write!(f, "is no longer waiting for {waits_for}, after {duration}")
            }
            Self::Notice { message } => f.write_str(message),
        }
    }
}

/// How and why a worker's main process exited.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WorkerExit {
    /// How the process exited.
    #[serde(flatten)]
    pub ending: ExitKind,
    pub reason: ExitReason,
    /// Whether the worker was sent `SIGKILL` because it did not stop in time.
    pub forced: bool,
    pub uptime: Millis,
}

/// How a process exited.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ExitKind {
    /// The process exited with this code.
    Code(u8),
    /// A signal killed the process. This is a name such as `SIGTERM`, or else `signal NUMBER`.
    Signal(String),
    /// The process could not be started, for this reason.
    LaunchError(String),
    /// The process exited as a child of init, on a kernel that gives the status only to the parent.
    Unknown,
}

impl ExitKind {
    /// Returns the exit of a process that was killed by the signal with this number.
    pub fn by_signal(number: i32) -> Self {
        match Signal::try_from(number) {
            Ok(signal) => Self::Signal(signal.to_string()),
            Err(_) => Self::Signal(format!("signal {number}")),
        }
    }

    /// Decodes a raw status from `wait`.
    pub fn of_status(status: i32) -> Self {
        let status = ExitStatus::from_raw(status);
        match status.signal() {
            Some(number) => Self::by_signal(number),
            None => Self::Code(status.code().unwrap_or_default() as u8),
        }
    }

    /// Returns the exit code that a shell would report, such as 128 plus a signal's number.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Code(code) => *code,
            Self::Signal(name) => 128 + signal_number(name).unwrap_or(0),
            Self::LaunchError(_) => 127,
            Self::Unknown => 255,
        }
    }
}

/// Parses the name in an [`ExitKind::Signal`].
fn signal_number(name: &str) -> Option<u8> {
    match name.parse::<Signal>() {
        Ok(signal) => Some(signal as u8),
        Err(_) => name.strip_prefix("signal ")?.parse().ok(),
    }
}

impl Display for ExitKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Code(code) => write!(f, "exited with code {code}"),
            Self::Signal(name) => write!(f, "was ended by {name}"),
            Self::LaunchError(cause) => write!(f, "could not be launched: {cause}"),
            Self::Unknown => f.write_str("has ended, and its status is not known"),
        }
    }
}

/// Why a worker exited. All but `Crash` and `Finished` say why pmr stopped the worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ExitReason {
    /// The worker exited by itself, because of a signal or with a code that means failure.
    Crash,
    /// The worker exited by itself, with code 0 or one of `stop_exit_codes`.
    Finished,
    Stop,
    Delete,
    Restart,
    Reload,
    Scale,
    /// A watched file changed.
    Watch,
    /// The `cron_restart` schedule was due.
    Cron,
    /// The worker exceeded `max_memory_restart`.
    Memory,
    /// The worker failed its health check.
    Health,
    /// The worker belonged to a rollout that failed.
    Rejected,
}

impl Display for ExitReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Crash => "crash",
            Self::Finished => "finished",
            Self::Stop => "stop",
            Self::Delete => "delete",
            Self::Restart => "restart",
            Self::Reload => "reload",
            Self::Scale => "scale",
            Self::Watch => "watch",
            Self::Cron => "cron",
            Self::Memory => "memory",
            Self::Health => "health",
            Self::Rejected => "rejected",
        })
    }
}

/// An address on which a worker listens.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Address {
    Tcp(SocketAddr),
    Udp(SocketAddr),
    /// A socket's path, or an abstract name that begins with a NUL byte.
    Unix(String),
}

impl Address {
    /// Whether this is a TCP address with the given port. `None` matches any port.
    pub fn is_tcp_on(&self, port: Option<u32>) -> bool {
        let Self::Tcp(address) = self else { return false };
        port.is_none_or(|port| port == u32::from(address.port()))
    }

    /// Whether both addresses have the same protocol and port, on any interface. Unix addresses
    /// must be equal.
    pub fn same_port(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Tcp(a), Self::Tcp(b)) | (Self::Udp(a), Self::Udp(b)) => a.port() == b.port(),
            _ => self == other,
        }
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "{address}"),
            Self::Udp(address) => write!(f, "udp:{address}"),
            Self::Unix(path) => write!(f, "unix:{}", path.replace('\0', "@")),
        }
    }
}
