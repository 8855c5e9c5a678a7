//! Has the caller resolve a spec, and turns the result into a generation and a rollout.

use pmr_core::event::EventKind;
use pmr_core::plan::Plan;
use pmr_core::spec::Spec;
use pmr_core::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::context::UpdateContext;
use crate::policy::dependencies::DependencyWait;
use crate::queue::{Operation, OperationState, PendingAnswer};
use crate::rollout::{OverlapRule, Rollout, RolloutCause, RolloutStrategy};
use crate::slot::{DesiredState, Slot, SlotSelection};
use crate::{App, Effect, Generation, ResolveId, ResolvedPlan};

/// A spec that an operation needs resolved, and what to do with the result.
#[derive(Serialize, Deserialize)]
pub(crate) struct ResolveRequest {
    #[serde(rename = "request")]
    id: ResolveId,
    spec: Box<Spec>,
    /// The existing slots that get the new generation. Slots that the spec adds get it too.
    slots: SlotSelection,
    intent: ResolveIntent,
    /// Whether the spec replaces an existing app's whole spec, as a process file does.
    #[serde(rename = "applies")]
    pub(crate) replaces_whole_spec: bool,
}

/// Why a spec is resolved.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum ResolveIntent {
    Start,
    Restart,
    Reload,
    #[serde(rename = "Refresh")]
    FileChanged,
    Restore,
}

impl ResolveIntent {
    /// Returns the cause of the rollout that follows.
    pub(crate) fn cause(self) -> RolloutCause {
        match self {
            Self::Start | Self::Restart | Self::Restore => RolloutCause::Restart,
            Self::Reload => RolloutCause::Reload,
            Self::FileChanged => RolloutCause::FileChanged,
        }
    }
}

impl ResolveRequest {
    pub(crate) fn new(
        spec: Spec,
        slots: SlotSelection,
        intent: ResolveIntent,
        ctx: &mut UpdateContext,
    ) -> Self {
        let id = ctx.new_resolve_id();
        Self { id, spec: Box::new(spec), slots, intent, replaces_whole_spec: false }
    }

    /// Returns the names in the spec's `depends_on`.
    pub(crate) fn dependencies(&self) -> &[String] {
        self.spec.settings.dependencies()
    }

    /// Whether workers will be launched. If not, the operation only puts the app in the list.
    pub(crate) fn will_launch(&self, app: &App) -> bool {
        if self.intent == ResolveIntent::Restore {
            return app.slots.iter().any(|slot| slot.desired == DesiredState::Reserved);
        }
        if self.slots.is_none() {
            return false;
        }
        // `autostart = false` holds back an app that has never run, until a command names the app.
        let is_started_by_name = app.serving.is_some() && !self.replaces_whole_spec;
        self.spec.settings.autostart()
            || is_started_by_name
            || app.slots.iter().any(Slot::has_ever_run)
    }

    /// Returns the effect that asks the caller to resolve the spec.
    pub(crate) fn effect(&self, slots: &[Slot]) -> Effect {
        // The old workers' memory matters only for the size of batches.
        let running = if self.intent.cause().policy().overlap == OverlapRule::InBatches {
            slots.iter().flat_map(Slot::workers).map(|worker| worker.id).collect()
        } else {
            Vec::new()
        };
        Effect::Resolve { request: self.id, spec: self.spec.clone(), running }
    }
}

impl App {
    /// Has the spec resolved, or first waits for its dependencies. Returns the operation's next
    /// state.
    pub(crate) fn begin_resolve(
        &self,
        request: ResolveRequest,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        if !request.dependencies().is_empty() {
            // Only the engine sees the other apps. It fills in the wait before the input is done.
            return OperationState::AwaitingDependencies(request, DependencyWait::default());
        }
        ctx.effects.push(request.effect(&self.slots));
        OperationState::Resolving(request)
    }

    pub(crate) fn handle_resolved(
        &mut self,
        id: ResolveId,
        result: Result<Box<ResolvedPlan>>,
        ctx: &mut UpdateContext,
    ) {
        let Some(Operation { state, mut answer }) = self.operations.pop_front() else { return };
        let state = match state {
            OperationState::Resolving(request) if request.id == id => {
                let checked = result.and_then(|resolved| {
                    self.check_plan(&request, &resolved.plan)?;
                    Ok(resolved)
                });
                match checked {
                    Ok(resolved) => self.roll_out_plan(request, *resolved, &mut answer, ctx),
                    Err(error) => self.abort_start(error, &mut answer, ctx),
                }
            }
            // The operation that asked has been cancelled.
            other => other,
        };
        self.operations.push_front(Operation { state, answer });
    }

    /// Fails an operation that has no generation yet, and returns its next state.
    pub(crate) fn abort_start(
        &mut self,
        error: Error,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        self.last_start_aborted = true;
        let keep_slots = self.keep_on_failure;
        if answer.ticket.is_none() || keep_slots {
            ctx.emit_for_app(EventKind::RolloutFailed { cause: error.cause.clone() });
        }

        // An app that never ran leaves no trace. An app that ran before a reboot must not be
        // forgotten just because, for example, its disk is not mounted.
        for slot in self.reserved_slots_mut() {
            if keep_slots {
                slot.desired = DesiredState::Errored;
            } else {
                slot.delete(ctx);
            }
        }

        answer.fail(error);
        OperationState::AwaitingExits
    }

