//! The engine's vocabulary: what goes in and what comes out.

use std::ops::Add;

use pmr_core::Error;
use pmr_core::event::{Address, Event, ExitKind};
use pmr_core::plan::Plan;
use pmr_core::protocol::{AppOutcome, ControlCommand};
use pmr_core::spec::{Millis, Spec};
use serde::{Deserialize, Serialize};

use super::Generation;

pub enum Input {
    /// Always answered: see [`CommandAnswer`].
    Command {
        ticket: Ticket,
        command: ControlCommand,
    },
    /// The result of an [`Effect::Resolve`].
    Resolved {
        request: ResolveId,
        result: Result<Box<ResolvedPlan>, Error>,
    },
    Worker(WorkerId, WorkerEvent),
    Trigger(AppId, Trigger),
    /// Nothing has happened but the passing of time.
    DeadlineReached,
    /// Remove every app and take no more commands. With `drains`, requests may finish first.
    Shutdown {
        drain: bool,
    },
    /// The engine has been read back from its record. It asks again for every effect that may not
    /// have been carried out, and facts that it has had before may come again.
    Resume,
    /// The apps in the list were restored though nobody asked, so `start` may replace each once.
    MarkAutoRestored,
}

/// A reason to replace workers that is not a command.
#[derive(Clone, Debug)]
pub enum Trigger {
    /// The watched file at this path has changed.
    FileChanged(String),
    Schedule,
    /// A signal asks for what `pmr reload` does.
    ReloadSignal,
    OverMemoryLimit {
        worker: WorkerId,
        used: u64,
    },
    /// The percent of a CPU that the workers in service have lately used, on average.
    CpuLoad(f32),
    /// Only something to tell the user.
    Notice(String),
}

/// Something that has happened to a worker. Each launch is answered by `Exited` and then `Gone`,
/// with `Launched` before them unless it failed. The other facts may come at any time.
#[derive(Clone, Debug)]
pub enum WorkerEvent {
    Launched {
        pid: u32,
    },
    /// Everything that it now listens on.
    Listening(Vec<Address>),
    ReportedReady,
    /// Passes need be reported only until there have been `healthy_threshold` in a row.
    Probed(Result<(), ProbeFailure>),
    /// Whether connections have long been waiting for it to accept one.
    Stalled(bool),
    /// It holds no more connections.
    Drained,
    /// Its main process has ended.
    Exited(ExitKind),
    /// So has every other process in its tree.
    TreeExited,
}

/// Why a probe has failed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProbeFailure {
    pub cause: String,
    /// Whether the worker did not so much as accept the connection.
    #[serde(rename = "is_stuck")]
    pub not_accepting: bool,
}

#[derive(Debug)]
pub enum Effect {
    /// Resolve `spec`, and see how many more workers like those `running` fit in memory.
    Resolve {
        request: ResolveId,
        spec: Box<Spec>,
        running: Vec<WorkerId>,
    },
    Launch(WorkerLaunch),
    /// Steer the app's traffic, and free the sockets of seats that are no longer listed.
    SetRouting(AppId, Routing),
    /// Report [`WorkerEvent::Probed`] from now until it is told to go.
    StartProbing(WorkerId),
    /// Report [`WorkerEvent::Drained`] once the worker holds no connection.
    Drain(WorkerId),
    /// Ask the worker to stop, in the way that its settings name.
    Stop(WorkerId),
    Kill(WorkerId),
    /// Stop waiting for a worker that not even SIGKILL ends.
    Abandon(WorkerId),
    /// With the worker whose output bears on the event, if there is one.
    Emit(Event, Option<WorkerId>),
    /// This generation is now the named app's own. `None` says that it is gone, at least by that name.
    SetGeneration(AppId, String, Option<Generation>),
    Answer(Ticket, CommandAnswer),
}

/// A command is either `Refused`, or `Accepted` and then `Concluded` once for each of its apps.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CommandAnswer {
    Refused(Error),
    Accepted {
        apps: Vec<String>,
    },
    /// The `culprit` is the worker whose output explains a failure.
    #[serde(rename = "Concluded")]
    Finished {
        outcome: AppOutcome,
        #[serde(rename = "culprit")]
        failed_worker: Option<WorkerId>,
    },
}

pub struct ResolvedPlan {
    pub plan: Plan,
    /// How many new workers fit in memory beside the old, if that is known.
    pub max_extra_workers: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerLaunch {
    pub worker: WorkerId,
    pub seat: SeatId,
    pub slot: u32,
    pub instance: u32,
    pub generation: Generation,
}

/// Who may get an app's traffic.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Routing {
    /// In slot order, which sticky steering depends on.
    pub seats: Vec<(SeatId, SeatState)>,
    pub sticky: bool,
    /// How long a socket waits for a replacement worker to ask for it.
    #[serde(rename = "patience")]
    pub replacement_timeout: Millis,
    /// Whether the app takes no new connections, so that its last workers can drain.
    pub is_closing: bool,
    /// A port whose connections must wait rather than meet a worker that has yet to pass its health
    /// check. 0 stands for all.
    #[serde(default)]
    #[serde(rename = "guarded_port")]
    pub health_checked_port: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SeatState {
    /// Its worker is in service.
    Serving,
    /// The same, but it fails its health check or accepts nothing.
    #[serde(rename = "Ailing")]
    Unhealthy,
    /// It is between workers, or its worker is not ready. Connections may queue here.
    Waiting,
    /// Its worker belongs to a rollout that has not been accepted yet.
    #[serde(rename = "OnTrial")]
    Candidate,
    /// Its worker is on the way out and will have no successor in this seat.
    #[serde(rename = "Leaving")]
    Retiring,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct AppId(pub u64);

/// Never reused by one engine, like the other ids.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct WorkerId {
    pub app: AppId,
    pub serial: u64,
}

/// A set of listening sockets, one for each address, that outlives its worker. A replacement
/// takes over the seat, and so the connections queued there. A worker that overlaps with the one
/// it replaces gets a new seat.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct SeatId {
    pub app: AppId,
    pub(super) serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResolveId {
    pub(super) app: AppId,
    pub(super) serial: u64,
}

/// Ties answers to their command. The client chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ticket(pub u64);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Now {
    /// Decisions use only this.
    pub tick: Tick,
    /// Milliseconds since the Unix epoch, for reports.
    pub wall: u64,
}

/// A moment on a clock that never jumps, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tick(pub u64);

impl Tick {
    pub fn since(self, earlier: Self) -> Millis {
        Millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Millis> for Tick {
    type Output = Self;

    fn add(self, span: Millis) -> Self {
        Self(self.0.saturating_add(span.0))
    }
}
