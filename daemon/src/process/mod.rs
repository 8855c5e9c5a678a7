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

pub(crate) use family::Family;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use pmr_core::event::Ending;
use pmr_core::spec::{Millis, Settings, StopSignal};
use pmr_engine::WorkerId;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
pub(crate) use tree::{Census, HeldSockets, Lineage, Mark, Tree};
pub(crate) use usage::{Gauge, Meter, measure, memory, room_for_more};

use crate::journal::{Journal, Record};
use crate::keeper_link::Link;
use crate::sys::fd_table::Descriptor;
use crate::sys::seccomp::Listener;
use crate::sys::spawn::Recipe;
use crate::sys::spawn_fds::Dock;

/// What becomes of a worker's processes. They come in the order that [`pmr_engine::Fact`] asks.
pub(crate) enum Report {
    Launched {
        tree: Tree,
        filter: Option<Listener>,
    },
    Exited(Ending),
    Gone,
    /// Its main process is neither our child nor the keeper's. This pidfd is for [`Processes::watch`].
    Estranged(Pid, OwnedFd),
}

/// The listener of a worker's seccomp filter. All listeners have one inode, so the record must be
/// removed before the descriptor is closed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Filter(pub(crate) Descriptor);

impl Record for Filter {
    const KIND: &str = "filter";
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct StopPolicy {
    signal: StopSignal,
    /// Whether descendants are signalled and waited for.
    whole_tree: bool,
    /// For when there is no engine to keep the time.
    patience: Millis,
}

impl StopPolicy {
    const AT_ONCE: Self =
        Self { signal: StopSignal(Signal::SIGTERM), whole_tree: true, patience: Millis(0) };

    pub(crate) fn of(settings: &Settings) -> Self {
        Self {
            signal: settings.kill_signal(),
            whole_tree: settings.treekill(),
            patience: settings.kill_timeout(),
        }
    }
}

pub(crate) enum Order {
    Launch {
        recipe: Box<Recipe>,
        mark: Mark,
        policy: StopPolicy,
    },
    /// Send the stop signal.
    Stop,
    Kill,
    /// Signal only the main process.
    Signal(Signal),
    /// Send a signal that processes ignore by default to the whole tree.
    Notify(Signal),
    /// Its main process, which was estranged, has ended.
    Bury(Ending),
    Abandon,
}

enum Message {
    Order(WorkerId, Order),
    /// Start a process that is no worker, and tell how it ends.
    Run(Box<Recipe>, mpsc::SyncSender<Result<(), String>>, mpsc::SyncSender<Ending>),
    ChildChanged,
    Adopt(BTreeMap<WorkerId, Family>, Vec<Mark>),
    Halt(oneshot::Sender<()>),
}

#[derive(Clone)]
pub(crate) struct Processes {
    /// Bounded by workers and clients: each is the cause of a handful of orders.
    messages: mpsc::Sender<Message>,
    backlog: Arc<Backlog>,
}

#[derive(Default)]
struct Backlog {
    reap_due: AtomicBool,
    launches: AtomicUsize,
}

impl Processes {
    pub(crate) fn start(
        reports: tokio::sync::mpsc::Sender<(WorkerId, Report)>,
        journal: Journal,
        link: &'static Link,
    ) -> std::io::Result<Self> {
        // Orphans come to us, not to init: we learn of their end, and they stay our descendants.
        nix::sys::prctl::set_child_subreaper(true)?;
        let (messages, inbox) = mpsc::channel();
        let backlog = Arc::<Backlog>::default();
        let reaper = reaper::Reaper::new(reports, backlog.clone(), Dock::open()?, journal, link);
        std::thread::Builder::new().name("processes".into()).spawn(move || reaper.run(&inbox))?;
        Ok(Self { messages, backlog })
    }

    pub(crate) fn order(&self, worker: WorkerId, order: Order) {
        let launches = matches!(order, Order::Launch { .. }).into();
        self.backlog.launches.fetch_add(launches, Ordering::SeqCst);
        let _ = self.messages.send(Message::Order(worker, order));
    }

    /// Whether launches wait for their turn. What can be put off then should leave them the CPU.
    pub(crate) fn is_busy(&self) -> bool {
        self.backlog.launches.load(Ordering::SeqCst) > 1
    }

    /// Starts a helper, and blocks until it runs. Only the reaper can learn how a child ends.
    pub(crate) fn run(&self, recipe: Recipe) -> Result<mpsc::Receiver<Ending>, String> {
        let ((on_start, started), (on_end, ended)) = (mpsc::sync_channel(1), mpsc::sync_channel(1));
        let _ = self.messages.send(Message::Run(Box::new(recipe), on_start, on_end));
        started.recv().map_err(|error| error.to_string())?.map(|()| ended)
    }

    /// Takes over the workers of the daemon before. `strays` are those that it may have launched
    /// without getting to record it: they are killed before anything else is launched.
    pub(crate) fn adopt(&self, families: BTreeMap<WorkerId, Family>, strays: Vec<Mark>) {
        let _ = self.messages.send(Message::Adopt(families, strays));
    }

    /// Waits for the end of an estranged worker's main process.
    pub(crate) async fn watch(self, worker: WorkerId, leader: Pid, pidfd: OwnedFd) {
        if let Ok(end) = crate::sys::readiness(&pidfd) {
            let _ = end.readable().await;
        }
        // Its parent is about to reap it, or else never will.
        let look = || {
            crate::sys::status_of_reaped(&pidfd)
                .or_else(|| crate::sys::procfs::failed_status(leader))
        };
        let mut status = look();
        if status.is_none() {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            status = look();
        }
        self.order(worker, Order::Bury(status.map_or(Ending::Unknown, Ending::of_status)));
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
