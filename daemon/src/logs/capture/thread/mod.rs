//! The log thread's event loop. It waits for commands, readable pipes and one deadline.
//!
//! This file handles commands and reads pipes. [`publish`] passes lines and events on, and
//! [`maintenance`] does the work that is due at the deadline.

mod maintenance;
mod publish;

use std::io::{self, PipeReader};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use maintenance::MaintenanceTimer;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use pmr_core::event::{Event, EventKind};
use pmr_core::logs::{LogStream, WriterInfo};
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_engine::{Generation, WorkerId, WorkerLaunch};
use publish::StampClock;
use tokio::sync::{broadcast, watch};

use super::command::{LogCommand, LogCommandReceiver, LogCommandSender, command_channel};
use super::console::ConsoleOutput;
use super::follow::LogFollowers;
use super::format::LineFormatter;
use super::line_buffer::{LineBuffer, UNFINISHED_LINE_TIMEOUT};
use super::pipe::{PipeKey, PipeReadStatus, WorkerPipe};
use super::pipe_set::WorkerPipeSet;
use super::tail::{OutputTail, OutputTails};
use crate::journal::Journal;
use crate::logs::error_lines::ErrorLineCounter;
use crate::logs::files::{
    Archiver, LineAuthor, LogFileHandle, LogFileSet, RotationPolicy, names_descriptor,
};
use crate::logs::records::{
    LogConfigRecord, LogStateRecord, SINGLE_RECORD_KEY, UndeliveredRecord, UnfinishedLine,
};
use crate::logs::status::LogStatus;
use crate::logs::transports::{FLUSH_TIMEOUT, TransportRouter, TransportServices, UnsentQueue};
use crate::sys::fd_table::FdRef;

/// The epoll key of the command channel's waker. Every other key is a [`PipeKey`].
const WAKER_KEY: u64 = 0;
const MAX_EPOLL_EVENTS: usize = 64;
/// Enough reads of 64 KiB to empty a pipe of 1 MiB, the largest by default, and to see its end.
const MAX_CATCH_UP_READS: usize = 17;
/// How soon maintenance runs after a pipe is added or closed, to record or close its files.
const PIPE_CHANGE_DELAY: Duration = Duration::from_millis(100);
/// How often an exiting daemon tries to write to streams whose readers are behind.
const CLOSE_POLL_INTERVAL: Duration = Duration::from_millis(2);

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
    pub(in crate::logs) state: LogStateRecord,
}

/// Starts the log thread, which runs until the process ends.
pub(in crate::logs) fn spawn_log_thread(setup: LogThreadSetup) -> io::Result<LogCommandSender> {
    let (sender, receiver) = command_channel()?;
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    epoll.add(receiver.waker(), EpollEvent::new(EpollFlags::EPOLLIN, WAKER_KEY))?;

    let own_sender = sender.clone();
    std::thread::Builder::new()
        .name("logs".into())
        .spawn(move || LogThread::new(setup, epoll, own_sender).run(&receiver))?;
    Ok(sender)
}

struct LogThread {
    journal: Journal,
    status: LogStatus,
    error_lines: ErrorLineCounter,
    events: broadcast::WeakSender<Arc<Event>>,
    pipes: WorkerPipeSet,
    files: LogFileSet,
    event_log: LogFileHandle,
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
    /// Whether a hand-over has begun. The pipes' contents are then left for the next daemon.
    is_suspended: bool,
}

/// The console of `pmr runtime`.
struct OpenConsole {
    output: ConsoleOutput,
    /// Standard error, opened for events. Each pipe opens the console for its own lines.
    event_file: LogFileHandle,
}

impl LogThread {
    fn new(setup: LogThreadSetup, epoll: Epoll, commands: LogCommandSender) -> Self {
        let mut files = LogFileSet::new(setup.home.clone(), setup.archiver, setup.status.clone());
        files.inherit(setup.undelivered.to_streams, setup.state.pending_markers.clone());
        let event_log = open_for_events(&mut files, &setup.home.event_log());
        let console = setup.console.map(|output| OpenConsole {
            output,
            event_file: open_for_events(&mut files, ConsoleOutput::path(LogStream::Event)),
        });
        let stamps = StampClock::after_last_event(&setup.home, &event_log.path());

        let services = TransportServices {
            home: setup.home,
            threads: setup.transport_threads,
            append_to_file: Arc::new(move |request| {
                commands.send(LogCommand::AppendToFile(request));
            }),
        };
        let mut thread = Self {
            journal: setup.journal,
            status: setup.status,
            error_lines: setup.error_lines,
            events: setup.events,
            pipes: WorkerPipeSet::new(epoll),
            files,
            event_log,
            console,
            followers: LogFollowers::default(),
            router: TransportRouter::new(services, setup.undelivered.to_transports),
            tails: OutputTails::default(),
            stamps,
            maintenance: MaintenanceTimer::default(),
            inherited_streams: setup.state.streams.clone(),
            recorded_state: setup.state,
            is_suspended: false,
        };
        thread.apply_config(setup.config);
        thread
    }

