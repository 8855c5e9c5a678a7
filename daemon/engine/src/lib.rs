//! Makes every decision of pmr's daemon, as a state machine with no I/O and no clock.
//!
//! The engine decides when a worker is launched, gets traffic, is drained and is killed. The daemon
//! carries out those decisions and reports what happens. Tests can therefore run the engine in
//! simulated time, and a new daemon can continue from the engine's serialised state.
//!
//! # Driving the engine
//!
//! The caller owns one [`Engine`] and repeats these steps:
//!
//! 1. Wait for an [`Input`], such as a command or a worker's exit. If [`Engine::next_deadline`]
//!    comes first, the input is [`Input::DeadlineReached`].
//! 2. Pass the input and the current time to [`Engine::handle`], which returns a list of
//!    [`Effect`]s.
//! 3. Write [`Engine::take_changes`] to the journal.
//! 4. Carry out the effects in order. Their results come back later as inputs.
//!
//! Step 3 must come before step 4, because the daemon can be killed at any moment. The next daemon
//! calls [`Engine::from_records`] and sends [`Input::Resume`]. The engine then repeats every effect
//! that may have been lost, so the caller must be able to carry out an effect twice.
//!
//! # Theory of operation
//!
//! An [`App`] has a spec and some *slots*. A slot has the id that `pmr list` shows, and is filled
//! by one *worker* after another. Each worker runs a [`Generation`], which is the spec as it
//! resolved at one moment. A worker listens in a *seat*, a set of sockets that can outlive it.
//!
//! **Desired and actual state are kept apart.** A slot records what is wanted, such as "running",
//! and its worker records what is true, such as "stopping". An input changes one of the two. The
//! app then *advances*: it takes every step towards the desired state that needs no further input.
//!
//! **There are no timers to cancel.** Code that waits for a moment asks whether that moment has
//! been reached, each time that the app advances. The earliest moment that was asked about becomes
//! the app's deadline. When no state asks any more, the deadline is gone, so it can never be stale.
//!
//! **Commands on one app run one at a time.** Each becomes an *operation* in the app's queue. Most
//! operations wait for the app's dependencies, have the caller resolve the spec, run a rollout, and
//! wait for the old workers to exit. Apps are independent of each other, except for `depends_on`.
//!
//! **A *rollout* is the only way in which running workers are replaced.** A rollout *in place*
//! stops the old workers first. An *overlapping* rollout starts candidates beside the old workers,
//! and moves traffic only when the candidates are ready. In a reload the old workers then stay for
//! a *probation*, so that traffic can return to them. One table, in `rollout/cause.rs`, gives
//! the rules for each cause of a rollout. Respawning a worker that exited is not a rollout: the
//! slot does that by itself, by the restart policy.
//!
//! # Example: a reload of one worker
//!
//! Events for the timeline are left out.
//!
//! | Input | Effects |
//! |---|---|
//! | `Command` to reload | `Answer(Accepted)`, `Resolve` |
//! | `Resolved` | `SetRouting` with a candidate's seat, `Launch` |
//! | `Launched`, `Listening` | `WatchLoading` |
//! | `Loaded` | None. The engine waits for `settle_time`. |
//! | `DeadlineReached` | `SetRouting` to the new worker, `SetStandby` of the old worker |
//! | `DeadlineReached`, after `probation` | `SetRouting`, `Drain` of the old worker |
//! | `Drained` | `Stop` of the old worker |
//! | `Exited`, `TreeExited` | `SetRouting`, `SetGeneration`, `RecordOutcome`, `Answer(Finished)` |
//!
//! # Guarantees
//!
//! - Every command is answered, in the order that [`CommandAnswer`] describes.
//! - `stop` and `delete` do not wait in the queue. They cancel the operations that would start
//!   workers.
//! - [`Effect::SetRouting`] comes before the effects that rely on it. A seat is announced before a
//!   worker is launched in it, and traffic has left a worker before it is drained or stopped.
//! - A rollout in place launches no worker until the old workers' whole process trees have exited.
//! - The same state, input and time always give the same effects.
//!
//! # Where things are
//!
//! | Module | Job |
//! |---|---|
//! | `io`, `ids`, `time`, `generation`, `display` | The types that go in and come out |
//! | `engine`, `admission` | The entry point, and the checks that can refuse a command |
//! | `rename` | The change of an app's name, which a failed command undoes |
//! | `app`, `slot`, `worker` | The state, from the top down |
//! | `context` | The time, the new effects and the next deadline, while one app is updated |
//! | `queue`, `commands`, `resolve` | An operation, from its place in the queue to its rollout |
//! | `rollout` | Replacing workers |
//! | `release` | `promote`, `rollback`, and other commands while a canary is held |
//! | `hooks` | `pre_start`, `post_start` and `post_stop` |
//! | `policy` | When to restart, replace or add workers, and in which order apps start and stop |
//! | `routing`, `report` | The views of the state for the socket pool and for users |
//! | `persist` | The journal's records and the saved list |
//!
//! The serde form of [`App`], and of every type inside it, is the journal's format. A renamed field
//! or variant keeps its stored name with `#[serde(rename)]`, and a new field needs a default.

#![forbid(unsafe_code)]

mod admission;
mod app;
mod commands;
mod context;
mod display;
mod engine;
mod generation;
mod hooks;
mod ids;
mod io;
mod persist;
mod policy;
mod queue;
mod release;
mod rename;
mod report;
mod resolve;
mod rollout;
mod routing;
mod slot;
#[cfg(test)]
mod tests;
mod time;
mod worker;

pub use app::App;
pub use engine::Engine;
pub use generation::{Generation, GenerationData};
pub use ids::{AppId, ResolveId, SeatId, Ticket, WorkerId};
pub use io::{
    CommandAnswer, Effect, GenerationOutcome, Input, LoadingWatch, ProbeFailure, ResolvePurpose,
    ResolveTask, ResolvedPlan, Trigger, WorkerEvent, WorkerLaunch,
};
pub use persist::{EngineRecord, WorkerSummary};
pub use report::{LiveGenerations, ProbationId};
pub use routing::{Routing, SeatState};
pub use time::{Now, Tick};
