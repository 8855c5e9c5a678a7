//! A daemon's life from end to end: it takes over or begins afresh, serves, and leaves.

use std::fs;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use pmr_core::home::Home;
use pmr_core::protocol::Control;
use pmr_core::{Context, Result};
use pmr_engine::{Input, Trigger};
use tokio::sync::{Semaphore, broadcast, mpsc};
use tokio::time::{Instant, timeout};

use super::commands::Commands;
use super::history::{self, History};
use super::signals::Signals;
use super::{Estate, Handle, QUIET, Supervisor, upgrade};
use crate::journal::Journal;
use crate::keeper::{Commission, Occasion};
use crate::keeper_link::Word;
use crate::logs::{Archivist, Console, Logs};
use crate::ports::Ports;
use crate::process::{Census, Processes};
use crate::role::Role;
use crate::state_files::{LiveList, PidFiles, Scribe};
use crate::support::blocking::blocking;
use crate::support::clock;
use crate::sys::seccomp::Tray;
use crate::triggers::Triggers;
use crate::worker::{Heirlooms, Preload, Services, Workers};

const QUEUE: usize = 1024;
/// How far a client may fall behind before it is told that it has missed events.
const EVENT_BACKLOG: usize = 4096;
/// How long a daemon that is done waits for its last files.
const DISK_PATIENCE: Duration = Duration::from_secs(5);

impl Supervisor {
    pub(crate) fn new(
        home: &Home,
        commission: &'static Commission,
        archivist: Archivist,
        preload: Preload,
        estate: Estate,
    ) -> Result<(Self, Handle, Option<Heirlooms>)> {
        let Estate { pages, engine, memo, answers, logs, history, schedules, heirlooms } = estate;
        let Commission { charter, holdings, link } = commission;
        let signals = Signals::catch().cannot("catch signals")?;
        let (own_calls, calls) = mpsc::channel(QUEUE);
        let (input_sender, inputs) = mpsc::channel(QUEUE);
        let (report_sender, reports) = mpsc::channel(QUEUE);
        let events = broadcast::Sender::new(EVENT_BACKLOG);
        let journal = Journal::resume(&holdings.journal, pages);
        let (console, logs) = match charter.role {
            Role::Runtime { json, .. } => (Some(Console { json }), logs),
            Role::Boot => (None, logs.or_any_config(home)),
            Role::Detached | Role::Foreground | Role::Dev => (None, logs),
        };
        let services = Services {
            processes: Processes::start(report_sender, journal.clone(), link)
                .cannot("start the process thread")?,
            ports: Ports::start(journal.clone()).cannot("set up the socket pool")?,
            tray: Tray::map(&holdings.tray).cannot("map memory")?,
            logs: Logs::start(home, archivist, events.downgrade(), console, journal.clone(), logs)?,
            census: Census::default(),
            journal,
            inputs: input_sender.clone(),
            link,
            lineage: charter.lineage,
            home: home.clone(),
            preload,
        };
        let services = Rc::new(services);
        let (logs, census) = (services.logs.clone(), services.census.clone());
        let handle = Handle {
            calls: own_calls.clone(),
            events: events.downgrade(),
            logs,
            census,
            keeper: link.keeper,
        };
        let (journal, watched) = (services.journal.clone(), memo.watched.clone());
        let heirlooms = engine.is_some().then_some(heirlooms);
        let supervisor = Self {
            home: home.clone(),
            commission,
            engine: engine.unwrap_or_default(),
            memo,
            opening: Vec::new(),
            commands: Commands::new(answers),
            triggers: Triggers::new(home.clone(), input_sender, journal, schedules, watched),
            loads: Default::default(),
            workers: Workers::new(services.clone()),
            services,
            pid_files: PidFiles::start(home.clone()).cannot("start the thread for pid files")?,
            live_list: LiveList::new(home.clone(), holdings),
            roster: Scribe::default(),
            history: History::new(history),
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
        recovered: Option<Heirlooms>,
        startup_commands: &[Control],
    ) -> Result<()> {
        tokio::task::spawn_local(upgrade::keep_in_touch(
            &self.commission.link,
            self.own_calls.clone(),
        ));
        tokio::task::spawn_local(history::keep_time(self.own_calls.clone()));
        tracing::info!("pmr {} started, pid {}", env!("CARGO_PKG_VERSION"), std::process::id());

        self.opening = startup_commands.to_vec();
        match recovered {
            Some(workers) => self.take_over(workers),
            None => self.begin_afresh().await?,
        }
        Ok(())
    }

    fn take_over(&mut self, heirlooms: Heirlooms) {
        let was_orderly = std::mem::take(&mut self.memo.has_handed_over);
        self.conclude_update();
        self.services.journal.put(0, &self.memo);
        let facts = self.workers.inherit(heirlooms, &self.engine);
        self.feed(Input::Resume);
        facts.into_iter().for_each(|fact| self.feed(fact));

        // Any of the files may be a step behind.
        if self.memo.owns_list && !self.engine.is_shutting_down() {
            self.live_list.scribe.write_within(Duration::ZERO);
        }
        self.roster.write_within(Duration::ZERO);
        for (app, workers) in self.engine.report(&[], false, clock::now()).into_iter().flatten() {
            let running =
                app.slots.iter().zip(workers).filter_map(|(slot, worker)| {
                    Some((self.workers.launch_of(worker?)?, slot.pid?))
                });
            running.for_each(|(launch, pid)| self.pid_files.note(launch, pid, true));
        }

        if let (Occasion::Mishap(cause), false) = (&self.commission.charter.occasion, was_orderly) {
            let notice = format!(
                "{cause} and was replaced; output that it had read and not yet written is lost"
            );
            self.trigger_all(&Trigger::Notice(notice));
        }
        if self.memo.is_open {
            self.commission.link.say(&Word::Started);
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
            if self.memo.owns_list {
                self.live_list.close(&self.engine).await;
            }
            tokio::join!(self.roster.finish(), self.pid_files.finish());
            let (home, holdings) = (self.home.clone(), self.commission.holdings);
            blocking(move || holdings.is_evicted(&home) || fs::remove_file(home.roster()).is_ok())
                .await;
        };
        let _ = timeout(DISK_PATIENCE, files).await;
        self.memo.exit_code
    }
}