    fn run(mut self, commands: &LogCommandReceiver) {
        let mut events = [EpollEvent::empty(); MAX_EPOLL_EVENTS];
        loop {
            for event in self.pipes.wait(&mut events, self.maintenance.poll_timeout()) {
                if event.data() == WAKER_KEY {
                    for command in commands.drain() {
                        self.handle_command(command);
                    }
                } else {
                    self.read_pipe(PipeKey(event.data()));
                }
            }
            if self.maintenance.take_if_due() {
                self.run_maintenance();
            }
        }
    }

    fn handle_command(&mut self, command: LogCommand) {
        match command {
            LogCommand::Attach { key, launch, reader, unfinished } => {
                self.attach_pipe(key, launch, reader, unfinished);
            }
            LogCommand::Resume { worker, pid } => self.start_reading(worker, Some(pid)),
            LogCommand::Event { event, worker, permit } => {
                self.handle_event(&event, worker);
                drop(permit);
            }
            LogCommand::Detach(worker) => {
                // The worker may have ended without a `Launched` event.
                self.start_reading(worker, None);
                self.catch_up(worker);
                self.tails.mark_ended(worker);
            }
            LogCommand::SetGeneration { app, generation } => self.set_generation(&app, generation),
            LogCommand::LastLines { worker, reply } => {
                self.catch_up(worker);
                let lines = self.tails.get(worker).map(OutputTail::lines);
                let _ = reply.send(lines.unwrap_or_default());
            }
            LogCommand::Follow { follower, reply } => {
                self.followers.add(follower);
                let _ = reply.send(self.stamps.next());
            }
            LogCommand::AppendToFile(request) => {
                let result = self.append_for_transport(&request);
                let _ = request.reply.send(result);
            }
            LogCommand::Reload { config, reply } => {
                self.apply_config(*config);
                let _ = reply.send(());
            }
            LogCommand::AdoptStreams(streams) => {
                self.files.keep_open_until_read(streams);
                self.inherited_streams.clear();
                self.run_maintenance();
            }
            LogCommand::Suspend(reply) => {
                self.is_suspended = true;
                self.pipes.suspend();
                let _ = reply.send(self.router.halt_all());
            }
            LogCommand::HandOver { unsent, reply } => {
                self.record_undelivered(unsent);
                let _ = reply.send(());
                // The process is about to end, and must not do so in the middle of a write.
                loop {
                    std::thread::park();
                }
            }
            LogCommand::Close(reply) => {
                self.close_all();
                let _ = reply.send(());
            }
        }
    }

    fn handle_event(&mut self, event: &Event, worker: Option<WorkerId>) {
        if let Some(worker) = worker {
            if matches!(event.change, EventKind::Launched { .. } | EventKind::HookStarted { .. }) {
                self.start_reading(worker, event.pid);
            } else {
                self.catch_up(worker);
            }
        }
        self.publish_event(event, worker);
    }

