//! Creates the supervisor and its services, starts it, and closes it after a shutdown.

use std::collections::HashMap;
use std::fs;
use std::rc::Rc;
use std::time::Duration;

use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};
use tokio::sync::{broadcast, mpsc};
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout};

use super::commands::PendingCommands;
use super::history::{self, UsageHistory};
use super::recover::Takeover;
use super::signals::DaemonSignals;
use super::{RecoveredState, Supervisor, SupervisorHandle, TRIM_DELAY, hand_over, reports};
use crate::journal::Journal;
use crate::keeper::DaemonContext;
use crate::logs::{Archiver, ConsoleOutput, LogService};
use crate::ports::PoolHandle;
use crate::process::{ProcScanner, ProcessService};
use crate::releases::{CopyPruner, CopyStore, HistoryStore};
use crate::role::Role;
use crate::state_files::{AppListFile, DebouncedWriter, PidFiles};
use crate::support::blocking::run_blocking;
use crate::sys::seccomp::NotificationBuffer;
use crate::triggers::Triggers;
use crate::worker::{BalancedWorkers, Preload, WorkerServices, Workers};

const CHANNEL_CAPACITY: usize = 1024;
/// How many events a client may fall behind before it is told that it has missed some.
const MAX_EVENT_BACKLOG: usize = 4096;
/// How long an exiting daemon waits for its state files to be written.
const FINAL_WRITE_TIMEOUT: Duration = Duration::from_secs(5);

impl Supervisor {
    /// Also returns what [`Self::start`] must take over, if there was a previous daemon.
    pub(crate) fn new(
        home: &Home,
        context: &'static DaemonContext,
        archiver: Archiver,
        preload: Preload,
        recovered: RecoveredState,
    ) -> Result<(Self, Option<Takeover>)> {
        let signals = DaemonSignals::catch().cannot("catch signals")?;
        let (request_sender, requests) = mpsc::channel(CHANNEL_CAPACITY);
        let (input_sender, inputs) = mpsc::channel(CHANNEL_CAPACITY);
        let (process_event_sender, process_events) = mpsc::channel(CHANNEL_CAPACITY);
        let events = broadcast::Sender::new(MAX_EVENT_BACKLOG);
        let journal = Journal::resume(&context.fds.journal, recovered.reader);

        let console = match context.state.role {
            Role::Runtime { json, .. } => Some(ConsoleOutput { json }),
            Role::Boot | Role::Detached | Role::Foreground | Role::Dev => None,
        };
        // An invalid `config.toml` stops a daemon only if a user is there to see the error.
        let mut logs = recovered.logs;
        if context.state.role == Role::Boot || recovered.engine.is_some() {
            logs = logs.with_config_or_default(home);
        }

        let services = Rc::new(WorkerServices {
            processes: ProcessService::start(
                process_event_sender,
                journal.clone(),
                &context.link,
                context.state.mark_prefix,
            )
            .cannot("start the process thread")?,
            ports: PoolHandle::start(journal.clone()).cannot("set up the socket pool")?,
            seccomp_buffer: NotificationBuffer::map(&context.fds.seccomp_buffer)
                .cannot("map memory")?,
            logs: LogService::start(
                home,
                archiver,
                events.downgrade(),
                console,
                journal.clone(),
                logs,
            )?,
            balanced: BalancedWorkers::default(),
            scanner: ProcScanner::default(),
            journal: journal.clone(),
            inputs: input_sender.clone(),
            events: events.downgrade(),
            link: &context.link,
            mark_prefix: context.state.mark_prefix,
            home: home.clone(),
            preload,
        });

        let takeover = recovered.engine.is_some().then_some(recovered.takeover);
        let watch_state = recovered.record.watch_state.clone();
        let schedules = recovered.schedules;
        let histories = HistoryStore::new(home, journal.clone());
        let supervisor = Self {
            home: home.clone(),
            context,
            engine: recovered.engine.unwrap_or_default(),
            record: recovered.record,
            startup_commands: Vec::new(),
            commands: PendingCommands::new(recovered.answers),
            copy_pruner: CopyPruner::new(CopyStore::new(home.clone()), histories.clone()),
            histories,
            triggers: Triggers::new(home.clone(), input_sender, journal, schedules, watch_state),
            cpu_watchers: HashMap::new(),
            workers: Workers::new(services.clone()),
            services,
            pid_files: PidFiles::new(home.clone()),
            app_list: AppListFile::new(home.clone(), context.fds),
            running_workers: DebouncedWriter::default(),
            history: UsageHistory::new(recovered.history),
            trim_at: Some(Instant::now() + TRIM_DELAY),
            events,
            request_sender,
            requests,
            inputs,
            process_events,
            signals,
        };
        Ok((supervisor, takeover))
    }

    pub(crate) fn handle(&self) -> SupervisorHandle {
        SupervisorHandle {
            requests: self.request_sender.clone(),
            events: self.events.downgrade(),
            logs: self.services.logs.clone(),
            scanner: self.services.scanner.clone(),
            histories: self.histories.clone(),
            keeper_pid: self.context.link.keeper_pid,
        }
    }

    /// Takes over from the previous daemon or, if there was none, restores the saved apps. The
    /// `startup_commands` that have not finished yet run in both cases.
    pub(crate) async fn start(
        &mut self,
        takeover: Option<Takeover>,
        startup_commands: &[ControlCommand],
    ) -> Result<()> {
        let (processes, requests) = (self.services.processes.clone(), self.request_sender.clone());
        spawn_local(hand_over::send_heartbeats(&self.context.link, processes, requests));
        spawn_local(reports::report_stalls(self.request_sender.clone()));
        spawn_local(history::request_samples(self.request_sender.clone()));
        tracing::info!("pmr {} started, pid {}", env!("CARGO_PKG_VERSION"), std::process::id());

        self.startup_commands = startup_commands.to_vec();
        match takeover {
            Some(takeover) => self.take_over(takeover).await,
            None => self.start_fresh().await?,
        }
        Ok(())
    }

    /// Flushes the logs and the state files after a shutdown. Returns the keeper's exit code.
    pub(crate) async fn close(mut self) -> u8 {
        self.halt_processes().await;
        tokio::select! {
            () = self.services.logs.close() => {}
            // A second stop signal means that the user will not wait for slow transports.
            () = self.signals.next_stop_signal() => {}
        }
        if timeout(FINAL_WRITE_TIMEOUT, self.finish_state_files()).await.is_err() {
            tracing::warn!("the state files may be out of date, because their disk is slow");
        }
        self.context.link.continue_keeper();
        self.record.exit_code
    }

    async fn finish_state_files(&mut self) {
        if self.record.owns_list {
            self.app_list.close(&self.engine).await;
        }
        tokio::join!(
            self.running_workers.finish(),
            self.pid_files.finish(),
            self.histories.flush(|_| true)
        );

        // The next daemon takes the absence of this file to mean a clean shutdown.
        let home = self.home.clone();
        let keeper_fds = self.context.fds;
        run_blocking(move || {
            if !keeper_fds.home_was_replaced(&home) {
                let _ = fs::remove_file(home.running_workers_file());
            }
        })
        .await;
    }
}
