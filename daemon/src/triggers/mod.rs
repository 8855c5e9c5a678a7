//! What asks for workers to be replaced when nobody has typed a command. These only report what
//! they see: whether and how to act on it is the engine's decision.

mod files;
mod watch;

use std::collections::HashMap;
use std::sync::PoisonError;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use pmr_core::home::Home;
use pmr_core::spec::{Bytes, Schedule};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::clock::blocking;
use crate::engine::{AppId, Generation, Input, Trigger, WorkerId};
use crate::logs;
use crate::process::{self, Census, Gauge};

pub(crate) struct Triggers {
    home: Home,
    inputs: mpsc::Sender<Input>,
    watchers: HashMap<AppId, watch::Watcher>,
    own_files: files::OwnFiles,
    /// Each set holds one task, and ends it when dropped.
    schedules: HashMap<AppId, JoinSet<()>>,
}

impl Triggers {
    pub(crate) fn new(home: Home, inputs: mpsc::Sender<Input>) -> Self {
        Self {
            home,
            inputs,
            watchers: HashMap::new(),
            own_files: Default::default(),
            schedules: HashMap::new(),
        }
    }

    /// Sets up what an app's generation asks for, in place of what the last did.
    pub(crate) fn adopt(&mut self, app: AppId, generation: Option<&Generation>) {
        self.schedules.remove(&app);
        if let Some((schedule, generation)) =
            generation.and_then(|g| Some((g.spec.settings.cron_restart.clone()?, g)))
        {
            let task =
                keep_schedule(app, schedule, generation.plan.env.time_zone(), self.inputs.clone());
            self.schedules.entry(app).or_default().spawn_local(task);
        }

        if let Some(generation) = generation {
            let files =
                generation.plan.logs.all().cloned().chain(logs::transport_files(generation));
            let mut own_files = self.own_files.lock().unwrap_or_else(PoisonError::into_inner);
            own_files.extend(files.filter(|path| !path.starts_with(self.home.root())));
        }
        // One that stays keeps its picture of the files, so no change falls between two restarts.
        let rules = generation.and_then(|generation| files::Rules::new(generation, &self.home));
        if self.watchers.get(&app).map(watch::Watcher::rules) != rules.as_ref() {
            self.watchers.remove(&app);
            let inputs = self.inputs.clone();
            let report = move |trigger| drop(inputs.blocking_send(Input::Trigger(app, trigger)));
            self.watchers.extend(
                rules.map(|rules| {
                    (app, watch::Watcher::start(rules, self.own_files.clone(), report))
                }),
            );
        }
    }
}

async fn keep_schedule(
    app: AppId,
    schedule: Schedule,
    zone: TimeZone,
    inputs: mpsc::Sender<Input>,
) {
    while let Some(next) = schedule.next_after(Timestamp::now(), &zone) {
        // In steps, since the clock may be set or the machine suspended meanwhile.
        while let Ok(left) = Duration::try_from(Timestamp::now().duration_until(next)) {
            sleep(left.min(Duration::from_secs(60))).await;
        }
        let _ = inputs.send(Input::Trigger(app, Trigger::Schedule)).await;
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
