//! The handle through which the rest of the daemon commands the log thread.

use std::io::{self, PipeReader};
use std::sync::Arc;
use std::time::Duration;

use pmr_core::event::Event;
use pmr_core::logs::AppFilter;
use pmr_core::protocol::releases::ProbationReport;
use pmr_core::protocol::report::AppReport;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};
use pmr_engine::{AppId, Generation, ProbationId, WorkerId, WorkerLaunch};
use tokio::sync::{Semaphore, broadcast, oneshot, watch};
use tokio::time::timeout;

use super::capture::{
    self, ConsoleOutput, FollowReceiver, LogCommand, LogCommandSender, LogThreadSetup, PipeKey,
};
use super::config::load_config;
use super::error_lines::ErrorLineCounter;
use super::files::Archiver;
use super::records::{
    LogConfigRecord, PipeRecord, RecoveredLogs, RecoveredPipes, SINGLE_RECORD_KEY,
    UndeliveredRecord, UnfinishedLine,
};
use super::status::LogStatus;
use super::transports::{FLUSH_TIMEOUT, OmittedBacklogs};
use crate::journal::Journal;
use crate::support::blocking::run_blocking;
use crate::support::log_level;
use crate::sys::fd_table::FdRef;

/// How long to wait for a reply from the log thread. Some replies wait for a disk.
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a new daemon's log thread may take to read the backlogs that it has inherited.
const TAKEOVER_TIMEOUT: Duration = Duration::from_secs(60);
/// A sink gives up after [`FLUSH_TIMEOUT`], and then needs a moment to end its program.
const TRANSPORT_EXIT_TIMEOUT: Duration = FLUSH_TIMEOUT.saturating_add(Duration::from_secs(1));
/// How many events may wait for the log thread. Further events are counted as dropped lines.
const MAX_QUEUED_EVENTS: usize = 16_384;

/// A cloneable handle to the log thread.
#[derive(Clone)]
pub(crate) struct LogService {
    commands: LogCommandSender,
    /// Has one permit for each event that may still be queued.
    event_permits: Arc<Semaphore>,
    status: LogStatus,
    error_lines: ErrorLineCounter,
    /// Each transport's thread holds a receiver, so the channel closes when the last thread ends.
    transport_threads: watch::Sender<()>,
    home: Home,
    journal: Journal,
    has_console: bool,
}

impl LogService {
    /// Starts the log thread. When that thread cannot write a file, it sends an event to `events`.
    pub(crate) fn start(
        home: &Home,
        archiver: Archiver,
        events: broadcast::WeakSender<Arc<Event>>,
        console: Option<ConsoleOutput>,
        journal: Journal,
        recovered: RecoveredLogs,
    ) -> Result<Self> {
        let config = match recovered.config {
            Some(LogConfigRecord(config)) => config,
            None => load_config(home)?,
        };

        let status = LogStatus::default();
        for (app, &lines) in &recovered.state.dropped_lines {
            status.add_dropped_lines(app, lines);
        }

        let setup = LogThreadSetup {
            home: home.clone(),
            error_lines: ErrorLineCounter::new(journal.clone(), recovered.error_lines),
            journal,
            status,
            transport_threads: watch::Sender::new(()),
            archiver,
            events,
            console,
            config,
            backlog_file: recovered.undelivered.backlog_file.and_then(FdRef::claim),
            undelivered: recovered.undelivered,
            unwritten: recovered.unwritten,
            state: recovered.state,
        };
        Self::spawn_thread(setup).cannot("start the log thread")
    }

    fn spawn_thread(setup: LogThreadSetup) -> io::Result<Self> {
        Ok(Self {
            event_permits: Arc::new(Semaphore::new(MAX_QUEUED_EVENTS)),
            status: setup.status.clone(),
            error_lines: setup.error_lines.clone(),
            transport_threads: setup.transport_threads.clone(),
            home: setup.home.clone(),
            journal: setup.journal.clone(),
            has_console: setup.console.is_some(),
            commands: capture::spawn_log_thread(setup)?,
        })
    }

    /// Takes the read ends of a new worker's pipes. Reading begins with the worker's `Launched`
    /// event, so that the timeline shows the launch before the output.
    pub(crate) fn attach(&self, launch: &WorkerLaunch, stdout: PipeReader, stderr: PipeReader) {
        let [stdout_key, stderr_key] = PipeKey::both(launch.worker);
        self.attach_pipe(stdout_key, launch.clone(), stdout, UnfinishedLine::default());
        self.attach_pipe(stderr_key, launch.clone(), stderr, UnfinishedLine::default());
    }

