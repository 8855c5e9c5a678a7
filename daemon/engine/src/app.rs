//! An app: its spec, its slots, and the queue of operations on it.

use std::collections::VecDeque;

use pmr_core::event::EventKind;
use pmr_core::protocol::report::{AppReport, LogReport};
use pmr_core::spec::Spec;
use serde::{Deserialize, Serialize};

use super::autoscale::Demand;
use super::generation::AppSpec;
use super::health::Remedy;
use super::operation::{Operation, Selection};
use super::order::Deferred;
use super::slot::{Slot, Want};
use super::turn::Turn;
use super::{Generation, Now, Routing, Tick, WorkerEvent, WorkerId, restart};

#[derive(Serialize, Deserialize)]
pub struct App {
    pub(super) spec: AppSpec,
    /// The generation that new slots get.
    pub(super) serving: Option<Generation>,
    pub(super) generations_resolved: u32,
    /// In order of instance number.
    pub(super) slots: Vec<Slot>,
    /// The first is under way.
    pub(super) operations: VecDeque<Operation>,
    pub(super) wake_at: Option<Tick>,
    /// Whether it stays in the list even if its spec does not resolve, as one from a saved list does.
    pub(super) is_restored: bool,
    /// See [`super::Input::Presume`].
    pub(super) is_presumed: bool,
    pub(super) is_closing: bool,
    /// Whether the latest command to start it has come to nothing.
    #[serde(default)]
    pub(super) was_turned_down: bool,
    #[serde(default)]
    pub(super) remedy: Remedy,
    #[serde(default)]
    pub(super) demand: Option<Demand>,
    #[serde(default)]
    pub(super) deferred: Vec<Deferred>,
    created_at: u64,
    /// As last announced.
    pub(super) seating: Routing,
}

impl App {
    pub(super) fn new(spec: Spec, now: Now) -> Self {
        Self {
            spec: spec.into(),
            serving: None,
            generations_resolved: 0,
            slots: Vec::new(),
            operations: VecDeque::new(),
            wake_at: None,
            is_restored: false,
            is_presumed: false,
            is_closing: false,
            was_turned_down: false,
            remedy: Remedy::default(),
            demand: None,
            deferred: Vec::new(),
            created_at: now.wall,
            seating: Routing::default(),
        }
    }

    pub(super) fn name(&self) -> &str {
        &self.spec.name
    }

    pub(super) fn namespace(&self) -> &str {
        self.spec.settings.namespace()
    }

    pub(super) fn has_slot(&self, id: u32) -> bool {
        self.slots.iter().any(|slot| slot.id == id)
    }

    pub(super) fn is_gone(&self) -> bool {
        self.slots.is_empty() && self.operations.is_empty() && self.deferred.is_empty()
    }

    /// Whether a worker runs, or will without a command.
    pub(super) fn has_work_ahead(&self) -> bool {
        let settings = &self.spec.settings;
        let has_trigger = self.serving.is_some()
            && (settings.cron_restart.is_some() || !settings.watched_paths().is_empty());
        let may_run = |s: &Slot| s.wants_to_run() || !s.is_empty() || (has_trigger && !s.is_held);
        self.is_busy() || self.slots.iter().any(may_run)
    }

    /// Waiting for another app does not count: that is either busy itself, or never will be.
    fn is_busy(&self) -> bool {
        !self.operations.is_empty() && self.awaiting().is_none()
    }

    pub(super) fn observe(&mut self, worker: WorkerId, fact: WorkerEvent, turn: &mut Turn) {
        let may_end_outage =
            matches!(fact, WorkerEvent::Probed(Ok(()))) && !self.has_passing_worker();
        if let Some(slot) = self.slots.iter_mut().find(|s| s.workers().any(|w| w.id == worker)) {
            slot.observe(worker, fact, turn);
        }
        if may_end_outage && self.has_passing_worker() {
            self.forgive_outage();
        }
    }

