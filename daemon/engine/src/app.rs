//! An app's state, and the loop that advances it.
//!
//! Other modules add methods to [`App`] for their own topic, such as the queue or health checks.

use std::collections::VecDeque;

use pmr_core::event::EventKind;
use pmr_core::spec::Spec;
use serde::{Deserialize, Serialize};

use crate::context::UpdateContext;
use crate::generation::AppSpec;
use crate::hooks::{HookRun, PendingPostStop};
use crate::policy::autoscale::ScaleProposal;
use crate::policy::dependencies::DeferredStop;
use crate::policy::health::HealthRestartBackoff;
use crate::queue::Operation;
use crate::slot::{DesiredState, Slot};
use crate::worker::Worker;
use crate::{Effect, Generation, Now, Routing, Tick, WorkerEvent, WorkerId};

/// One app: its spec, its slots and its queue of operations. The journal has a record for each.
#[derive(Serialize, Deserialize)]
pub struct App {
    pub(crate) spec: AppSpec,
    /// The app's current generation, which new slots get. `None` until the spec has resolved.
    pub(crate) serving: Option<Generation>,
    /// The number of the newest generation, whether or not its rollout succeeded.
    #[serde(rename = "generations_resolved")]
    pub(crate) last_generation_number: u32,
    /// The slots, sorted by instance number.
    pub(crate) slots: Vec<Slot>,
    /// The queue of operations. The first one is in progress.
    pub(crate) operations: VecDeque<Operation>,
    /// When the app must advance again, even if no input comes.
    #[serde(rename = "wake_at")]
    pub(crate) next_deadline: Option<Tick>,
    /// Whether the app stays in the list, and is saved, even though its spec has not resolved. This
    /// is set when the app is restored from a saved list, and when it waits for a dependency.
    #[serde(rename = "is_restored")]
    pub(crate) keep_on_failure: bool,
    /// Whether the next `start` replaces the app. See [`crate::Input::MarkAutoRestored`].
    #[serde(rename = "is_presumed")]
    pub(crate) auto_restored: bool,
    /// Whether the app's workers are draining for a shutdown.
    pub(crate) is_closing: bool,
    /// Whether the latest operation that wanted a new generation failed or was cancelled before it
    /// had one.
    #[serde(default, rename = "was_turned_down")]
    pub(crate) last_start_aborted: bool,
    #[serde(default, rename = "remedy")]
    pub(crate) health_backoff: HealthRestartBackoff,
    /// The change of size that autoscaling will make if the load stays as it is.
    #[serde(default, rename = "demand")]
    pub(crate) scale_proposal: Option<ScaleProposal>,
    /// The commands that will stop this app once the apps that depend on it have stopped.
    #[serde(default, rename = "deferred")]
    pub(crate) deferred_stops: Vec<DeferredStop>,
    /// The name that the app gets back if the command that is renaming it fails.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) former_name: Option<String>,
    /// The hook that runs, or whose result has yet to be taken.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) hook: Option<HookRun>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) pending_post_stop: Option<PendingPostStop>,
    /// The number of a rejected generation that ran from the same files as `serving` does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) rejected_on_disk: Option<u32>,
    /// When the app was added, in milliseconds since the Unix epoch.
    pub(crate) created_at: u64,
    /// The routing in the latest [`Effect::SetRouting`].
    #[serde(rename = "seating")]
    pub(crate) routing: Routing,
}

