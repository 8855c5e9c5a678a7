//! What asks for workers to be replaced when nobody has typed a command. These only report what
//! they see: whether and how to act on it is the engine's decision.

mod cpu;
mod files;
mod memory;
mod schedule;
mod watch;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

pub(crate) use cpu::watch_cpu;
pub(crate) use memory::watch_memory;
use pmr_core::store::home::Home;
use pmr_engine::{AppId, Generation, Input};
pub(crate) use schedule::NextRunRecord;
use schedule::Timer;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::journal::Journal;
use crate::logs;

/// What the watchers have dealt with. From it the next daemon tells whether it has missed a change.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct WatchState {
    /// Of each app's files.
    digests: BTreeMap<u64, u32>,
    own_files: BTreeSet<PathBuf>,
}

pub(crate) struct Triggers {
    home: Home,
    inputs: mpsc::Sender<Input>,
    watchers: HashMap<AppId, watch::Watcher>,
    own_files: files::OwnFiles,
    digests: BTreeMap<u64, u32>,
    settle: mpsc::Sender<(AppId, u32)>,
    settled: mpsc::Receiver<(AppId, u32)>,
    schedules: HashMap<AppId, Timer>,
    inherited: BTreeMap<u64, NextRunRecord>,
    journal: Journal,
}

impl Triggers {
    pub(crate) fn new(
        home: Home,
        inputs: mpsc::Sender<Input>,
        journal: Journal,
        inherited: BTreeMap<u64, NextRunRecord>,
        WatchState { digests, own_files }: WatchState,
    ) -> Self {
        let (settle, settled) = mpsc::channel(64);
        Self {
            home,
            inputs,
            watchers: HashMap::new(),
            own_files: Arc::new(Mutex::new(own_files)),
            digests,
            settle,
            settled,
            schedules: HashMap::new(),
            inherited,
            journal,
        }
    }

    /// In milliseconds since the epoch.
    pub(crate) fn next_run(&self, app: AppId) -> Option<u64> {
        Some(self.schedules.get(&app)?.next.get()?.as_millisecond() as u64)
    }

    /// Waits until a watcher has come to rest with something new.
    pub(crate) async fn next_watch_state(&mut self) -> Option<WatchState> {
        let (app, digest) = self.settled.recv().await?;
        self.digests.extend(self.watchers.contains_key(&app).then_some((app.0, digest)));
        let own_files = self.own_files.lock().unwrap_or_else(PoisonError::into_inner).clone();
        Some(WatchState { digests: self.digests.clone(), own_files })
    }

    /// Sets up what an app's generation asks for, in place of what the last did.
    pub(crate) fn set_generation(&mut self, app: AppId, generation: Option<&Generation>) {
        let setting = generation
            .and_then(|g| Some((g.spec.settings.cron_restart.clone()?, g.plan.env.time_zone())));
        if self.schedules.get(&app).map(|timer| &timer.setting) != setting.as_ref() {
            self.schedules.remove(&app);
            let (due, entry, inputs) = (
                self.inherited.remove(&app.0),
                self.journal.record_handle(app.0),
                self.inputs.clone(),
            );
            self.schedules.extend(
                setting.map(|setting| (app, Timer::start(app, setting, due, entry, inputs))),
            );
        }

        if let Some(generation) = generation {
            let files =
                generation.plan.logs.all().cloned().chain(logs::transport_files(generation));
            let mut own_files = self.own_files.lock().unwrap_or_else(PoisonError::into_inner);
            own_files.extend(files.filter(|path| !path.starts_with(self.home.root())));
        }
        // One that stays keeps its picture of the files, so no change falls between two restarts.
        let rules = generation.and_then(|generation| files::Rules::new(generation, &self.home));
        let present = self.watchers.get(&app).map(watch::Watcher::rules);
        if rules.is_none() || present.is_some_and(|present| Some(present) != rules.as_ref()) {
            self.digests.remove(&app.0);
        }
        if present != rules.as_ref() {
            self.watchers.remove(&app);
            let (inputs, settle) = (self.inputs.clone(), self.settle.clone());
            let report = move |trigger| drop(inputs.blocking_send(Input::Trigger(app, trigger)));
            let settle = move |digest| _ = settle.blocking_send((app, digest));
            let (own_files, digest) = (self.own_files.clone(), self.digests.get(&app.0).copied());
            let start = |rules| watch::Watcher::start(rules, own_files, digest, report, settle);
            self.watchers.extend(rules.map(start).map(|watcher| (app, watcher)));
        }
    }
}
