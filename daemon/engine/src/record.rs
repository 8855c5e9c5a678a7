//! The engine in pieces that can be recorded as they change, and a new engine made of them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::operation::Step;
use super::slot::Slot;
use super::turn::{Serials, Turn};
use super::{App, AppId, Effect, Engine, Routing, WorkerId};

/// All of the engine that is not an app.
#[derive(Default, Serialize, Deserialize)]
pub struct EngineRecord {
    serials: Serials,
    shutting_down: bool,
}

/// What the engine believes of a worker.
#[derive(Clone, Copy)]
pub struct WorkerSummary {
    /// Whether it has heard of the launch, or of its failure.
    pub is_launch_reported: bool,
    pub is_starting: bool,
    pub is_stalled: bool,
}

impl WorkerSummary {
    pub const JUST_LAUNCHED: Self =
        Self { is_launch_reported: true, is_starting: true, is_stalled: false };
}

impl Engine {
    /// Its first input must be [`super::Input::Resume`].
    pub fn from_records(
        EngineRecord { serials, shutting_down }: EngineRecord,
        apps: BTreeMap<AppId, App>,
    ) -> Self {
        Self { apps, serials, shutting_down, ..Self::default() }
    }

    /// The pieces that may have changed since the last call. An app that is gone is `None`.
    pub fn take_changes(&mut self) -> (EngineRecord, Vec<(AppId, Option<&App>)>) {
        let head =
            EngineRecord { serials: self.serials.clone(), shutting_down: self.shutting_down };
        let touched = std::mem::take(&mut self.touched);
        (head, touched.into_iter().map(|id| (id, self.apps.get(&id))).collect())
    }

    pub fn contains_app(&self, app: AppId) -> bool {
        self.apps.contains_key(&app)
    }

    /// No id that has been given out has a higher one.
    pub fn last_serial(&self) -> u64 {
        self.serials.last
    }

    pub fn worker_summaries(&self) -> BTreeMap<WorkerId, WorkerSummary> {
        let workers = self.apps.values().flat_map(|app| &app.slots).flat_map(Slot::workers);
        workers
            .map(|worker| {
                let has_begun = worker.pid.is_some() || worker.exit.is_some();
                (
                    worker.id,
                    WorkerSummary {
                        is_launch_reported: has_begun,
                        is_starting: worker.is_starting(),
                        is_stalled: worker.vitals.is_stalled,
                    },
                )
            })
            .collect()
    }
}

impl App {
    pub(super) fn resume(&mut self, turn: &mut Turn) {
        self.seating = Routing::default();
        if self.serving.is_some() {
            turn.effects.push(Effect::SetGeneration(
                turn.app,
                self.spec.name.clone(),
                self.serving.clone(),
            ));
        }
        match self.operations.front_mut().map(|operation| &mut operation.step) {
            Some(Step::Resolving(resolving)) => turn.effects.push(resolving.effect(&self.slots)),
            Some(Step::Rolling(rollout)) => rollout.resume(),
            Some(Step::Queued(_) | Step::Awaiting(..) | Step::Emptying) | None => {}
        }
        for slot in &mut self.slots {
            let instance = slot.instance;
            slot.workers_mut().for_each(|worker| worker.resume(instance, turn));
        }
    }
}