impl App {
    pub(crate) fn new(spec: Spec, now: Now) -> Self {
        Self {
            spec: spec.into(),
            serving: None,
            last_generation_number: 0,
            slots: Vec::new(),
            operations: VecDeque::new(),
            next_deadline: None,
            keep_on_failure: false,
            auto_restored: false,
            is_closing: false,
            last_start_aborted: false,
            health_backoff: HealthRestartBackoff::default(),
            scale_proposal: None,
            deferred_stops: Vec::new(),
            former_name: None,
            hook: None,
            pending_post_stop: None,
            rejected_on_disk: None,
            created_at: now.wall,
            routing: Routing::default(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.spec.name
    }

    /// Whether nothing is left of the app, so that the engine can remove it.
    pub(crate) fn is_deleted(&self) -> bool {
        self.slots.is_empty()
            && self.operations.is_empty()
            && self.deferred_stops.is_empty()
            && self.hook.is_none()
    }

    /// Whether the app has a worker, or will launch one without a further command.
    pub(crate) fn is_active(&self) -> bool {
        let settings = &self.spec.settings;
        let has_trigger = self.serving.is_some()
            && (settings.cron_restart.is_some() || !settings.watched_paths().is_empty());
        let is_slot_active = |slot: &Slot| {
            slot.wants_to_run() || !slot.is_empty() || (has_trigger && !slot.stopped_by_user)
        };
        self.is_busy() || self.hook.is_some() || self.slots.iter().any(is_slot_active)
    }

    /// Whether an operation is in progress.
    ///
    /// Waiting for a dependency does not count. Either the dependency is busy itself, or the wait
    /// may never end. Nor does a canary that is held.
    pub(crate) fn is_busy(&self) -> bool {
        !self.operations.is_empty() && self.dependency_wait().is_none() && !self.is_held()
    }

    /// Returns every worker of the app, including the one that runs a hook.
    pub(crate) fn workers(&self) -> impl Iterator<Item = &Worker> {
        self.slots.iter().flat_map(Slot::workers).chain(self.hook_worker())
    }

    /// Returns the [live worker](Slot::live_worker) of each slot that has one.
    pub(crate) fn live_workers(&self) -> impl Iterator<Item = &Worker> {
        self.slots.iter().filter_map(Slot::live_worker)
    }

    pub(crate) fn has_live_worker(&self) -> bool {
        self.live_workers().next().is_some()
    }

    /// Returns the slots that are not being removed.
    pub(crate) fn kept_slots(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(|slot| slot.desired != DesiredState::Removed)
    }

    /// Returns the number of slots that are not being removed.
    pub(crate) fn instance_count(&self) -> u32 {
        self.kept_slots().count() as u32
    }

    /// Returns the slots that wait for the current operation to fill them.
    pub(crate) fn reserved_slots_mut(&mut self) -> impl Iterator<Item = &mut Slot> {
        self.slots.iter_mut().filter(|slot| slot.desired == DesiredState::Reserved)
    }

    pub(crate) fn handle_worker_event(
        &mut self,
        id: WorkerId,
        event: WorkerEvent,
        ctx: &mut UpdateContext,
    ) {
        if let Some(hook) = self.hook.as_mut().filter(|hook| hook.worker.id == id) {
            return hook.handle_event(event, ctx);
        }

        let may_end_outage =
            matches!(event, WorkerEvent::Probed(Ok(()))) && !self.has_passing_worker();

        let has_worker = |slot: &Slot| slot.workers().any(|worker| worker.id == id);
        if let Some(slot) = self.slots.iter_mut().find(|slot| has_worker(slot)) {
            slot.handle_worker_event(id, event, ctx);
        }

        if may_end_outage && self.has_passing_worker() {
            self.reset_failures_after_outage();
        }
    }

    /// Takes every step that needs no further input, and sets the app's next deadline.
    pub(crate) fn advance(&mut self, ctx: &mut UpdateContext) {
        loop {
            // Only the last round sees the final state, so only its deadlines count.
            ctx.next_deadline = None;

            self.check_preempted_canary(ctx);
            for slot in &mut self.slots {
                slot.advance(ctx);
            }
            self.remove_deleted_slots(ctx);
            self.advance_hooks(ctx);
            self.finish_rename(ctx);

            let made_progress = self.advance_queue(ctx) || self.replace_unhealthy_workers(ctx);
            if !made_progress {
                break;
            }
        }

        self.answer_clients_while_held(ctx);
        self.next_deadline = ctx.next_deadline;
        if self.operations.is_empty() {
            self.operations.shrink_to_fit();
        }
    }

    fn remove_deleted_slots(&mut self, ctx: &mut UpdateContext) {
        let is_deleted = |slot: &mut Slot| slot.desired == DesiredState::Removed && slot.is_empty();
        for slot in self.slots.extract_if(.., is_deleted) {
            ctx.emit_for_slot(slot.id, EventKind::Deleted);
        }
    }

    /// Adds slots until the app has `count`, and returns the ids of the new slots.
    pub(crate) fn grow_to(
        &mut self,
        count: u32,
        desired: DesiredState,
        ctx: &mut UpdateContext,
    ) -> Vec<u32> {
        let missing = count.saturating_sub(self.instance_count()) as usize;
        let is_unused = |instance: &u32| self.slots.iter().all(|slot| slot.instance != *instance);
        let instances: Vec<u32> = (0..).filter(is_unused).take(missing).collect();

        // A slot is large and most apps have one, so spare capacity would waste memory.
        self.slots.reserve_exact(missing);
        let mut slot_ids = Vec::new();
        for instance in instances {
            let slot = Slot::new(instance, desired, ctx);
            slot_ids.push(slot.id);
            self.slots.push(slot);
        }
        self.slots.sort_by_key(|slot| slot.instance);
        slot_ids
    }

    /// Drains and removes the slots after the first `count`.
    ///
    /// The highest instance numbers go first, because apps often give instance 0 extra duties.
    pub(crate) fn shrink_to(&mut self, count: u32, ctx: &mut UpdateContext) {
        let kept = self.slots.iter_mut().filter(|slot| slot.desired != DesiredState::Removed);
        for slot in kept.skip(count as usize) {
            slot.drain_and_remove(ctx);
        }
    }

    /// Makes `generation` the app's current one, and removes the slots that its spec does not want.
    pub(crate) fn set_serving(&mut self, generation: &Generation, ctx: &mut UpdateContext) {
        self.spec = AppSpec::Shared(generation.clone());
        self.serving = Some(generation.clone());
        self.rejected_on_disk = None;
        for slot in &mut self.slots {
            slot.restart_backoff = None;
        }
        self.announce_generation(ctx);
        self.shrink_to(generation.spec.instance_count(), ctx);
    }

    pub(crate) fn announce_generation(&self, ctx: &mut UpdateContext) {
        let name = self.name().to_owned();
        ctx.effects.push(Effect::SetGeneration(ctx.app, name, self.serving.clone()));
    }
}