    /// Applies the settings of `config.toml`, and reopens the files of `events.log` and of each
    /// pipe.
    fn apply_config(&mut self, config: Settings) {
        self.journal.put(SINGLE_RECORD_KEY, &LogConfigRecord(config.clone()));

        self.status.add_secret_variables(&config);
        let queues = self.router.set_daemon_transports(&config);
        self.status.set_daemon_transports(queues);

        self.files.set_defaults(config);
        self.event_log.reopen(RotationPolicy::for_own_logs());
        for pipe in self.pipes.iter() {
            let rotation = self.files.rotation_for(Some(&pipe.launch.generation));
            for file in &pipe.files {
                file.reopen(rotation.clone());
            }
        }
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
        let files = self.open_worker_files(&launch, key.stream());
        let _ = fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK));

        let force_json = self.console.as_ref().is_some_and(|console| console.output.json);
        let formatter = LineFormatter::new(&launch, key.stream(), force_json);
        let buffer = LineBuffer::new(unfinished, Instant::now());
        if buffer.is_mid_line() {
            for file in &files {
                file.claim_unfinished_line(LineAuthor::Pipe(key.0));
            }
        }

        let transports = self.router.transports_for(&launch.generation);
        let record = self.journal.record_handle(key.0);
        self.tails.add(&launch);
        let pipe = WorkerPipe {
            record,
            reader,
            buffer,
            formatter,
            launch,
            files,
            transports,
            is_paused: false,
        };
        self.pipes.insert(key, pipe);
        self.maintenance.run_within(PIPE_CHANGE_DELAY);
    }

    /// Opens the files that get one stream of a worker: the stream's own file, the file for both
    /// streams, and the console. Each of them is optional.
    fn open_worker_files(
        &mut self,
        launch: &WorkerLaunch,
        stream: LogStream,
    ) -> Vec<LogFileHandle> {
        let generation = &launch.generation;
        let paths = generation.plan.logs.paths(launch.slot);
        let own_path = if stream == LogStream::Out { paths.out } else { paths.error };
        let rotation = self.files.rotation_for(Some(generation));

        let mut open = |path: &Path, earlier: &[LogFileHandle]| {
            // The timeline reads the lines from the first regular file. Later files hold copies.
            let is_copy = earlier.iter().any(|file| !file.is_stream());
            let writer = WriterInfo { app: generation.spec.name.clone(), kind: stream, is_copy };
            self.files.open(path, writer, rotation.clone(), Some(generation))
        };

        let mut files = Vec::new();
        for path in [own_path, paths.combined].into_iter().flatten() {
            files.push(open(&path, &files));
        }
        files.dedup_by(|later, earlier| later.is_same_file(earlier));

        // An app that names `/dev/stdout` or the like as its log must not be shown there twice.
        if self.console.is_some() && !files.iter().any(|file| names_descriptor(&file.path())) {
            files.push(open(ConsoleOutput::path(stream), &files));
        }
        files
    }

    /// Starts to poll a worker's pipes, and notes its pid if that is given.
    fn start_reading(&mut self, worker: WorkerId, pid: Option<u32>) {
        if pid.is_some()
            && let Some(tail) = self.tails.get_mut(worker)
        {
            tail.pid = pid;
        }
        self.pipes.start_polling(worker);
    }

    /// Publishes everything that a worker has written so far. The number of reads is limited,
    /// because the worker may keep writing.
    fn catch_up(&mut self, worker: WorkerId) {
        for key in PipeKey::both(worker) {
            for _ in 0..MAX_CATCH_UP_READS {
                if self.read_pipe(key) != PipeReadStatus::MayHaveMore {
                    break;
                }
            }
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
            self.publish_output(key, &chunk);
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
            self.publish_output(key, &chunk);
        }
    }

    fn close_pipe(&mut self, key: PipeKey) {
        self.flush_pipe(key);
        if self.pipes.remove(key) {
            self.maintenance.run_within(PIPE_CHANGE_DELAY);
        }
    }

    /// Records the output that transports and streams have not taken, for the next daemon.
    fn record_undelivered(&mut self, to_transports: Vec<UnsentQueue>) {
        self.run_maintenance();
        let to_streams = self.files.take_backlogs();
        self.journal.put(SINGLE_RECORD_KEY, &UndeliveredRecord { to_transports, to_streams });
    }

    /// Closes every pipe, follower and transport, and waits for the readers of streams to catch up.
    fn close_all(&mut self) {
        // Pipes are still open here if `--no-treekill` has left processes running.
        for key in self.pipes.keys() {
            self.close_pipe(key);
        }
        self.followers.disconnect_all();
        self.router.close_all();
        self.run_maintenance();

        // The reader of the console gets unlimited time.
        let started = Instant::now();
        while self.files.has_backed_up_stream()
            && (self.console.is_some() || started.elapsed() < FLUSH_TIMEOUT)
        {
            std::thread::sleep(CLOSE_POLL_INTERVAL);
            self.run_maintenance();
        }
        if self.files.has_backed_up_stream() {
            tracing::warn!("the last output for a FIFO is lost, as nothing has read it");
        }
    }
}

/// Opens a file that gets the events of all apps.
fn open_for_events(files: &mut LogFileSet, path: &Path) -> LogFileHandle {
    let writer = WriterInfo { app: String::new(), kind: LogStream::Event, is_copy: false };
    files.open(path, writer, RotationPolicy::for_own_logs(), None)
}
