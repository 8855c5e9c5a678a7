//! Launches, signals, reaps and measures process trees.
//!
//! One thread does all the launching, signalling and reaping, in the order asked. So the engine
//! never waits for an `exec`, and a pid cannot be reaped between a decision to signal it and the
//! signal.

mod reaper;
mod tree;
mod usage;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use pmr_core::event::Ending;

pub(crate) use tree::{Census, HeldSockets, Mark, Tree};
pub(crate) use usage::{Gauge, measure, memory, room_for_more};

use crate::engine::WorkerId;
use crate::sys::seccomp::Listener;
use crate::sys::spawn::Recipe;

/// What becomes of a worker's processes. They come in the order that [`crate::engine::Fact`] asks.
pub(crate) enum Report {
    Launched { tree: Tree, filter: Option<Listener> },
    Exited(Ending),
    Gone,
}

#[derive(Clone, Copy)]
pub(crate) struct StopPolicy {
    pub(crate) signal: Signal,
    /// Whether descendants are signalled and waited for.
    pub(crate) whole_tree: bool,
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
    Abandon,
}

enum Message {
    Order(WorkerId, Order),
    /// Start a process that is no worker, and tell how it ends.
    Run(Box<Recipe>, mpsc::SyncSender<Result<Pid, String>>, mpsc::SyncSender<Ending>),
    ChildChanged,
}

#[derive(Clone)]
pub(crate) struct Processes {
    /// Bounded by the number of workers: each is the subject of a handful of orders.
    messages: mpsc::Sender<Message>,
    reap_due: Arc<AtomicBool>,
}

impl Processes {
    pub(crate) fn start(
        reports: tokio::sync::mpsc::Sender<(WorkerId, Report)>,
    ) -> std::io::Result<Self> {
        // Orphans come to us, not to init: we learn of their end, and they stay our descendants.
        nix::sys::prctl::set_child_subreaper(true)?;
        let (messages, inbox) = mpsc::channel();
        let reap_due = Arc::new(AtomicBool::new(false));
        let reaper = reaper::Reaper::new(reports, reap_due.clone());
        std::thread::Builder::new().name("processes".into()).spawn(move || reaper.run(&inbox))?;
        Ok(Self { messages, reap_due })
    }

    pub(crate) fn order(&self, worker: WorkerId, order: Order) {
        let _ = self.messages.send(Message::Order(worker, order));
    }

    /// Starts a helper, and blocks until it runs. Only the reaper can learn how a child ends.
    pub(crate) fn run(
        &self,
        recipe: Recipe,
        mark: Mark,
    ) -> Result<(Tree, mpsc::Receiver<Ending>), String> {
        let ((on_start, started), (on_end, ended)) = (mpsc::sync_channel(1), mpsc::sync_channel(1));
        let _ = self.messages.send(Message::Run(Box::new(recipe), on_start, on_end));
        let pid = started.recv().map_err(|error| error.to_string())??;
        Ok((Tree::marked(pid, mark), ended))
    }

    /// To be called on SIGCHLD.
    pub(crate) fn reap(&self) {
        if !self.reap_due.swap(true, Ordering::SeqCst) {
            let _ = self.messages.send(Message::ChildChanged);
        }
    }
}
