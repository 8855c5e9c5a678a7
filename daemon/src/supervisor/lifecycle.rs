//! A daemon's life from end to end: it takes over or begins afresh, serves, and leaves.

use std::fs;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};
use pmr_engine::{Input, Trigger};
use tokio::sync::{Semaphore, broadcast, mpsc};
use tokio::time::{Instant, timeout};

use super::commands::Commands;
use super::history::{
    UsageHistory, {self},
};
use super::signals::Signals;
use super::{QUIET, RecoveredState, Supervisor, SupervisorHandle, upgrade};
use crate::journal::Journal;
use crate::keeper::{DaemonContext, StartReason};
use crate::keeper_link::DaemonMessage;
use crate::logs::{Archiver, ConsoleOutput, LogService};
use crate::ports::PoolHandle;
use crate::process::{ProcScanner, ProcessService};
use crate::role::Role;
use crate::state_files::{AppListFile, DebouncedWriter, PidFiles};
use crate::support::blocking::run_blocking;
use crate::support::clock;
use crate::sys::seccomp::NotificationBuffer;
use crate::triggers::Triggers;
use crate::worker::{Preload, RecoveredWorkers, Services, Workers};

const QUEUE: usize = 1024;
/// How far a client may fall behind before it is told that it has missed events.
const EVENT_BACKLOG: usize = 4096;
/// How long a daemon that is done waits for its last files.
const DISK_PATIENCE: Duration = Duration::from_secs(5);

impl Supervisor {
    pub(crate) fn new(
        home: &Home,
        commission: &'static DaemonContext,
        archivist: Archiver,
        preload: Preload,
        estate: RecoveredState,
    ) -> Result<(Self, SupervisorHandle, Option<RecoveredWorkers>)> {
        let RecoveredState {
            reader: pages,
            engine,
            record: memo,
            answers,
            logs,
            history,
            schedules,
            workers: heirlooms,
        } = estate;
        let DaemonContext { state: charter, fds: holdings, link } = commission;
        let signals = Signals::catch().cannot("catch signals")?;
        let (own_calls, calls) = mpsc::channel(QUEUE);
        let (input_sender, inputs) = mpsc::channel(QUEUE);
        let (report_sender, reports) = mpsc::channel(QUEUE);
        let events = broadcast::Sender::new(EVENT_BACKLOG);
        let journal = Journal::resume(&holdings.journal, pages);
        let (console, logs) = match charter.role {
            Role::Runtime { json, .. } => (Some(ConsoleOutput { json }), logs),
            Role::Boot => (None, logs.with_config_or_default(home)),
            Role::Detached | Role::Foreground | Role::Dev => (None, logs),
        };
        let services = Services {
            processes: ProcessService::start(report_sender, journal.clone(), link)
                .cannot("start the process thread")?,
            ports: PoolHandle::start(journal.clone()).cannot("set up the socket pool")?,
            seccomp_buffer: NotificationBuffer::map(&holdings.seccomp_buffer)
                .cannot("map memory")?,
            logs: LogService::start(
                home,
                archivist,
                events.downgrade(),
                console,
                journal.clone(),
                logs,
            )?,
            scanner: ProcScanner::default(),
            journal,
            inputs: input_sender.clone(),
            link,
            mark_prefix: charter.mark_prefix,
            home: home.clone(),
            preload,
        };
        let services = Rc::new(services);
        let (logs, census) = (services.logs.clone(), services.scanner.clone());
        let handle = SupervisorHandle {
            requests: own_calls.clone(),
            events: events.downgrade(),
            logs,
            scanner: census,
            keeper_pid: link.keeper_pid,
        };
        let (journal, watched) = (services.journal.clone(), memo.watch_state.clone());
        let heirlooms = engine.is_some().then_some(heirlooms);
        let supervisor = Self {
            home: home.clone(),
            context: commission,
            engine: engine.unwrap_or_default(),
            record: memo,
            startup_commands: Vec::new(),
            commands: Commands::new(answers),
            triggers: Triggers::new(home.clone(), input_sender, journal, schedules, watched),
            loads: Default::default(),
            workers: Workers::new(services.clone()),
            services,
            pid_files: PidFiles::start(home.clone()).cannot("start the thread for pid files")?,
            app_list: AppListFile::new(home.clone(), holdings),
            running_workers: DebouncedWriter::default(),
            history: UsageHistory::new(history),
            tidy_at: Some(Instant::now() + QUIET),
            slow_resolves: Arc::new(Semaphore::new(8)),
            events,
            own_calls,
            calls,
            inputs,
            reports,
            signals,
        };
        Ok((supervisor, handle, heirlooms))
    }

    /// Takes over the `recovered` workers of the previous daemon. If there was no previous daemon,
    /// it restores the saved apps. The `startup_commands` run after either.
    pub(crate) async fn start(
        &mut self,
        recovered: Option<RecoveredWorkers>,
        startup_commands: &[ControlCommand],
    ) -> Result<()> {
        tokio::task::spawn_local(upgrade::keep_in_touch(
            &self.context.link,
            self.own_calls.clone(),
        ));
        tokio::task::spawn_local(history::keep_time(self.own_calls.clone()));
        tracing::info!("pmr {} started, pid {}", env!("CARGO_PKG_VERSION"), std::process::id());

        self.startup_commands = startup_commands.to_vec();
        match recovered {
            Some(workers) => self.take_over(workers),
            None => self.begin_afresh().await?,
        }
        Ok(())
    }

    fn take_over(&mut self, heirlooms: RecoveredWorkers) {
        let was_orderly = std::mem::take(&mut self.record.has_handed_over);
        self.conclude_update();
        self.services.journal.put(0, &self.record);
        let facts = self.workers.recover(heirlooms, &self.engine);
        self.handle_input(Input::Resume);
        facts.into_iter().for_each(|fact| self.handle_input(fact));

        // Any of the files may be a step behind.
        if self.record.owns_list && !self.engine.is_shutting_down() {
            self.app_list.writer.write_within(Duration::ZERO);
        }
        self.running_workers.write_within(Duration::ZERO);
        for (app, workers) in self.engine.report(&[], false, clock::now()).into_iter().flatten() {
            let running =
                app.slots.iter().zip(workers).filter_map(|(slot, worker)| {
                    Some((self.workers.launch_of(worker?)?, slot.pid?))
                });
            running.for_each(|(launch, pid)| self.pid_files.update(launch, pid, true));
        }

        if let (StartReason::Crash(cause), false) = (&self.context.state.start_reason, was_orderly)
        {
            let notice = format!(
                "{cause} and was replaced; output that it had read and not yet written is lost"
            );
            self.trigger_all(&Trigger::Notice(notice));
        }
        if self.record.is_started {
            self.context.link.send(&DaemonMessage::Started);
        }
        self.open();
    }

    /// Returns the code to exit with.
    pub(crate) async fn close(mut self) -> u8 {
        tokio::select! {
            () = self.services.logs.close() => {}
            () = self.signals.impatience() => {}
        }
        let files = async {
            if self.record.owns_list {
                self.app_list.close(&self.engine).await;
            }
            tokio::join!(self.running_workers.finish(), self.pid_files.finish());
            let (home, holdings) = (self.home.clone(), self.context.fds);
            run_blocking(move || {
                holdings.home_was_replaced(&home)
                    || fs::remove_file(home.running_workers_file()).is_ok()
            })
            .await;
        };
        let _ = timeout(DISK_PATIENCE, files).await;
        self.record.exit_code
    }
}
