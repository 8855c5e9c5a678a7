//! The log thread. It waits for commands, readable pipes and one deadline.
//!
//! This file handles commands and reads pipes.
//!
//! | Module | Job |
//! |---|---|
//! | [`event_loop`], [`standby`] | The loop, and the spare thread that continues it if a disk hangs |
//! | [`publish`] | Passes lines and events on |
//! | [`maintenance`] | The work that is due at the deadline |
//! | [`replies`] | The commands that wait for files to be written |
//! | [`takeover`] | Reports what a hand-over has lost |

mod event_loop;
mod maintenance;
mod publish;
mod replies;
mod standby;
mod takeover;

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{self, PipeReader};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use event_loop::LoopStep;
use maintenance::MaintenanceTimer;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use pmr_core::event::Event;
use pmr_core::logs::{LogStream, WriterInfo};
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_engine::{Generation, WorkerId, WorkerLaunch};
use publish::StampClock;
use replies::PendingReply;
use tokio::sync::{broadcast, watch};

use super::command::{
    LogCommand, LogCommandReceiver, LogCommandSender, command_channel, is_launch,
};
use super::console::ConsoleOutput;
use super::follow::LogFollowers;
use super::format::LineFormatter;
use super::line_buffer::{LineBuffer, UNFINISHED_LINE_TIMEOUT};
use super::pipe::{PipeKey, PipeReadStatus, WorkerPipe};
use super::pipe_set::WorkerPipeSet;
use super::tail::{OutputTail, OutputTails};
use crate::journal::Journal;
use crate::logs::error_lines::ErrorLineCounter;
use crate::logs::files::{Archiver, LogFileSet, UnwrittenRecord, WriterId, WriterTarget};
use crate::logs::records::{
    LogConfigRecord, LogStateRecord, SINGLE_RECORD_KEY, UndeliveredRecord, UnfinishedLine,
};
use crate::logs::status::LogStatus;
use crate::logs::transports::{InheritedQueues, TransportRouter, TransportServices};
use crate::stalls::WaitGuard;
use crate::sys::fd_table::FdRef;

/// The epoll key of the command channel's waker. Every other key is a [`PipeKey`].
const WAKER_KEY: u64 = 0;
const THREAD_NAME: &str = "logs";
/// How soon maintenance runs after a pipe is added or closed, to record or close its files.
const PIPE_CHANGE_DELAY: Duration = Duration::from_millis(100);

/// Everything that the log thread starts with.
pub(in crate::logs) struct LogThreadSetup {
    pub(in crate::logs) home: Home,
    pub(in crate::logs) journal: Journal,
    pub(in crate::logs) status: LogStatus,
    pub(in crate::logs) error_lines: ErrorLineCounter,
    /// Each transport's thread will hold a receiver of this channel.
    pub(in crate::logs) transport_threads: watch::Sender<()>,
    pub(in crate::logs) archiver: Archiver,
    /// Gets an event when a log file cannot be written.
    pub(in crate::logs) events: broadcast::WeakSender<Arc<Event>>,
    pub(in crate::logs) console: Option<ConsoleOutput>,
    /// The settings in `config.toml`.
    pub(in crate::logs) config: Settings,
    pub(in crate::logs) undelivered: UndeliveredRecord,
    /// The file that `undelivered` refers to, if it is still open.
    pub(in crate::logs) backlog_file: Option<File>,
    pub(in crate::logs) unwritten: BTreeMap<u64, UnwrittenRecord>,
    pub(in crate::logs) state: LogStateRecord,
}

/// Starts the log thread, which runs until the process ends.
pub(in crate::logs) fn spawn_log_thread(setup: LogThreadSetup) -> io::Result<LogCommandSender> {
    let (sender, receiver) = command_channel()?;
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    epoll.add(receiver.waker(), EpollEvent::new(EpollFlags::EPOLLIN, WAKER_KEY))?;

    let own_sender = sender.clone();
    std::thread::Builder::new()
        .name(THREAD_NAME.into())
        .spawn(move || Box::new(LogThread::new(setup, epoll, own_sender, receiver)).run())?;
    Ok(sender)
}

/// The state of the log thread. It moves to another thread if a disk holds that one up.
struct LogThread {
    commands: LogCommandReceiver,
    own_sender: LogCommandSender,
    /// What to do before waiting again.
    steps: VecDeque<LoopStep>,
    pending_replies: Vec<PendingReply>,
    journal: Journal,
    status: LogStatus,
    error_lines: ErrorLineCounter,
    events: broadcast::WeakSender<Arc<Event>>,
    pipes: WorkerPipeSet,
    files: LogFileSet,
    event_log: WriterId,
    console: Option<OpenConsole>,
    followers: LogFollowers,
    router: TransportRouter,
    tails: OutputTails,
    stamps: StampClock,
    maintenance: MaintenanceTimer,
    /// A copy of the record in the journal, to tell when that is out of date.
    recorded_state: LogStateRecord,
    /// The streams of the previous daemon. They stay in the record until they are adopted.
    inherited_streams: Vec<FdRef>,
    /// Stays open until the takeover is finished, in case yet another daemon has to read it.
    backlog_file: Option<File>,
    /// What the hand-over to this daemon has lost, as messages for the user.
    hand_over_losses: Vec<String>,
    /// Shows the apps that wait for a disk.
    disk_waits: Vec<WaitGuard>,
    disks_checked_at: Instant,
    /// Whether a hand-over has begun. The pipes' contents are then left for the next daemon.
    is_suspended: bool,
}

