//! Workers' output, from their pipes to files and followers.
//!
//! One thread reads every pipe and writes every file. A slow disk therefore slows the apps that
//! write, and loses nothing, and never delays the engine.

mod capture;
mod file;
mod follow;

use std::io::{self, PipeReader};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};
use pmr_core::home::Home;
use pmr_core::report::LogPaths;
use tokio::sync::oneshot;
use tokio::time::timeout;

pub(crate) use follow::{Delivery, Feed, Interest};

use crate::engine::{Launch, WorkerId};

/// How long anyone waits for the log thread, which may be waiting for a disk.
const PATIENCE: Duration = Duration::from_secs(5);

enum Order {
    Attach {
        worker: WorkerId,
        app: String,
        slot: u32,
        paths: LogPaths,
        pipes: [PipeReader; 2],
    },
    /// The worker has ended: take what it left in its pipes.
    Finish(WorkerId),
    LastLines(WorkerId, oneshot::Sender<Vec<String>>),
    Follow(follow::Follower),
    /// The daemon is exiting.
    Flush(oneshot::Sender<()>),
}

#[derive(Clone)]
pub(crate) struct Logs {
    /// Bounded by the descriptors that the daemon may open: workers and clients each hold some.
    orders: mpsc::Sender<Order>,
    doorbell: Arc<EventFd>,
    home: Home,
}

impl Logs {
    pub(crate) fn start(home: &Home) -> io::Result<Self> {
        let doorbell =
            Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        let (orders, inbox) = mpsc::channel();
        let capture = capture::Capture::new(doorbell.clone())?;
        std::thread::Builder::new().name("logs".into()).spawn(move || capture.run(&inbox))?;
        Ok(Self { orders, doorbell, home: home.clone() })
    }

    pub(crate) fn paths(&self, app: &str) -> LogPaths {
        LogPaths::by_default(&self.home, app)
    }

    pub(crate) fn attach(&self, launch: &Launch, stdout: PipeReader, stderr: PipeReader) {
        let app = launch.generation.spec.name.clone();
        let (worker, slot, paths) = (launch.worker, launch.slot, self.paths(&app));
        self.order(Order::Attach { worker, app, slot, paths, pipes: [stdout, stderr] });
    }

    pub(crate) fn finish(&self, worker: WorkerId) {
        self.order(Order::Finish(worker));
    }

    /// The last that a worker wrote, if it runs or has lately ended.
    pub(crate) async fn last_lines(&self, worker: WorkerId) -> Vec<String> {
        self.ask(|reply| Order::LastLines(worker, reply)).await
    }

    pub(crate) fn follow(&self, interest: Interest) -> Feed {
        let (follower, feed) = follow::pair(interest);
        self.order(Order::Follow(follower));
        feed
    }

    pub(crate) async fn flush(&self) {
        self.ask(Order::Flush).await;
    }

    async fn ask<T: Default>(&self, question: impl FnOnce(oneshot::Sender<T>) -> Order) -> T {
        let (reply, answer) = oneshot::channel();
        self.order(question(reply));
        timeout(PATIENCE, answer).await.ok().and_then(Result::ok).unwrap_or_default()
    }

    fn order(&self, order: Order) {
        let _ = self.orders.send(order);
        let _ = self.doorbell.write(1);
    }
}
