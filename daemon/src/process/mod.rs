//! Launches, signals, reaps and measures process trees.
//!
//! One thread does all the launching, signalling and reaping, in the order asked. So the engine
//! never waits for an `exec`, and a pid cannot be reaped between a decision to signal it and the
//! signal.

mod family;
pub(crate) mod helper_command;
mod reaper;
pub(crate) mod survivors;
mod tree;
mod usage;

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

pub(crate) use family::TrackedTree;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use pmr_core::event::ExitKind;
use pmr_core::spec::{Millis, Settings, StopSignal};
use pmr_engine::WorkerId;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
pub(crate) use tree::{Mark, MarkPrefix, OpenSockets, ProcScanner, ProcessTree};
pub(crate) use usage::{CpuMeter, UsageSampler, max_extra_workers, measure, memory_used};

use crate::journal::{Journal, JournalRecord};
use crate::keeper_link::KeeperLink;
use crate::sys::fd_table::FdRef;
use crate::sys::seccomp::SeccompListener;
use crate::sys::spawn::SpawnSpec;
use crate::sys::spawn_fds::LowFdSlots;

/// What becomes of a worker's processes. They come in the order that [`pmr_engine::Fact`] asks.
pub(crate) enum ProcessEvent {
    Launched {
        tree: ProcessTree,
        filter: Option<SeccompListener>,
    },
    Exited(ExitKind),
    TreeExited,
    /// Its main process is neither our child nor the keeper's. This pidfd is for [`ProcessService::watch_reparented`].
    Reparented(Pid, OwnedFd),
}

/// The listener of a worker's seccomp filter. All listeners have one inode, so the record must be
/// removed before the descriptor is closed.
#[derive(Serialize, Deserialize)]
pub(crate) struct SeccompRecord(pub(crate) FdRef);

impl JournalRecord for SeccompRecord {
    const KIND: &str = "filter";
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct StopPolicy {
    signal: StopSignal,
    /// Whether descendants are signalled and waited for.
    whole_tree: bool,
    /// For when there is no engine to keep the time.
    #[serde(rename = "patience")]
    timeout: Millis,
}

impl StopPolicy {
    const AT_ONCE: Self =
        Self { signal: StopSignal(Signal::SIGTERM), whole_tree: true, timeout: Millis(0) };

    pub(crate) fn from_settings(settings: &Settings) -> Self {
        Self {
            signal: settings.kill_signal(),
            whole_tree: settings.treekill(),
            timeout: settings.kill_timeout(),
        }
    }
}

pub(crate) enum ProcessCommand {
    Launch {
        spawn_spec: Box<SpawnSpec>,
        mark: Mark,
        policy: StopPolicy,
    },
    /// Send the stop signal.
    Stop,
    Kill,
    /// Signal only the main process.
    Signal(Signal),
    /// Send a signal that processes ignore by default to the whole tree.
    SignalTree(Signal),
    /// Its main process, which was estranged, has ended.
    MarkExited(ExitKind),
    Abandon,
}

enum Message {
    Order(WorkerId, ProcessCommand),
    /// Start a process that is no worker, and tell how it ends.
    Run(Box<SpawnSpec>, mpsc::SyncSender<Result<(), String>>, mpsc::SyncSender<ExitKind>),
    ChildChanged,
    Adopt(BTreeMap<WorkerId, TrackedTree>, Vec<Mark>),
    Halt(oneshot::Sender<()>),
}

#[derive(Clone)]
pub(crate) struct ProcessService {
    /// Bounded by workers and clients: each is the cause of a handful of orders.
    messages: mpsc::Sender<Message>,
    backlog: Arc<Backlog>,
}

#[derive(Default)]
struct Backlog {
    reap_due: AtomicBool,
    launches: AtomicUsize,
}

impl ProcessService {
    pub(crate) fn start(
        reports: tokio::sync::mpsc::Sender<(WorkerId, ProcessEvent)>,
        journal: Journal,
        link: &'static KeeperLink,
    ) -> std::io::Result<Self> {
        // Orphans come to us, not to init: we learn of their end, and they stay our descendants.
        nix::sys::prctl::set_child_subreaper(true)?;
        let (messages, inbox) = mpsc::channel();
        let backlog = Arc::<Backlog>::default();
        let reaper =
            reaper::Reaper::new(reports, backlog.clone(), LowFdSlots::open()?, journal, link);
        std::thread::Builder::new().name("processes".into()).spawn(move || reaper.run(&inbox))?;
        Ok(Self { messages, backlog })
    }

    pub(crate) fn send(&self, worker: WorkerId, order: ProcessCommand) {
        let launches = matches!(order, ProcessCommand::Launch { .. }).into();
        self.backlog.launches.fetch_add(launches, Ordering::SeqCst);
        let _ = self.messages.send(Message::Order(worker, order));
    }

    /// Whether launches wait for their turn. What can be put off then should leave them the CPU.
    pub(crate) fn is_busy(&self) -> bool {
        self.backlog.launches.load(Ordering::SeqCst) > 1
    }

    /// Starts a helper, and blocks until it runs. Only the reaper can learn how a child ends.
    pub(crate) fn spawn_helper(
        &self,
        recipe: SpawnSpec,
    ) -> Result<mpsc::Receiver<ExitKind>, String> {
        let ((on_start, started), (on_end, ended)) = (mpsc::sync_channel(1), mpsc::sync_channel(1));
        let _ = self.messages.send(Message::Run(Box::new(recipe), on_start, on_end));
        started.recv().map_err(|error| error.to_string())?.map(|()| ended)
    }

    /// Takes over the workers of the daemon before. `strays` are those that it may have launched
    /// without getting to record it: they are killed before anything else is launched.
    pub(crate) fn adopt(&self, families: BTreeMap<WorkerId, TrackedTree>, strays: Vec<Mark>) {
        let _ = self.messages.send(Message::Adopt(families, strays));
    }

    /// Waits for the end of an estranged worker's main process.
    pub(crate) async fn watch_reparented(self, worker: WorkerId, leader: Pid, pidfd: OwnedFd) {
        if let Ok(end) = crate::sys::watch_readable(&pidfd) {
            let _ = end.readable().await;
        }
        // Its parent is about to reap it, or else never will.
        let look = || {
            crate::sys::status_of_reaped(&pidfd)
                .or_else(|| crate::sys::procfs::zombie_failure_status(leader))
        };
        let mut status = look();
        if status.is_none() {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            status = look();
        }
        self.send(
            worker,
            ProcessCommand::MarkExited(status.map_or(ExitKind::Unknown, ExitKind::of_status)),
        );
    }

    /// Returns once every order so far is carried out and recorded. No later one will be.
    pub(crate) async fn halt(&self) {
        let (reply, halted) = oneshot::channel();
        let _ = self.messages.send(Message::Halt(reply));
        let _ = halted.await;
    }

    /// To be called on SIGCHLD.
    pub(crate) fn reap(&self) {
        if !self.backlog.reap_due.swap(true, Ordering::SeqCst) {
            let _ = self.messages.send(Message::ChildChanged);
        }
    }
}
