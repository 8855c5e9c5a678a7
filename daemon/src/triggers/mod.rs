//! What asks for workers to be replaced when nobody has typed a command. These only report what
//! they see: whether and how to act on it is the engine's decision.

mod files;
mod schedule;
mod watch;

use std::collections::{BTreeMap, HashMap};
use std::sync::PoisonError;
use std::time::Duration;

use pmr_core::home::Home;
use pmr_core::spec::Bytes;
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::clock::blocking;
use crate::engine::{AppId, Generation, Input, Trigger, WorkerId};
use crate::journal::Journal;
use crate::logs;
use crate::process::{self, Census, Gauge};
pub(crate) use schedule::Due;
use schedule::Timer;

pub(crate) struct Triggers {
    home: Home,
    inputs: mpsc::Sender<Input>,
    watchers: HashMap<AppId, watch::Watcher>,
    own_files: files::OwnFiles,
    schedules: HashMap<AppId, Timer>,
    inherited: BTreeMap<u64, Due>,
    /// Of apps that were taken over and are not adopted yet: when they last launched a worker.
    launches: HashMap<AppId, u64>,
    journal: Journal,
}

impl Triggers {
    pub(crate) fn new(
        home: Home,
        inputs: mpsc::Sender<Input>,
        journal: Journal,
        inherited: BTreeMap<u64, Due>,
    ) -> Self {
        Self {
            home,
            inputs,
            watchers: HashMap::new(),
            own_files: Default::default(),
            schedules: HashMap::new(),
            inherited,
            launches: HashMap::new(),
            journal,
        }
    }

    /// In milliseconds since the epoch.
    pub(crate) fn next_run(&self, app: AppId) -> Option<u64> {
        Some(self.schedules.get(&app)?.next.get()?.as_millisecond() as u64)
    }

    /// For each app of the daemon before, ahead of the first [`Self::adopt`].
    pub(crate) fn inherit(
        &mut self,
        app: AppId,
        generation: &Generation,
        launched_at: Option<u64>,
    ) {
        self.note_own_files(generation);
        self.launches.extend(launched_at.map(|moment| (app, moment)));
    }

    fn note_own_files(&self, generation: &Generation) {
        let files = generation.plan.logs.all().cloned().chain(logs::transport_files(generation));
        let mut own_files = self.own_files.lock().unwrap_or_else(PoisonError::into_inner);
        own_files.extend(files.filter(|path| !path.starts_with(self.home.root())));
    }

    /// Sets up what an app's generation asks for, in place of what the last did.
    pub(crate) fn adopt(&mut self, app: AppId, generation: Option<&Generation>) {
        let setting = generation
            .and_then(|g| Some((g.spec.settings.cron_restart.clone()?, g.plan.env.time_zone())));
        if self.schedules.get(&app).map(|timer| &timer.setting) != setting.as_ref() {
            self.schedules.remove(&app);
            let (due, entry, inputs) =
                (self.inherited.remove(&app.0), self.journal.entry(app.0), self.inputs.clone());
            self.schedules.extend(
                setting.map(|setting| (app, Timer::start(app, setting, due, entry, inputs))),
            );
        }

        generation.into_iter().for_each(|generation| self.note_own_files(generation));
        let launched_at = self.launches.remove(&app);
        // One that stays keeps its picture of the files, so no change falls between two restarts.
        let rules = generation.and_then(|generation| files::Rules::new(generation, &self.home));
        if self.watchers.get(&app).map(watch::Watcher::rules) != rules.as_ref() {
            self.watchers.remove(&app);
            let inputs = self.inputs.clone();
            let report = move |trigger| drop(inputs.blocking_send(Input::Trigger(app, trigger)));
            self.watchers.extend(rules.map(|rules| {
                (app, watch::Watcher::start(rules, self.own_files.clone(), launched_at, report))
            }));
        }
    }
}

pub(crate) async fn guard_memory(
    worker: WorkerId,
    gauge: Gauge,
    limit: Bytes,
    census: Census,
    inputs: mpsc::Sender<Input>,
) {
    const INTERVAL: Duration = Duration::from_secs(2);
    loop {
        sleep(INTERVAL).await;
        let (census, gauge) = (census.clone(), gauge.clone());
        let used =
            blocking(move || process::memory(&census, &gauge, INTERVAL / 2)).await.unwrap_or(0);
        if used > limit.0 {
            let _ = inputs.send(Input::Trigger(worker.app, Trigger::Memory { worker, used })).await;
        }
    }
}
