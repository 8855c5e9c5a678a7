//! Splits the engine into records for the journal, and continues from those records.
//!
//! There is one [`EngineRecord`], and one record for each [`App`].

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::context::UpdateContext;
use crate::ids::IdAllocator;
use crate::queue::OperationState;
use crate::{App, AppId, Engine, Routing, Ticket, WorkerId};

/// The part of the engine's state that belongs to no app.
#[derive(Default, Serialize, Deserialize)]
pub struct EngineRecord {
    #[serde(rename = "serials")]
    ids: IdAllocator,
    shutting_down: bool,
}

/// What the engine knows of a worker. A new daemon compares this with the processes that it finds.
#[derive(Clone, Copy)]
pub struct WorkerSummary {
    /// Whether the engine has been told of the launch, or of the launch's failure.
    pub is_launch_reported: bool,
    /// Whether the worker has neither gone online nor been told to end.
    pub is_starting: bool,
    /// The value of the latest [`WorkerEvent::Stalled`](crate::WorkerEvent::Stalled).
    pub is_stalled: bool,
}

impl WorkerSummary {
    /// The summary of a worker whose launch has just been reported.
    pub const JUST_LAUNCHED: Self =
        Self { is_launch_reported: true, is_starting: true, is_stalled: false };
}

impl Engine {
    /// Rebuilds an engine. Its first input must be [`Input::Resume`](crate::Input::Resume), which
    /// also rebuilds its indexes.
    pub fn from_records(record: EngineRecord, apps: BTreeMap<AppId, App>) -> Self {
        Self { apps, ids: record.ids, shutting_down: record.shutting_down, ..Self::default() }
    }

    /// Like [`Self::from_records`], for when the [`EngineRecord`] is lost. No id that is in use may
    /// have a serial number above `last_serial`.
    pub fn from_apps(apps: BTreeMap<AppId, App>, last_serial: u64) -> Self {
        let mut engine = Self { apps, ..Self::default() };
        let next_slot = engine.slots().map(|slot| slot.id.wrapping_add(1)).max().unwrap_or(0);
        engine.ids = IdAllocator::resume(last_serial, next_slot);
        engine
    }

    /// Returns the records that may have changed since the last call. A deleted app is `None`.
    pub fn take_changes(&mut self) -> (EngineRecord, Vec<(AppId, Option<&App>)>) {
        let record = EngineRecord { ids: self.ids.clone(), shutting_down: self.shutting_down };
        let changed_ids = std::mem::take(&mut self.changed_apps);
        let changed_apps = changed_ids.into_iter().map(|id| (id, self.apps.get(&id))).collect();
        (record, changed_apps)
    }

    /// Returns the names of the apps that have yet to answer the command with this ticket.
    pub fn apps_working_on(&self, ticket: Ticket) -> Vec<&str> {
        let is_working = |app: &&App| {
            app.operations.iter().any(|operation| operation.answer.is_for(ticket))
                || app.deferred_stops.iter().any(|stop| stop.ticket == Some(ticket))
        };
        self.apps.values().filter(is_working).map(App::name).collect()
    }

    /// Returns the highest serial number of any id so far.
    pub fn last_serial(&self) -> u64 {
        self.ids.last_serial()
    }

    /// Summarises every worker, including candidates, retiring workers and hooks.
    pub fn worker_summaries(&self) -> BTreeMap<WorkerId, WorkerSummary> {
        let mut summaries = BTreeMap::new();
        for worker in self.apps.values().flat_map(App::workers) {
            let summary = WorkerSummary {
                is_launch_reported: worker.is_launch_reported(),
                is_starting: worker.is_starting(),
                is_stalled: worker.health.is_stalled,
            };
            summaries.insert(worker.id, summary);
        }
        summaries
    }
}

impl App {
    /// Repeats the effects that the previous daemon may not have carried out.
    pub(crate) fn resume(&mut self, ctx: &mut UpdateContext) {
        // The real routing now counts as a change, and so is sent again.
        self.routing = Routing::default();
        if self.serving.is_some() {
            self.announce_generation(ctx);
        }

        if let Some(OperationState::Resolving(request)) = self.current_state() {
            ctx.effects.push(request.effect(self, ctx.now));
        }
        for operation in &mut self.operations {
            if let OperationState::RollingOut(rollout) = &mut operation.state {
                rollout.resume(ctx.now.tick);
            }
        }

        if let Some(hook) = &mut self.hook {
            hook.worker.resume(0, ctx);
        }
        for slot in &mut self.slots {
            let instance = slot.instance;
            for worker in slot.workers_mut() {
                worker.resume(instance, ctx);
            }
        }
    }
}