    /// Refuses a plan that should not replace the app's current generation.
    fn check_plan(&self, request: &ResolveRequest, plan: &Plan) -> Result<()> {
        let Some(serving) = &self.serving else { return Ok(()) };
        if request.intent == ResolveIntent::Start {
            check_same_script(serving, &request.spec, plan)?;
        }
        if self.has_live_worker() {
            check_env_files_remain(serving, plan)?;
        }
        Ok(())
    }

    /// Makes a generation of the resolved plan, and starts its rollout.
    fn roll_out_plan(
        &mut self,
        request: ResolveRequest,
        resolved: ResolvedPlan,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        let will_launch = request.will_launch(self);
        let ResolveRequest { id, spec, slots, intent, .. } = request;
        let ResolvedPlan { plan, max_extra_workers } = resolved;

        self.last_start_aborted = false;
        self.add_plan_notices(&plan, answer);
        self.last_generation_number += 1;
        let generation = Generation::new(id, self.last_generation_number, *spec, plan);
        if intent == ResolveIntent::Restore {
            return self.start_restored_slots(generation, ctx);
        }

        if slots.is_none() {
            return self.update_scheduled_job(&generation, answer, ctx);
        }

        let cause = intent.cause();
        let slot_ids = self.prepare_slots(&slots, generation.spec.instance_count(), ctx);
        let strategy =
            self.choose_strategy(cause, &generation, &slot_ids, max_extra_workers, answer);

        // An overlapping rollout can be rolled back, so the old generation stays until it succeeds.
        if strategy == RolloutStrategy::InPlace {
            self.set_serving(&generation, ctx);
            if !will_launch {
                self.leave_empty_slots_stopped(&generation);
                return OperationState::AwaitingExits;
            }
        }
        let rollout = Rollout::start(cause, strategy, generation, slot_ids, &mut self.slots, ctx);
        OperationState::RollingOut(rollout)
    }

    /// Passes the plan's notices on to the user.
    ///
    /// With no client, the notices that the current generation had too are left out. Otherwise the
    /// timeline would repeat them at every change of a watched file.
    fn add_plan_notices(&self, plan: &Plan, answer: &mut PendingAnswer) {
        let already_shown: &[String] = match &self.serving {
            Some(serving) if answer.ticket.is_none() => &serving.plan.notices,
            _ => &[],
        };
        let new_notices = plan.notices.iter().filter(|notice| !already_shown.contains(notice));
        answer.notices.extend(new_notices.cloned());
    }

    /// Returns the ids of the slots for a generation with `count` instances: the selected slots
    /// among the first `count`, and the slots that this method adds to reach `count`.
    fn prepare_slots(
        &mut self,
        selection: &SlotSelection,
        count: u32,
        ctx: &mut UpdateContext,
    ) -> Vec<u32> {
        let kept_ids = self.kept_slots().take(count as usize).map(|slot| slot.id);
        let mut slot_ids: Vec<u32> = kept_ids.filter(|&id| selection.includes(id)).collect();
        slot_ids.extend(self.grow_to(count, DesiredState::Reserved, ctx));
        slot_ids
    }

    /// Gives `generation` to the slots that have no worker, without starting them.
    pub(crate) fn leave_empty_slots_stopped(&mut self, generation: &Generation) {
        for slot in &mut self.slots {
            if slot.desired != DesiredState::Removed && slot.is_empty() {
                slot.desired = DesiredState::Stopped;
                slot.generation = Some(generation.clone());
            }
        }
    }
}

/// Refuses to start a different script under the name of a stopped app.
///
/// A script counts as the same if it is named in the same way, because a symlink may lead to a new
/// release.
fn check_same_script(old: &Generation, spec: &Spec, plan: &Plan) -> Result<()> {
    let old_script = &old.plan.command.script;
    let is_named_alike = old.spec.settings.cwd == spec.settings.cwd
        && old.spec.settings.script == spec.settings.script;
    if is_named_alike || *old_script == plan.command.script {
        return Ok(());
    }

    let cause = format!("this name is taken by a stopped app, {}", old_script.display());
    let name = spec.quoted_name();
    Err(Error::new(cause).next(format!("Choose another with --name, or `pmr delete {name}`")))
}

/// Refuses a plan that lacks an `env_file` from which the running workers got variables.
fn check_env_files_remain(old: &Generation, plan: &Plan) -> Result<()> {
    for file in &plan.missing_env_files {
        let was_listed = old.spec.settings.env_file.iter().any(|files| files.0.contains(file));
        if was_listed && !old.plan.missing_env_files.contains(file) {
            let cause = format!("the env_file {file} is gone, so the workers that have it stay");
            return Err(Error::new(cause).next("Put it back, or take it out of the settings"));
        }
    }
    Ok(())
}