    /// Takes every step that needs no further input.
    pub(super) fn advance(&mut self, turn: &mut Turn) {
        loop {
            turn.wake_at = None;
            self.slots.iter_mut().for_each(|slot| slot.advance(turn));
            for slot in self.slots.extract_if(.., |s| s.want == Want::Removed && s.is_empty()) {
                turn.emit(Some(slot.id), EventKind::Deleted);
            }
            if !self.advance_operation(turn) {
                break;
            }
        }
        self.wake_at = turn.wake_at;
        if self.operations.is_empty() {
            self.operations.shrink_to_fit();
        }
    }

    /// The seating, if it has changed since the last call.
    pub(super) fn rearrange(&mut self) -> Option<Routing> {
        let seating = Routing {
            seats: self.slots.iter().flat_map(Slot::seats).collect(),
            sticky: self.spec.settings.sticky(),
            replacement_timeout: restart::longest_absence(&self.spec.settings),
            is_closing: self.is_closing,
            health_checked_port: self.guarded_port(),
        };
        (seating != self.seating).then(|| {
            self.seating = seating.clone();
            seating
        })
    }

    /// Only a probe that the daemon steers can reach a worker that gets no traffic. A command, or a
    /// URL that leads through a proxy, would never pass.
    fn guarded_port(&self) -> Option<u16> {
        let candidate = self.slots.iter().find_map(|slot| slot.candidate.as_ref());
        let generation = candidate.map(|worker| &worker.generation).or(self.serving.as_ref())?;
        let aim = generation
            .spec
            .settings
            .health_check()?
            .probe
            .resolve_address(&generation.plan.env)
            .ok()??;
        Some(aim.place.map_or(0, |(_, port)| port))
    }

    /// The slots that are not on their way out.
    pub(super) fn lasting_slots(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(|slot| slot.want != Want::Removed)
    }

    /// Adds slots until there are `count`, and returns their ids.
    pub(super) fn grow(&mut self, count: u32, want: Want, turn: &mut Turn) -> Vec<u32> {
        let missing = (count as usize).saturating_sub(self.lasting_slots().count());
        let unused = (0..).filter(|&number| self.slots.iter().all(|slot| slot.instance != number));
        let added: Vec<Slot> = unused.take(missing).map(|n| Slot::new(n, want, turn)).collect();
        let ids = added.iter().map(|slot| slot.id).collect();
        // A slot is large, and most apps have one.
        self.slots.reserve_exact(added.len());
        self.slots.extend(added);
        self.slots.sort_by_key(|slot| slot.instance);
        ids
    }

    /// The slots past the first `count`. Instance 0 is the last to go: apps give it extra duties.
    pub(super) fn surplus(&mut self, count: u32) -> impl Iterator<Item = &mut Slot> {
        self.slots.iter_mut().filter(|slot| slot.want != Want::Removed).skip(count as usize)
    }

    pub(super) fn report(
        &self,
        selection: &Selection,
        with_env: bool,
        now: Now,
    ) -> (AppReport, Vec<Option<WorkerId>>) {
        let slots = || self.slots.iter().filter(|slot| selection.includes(slot.id));
        let plan = self.serving.as_ref().map(|generation| &generation.plan);
        let report = AppReport {
            name: self.spec.name.clone(),
            settings: self.spec.settings.clone().into(),
            instances: self.lasting_slots().count() as u32,
            command: plan.map(|plan| plan.command.clone()),
            env: plan.filter(|_| with_env).map(|plan| plan.env.clone()),
            logs: LogReport::default(),
            next_run_at: None,
            waits_for: self.awaiting().map(|(_, hold)| hold.names.clone()).unwrap_or_default(),
            is_busy: self.is_busy(),
            caller: with_env.then(|| self.spec.caller.clone()),
            file: self.spec.file.clone(),
            env_name: self.spec.env_name.clone(),
            created_at: self.created_at,
            slots: slots().map(|slot| slot.report(now)).collect(),
        };
        (report, slots().map(|slot| slot.worker.as_ref().map(|worker| worker.id)).collect())
    }
}