    fn attach_pipe(
        &self,
        key: PipeKey,
        launch: WorkerLaunch,
        reader: PipeReader,
        unfinished: UnfinishedLine,
    ) {
        // The record leaves out the unfinished line. This daemon is about to write that line, and
        // the next daemon must not write it again.
        let record =
            PipeRecord { launch, pipe: FdRef::of(&reader), unfinished: UnfinishedLine::default() };
        self.journal.put(key.0, &record);
        self.commands.send(LogCommand::Attach { key, launch: record.launch, reader, unfinished });
    }

    /// Continues to read the pipes that the previous daemon left.
    ///
    /// The pipes of a worker that `was_never_launched` are closed, because the engine will launch
    /// it again. `pid_of` returns `None` for a worker that has exited.
    pub(crate) fn recover(
        &self,
        recovered: RecoveredPipes,
        was_never_launched: impl Fn(WorkerId) -> bool,
        pid_of: impl Fn(WorkerId) -> Option<u32>,
    ) {
        // The log thread already has the undelivered output, and no later daemon may repeat it.
        self.journal.remove::<UndeliveredRecord>(SINGLE_RECORD_KEY);

        let mut workers = Vec::new();
        for (key, PipeRecord { launch, pipe, unfinished }) in recovered.pipes {
            match pipe.claim().filter(|_| !was_never_launched(launch.worker)) {
                Some(reader) => {
                    workers.push(launch.worker);
                    self.attach_pipe(PipeKey(key), launch, reader, unfinished);
                }
                None => self.journal.remove::<PipeRecord>(key),
            }
        }

        let streams = recovered.streams.into_iter().filter_map(FdRef::claim).collect();
        self.commands.send(LogCommand::AdoptStreams(streams));

        // A worker's two pipes have neighbouring keys.
        workers.dedup();
        for worker in workers {
            let command = match pid_of(worker) {
                pid @ Some(_) => LogCommand::Resume { worker, pid },
                None => LogCommand::Detach(worker),
            };
            self.commands.send(command);
        }
    }

    /// Reports the inherited output that cannot be delivered. Call this after [`Self::recover`],
    /// once every app's generation has been set.
    pub(crate) fn finish_takeover(&self) {
        self.commands.send(LogCommand::FinishTakeover);
    }

    /// Returns what the hand-over to this daemon has lost, as messages for the user.
    pub(crate) async fn hand_over_losses(&self) -> Vec<String> {
        let losses = self.request_within(TAKEOVER_TIMEOUT, LogCommand::HandOverLosses).await;
        losses.unwrap_or_else(|error| vec![error.cause])
    }

    /// Fails if the log thread is stuck, in which case it could not hand over to another daemon.
    /// A disk causes that only if no thread can be started to take the log thread's place.
    pub(crate) async fn check_responsive(&self) -> Result<()> {
        self.request(LogCommand::HandOverLosses).await.map(drop)
    }

    /// Stops the log thread and the transports, and records all undelivered output for the next
    /// daemon. That daemon reports whatever could not be recorded.
    pub(crate) async fn hand_over(&self) {
        let suspended = self.request(LogCommand::Suspend).await;
        let queues = suspended.unwrap_or_else(|_| self.status.halt_transports());
        // A batch that is still being delivered after this stays in its queue, and is sent again.
        let _ = timeout(TRANSPORT_EXIT_TIMEOUT, self.transport_threads.closed()).await;

        let to_streams = self.request(LogCommand::HandOver).await;
        let mut record = UndeliveredRecord {
            to_transports: queues.iter().map(|queue| queue.take_unsent()).collect(),
            is_incomplete: to_streams.is_err(),
            to_streams: to_streams.unwrap_or_default(),
            backlog_file: None,
        };
        let omitted = OmittedBacklogs::take_from(&mut record.to_transports);
        // If this daemon dies from here on, the next one still knows how many records it lacks.
        self.journal.put(SINGLE_RECORD_KEY, &record);

        let Some(omitted) = omitted else { return };
        // The file is in memory, so this cannot hang. The main thread goes on sending heartbeats.
        match run_blocking(move || omitted.into_file()).await {
            Some(Ok(file)) => {
                record.backlog_file = Some(FdRef::of(&file));
                self.journal.put(SINGLE_RECORD_KEY, &record);
                // The descriptor stays open for the next daemon.
                std::mem::forget(file);
            }
            Some(Err(error)) => tracing::error!("cannot store the transports' queues: {error}"),
            None => tracing::error!("cannot store the transports' queues"),
        }
    }

