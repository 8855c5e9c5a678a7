//! The engine in pieces that can be recorded as they change, and a new engine made of them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::operation::Step;
use super::slot::Slot;
use super::turn::{Serials, Turn};
use super::{App, AppId, Effect, Engine, Seating, WorkerId};

/// All of the engine that is not an app.
#[derive(Default, Serialize, Deserialize)]
pub struct Head {
    serials: Serials,
    shutting_down: bool,
}

/// What the engine believes of a worker.
#[derive(Clone, Copy)]
pub struct Belief {
    /// Whether it has heard of the launch, or of its failure.
    pub has_begun: bool,
    pub is_starting: bool,
    pub is_stalled: bool,
}

impl Belief {
    pub const JUST_LAUNCHED: Self = Self { has_begun: true, is_starting: true, is_stalled: false };
}

impl Engine {
    /// Its first input must be [`super::Input::Resume`].
    pub fn assemble(Head { serials, shutting_down }: Head, apps: BTreeMap<AppId, App>) -> Self {
        Self { apps, serials, shutting_down, ..Self::default() }
    }

    /// The pieces that may have changed since the last call. An app that is gone is `None`.
    pub fn changes(&mut self) -> (Head, Vec<(AppId, Option<&App>)>) {
        let head = Head { serials: self.serials.clone(), shutting_down: self.shutting_down };
        let touched = std::mem::take(&mut self.touched);
        (head, touched.into_iter().map(|id| (id, self.apps.get(&id))).collect())
    }

    pub fn has(&self, app: AppId) -> bool {
        self.apps.contains_key(&app)
    }

    /// No id that has been given out has a higher one.
    pub fn last_serial(&self) -> u64 {
        self.serials.last
    }

    pub fn beliefs(&self) -> BTreeMap<WorkerId, Belief> {
        let workers = self.apps.values().flat_map(|app| &app.slots).flat_map(Slot::workers);
        workers
            .map(|worker| {
                let has_begun = worker.pid.is_some() || worker.exit.is_some();
                (
                    worker.id,
                    Belief {
                        has_begun,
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
        self.seating = Seating::default();
        if self.serving.is_some() {
            turn.effects.push(Effect::Adopt(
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
