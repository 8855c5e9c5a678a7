//! Watches for reasons to replace workers other than a command. A trigger only reports what it sees.
//! The engine decides whether and how to act on it.
//!
//! These are all the sources of a replacement:
//!
//! | Source | Detected in | Reaches the engine as |
//! |---|---|---|
//! | A watched file changes | [`watch`] | [`Trigger::FileChanged`] |
//! | `cron_restart` is due | [`schedule`] | [`Trigger::Schedule`] |
//! | A worker exceeds `max_memory_restart` | [`memory`] | [`Trigger::OverMemoryLimit`] |
//! | The load of an app with `autoscale` changes | [`cpu`] | [`Trigger::CpuLoad`] |
//! | `pmr runtime` gets SIGHUP | [`crate::supervisor`] | [`Trigger::ReloadSignal`] |
//! | A health check fails | `worker/health/` | [`WorkerEvent::Probed`] |
//! | `start`, `restart`, `reload`, `scale` or a deploy | [`crate::control`] | A command |
//!
//! The engine's table of causes, in `daemon/engine/src/rollout/cause.rs`, says how each kind of
//! replacement is carried out.
//!
//! Two things are not in these tables. A worker that exits by itself is restarted by the engine's
//! restart policy. A worker whose accept queue stalls gets no new connections, but is not replaced.
//!
//! [`WorkerEvent::Probed`]: pmr_engine::WorkerEvent::Probed

mod cpu;
mod files;
mod ignored;
mod memory;
mod schedule;
mod watch;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;

pub(crate) use cpu::watch_cpu;
use files::WatchRules;
pub(crate) use files::node_env_files;
use ignored::OwnFiles;
pub(crate) use ignored::is_variant_of;
pub(crate) use memory::watch_memory;
use pmr_core::store::home::Home;
use pmr_engine::{AppId, Generation, Input, Trigger};
pub(crate) use schedule::NextRunRecord;
use schedule::{ScheduleTimer, ZonedSchedule};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use watch::FileWatcher;

use crate::journal::Journal;
use crate::logs;

const DIGEST_QUEUE_LENGTH: usize = 64;

/// The state of the watched files after all changes had been reported. The next daemon compares the
/// files with it to find out whether a change happened while no daemon was watching.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct WatchState {
    /// The digest of each app's files, by app id.
    digests: BTreeMap<u64, u32>,
    /// The files that were left out of the digests because pmr writes them.
    own_files: BTreeSet<PathBuf>,
}

/// The file watchers and schedules of all apps.
pub(crate) struct Triggers {
    home: Home,
    inputs: mpsc::Sender<Input>,
    watchers: HashMap<AppId, FileWatcher>,
    own_files: OwnFiles,
    /// The latest digest of each watched app's files, by app id.
    digests: BTreeMap<u64, u32>,
    /// Each watcher's thread sends its new digests through a clone of this.
    digest_sender: mpsc::Sender<(AppId, u32)>,
    digest_receiver: mpsc::Receiver<(AppId, u32)>,
    timers: HashMap<AppId, ScheduleTimer>,
    /// The previous daemon's records by app id, each kept until the app's timer starts.
    recovered_next_runs: BTreeMap<u64, NextRunRecord>,
    journal: Journal,
}

impl Triggers {
    /// `recovered_next_runs` and `watch_state` come from the previous daemon, or are empty.
    pub(crate) fn new(
        home: Home,
        inputs: mpsc::Sender<Input>,
        journal: Journal,
        recovered_next_runs: BTreeMap<u64, NextRunRecord>,
        watch_state: WatchState,
    ) -> Self {
        let (digest_sender, digest_receiver) = mpsc::channel(DIGEST_QUEUE_LENGTH);
        Self {
            home,
            inputs,
            watchers: HashMap::new(),
            own_files: OwnFiles::new(watch_state.own_files),
            digests: watch_state.digests,
            digest_sender,
            digest_receiver,
            timers: HashMap::new(),
            recovered_next_runs,
            journal,
        }
    }

    /// Returns when the app's schedule is next due, in milliseconds since the epoch.
    pub(crate) fn next_run(&self, app: AppId) -> Option<u64> {
        let next_run = self.timers.get(&app)?.next_run()?;
        Some(next_run.as_millisecond() as u64)
    }

    /// Waits until a watcher has a new digest, and returns the state for the caller to record.
    pub(crate) async fn next_watch_state(&mut self) -> Option<WatchState> {
        let (app, digest) = self.digest_receiver.recv().await?;
        // The watcher may have been removed since it sent the digest.
        if self.watchers.contains_key(&app) {
            self.digests.insert(app.0, digest);
        }
        let own_files = self.own_files.lock().clone();
        Some(WatchState { digests: self.digests.clone(), own_files })
    }

    /// Makes the app's schedule and file watcher match `generation`. `None` removes them.
    pub(crate) fn set_generation(&mut self, app: AppId, generation: Option<&Generation>) {
        self.set_schedule(app, generation.and_then(ZonedSchedule::from_generation));
        if let Some(generation) = generation {
            self.add_own_files(generation);
        }
        let rules = generation.and_then(|generation| WatchRules::new(generation, &self.home));
        self.set_watch_rules(app, rules);
    }

    fn set_schedule(&mut self, app: AppId, schedule: Option<ZonedSchedule>) {
        if self.timers.get(&app).map(ScheduleTimer::schedule) == schedule.as_ref() {
            return;
        }

        // Dropping the old timer removes the app's record, so it must go before the new one starts.
        self.timers.remove(&app);
        let Some(schedule) = schedule else { return };
        let recovered = self.recovered_next_runs.remove(&app.0);
        let record_handle = self.journal.record_handle(app.0);
        let timer =
            ScheduleTimer::start(app, schedule, recovered, record_handle, self.inputs.clone());
        self.timers.insert(app, timer);
    }

    /// Notes the files that pmr writes for an app. Those in the home need no entry, because watchers
    /// ignore the whole home.
    fn add_own_files(&self, generation: &Generation) {
        let files = generation
            .plan
            .logs
            .all()
            .cloned()
            .chain(logs::transport_files(&generation.spec, &generation.plan));
        self.own_files.lock().extend(files.filter(|path| !path.starts_with(self.home.root())));
    }

    fn set_watch_rules(&mut self, app: AppId, rules: Option<WatchRules>) {
        let Some(rules) = rules else {
            self.digests.remove(&app.0);
            self.watchers.remove(&app);
            return;
        };

        if let Some(watcher) = self.watchers.get(&app) {
            // The watcher stays and keeps its snapshot, so it misses no change during a restart.
            if *watcher.rules() == rules {
                return;
            }
            // The digest covers a different set of files than the new rules do.
            self.digests.remove(&app.0);
            self.watchers.remove(&app);
        }

        let inputs = self.inputs.clone();
        let report = move |trigger: Trigger| {
            let _ = inputs.blocking_send(Input::Trigger(app, trigger));
        };
        let digest_sender = self.digest_sender.clone();
        let save_digest = move |digest| {
            let _ = digest_sender.blocking_send((app, digest));
        };
        let recovered_digest = self.digests.get(&app.0).copied();
        let own_files = self.own_files.clone();
        let watcher = FileWatcher::start(rules, own_files, recovered_digest, report, save_digest);
        self.watchers.insert(app, watcher);
    }
}
