//! The inputs that the engine handles, and the effects that it returns.

use pmr_core::Error;
use pmr_core::event::{Address, Event, ExitKind};
use pmr_core::plan::Plan;
use pmr_core::protocol::{AppOutcome, ControlCommand};
use pmr_core::spec::{Millis, Spec};
use serde::{Deserialize, Serialize};

use crate::{AppId, Generation, ResolveId, Routing, SeatId, Ticket, WorkerId};

/// Something that the engine must know about. Its `Display` form is safe to log.
pub enum Input {
    /// A client sent a command. The engine always answers it, as [`CommandAnswer`] describes.
    Command { ticket: Ticket, command: ControlCommand },
    /// An [`Effect::Resolve`] has finished. The result is ignored if its operation was cancelled.
    Resolved { request: ResolveId, result: Result<Box<ResolvedPlan>, Error> },
    /// Something happened to a worker. Events about an unknown worker are ignored.
    Worker(WorkerId, WorkerEvent),
    /// Something other than a command may require a change to the app's workers.
    Trigger(AppId, Trigger),
    /// The time of [`Engine::next_deadline`](crate::Engine::next_deadline) has come. Sending this
    /// input early does no harm.
    DeadlineReached,
    /// The daemon is to exit. The engine deletes every app and refuses further commands.
    Shutdown {
        /// Whether workers may finish their connections first. A later shutdown without `drain`
        /// ends the draining.
        drain: bool,
    },
    /// The engine was just read back from the journal.
    ///
    /// The engine repeats every effect that may not have been carried out. Afterwards the caller
    /// may repeat worker events that the previous engine had already handled.
    Resume,
    /// The daemon restored its apps from the saved list without being asked to.
    ///
    /// The user may not expect those apps to be running. The next `start` of each therefore
    /// replaces the app, where it would otherwise fail because the name is taken.
    MarkAutoRestored,
}

/// Something that concerns a whole app and does not come from a client.
#[derive(Clone, Debug)]
pub enum Trigger {
    /// The watched file at this path changed.
    FileChanged(String),
    /// The app's `cron_restart` schedule is due.
    Schedule,
    /// The daemon got a signal that means the same as `pmr reload`.
    ReloadSignal,
    /// A worker uses more than `max_memory_restart`. The engine may ignore this trigger, so the
    /// caller must repeat it for as long as it is true.
    OverMemoryLimit {
        worker: WorkerId,
        /// The worker's memory, in bytes.
        used: u64,
    },
    /// A Unix socket of this worker has been shut down, and gets no more connections. The engine may
    /// ignore this trigger, so the caller must repeat it.
    SocketShutDown(WorkerId),
    /// The recent average CPU use of the workers in service, in percent of one CPU.
    CpuLoad(f32),
    /// A message for the app's timeline. It changes nothing.
    Notice(String),
}

/// Something that happened to a worker.
///
/// Each [`Effect::Launch`] leads to `Launched`, `Exited` and `TreeExited`, in that order. A launch
/// that fails has no `Launched`. The other events may come at any time.
#[derive(Clone, Debug)]
pub enum WorkerEvent {
    /// The worker's main process was started.
    Launched { pid: u32 },
    /// The worker's addresses changed. This is the whole new list.
    Listening(Vec<Address>),
    /// The worker has finished loading. This answers an [`Effect::WatchLoading`].
    Loaded {
        /// How long its processes have been idle. Zero if they have gone on to steady work.
        idle_for: Millis,
    },
    /// The worker said that it is ready, as `wait_ready` requires.
    ReportedReady,
    /// A health probe finished. After `healthy_threshold` passes in a row, the caller may leave out
    /// further passes.
    Probed(Result<(), ProbeFailure>),
    /// Whether connections have waited a long time for the worker to accept one.
    Stalled(bool),
    /// The worker has finished what an [`Effect::Drain`] or [`Effect::FinishRequests`] waits for.
    Drained,
    /// The worker's main process has left a program in the background, as this message explains.
    /// `Exited` follows.
    Daemonized(String),
    /// The worker's main process exited, or could not be started.
    Exited(ExitKind),
    /// Connections wait in the seat of the worker, which has exited. `TreeExited` follows.
    LeftQueue,
    /// Every process in the worker's tree has exited.
    TreeExited,
}

/// Why a health probe failed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProbeFailure {
    pub cause: String,
    /// Whether the worker did not even accept the probe's connection.
    #[serde(rename = "is_stuck")]
    pub not_accepting: bool,
}