/// The console of `pmr runtime`.
struct OpenConsole {
    output: ConsoleOutput,
    /// Standard error, opened for events. Each pipe opens the console for its own lines.
    event_file: WriterId,
}

impl LogThread {
    fn new(
        setup: LogThreadSetup,
        epoll: Epoll,
        own_sender: LogCommandSender,
        commands: LogCommandReceiver,
    ) -> Self {
        let home = setup.home;
        let stamps = StampClock::after_last_event(&home);
        let UndeliveredRecord { to_transports, to_streams, is_incomplete, .. } = setup.undelivered;

        let (status, journal) = (setup.status.clone(), setup.journal.clone());
        let mut files = LogFileSet::new(home.clone(), setup.archiver, status, journal);
        files.set_defaults(setup.config.clone());
        files.inherit(to_streams, setup.state.pending_markers.clone());
        files.restore_unwritten(setup.unwritten);
        let event_log = open_for_events(&mut files, home.event_log());
        let console = setup.console.map(|output| OpenConsole {
            output,
            event_file: open_for_events(&mut files, ConsoleOutput::path(LogStream::Event).into()),
        });

        let sender = own_sender.clone();
        let services = TransportServices {
            home,
            threads: setup.transport_threads,
            append_to_file: Arc::new(move |request| sender.send(LogCommand::AppendToFile(request))),
        };
        let inherited = InheritedQueues::new(to_transports, setup.backlog_file.as_ref());
        let hand_over_losses = Vec::from_iter(is_incomplete.then(takeover::report_incomplete));
        let mut thread = Self {
            commands,
            own_sender,
            steps: VecDeque::new(),
            pending_replies: Vec::new(),
            journal: setup.journal,
            status: setup.status,
            error_lines: setup.error_lines,
            events: setup.events,
            pipes: WorkerPipeSet::new(epoll),
            files,
            event_log,
            console,
            followers: LogFollowers::default(),
            router: TransportRouter::new(services, inherited),
            tails: OutputTails::default(),
            stamps,
            maintenance: MaintenanceTimer::default(),
            inherited_streams: setup.state.streams.clone(),
            recorded_state: setup.state,
            backlog_file: setup.backlog_file,
            hand_over_losses,
            disk_waits: Vec::new(),
            disks_checked_at: Instant::now(),
            is_suspended: false,
        };
        thread.apply_config(&setup.config);
        thread
    }

    fn handle_command(&mut self, command: LogCommand) {
        match command {
            LogCommand::Attach { key, launch, reader, unfinished } => {
                self.attach_pipe(key, launch, reader, unfinished);
            }
            LogCommand::Resume { worker, pid } => self.start_reading(worker, pid),
            LogCommand::Event { event, worker, permit } => {
                self.handle_event(&event, worker);
                drop(permit);
            }
            LogCommand::Detach(worker) => {
                // The worker may have ended without a `Launched` event.
                self.start_reading(worker, None);
                self.tails.mark_ended(worker);
            }
            LogCommand::SetGeneration { app, generation } => self.set_generation(&app, generation),
            LogCommand::LastLines { worker, reply } => {
                let lines = self.tails.get(worker).map(OutputTail::lines);
                let _ = reply.send(lines.unwrap_or_default());
            }
            LogCommand::Follow { follower, reply } => {
                let filter = follower.filter().clone();
                self.followers.add(follower);
                let stamp = self.stamps.next();
                self.reply_when_ready(PendingReply::Follow { filter, stamp, reply });
            }
            LogCommand::AppendToFile(request) => self.append_for_transport(request),
            LogCommand::Reload { config, reply } => {
                self.apply_config(&config);
                self.files.set_defaults(*config);
                self.files.reopen_all();
                self.reply_when_ready(PendingReply::Reload(reply));
            }
            LogCommand::AdoptStreams(streams) => {
                self.files.keep_open_until_read(streams);
                self.inherited_streams.clear();
                self.maintenance.run_within(Duration::ZERO);
            }
            LogCommand::FinishTakeover => self.finish_takeover(),
            LogCommand::HandOverLosses(reply) => {
                let _ = reply.send(self.hand_over_losses.clone());
            }
            LogCommand::JobFinished(result) => self.finish_overdue_job(result),
            LogCommand::Suspend(reply) => {
                self.is_suspended = true;
                self.pipes.suspend();
                let _ = reply.send(self.router.halt_all());
            }
            LogCommand::HandOver(reply) => {
                self.reply_when_ready(PendingReply::HandOver { since: Instant::now(), reply });
            }
            LogCommand::Close(reply) => {
                self.close_all();
                self.reply_when_ready(PendingReply::Close { since: Instant::now(), reply });
            }
        }
    }

