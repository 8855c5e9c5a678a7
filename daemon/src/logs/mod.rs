//! Workers' output and lifecycle events, on their way to files, followers and transports.
//!
//! One thread, the [`hub`], reads every pipe and writes every file. That gives everything one order.
//! It also means that a slow disk slows the apps that write, loses nothing, and never delays the
//! engine. Whatever else may be slow is kept from that thread: followers and [`transports`] sit behind
//! bounded queues, and the [`archivist`] compresses and deletes.

mod archivist;
mod console;
mod file;
mod files;
mod follow;
mod hub;
mod open;
mod own;
mod pipe;
pub(crate) mod records;
mod status;
mod tail;
mod transports;

use std::io::{
    PipeReader, {self},
};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

pub(crate) use archivist::Archiver;
pub(crate) use console::ConsoleOutput;
pub(crate) use follow::{FollowItem, FollowReceiver};
use nix::sys::eventfd::{EfdFlags, EventFd};
pub(crate) use own::DaemonLog;
use pipe::Unfinished;
use pmr_core::event::Event;
use pmr_core::logs::AppFilter;
use pmr_core::plan::Plan;
use pmr_core::protocol::report::AppReport;
use pmr_core::spec::{Settings, Spec};
use pmr_core::store::config;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};
use pmr_engine::{Generation, WorkerId, WorkerLaunch};
use records::{Config, Tap, Undelivered};
pub(crate) use records::{RecoveredLogs, RecoveredPipes, take_records};
use status::Status;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, broadcast, oneshot, watch};
use tokio::time::timeout;
use transports::{Queue, Setting, Unsent};

use crate::journal::Journal;
use crate::support::blocking::run_blocking;
use crate::support::environment::daemon_environment;
use crate::sys::fd_table::FdRef;

/// How long anyone waits for the hub, which may be waiting for a disk.
const PATIENCE: Duration = Duration::from_secs(5);
/// How many events may wait for it meanwhile.
const EVENT_BACKLOG: usize = 16_384;

enum Order {
    /// Reading begins with the worker's first event, so that its launch comes before its output.
    Attach(u64, WorkerLaunch, PipeReader, Unfinished),
    /// In place of that event, for a worker of the daemon before. With its pid.
    Resume(WorkerId, u32),
    Event(Arc<Event>, Option<WorkerId>, OwnedSemaphorePermit),
    Finish(WorkerId),
    /// The generation whose transports get an app's events, or `None` once the app is gone.
    Serve(String, Option<Generation>),
    LastLines(WorkerId, oneshot::Sender<Vec<String>>),
    /// The answer is the last stamp that the follower will not get.
    Follow(follow::Follower, oneshot::Sender<u64>),
    /// From a file transport. The answer is why the lines could not be written.
    Append {
        path: PathBuf,
        owner: Option<Generation>,
        lines: Vec<u8>,
        reply: mpsc::SyncSender<Option<file::Loss>>,
    },
    Reload(Box<Settings>, oneshot::Sender<()>),
    /// The streams that it had open, now that they are opened again.
    Release(Vec<OwnedFd>),
    /// The two steps of a hand-over. Between them the transports end.
    Suspend(oneshot::Sender<Vec<(Option<String>, Arc<Queue>)>>),
    Leave(Vec<Unsent>, oneshot::Sender<()>),
    /// The daemon is exiting.
    Close(oneshot::Sender<()>),
}

#[derive(Clone)]
pub(crate) struct LogService {
    /// Events have their own bound. Every other order stands for descriptors or a thread that wait.
    orders: mpsc::Sender<Order>,
    room_for_events: Arc<Semaphore>,
    doorbell: Arc<EventFd>,
    status: Status,
    /// Each transport's thread holds a receiver.
    transports_at_work: watch::Sender<()>,
    home: Home,
    journal: Journal,
    console: Option<ConsoleOutput>,
}

impl LogService {
    /// Faults of its own go to `events` as well.
    pub(crate) fn start(
        home: &Home,
        archivist: Archiver,
        events: broadcast::WeakSender<Arc<Event>>,
        console: Option<ConsoleOutput>,
        journal: Journal,
        RecoveredLogs { config, undelivered, standing }: RecoveredLogs,
    ) -> Result<Self> {
        let Config(config) = config.map_or_else(|| load_config(home).map(Config), Ok)?;
        let start = || -> io::Result<Self> {
            let (orders, inbox) = mpsc::channel();
            let logs = Self {
                orders,
                room_for_events: Arc::new(Semaphore::new(EVENT_BACKLOG)),
                doorbell: Arc::new(EventFd::from_flags(
                    EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK,
                )?),
                status: Status::default(),
                transports_at_work: watch::Sender::new(()),
                home: home.clone(),
                journal,
                console,
            };
            standing.losses.iter().for_each(|(app, &lines)| logs.status.count_dropped(app, lines));
            let (epoll, own) = (hub::Hub::epoll(&logs.doorbell)?, logs.clone());
            let run = move || {
                hub::Hub::new(own, epoll, archivist, events, config, undelivered, standing)
                    .run(&inbox)
            };
            std::thread::Builder::new().name("logs".into()).spawn(run)?;
            Ok(logs)
        };
        start().cannot("start the log thread")
    }

    pub(crate) fn attach(&self, launch: &WorkerLaunch, stdout: PipeReader, stderr: PipeReader) {
        for (key, pipe) in hub::keys(launch.worker).into_iter().zip([stdout, stderr]) {
            self.tap(key, launch.clone(), pipe, Unfinished::default());
        }
    }