/// Something that the caller must do for the engine. Its `Display` form is safe to log.
#[derive(Debug)]
pub enum Effect {
    /// Resolve a spec to a plan, and report [`Input::Resolved`].
    Resolve(Box<ResolveTask>),
    /// Start a worker, and report its [`WorkerEvent`]s. After [`Input::Resume`], the worker may
    /// already exist.
    Launch(WorkerLaunch),
    /// Steer the app's traffic, and close the sockets of the seats that are no longer listed.
    SetRouting(AppId, Routing),
    /// Watch the worker's processes, and report [`WorkerEvent::Loaded`]. This replaces an earlier
    /// watch of the worker.
    WatchLoading(LoadingWatch),
    /// Run the worker's health check, and report [`WorkerEvent::Probed`] until the worker is
    /// drained or stopped.
    StartProbing(WorkerId),
    /// While this is on, ask the worker's keep-alive clients to reconnect. The worker must stay fit
    /// to get traffic again.
    SetStandby(WorkerId, bool),
    /// Let the worker finish its connections, and then report [`WorkerEvent::Drained`].
    Drain(WorkerId),
    /// Let the worker answer the requests that are in flight, and then report
    /// [`WorkerEvent::Drained`]. Idle connections are not waited for.
    FinishRequests(WorkerId),
    /// Ask the worker to stop, in the way that its settings specify.
    Stop(WorkerId),
    /// Send `SIGKILL` to every process in the worker's tree.
    Kill(WorkerId),
    /// Forget a worker that has survived `SIGKILL`. The engine expects no more events about it.
    Abandon(WorkerId),
    /// Publish an event. The second field is the worker whose output may explain the event.
    Emit(Event, Option<WorkerId>),
    /// Set up the triggers and logs of the named app for this generation. `None` means that the app
    /// was deleted, or no longer has this name.
    SetGeneration(AppId, String, Option<Generation>),
    /// Note in the app's history how the rollout of a generation has ended. The engine does not
    /// repeat this effect, so the caller must record it along with the engine's changes.
    RecordOutcome(AppId, Generation, GenerationOutcome),
    /// Remove the history and the frozen copies of the app with this name, which the user has deleted.
    RemoveHistory(String),
    /// Send an answer to the client of the command with this ticket.
    Answer(Ticket, CommandAnswer),
}

/// The parameters of an [`Effect::WatchLoading`].
#[derive(Debug)]
pub struct LoadingWatch {
    pub worker: WorkerId,
    /// How long the worker's processes must be idle.
    pub idle_time: Millis,
    /// After this time the engine no longer needs a report.
    pub timeout: Millis,
    /// Where the worker listens. A worker that is busy with clients there has loaded.
    pub addresses: Vec<Address>,
}

/// An answer to a command.
///
/// A command gets either one `Refused`, or one `Accepted` and then one `Finished` for each app.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CommandAnswer {
    /// The command will not run on any app.
    Refused(Error),
    /// The command will run on the apps with these names.
    Accepted { apps: Vec<String> },
    /// The command has succeeded or failed for one app.
    #[serde(rename = "Concluded")]
    Finished {
        outcome: AppOutcome,
        /// The worker whose output explains the failure.
        #[serde(rename = "culprit")]
        failed_worker: Option<WorkerId>,
    },
}

/// What an [`Effect::Resolve`] asks for.
#[derive(Debug)]
pub struct ResolveTask {
    pub id: ResolveId,
    pub spec: Spec,
    pub purpose: ResolvePurpose,
    /// The app's current generation.
    pub serving: Option<Generation>,
    /// Whether a worker of `serving` has been online for `min_uptime`.
    pub is_serving_stable: bool,
    /// The lowest number that a new generation may have.
    pub next_number: u32,
    /// The workers to measure for [`ResolvedPlan::max_extra_workers`]. The list is empty if the
    /// engine does not need that number.
    pub running: Vec<WorkerId>,
}

/// What a plan is needed for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ResolvePurpose {
    /// Only the user, folder and variables for `pre_start`. The app's program need not exist yet.
    PreStart,
    NewGeneration,
    /// A new generation with which a deploy goes back. Only a fault of its own may prevent it.
    Revert,
    /// The generation that the app had when its list was saved.
    Restore,
    /// The earlier generation with this number, or else the last one that passed before `serving`.
    Rollback(Option<u32>),
}

/// How the rollout of a new generation has ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GenerationOutcome {
    Passed,
    /// It failed for this cause, and the app has its previous generation again.
    Rejected(String),
    /// It failed for this cause, and the app keeps it, because there was no way back.
    FailedInPlace(String),
}

/// The result of a successful [`Effect::Resolve`].
pub struct ResolvedPlan {
    pub plan: Plan,
    /// The generation's number. An app's history may know higher numbers than the engine does.
    pub number: u32,
    /// The highest number that the history had before, or 0 if it was not read.
    pub last_number: u32,
    /// The spec that a rollback has brought back, in place of the one in the request.
    pub earlier_spec: Option<Spec>,
    /// How many new workers fit in memory beside the old ones, if that is known.
    pub max_extra_workers: Option<u32>,
}

/// Everything that the caller needs to start a worker.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerLaunch {
    pub worker: WorkerId,
    pub seat: SeatId,
    /// The slot's id, which users see. It is unique among all apps.
    pub slot: u32,
    /// The slot's number within its app, counting from 0.
    pub instance: u32,
    pub generation: Generation,
}
