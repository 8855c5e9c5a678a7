//! Launches, signals, reaps and measures process trees.
//!
//! One thread does all launching, signalling and reaping, in the order of the requests. A pid
//! therefore cannot be reaped between the decision to signal it and the signal. The thread never
//! waits long for an `exec`: see [`launcher`]. [`ProcessService`] is the handle to that thread.
//!
//! A worker's main process is called the *leader* of its [`ProcessTree`], because it is launched as
//! the leader of a new session.

mod activity;
mod daemonized;
pub(crate) mod helper_command;
mod helpers;
mod known_servers;
mod launcher;
mod mark;
mod member;
mod scanner;
mod snapshot;
mod stop_plan;
mod stop_policy;
pub(crate) mod survivors;
mod thread;
mod tracked_tree;
mod tree;
mod usage;

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

pub(crate) use activity::{ActivityMeter, ActivitySample};
use helpers::HelperExitSender;
pub(crate) use mark::{Mark, MarkPrefix};
pub(crate) use member::read_strings;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use pmr_core::event::ExitKind;
use pmr_engine::WorkerId;
pub(crate) use scanner::{OpenSockets, ProcScanner};
use serde::{Deserialize, Serialize};
pub(crate) use stop_policy::StopPolicy;
use thread::ProcessThread;
use tokio::sync::oneshot;
pub(crate) use tracked_tree::{TrackedTree, stop_targets};
pub(crate) use tree::ProcessTree;
pub(crate) use usage::{CpuMeter, UsageSampler, max_extra_workers, measure, memory_used};

use crate::journal::{Journal, JournalRecord};
use crate::keeper_link::KeeperLink;
use crate::sys;
use crate::sys::fd_table::FdRef;
use crate::sys::procfs;
use crate::sys::seccomp::SeccompListener;
use crate::sys::spawn::SpawnSpec;

/// How long the new parent of a reparented process gets to reap it.
const REAP_DELAY: Duration = Duration::from_millis(100);

/// Something that has happened to a worker's processes. Events come in the order that
/// [`pmr_engine::WorkerEvent`] requires.
pub(crate) enum ProcessEvent {
    Launched {
        tree: ProcessTree,
        /// The listener of the worker's seccomp filter, if the launch installed one.
        filter: Option<SeccompListener>,
    },
    /// The leader has put its program in the background, as this message explains. `Exited` follows.
    Daemonized(String),
    /// The leader has exited.
    Exited(ExitKind),
    /// Every process that a stop waits for has exited.
    TreeExited,
    /// The leader is a child of neither the daemon nor the keeper, so no SIGCHLD will announce its
    /// exit. Pass the pid and the pidfd to [`ProcessService::watch_reparented`].
    Reparented(Pid, OwnedFd),
}

/// The listener of a worker's seccomp filter. All listeners share one inode, so the record must be
/// removed before the descriptor is closed.
#[derive(Serialize, Deserialize)]
pub(crate) struct SeccompRecord(pub(crate) FdRef);

impl JournalRecord for SeccompRecord {
    const KIND: &str = "filter";
}

/// Something for the process thread to do with one worker.
pub(crate) enum ProcessCommand {
    Launch {
        spawn_spec: Box<SpawnSpec>,
        /// The name under which a stuck launch is reported.
        app: String,
        mark: Mark,
        policy: StopPolicy,
    },
    /// Sends the stop signal.
    Stop,
    /// Sends SIGKILL.
    Kill,
    /// Signals only the leader.
    Signal(Signal),
    /// Signals the whole tree. Use it only for signals that processes ignore by default.
    SignalTree(Signal),
    /// Records that a reparented leader has exited.
    MarkExited(ExitKind),
    /// Stops tracking the worker, although some of its processes may still exist.
    Abandon,
}

enum ProcessThreadMessage {
    Command(WorkerId, ProcessCommand),
    /// Starts a process that is not a worker.
    SpawnHelper {
        spawn_spec: Box<SpawnSpec>,
        on_exit: HelperExitSender,
    },
    /// Kills the helpers whose exit nobody waits for any more.
    KillUnwantedHelpers,
    /// See [`ProcessService::collect_keepers_zombies`].
    CollectKeepersZombies,
    /// Collects the processes that have exited.
    Reap,
    /// See [`ProcessService::adopt`].
    Adopt {
        trees: BTreeMap<WorkerId, TrackedTree>,
        unrecorded: Vec<Mark>,
    },
    /// See [`ProcessService::halt`].
    Halt(oneshot::Sender<()>),
}

/// The handle to the process thread.
#[derive(Clone)]
pub(crate) struct ProcessService {
    /// The channel needs no limit of its own: each worker and each client causes only a few messages.
    messages: mpsc::Sender<ProcessThreadMessage>,
    backlog: Arc<ProcessBacklog>,
}

/// Work that has been sent to the process thread and is not done yet.
#[derive(Default)]
struct ProcessBacklog {
    /// Whether a `Reap` message is queued. A burst of SIGCHLD then queues only one.
    is_reap_queued: AtomicBool,
    launches: AtomicUsize,
    /// Whether a `Halt` message is queued. The launches ahead of it are then skipped.
    is_halting: AtomicBool,
}

