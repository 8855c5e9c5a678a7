//! Every change in an app's life, as `pmr events --json` prints it.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

use crate::logs::Level;
use crate::spec::Millis;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// Milliseconds since the Unix epoch.
    pub time: u64,
    pub app: String,
    /// The slot, if the event concerns only one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pid: Option<u32>,
    #[serde(flatten)]
    pub change: Change,
}

impl Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.app)?;
        self.id.iter().try_for_each(|id| write!(f, " worker {id}"))?;
        self.pid.iter().try_for_each(|pid| write!(f, " (pid {pid})"))?;
        write!(f, ": {}", self.change)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Change {
    Launched {
        generation: u32,
    },
    Listening {
        address: Address,
    },
    Online,
    /// It gets no new connections, unless no other worker is any better.
    Unhealthy {
        cause: String,
    },
    Healthy,
    Draining,
    Stopping,
    ForcedKill,
    Exited(Exit),
    Backoff {
        delay: Millis,
    },
    /// Said once, when quick deaths begin to look like a pattern.
    CrashLoop {
        deaths: u32,
    },
    GaveUp {
        restarts: u32,
    },
    /// The slot is empty and stays so.
    Stopped,
    Deleted,
    RolloutStarted {
        generation: u32,
    },
    /// Traffic has moved to new workers.
    Swapped {
        generation: u32,
        workers: u32,
    },
    RolloutFinished {
        generation: u32,
    },
    RolloutFailed {
        cause: String,
    },
    FileChanged {
        path: String,
    },
    /// Lines are being dropped.
    LogFault {
        cause: String,
    },
    Notice {
        message: String,
    },
}

impl Change {
    /// Whatever someone should be woken for is `error` or worse.
    pub fn level(&self) -> Level {
        match self {
            Self::GaveUp { .. } => Level::Fatal,
            Self::Exited(Exit { reason: Reason::Crash | Reason::Health, .. })
            | Self::CrashLoop { .. }
            | Self::ForcedKill
            | Self::LogFault { .. }
            | Self::RolloutFailed { .. } => Level::Error,
            Self::Backoff { .. } | Self::Unhealthy { .. } | Self::Notice { .. } => Level::Warn,
            Self::Launched { .. } | Self::Online | Self::Exited(_) | Self::Swapped { .. } => {
                Level::Info
            }
            Self::Healthy | Self::Stopped | Self::Deleted | Self::FileChanged { .. } => Level::Info,
            Self::Listening { .. } | Self::Draining | Self::Stopping => Level::Debug,
            Self::RolloutStarted { .. } | Self::RolloutFinished { .. } => Level::Debug,
        }
    }

    /// The value of the `event` field.
    pub fn name(&self) -> String {
        let json = serde_json::to_value(self).unwrap_or_default();
        json["event"].as_str().unwrap_or_default().to_owned()
    }
}

impl Display for Change {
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
            Self::RolloutFinished { generation } => write!(f, "generation {generation} is up"),
            Self::RolloutFailed { cause } => write!(f, "failed: {cause}"),
            Self::FileChanged { path } => write!(f, "restarting, as {path} has changed"),
            Self::LogFault { cause } => write!(f, "lines are being dropped: {cause}"),
            Self::Notice { message } => f.write_str(message),
        }
    }
}

/// The end of a worker's main process.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exit {
    #[serde(flatten)]
    pub ending: Ending,
    pub reason: Reason,
    /// Whether it had to be killed because it did not stop in time.
    pub forced: bool,
    pub uptime: Millis,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Code(u8),
    /// The signal's name.
    Signal(String),
    /// It never ran.
    LaunchError(String),
    /// It ended while init was its parent, on a kernel that tells only the parent how.
    Unknown,
}

impl Ending {
    pub fn by_signal(number: i32) -> Self {
        let name = Signal::try_from(number).map(|signal| signal.to_string());
        Self::Signal(name.unwrap_or_else(|_| format!("signal {number}")))
    }

    /// From a status as `wait` gives it.
    pub fn of_status(status: i32) -> Self {
        let status = ExitStatus::from_raw(status);
        status.signal().map_or(Self::Code(status.code().unwrap_or_default() as u8), Self::by_signal)
    }

    /// As a shell would report it.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Code(code) => *code,
            Self::Signal(name) => {
                let unnamed = || name.strip_prefix("signal ")?.parse().ok();
                128 + name.parse::<Signal>().map(|s| s as u8).ok().or_else(unnamed).unwrap_or(0)
            }
            Self::LaunchError(_) => 127,
            Self::Unknown => 255,
        }
    }
}

impl Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Code(code) => write!(f, "exited with code {code}"),
            Self::Signal(name) => write!(f, "was ended by {name}"),
            Self::LaunchError(cause) => write!(f, "could not be launched: {cause}"),
            Self::Unknown => f.write_str("has ended, and its status is not known"),
        }
    }
}

/// Why a worker ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// By itself, with a signal or a code that does not mean "done".
    Crash,
    /// By itself, with code 0 or one of `stop_exit_codes`.
    Finished,
    Stop,
    Delete,
    Restart,
    Reload,
    Scale,
    Watch,
    Cron,
    Memory,
    Health,
    /// It belonged to a rollout that failed.
    Rejected,
}

impl Display for Reason {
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

/// Where a worker listens.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Address {
    Tcp(SocketAddr),
    Udp(SocketAddr),
    Unix(String),
}

impl Address {
    /// With no `port`, any will do.
    pub fn is_tcp_on(&self, port: Option<u32>) -> bool {
        matches!(self, Self::Tcp(at) if port.is_none_or(|port| port == u32::from(at.port())))
    }

    /// Whether both are the same port, on whichever interface.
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
