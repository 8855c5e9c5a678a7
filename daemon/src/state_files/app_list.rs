//! The list of apps on disk, which follows every change, and what a new daemon makes of it.

use std::collections::HashMap;
use std::fs::File;
use std::time::{Duration, SystemTime};

use pmr_core::store::home::Home;
use pmr_core::store::saved::{
    LoadedList, SavedApp, SavedSlotState, {self},
};
use pmr_core::{Error, Result};
use pmr_engine::{App, AppId, Engine};
use tokio::sync::oneshot;

use super::debounced_writer::DebouncedWriter;
use crate::keeper::KeeperFds;
use crate::process::survivors::RunningWorkers;
use crate::role::Role;
use crate::support::blocking::run_blocking;

/// Starting a thousand apps is a thousand changes. A command that waits for the list has it at once.
const LAG: Duration = Duration::from_millis(250);

pub(crate) struct AppListFile {
    home: Home,
    holdings: &'static KeeperFds,
    pub(crate) writer: DebouncedWriter,
    fingerprints: HashMap<AppId, (u64, Vec<SavedSlotState>)>,
    /// The list as it was when a shutdown began to empty the engine.
    frozen: Option<Vec<SavedApp>>,
    /// Those who wait for the write under way, and for the next.
    waiting: [Vec<oneshot::Sender<Vec<String>>>; 2],
    fault: Option<String>,
    /// For whoever sends the next command.
    pub(crate) warnings: Vec<String>,
}

/// What a daemon that begins afresh is to restore, and whether that was asked for. This blocks.
pub(crate) fn load_apps_to_restore(home: &Home, role: Role) -> Result<(LoadedList, bool)> {
    // Even one that begins empty must not go on to overwrite a file that it cannot read.
    let mut loaded = saved::load(&home.live_list())?;
    // A command that needs a daemon locks the folder, and then may start one through its unit.
    let is_for_a_command =
        || File::open(home.root()).is_ok_and(|folder| folder.try_lock().is_err());
    let is_boot = role == Role::Boot && !is_for_a_command();
    // The roster is not synced, so a power cut may leave it empty.
    let has_died = home.running_workers_file().exists()
        && RunningWorkers::load(home)
            .is_none_or(|roster| roster.unrestored_list_mtime != app_list_mtime(home));
    loaded.apps.take_if(|_| !is_boot && !has_died);
    Ok((loaded, is_boot))
}

pub(crate) fn app_list_mtime(home: &Home) -> Option<SystemTime> {
    home.live_list().metadata().and_then(|file| file.modified()).ok()
}

impl AppListFile {
    pub(crate) fn new(home: Home, holdings: &'static KeeperFds) -> Self {
        let (scribe, fingerprints, frozen, waiting, fault, news) = Default::default();
        Self {
            home,
            holdings,
            writer: scribe,
            fingerprints,
            frozen,
            waiting,
            fault,
            warnings: news,
        }
    }

    /// Returns whether this changes the list.
    pub(crate) fn update(&mut self, id: AppId, app: Option<&App>) -> bool {
        let fingerprint = app.and_then(App::saved_fingerprint);
        if self.fingerprints.get(&id) == fingerprint.as_ref() {
            return false;
        }
        match fingerprint {
            Some(fingerprint) => self.fingerprints.insert(id, fingerprint),
            None => self.fingerprints.remove(&id),
        };
        self.writer.write_within(LAG);
        true
    }

    pub(crate) fn freeze(&mut self, engine: &Engine) {
        self.frozen.get_or_insert_with(|| engine.saved_apps());
    }

    /// Replies once every change so far is on the disk or has failed to get there, with what the
    /// user should know.
    pub(crate) fn when_saved(&mut self, reply: oneshot::Sender<Vec<String>>) {
        self.waiting.iter_mut().for_each(|waiting| waiting.retain(|reply| !reply.is_closed()));
        if self.writer.is_due() {
            self.writer.write_within(Duration::ZERO);
            self.waiting[1].push(reply);
        } else if self.writer.is_writing() {
            self.waiting[0].push(reply);
        } else {
            let _ = reply.send(std::mem::take(&mut self.warnings));
        }
    }

    /// Takes what [`DebouncedWriter::next`] has returned.
    pub(crate) fn handle_writer_event(&mut self, finished: Option<Result<()>>, engine: &Engine) {
        let Some(result) = finished else {
            self.waiting.swap(0, 1);
            return self.writer.begin(self.write_job(engine));
        };
        let fault = result.err().map(|error| {
            format!(
                "the list is not saved, so a reboot would bring back an older one: {}",
                error.cause
            )
        });
        if let (Some(fault), None) = (&fault, &self.fault) {
            tracing::error!("{fault}");
        }
        self.fault = fault;
        for reply in self.waiting[0].drain(..) {
            let _ = reply.send(self.warnings.drain(..).chain(self.fault.clone()).collect());
        }
    }

    fn write_job(&self, engine: &Engine) -> impl FnOnce() -> Result<()> + use<> {
        let (home, apps) =
            (self.home.clone(), self.frozen.clone().unwrap_or_else(|| engine.saved_apps()));
        let holdings = self.holdings;
        move || match holdings.home_was_replaced(&home) {
            true => Err(Error::new("another daemon has taken over the home")),
            false => saved::store(&home.live_list(), &apps),
        }
    }

    /// Writes what is left to write.
    pub(crate) async fn close(&mut self, engine: &Engine) {
        if self.writer.finish().await
            && let Some(Err(error)) = run_blocking(self.write_job(engine)).await
        {
            tracing::error!("{error}");
        }
    }
}