/// Has a helper killed if this is dropped before the helper's exit has been received.
struct HelperGuard<'a> {
    exited: oneshot::Receiver<ExitKind>,
    messages: &'a mpsc::Sender<ProcessThreadMessage>,
}

impl Drop for HelperGuard<'_> {
    fn drop(&mut self) {
        if !self.exited.is_terminated() {
            self.exited.close();
            let _ = self.messages.send(ProcessThreadMessage::KillUnwantedHelpers);
        }
    }
}

impl ProcessService {
    /// Starts the process thread, which sends its events to `events`.
    pub(crate) fn start(
        events: tokio::sync::mpsc::Sender<(WorkerId, ProcessEvent)>,
        journal: Journal,
        link: &'static KeeperLink,
        mark_prefix: MarkPrefix,
    ) -> std::io::Result<Self> {
        // Orphans become the daemon's children instead of init's. The daemon then learns of their
        // exits, and they remain its descendants.
        nix::sys::prctl::set_child_subreaper(true)?;

        let (messages, inbox) = mpsc::channel();
        let backlog = Arc::<ProcessBacklog>::default();
        sys::spawn_fds::reserve()?;
        let thread = ProcessThread::new(events, backlog.clone(), mark_prefix, journal, link);
        std::thread::Builder::new().name("processes".into()).spawn(move || thread.run(&inbox))?;
        Ok(Self { messages, backlog })
    }

    pub(crate) fn send(&self, worker: WorkerId, command: ProcessCommand) {
        if matches!(command, ProcessCommand::Launch { .. }) {
            self.backlog.launches.fetch_add(1, Ordering::SeqCst);
        }
        let _ = self.messages.send(ProcessThreadMessage::Command(worker, command));
    }

    /// Whether launches are queued behind the current one. Work that can be postponed should then
    /// leave the CPU to them.
    pub(crate) fn is_busy(&self) -> bool {
        self.backlog.launches.load(Ordering::SeqCst) > 1
    }

    /// Runs a process that is not a worker, and returns its exit, or `None` if the daemon is exiting.
    /// The process gets a mark of its own. Dropping the future kills it, with its descendants.
    async fn run_helper(&self, spawn_spec: SpawnSpec) -> Option<ExitKind> {
        let (on_exit, exited) = oneshot::channel();
        let spawn_spec = Box::new(spawn_spec);
        let _ = self.messages.send(ProcessThreadMessage::SpawnHelper { spawn_spec, on_exit });
        let mut guard = HelperGuard { exited, messages: &self.messages };
        (&mut guard.exited).await.ok()
    }

    /// Has the process thread look for workers that have exited as children of the keeper. Call it
    /// while the keeper is stopped, and so cannot report them.
    pub(crate) fn collect_keepers_zombies(&self) {
        let _ = self.messages.send(ProcessThreadMessage::CollectKeepersZombies);
    }

    /// Takes over the previous daemon's workers.
    ///
    /// `unrecorded` holds the marks of workers that the previous daemon may have launched just
    /// before it died. They are killed before anything else is launched.
    pub(crate) fn adopt(&self, trees: BTreeMap<WorkerId, TrackedTree>, unrecorded: Vec<Mark>) {
        let _ = self.messages.send(ProcessThreadMessage::Adopt { trees, unrecorded });
    }

    /// Waits until a reparented leader exits, and passes its exit status to the process thread.
    pub(crate) async fn watch_reparented(self, worker: WorkerId, leader: Pid, pidfd: OwnedFd) {
        if let Ok(exited) = sys::watch_readable(&pidfd) {
            let _ = exited.readable().await;
        }

        // The new parent either reaps the process at once or never does. The pidfd has the status
        // in the first case, and `/proc` in the second.
        let read_status =
            || sys::status_of_reaped(&pidfd).or_else(|| procfs::zombie_failure_status(leader));
        let mut status = read_status();
        if status.is_none() {
            tokio::time::sleep(REAP_DELAY).await;
            status = read_status();
        }

        let exit = status.map_or(ExitKind::Unknown, ExitKind::of_status);
        self.send(worker, ProcessCommand::MarkExited(exit));
    }

    /// Returns once every signal asked for so far has been sent and recorded. Helpers and launches
    /// that are not complete are killed. The process thread handles no message after that.
    pub(crate) async fn halt(&self) {
        self.backlog.is_halting.store(true, Ordering::SeqCst);
        let (reply, halted) = oneshot::channel();
        let _ = self.messages.send(ProcessThreadMessage::Halt(reply));
        let _ = halted.await;
    }

    /// Has the process thread collect the children that have exited. Call it on SIGCHLD.
    pub(crate) fn reap(&self) {
        let was_queued = self.backlog.is_reap_queued.swap(true, Ordering::SeqCst);
        if !was_queued {
            let _ = self.messages.send(ProcessThreadMessage::Reap);
        }
    }
}