    /// Puts an event on the timeline, after everything that `worker` has written so far.
    pub(crate) fn log_event(&self, event: Arc<Event>, worker: Option<WorkerId>) {
        let permit = self.event_permits.clone().try_acquire_owned().ok();
        if permit.is_none() {
            self.status.add_dropped_lines(&event.app, 1);
        }
        if let Some(command) = LogCommand::for_event(event, worker, permit) {
            self.commands.send(command);
        }
    }

    /// Tells the log thread that a worker has ended. Its pipes stay open until end of file, because
    /// a child of the worker may still write to them.
    pub(crate) fn detach(&self, worker: WorkerId) {
        self.commands.send(LogCommand::Detach(worker));
    }

    /// Sets the generation whose transports get the app's events. `None` removes the app.
    pub(crate) fn set_generation(&self, app: String, generation: Option<Generation>) {
        if let Some(generation) = &generation {
            self.status.add_secret_variables(&generation.spec.settings);
        }
        self.commands.send(LogCommand::SetGeneration { app, generation });
    }

    /// Adds the state of the app's logs to a report, and masks the variables that transports use.
    pub(crate) fn fill_report(&self, report: &mut AppReport) {
        self.status.fill_report(report);
    }

    /// Has an app's error-level lines counted for as long as it is in this probation.
    pub(crate) fn set_probation(&self, app: AppId, probation: Option<ProbationId>) {
        self.error_lines.set_probation(app, probation);
    }

    /// Adds the counts of error-level lines to the report on an app's probation.
    pub(crate) fn fill_probation_report(&self, app: AppId, report: &mut ProbationReport) {
        self.error_lines.fill_report(app, report);
    }

    /// Returns the last lines that a worker wrote, if it is running or has ended recently.
    pub(crate) async fn last_lines(&self, worker: WorkerId) -> Vec<String> {
        self.request(|reply| LogCommand::LastLines { worker, reply }).await.unwrap_or_default()
    }

    /// Subscribes to live output. The receiver gets everything after the returned stamp, and
    /// everything up to that stamp is in the files.
    pub(crate) async fn follow(&self, filter: AppFilter) -> Result<(u64, FollowReceiver)> {
        let (follower, receiver) = capture::follower_channel(filter);
        let stamp = self.request(|reply| LogCommand::Follow { follower, reply }).await?;
        Ok((stamp, receiver))
    }

    /// Reads `config.toml` again and reopens every log file. If `config.toml` has an error, nothing
    /// changes.
    pub(crate) async fn reload(&self) -> Result<()> {
        let home = self.home.clone();
        let load = move || {
            log_level::apply_configured(&home);
            load_config(&home)
        };
        let loaded = run_blocking(load).await;
        let config = loaded.ok_or("it is exiting").cannot("reload")??;
        self.request(|reply| LogCommand::Reload { config: Box::new(config), reply }).await
    }

    /// Writes the remaining output before the daemon exits, and gives the transports a short time
    /// to send it.
    pub(crate) async fn close(&self) {
        let (reply, closed) = oneshot::channel();
        self.commands.send(LogCommand::Close(reply));

        // Like any program, `pmr runtime` waits for the reader of its output without a limit.
        let write_timeout = if self.has_console { Duration::MAX } else { REPLY_TIMEOUT };
        let _ = timeout(write_timeout, closed).await;
        let _ = timeout(TRANSPORT_EXIT_TIMEOUT, self.transport_threads.closed()).await;
    }

    /// Sends a command that carries a reply channel, and waits for the reply.
    async fn request<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<T>) -> LogCommand,
    ) -> Result<T> {
        self.request_within(REPLY_TIMEOUT, command).await
    }

    async fn request_within<T>(
        &self,
        limit: Duration,
        command: impl FnOnce(oneshot::Sender<T>) -> LogCommand,
    ) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        self.commands.send(command(sender));
        match timeout(limit, receiver).await {
            Ok(Ok(reply)) => Ok(reply),
            _ => Err("the disk that they are on does not answer").cannot("reach the logs"),
        }
    }
}