    fn handle_event(&mut self, event: &Event, worker: Option<WorkerId>) {
        if let Some(worker) = worker.filter(|_| is_launch(event)) {
            self.start_reading(worker, event.pid);
        }
        self.publish_event(event, worker);
    }

    /// Records the settings of `config.toml`, and starts their transports.
    fn apply_config(&mut self, config: &Settings) {
        self.journal.put(SINGLE_RECORD_KEY, &LogConfigRecord(config.clone()));

        self.status.add_secret_variables(config);
        let queues = self.router.set_daemon_transports(config);
        self.status.set_daemon_transports(queues);
        self.maintenance.run_within(Duration::ZERO);
    }

    fn set_generation(&mut self, app: &str, generation: Option<Generation>) {
        match generation {
            Some(generation) => {
                let queues = self.router.set_app_transports(app, &generation);
                self.status.set_app_transports(app, queues);
            }
            None => {
                self.files.remove_app(app);
                self.router.remove_app(app);
                self.status.remove_app(app);
            }
        }
    }

    fn attach_pipe(
        &mut self,
        key: PipeKey,
        launch: WorkerLaunch,
        reader: PipeReader,
        unfinished: UnfinishedLine,
    ) {
        let _ = fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK));

        let force_json = self.console.as_ref().is_some_and(|console| console.output.json);
        let formatter = LineFormatter::new(&launch, key.stream(), force_json);
        let buffer = LineBuffer::new(unfinished, Instant::now());
        let writer = self.files.add_writer(self.target_of(key, &launch), buffer.is_mid_line());

        let transports = self.router.transports_for(&launch.generation);
        let record = self.journal.record_handle(key.0);
        self.tails.add(&launch);
        let pipe = WorkerPipe {
            record,
            reader,
            buffer,
            formatter,
            launch,
            writer,
            transports,
            is_paused: false,
        };
        self.pipes.insert(key, pipe);
        self.maintenance.run_within(PIPE_CHANGE_DELAY);
    }

    /// Lists the files that get one stream of a worker: the stream's own file, the file for both
    /// streams, and the console. Each of them is optional.
    fn target_of(&self, key: PipeKey, launch: &WorkerLaunch) -> WriterTarget {
        let (generation, stream) = (&launch.generation, key.stream());
        let paths = generation.plan.logs.paths(launch.slot);
        let own_path = if stream == LogStream::Out { paths.out } else { paths.error };
        let console = self.console.as_ref().map(|_| ConsoleOutput::path(stream).into());

        WriterTarget {
            has_console: console.is_some(),
            paths: [own_path, paths.combined, console].into_iter().flatten().collect(),
            writer: WriterInfo { app: generation.spec.name.clone(), kind: stream, is_copy: false },
            owner: Some(generation.clone()),
            pipe: Some(key.0),
        }
    }

    /// Starts to poll a worker's pipes, and notes its pid if that is given.
    fn start_reading(&mut self, worker: WorkerId, pid: Option<u32>) {
        if pid.is_some()
            && let Some(tail) = self.tails.get_mut(worker)
        {
            tail.pid = pid;
        }
        if !self.is_suspended {
            self.pipes.start_polling(worker);
        }
    }

    /// Reads once from a pipe, and publishes the lines that are now complete.
    fn read_pipe(&mut self, key: PipeKey) -> PipeReadStatus {
        if self.is_suspended {
            return PipeReadStatus::Empty;
        }

        let (status, chunk) = self.pipes.read(key);
        if self.pipes.has_unfinished_line(key) {
            self.maintenance.run_within(UNFINISHED_LINE_TIMEOUT);
        }
        if let Some(chunk) = chunk {
            self.publish_output(key, chunk);
        }

        if status == PipeReadStatus::Closed {
            self.close_pipe(key);
        } else if let Some(longest) = self.pipes.pipe_to_flush() {
            self.flush_pipe(longest);
        }
        status
    }

    /// Publishes a pipe's unfinished line without waiting for its newline.
    fn flush_pipe(&mut self, key: PipeKey) {
        if let Some(chunk) = self.pipes.flush(key) {
            self.publish_output(key, chunk);
        }
    }

    fn close_pipe(&mut self, key: PipeKey) {
        self.flush_pipe(key);
        if let Some(writer) = self.pipes.remove(key) {
            self.files.remove_writer(writer);
            self.maintenance.run_within(PIPE_CHANGE_DELAY);
        }
    }

    /// Closes every pipe, follower and transport.
    fn close_all(&mut self) {
        // Pipes are still open here if `--no-treekill` has left processes running.
        for key in self.pipes.keys() {
            self.close_pipe(key);
        }
        self.followers.disconnect_all();
        self.router.close_all();
        self.run_maintenance();
        self.files.queue_overflow_markers(self.stamps.next(), true);
    }
}

/// Adds the writer of a file that gets the events of all apps.
fn open_for_events(files: &mut LogFileSet, path: PathBuf) -> WriterId {
    let writer = WriterInfo { app: String::new(), kind: LogStream::Event, is_copy: false };
    files.add_writer(WriterTarget::single(path, writer, None), false)
}