    fn tap(&self, key: u64, launch: WorkerLaunch, pipe: PipeReader, unfinished: Unfinished) {
        let tap = Tap { launch, pipe: FdRef::of(&pipe), unfinished: Unfinished::default() };
        self.journal.put(key, &tap);
        self.order(Order::Attach(key, tap.launch, pipe, unfinished));
    }

    /// Reads on where the daemon before left off. `pid_of` is `None` for a worker that is gone.
    pub(crate) fn recover(
        &self,
        taps: RecoveredPipes,
        is_void: impl Fn(WorkerId) -> bool,
        pid_of: impl Fn(WorkerId) -> Option<u32>,
    ) {
        self.journal.remove::<Undelivered>(0);
        let mut workers = Vec::new();
        for (key, Tap { launch, pipe, unfinished }) in taps.pipes {
            match pipe.claim().filter(|_| !is_void(launch.worker)) {
                Some(pipe) => {
                    workers.push(launch.worker);
                    self.tap(key, launch, pipe, unfinished);
                }
                None => self.journal.remove::<Tap>(key),
            }
        }
        self.order(Order::Release(taps.streams.into_iter().filter_map(FdRef::claim).collect()));
        workers.dedup();
        for worker in workers {
            self.order(
                pid_of(worker).map_or(Order::Finish(worker), |pid| Order::Resume(worker, pid)),
            );
        }
    }

    /// Fails if the log thread is stuck, and so could not hand over.
    pub(crate) async fn check_responsive(&self) -> Result<()> {
        self.follow(AppFilter::default()).await.map(drop)
    }

    /// Leaves to the next daemon all that is not delivered yet.
    pub(crate) async fn hand_over(&self) {
        let queues = self.ask(Order::Suspend).await.unwrap_or_default();
        let _ = timeout(transports::FAREWELL, self.transports_at_work.closed()).await;
        let unsent = queues.into_iter().map(|(app, queue)| queue.take_unsent(app)).collect();
        let _ = self.ask(|reply| Order::Leave(unsent, reply)).await;
    }

    /// Puts an event on the timeline, after all that the worker it is `about` has written so far.
    pub(crate) fn log_event(&self, event: Arc<Event>, about: Option<WorkerId>) {
        match self.room_for_events.clone().try_acquire_owned() {
            Ok(room) => self.order(Order::Event(event, about, room)),
            Err(_) => self.status.count_dropped(&event.app, 1),
        }
    }

    pub(crate) fn detach(&self, worker: WorkerId) {
        self.order(Order::Finish(worker));
    }

    pub(crate) fn set_generation(&self, app: String, generation: Option<Generation>) {
        generation
            .iter()
            .for_each(|generation| self.status.note_secrets(&generation.spec.settings));
        self.order(Order::Serve(app, generation));
    }

    /// Adds to a report what has become of the app's output, and takes transports' secrets out of it.
    pub(crate) fn fill_report(&self, report: &mut AppReport) {
        self.status.complete(report);
    }

    /// The last that a worker wrote, if it runs or has lately ended.
    pub(crate) async fn last_lines(&self, worker: WorkerId) -> Vec<String> {
        self.ask(|reply| Order::LastLines(worker, reply)).await.unwrap_or_default()
    }

    /// Returns the stamp after which the feed begins. All before it is in the files.
    pub(crate) async fn follow(&self, interest: AppFilter) -> Result<(u64, FollowReceiver)> {
        let (follower, feed) = follow::pair(interest);
        Ok((self.ask(|reply| Order::Follow(follower, reply)).await?, feed))
    }

    /// Reads `config.toml` again and reopens every file. A faulty file changes nothing.
    pub(crate) async fn reload(&self) -> Result<()> {
        let home = self.home.clone();
        let config = run_blocking(move || load_config(&home))
            .await
            .ok_or("it is exiting")
            .cannot("reload")??;
        self.ask(|reply| Order::Reload(Box::new(config), reply)).await
    }

    /// Writes what is left, and gives the transports a moment to send it. The reader of a console
    /// has all the time it needs, as any program's has.
    pub(crate) async fn close(&self) {
        let (reply, closed) = oneshot::channel();
        self.order(Order::Close(reply));
        let _ =
            timeout(if self.console.is_some() { Duration::MAX } else { PATIENCE }, closed).await;
        let _ = timeout(transports::FAREWELL * 3 / 2, self.transports_at_work.closed()).await;
    }

    async fn ask<T>(&self, question: impl FnOnce(oneshot::Sender<T>) -> Order) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.order(question(reply));
        let answer = timeout(PATIENCE, answer).await.ok().and_then(Result::ok);
        answer.ok_or("the disk that they are on does not answer").cannot("reach the logs")
    }

    fn order(&self, order: Order) {
        let _ = self.orders.send(order);
        let _ = self.doorbell.write(1);
    }
}

pub(crate) fn check_transports(spec: &Spec, plan: &Plan) -> Result<()> {
    transports::check(&spec.settings, Setting::of(plan))
}

/// The files that an app's own transports write.
pub(crate) fn transport_files(generation: &Generation) -> Vec<PathBuf> {
    transports::files(&generation.spec.settings, Setting::of(&generation.plan))
}

fn load_config(home: &Home) -> Result<Settings> {
    let (config, env) = (config::load(home)?, daemon_environment());
    let setting = Setting { env: &env, cwd: home.root() };
    transports::check(&config, setting)
        .cannot(format_args!("use {}", home.config().display()))
        .map_err(|error| {
            let lacks_variable = error.cause.contains("is not set");
            if lacks_variable {
                error.next("That file takes its variables from the shell that starts the daemon")
            } else {
                error
            }
        })?;
    Ok(config)
}
