//! A daemon's life from end to end: it takes over or begins afresh, serves, and leaves.

use std::convert::Infallible;
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use pmr_core::home::Home;
use pmr_core::protocol::Control;
use pmr_core::{Context, Result};
use tokio::sync::{Semaphore, broadcast, mpsc};
use tokio::time::{Instant, timeout};

use super::commands::Commands;
use super::history::{self, History};
use super::inherit::Heirlooms;
use super::live_list::LiveList;
use super::pid_files::PidFiles;
use super::scribe::Scribe;
use super::signals::Signals;
use super::workers::Workers;
use super::{Estate, Handle, Leave, QUIET, Supervisor, succession};
use crate::clock::{self, blocking};
use crate::engine::{Input, Trigger};
use crate::journal::Journal;
use crate::keeper::{Commission, Occasion, Parting, Word};
use crate::logs::{Console, Logs};
use crate::ports::Ports;
use crate::process::{Census, Processes};
use crate::residence::Residence;
use crate::sys::seccomp::Tray;
use crate::triggers::Triggers;
use crate::{Role, control, sys};

const QUEUE: usize = 1024;
/// How far a client may fall behind before it is told that it has missed events.
const EVENT_BACKLOG: usize = 4096;
/// How long a daemon that is done waits for its last files.
const DISK_PATIENCE: Duration = Duration::from_secs(5);

/// Ends the process, unless it fails before it has claimed anything.
pub(crate) async fn serve(
    home: &Home,
    commission: &'static Commission,
    estate: Estate,
    opening: &[Control],
) -> Result<Infallible> {
    let residence = Residence::take(home);
    let server = control::Server::new(&commission.holdings.control)?;
    let is_fresh = estate.engine.is_none();
    let (mut supervisor, handle, heirlooms) =
        Supervisor::new(home, commission, &residence, estate)?;
    tokio::task::spawn_local(succession::keep_in_touch(&commission.link, handle.calls.clone()));
    tokio::task::spawn_local(history::keep_time(handle.calls.clone()));
    tracing::info!("pmr {} started, pid {}", env!("CARGO_PKG_VERSION"), std::process::id());

    supervisor.opening = opening.to_vec();
    if is_fresh {
        supervisor.begin_afresh().await?;
    } else {
        supervisor.take_over(heirlooms);
    }
    sys::table::close_unowned();
    commission.link.say(&Word::Ready);

    let life = async {
        let leave = supervisor.run().await;
        if !matches!(leave, Leave::ForGood) {
            tracing::info!("handing over");
            match supervisor.hand_over(leave, || drop(residence)).await {}
        }
        // From here on, a client whose connection ends must find no successor.
        if !commission.holdings.is_evicted(home) {
            let _ = fs::remove_file(home.socket());
        }
        (supervisor.close().await, residence)
    };
    let (code, residence) = server.serve_during(handle, life).await;
    tracing::info!("stopped");
    drop(residence);
    commission.link.say(&Word::Last(Parting::Done(code)));
    sys::table::exit(0)
}

impl Supervisor {
    fn new(
        home: &Home,
        commission: &'static Commission,
        residence: &Residence,
        estate: Estate,
    ) -> Result<(Self, Handle, Heirlooms)> {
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
        let workers = Workers {
            live: Default::default(),
            processes: Processes::start(report_sender, journal.clone(), link)
                .cannot("start the process thread")?,
            ports: Ports::start(journal.clone()).cannot("set up the socket pool")?,
            tray: Tray::map(&holdings.tray).cannot("map memory")?,
            logs: Logs::start(
                home,
                residence.archivist.clone(),
                events.downgrade(),
                console,
                journal.clone(),
                logs,
            )?,
            census: Census::default(),
            journal,
            inputs: input_sender.clone(),
            link,
            lineage: charter.lineage,
            home: home.clone(),
            preload: residence.preload.clone(),
        };
        let (logs, census) = (workers.logs.clone(), workers.census.clone());
        let handle = Handle {
            calls: own_calls.clone(),
            events: events.downgrade(),
            logs,
            census,
            keeper: link.keeper,
        };
        let (journal, watched) = (workers.journal.clone(), memo.watched.clone());
        let supervisor = Self {
            home: home.clone(),
            commission,
            engine: engine.unwrap_or_default(),
            memo,
            opening: Vec::new(),
            commands: Commands::new(answers),
            triggers: Triggers::new(home.clone(), input_sender, journal, schedules, watched),
            loads: Default::default(),
            workers,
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

    fn take_over(&mut self, heirlooms: Heirlooms) {
        let was_orderly = std::mem::take(&mut self.memo.has_handed_over);
        self.conclude_update();
        self.workers.journal.put(0, &self.memo);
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
    async fn close(mut self) -> u8 {
        tokio::select! {
            () = self.workers.logs.close() => {}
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
