//! Has the caller resolve a spec, and turns the result into a generation and a rollout.

use pmr_core::plan::Plan;
use pmr_core::spec::{CanaryOptions, DEFAULT_PROBATION, HookKind, Millis, Spec};
use pmr_core::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::context::UpdateContext;
use crate::hooks::HookRun;
use crate::policy::dependencies::DependencyWait;
use crate::policy::restart;
use crate::queue::{Operation, OperationFailure, OperationState, PendingAnswer};
use crate::rollout::{OverlapRule, ReleaseChecks, Rollout, RolloutCause, RolloutStrategy};
use crate::slot::{DesiredState, Slot, SlotSelection};
use crate::{
    App, Effect, Generation, GenerationOutcome, Now, ResolveId, ResolvePurpose, ResolveTask,
    ResolvedPlan,
};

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
    /// Whether `pre_start` has yet to run. The spec is then resolved for that hook first.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    needs_pre_start: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) canary: Option<CanaryOptions>,
    /// If this is set, an earlier generation's spec takes the place of `spec`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) rollback: Option<RollbackTarget>,
    /// Whether a deploy is going back to `spec`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_revert: bool,
}

/// The generation that a rollback goes to.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct RollbackTarget {
    /// By default, the last generation that passed before the current one.
    pub(crate) generation: Option<u32>,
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
        Self {
            id,
            spec: Box::new(spec),
            slots,
            intent,
            replaces_whole_spec: false,
            needs_pre_start: false,
            canary: None,
            rollback: None,
            is_revert: false,
        }
    }

    /// Whether the generation is a new release, for which `pre_start` and `post_start` run. A boot,
    /// a rollback and a revert bring back a release that has had its hooks.
    fn runs_hooks(&self) -> bool {
        self.intent != ResolveIntent::Restore && self.rollback.is_none() && !self.is_revert
    }

    fn probation_of(&self, generation: &Generation) -> Millis {
        let usual = generation.spec.probation();
        if self.rollback.is_some() {
            // The release has passed a probation before, and a rollback must not take minutes.
            return usual.min(DEFAULT_PROBATION);
        }
        self.canary.and_then(|canary| canary.probation).unwrap_or(usual)
    }

    fn purpose(&self) -> ResolvePurpose {
        if self.needs_pre_start {
            ResolvePurpose::PreStart
        } else if let Some(RollbackTarget { generation }) = self.rollback {
            ResolvePurpose::Rollback(generation)
        } else if self.is_revert {
            ResolvePurpose::Revert
        } else if self.intent == ResolveIntent::Restore {
            ResolvePurpose::Restore
        } else {
            ResolvePurpose::NewGeneration
        }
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
    pub(crate) fn effect(&self, app: &App, now: Now) -> Effect {
        // The old workers' memory matters only for the size of batches.
        let running = if self.intent.cause().policy().overlap == OverlapRule::InBatches {
            app.slots.iter().flat_map(Slot::workers).map(|worker| worker.id).collect()
        } else {
            Vec::new()
        };
        let is_serving_stable = app.live_workers().any(|worker| {
            app.serving.as_ref().is_some_and(|serving| serving.serial == worker.generation.serial)
                && worker.is_online()
                && !restart::is_quick_exit(worker.settings(), worker.uptime(now))
        });
        Effect::Resolve(Box::new(ResolveTask {
            id: self.id,
            spec: Spec::clone(&self.spec),
            purpose: self.purpose(),
            serving: app.serving.clone(),
            is_serving_stable,
            next_number: app.last_generation_number.saturating_add(1),
            running,
        }))
    }
}

impl App {
    /// Has the spec resolved, or first waits for its dependencies. Returns the operation's next
    /// state.
    pub(crate) fn begin_resolve(
        &self,
        mut request: ResolveRequest,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        request.needs_pre_start = request.spec.settings.hook(HookKind::PreStart).is_some()
            && request.runs_hooks()
            && request.will_launch(self);
        if !request.dependencies().is_empty() {
            // Only the engine sees the other apps. It fills in the wait before the input is done.
            return OperationState::AwaitingDependencies(request, DependencyWait::default());
        }
        ctx.effects.push(request.effect(self, ctx.now));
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
                let next_state = result.and_then(|resolved| {
                    if request.needs_pre_start {
                        self.begin_pre_start(request, resolved.plan, ctx)
                    } else {
                        self.make_generation(request, *resolved, &mut answer, ctx)
                    }
                });
                next_state.unwrap_or_else(|error| self.abort_start(error, &mut answer, ctx))
            }
            // The operation that asked has been cancelled.
            other => other,
        };
        self.operations.push_front(Operation { state, answer });
    }

    /// Launches `pre_start` with the user, folder and variables of `plan`.
    fn begin_pre_start(
        &mut self,
        request: ResolveRequest,
        plan: Plan,
        ctx: &mut UpdateContext,
    ) -> Result<OperationState> {
        self.check_not_rolled_back()?;
        self.check_env_files_remain(&plan)?;
        let number = self.last_generation_number.saturating_add(1);
        let upcoming = Generation::new(request.id, number, Spec::clone(&request.spec), plan);
        let slot = self.kept_slots().next().map_or(0, |slot| slot.id);
        self.hook = HookRun::launch(HookKind::PreStart, &upcoming, slot, ctx);
        Ok(OperationState::RunningPreStart(request))
    }

    /// Has the spec resolved for the workers, unless `pre_start` has failed. Returns the operation's
    /// next state.
    pub(crate) fn finish_pre_start(
        &mut self,
        mut request: ResolveRequest,
        result: Result<(), OperationFailure>,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        if let Err(mut failure) = result {
            failure.error.next_step = Some("No worker was started or stopped".to_owned());
            return self.abort_start(failure, answer, ctx);
        }
        request.needs_pre_start = false;
        request.id = ctx.new_resolve_id();
        ctx.effects.push(request.effect(self, ctx.now));
        OperationState::Resolving(request)
    }

    /// Fails an operation that has no generation yet, and returns its next state.
    pub(crate) fn abort_start(
        &mut self,
        failure: impl Into<OperationFailure>,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        let failure: OperationFailure = failure.into();
        self.last_start_aborted = true;
        let keep_slots = self.keep_on_failure;
        if answer.ticket.is_none() || keep_slots || failure.failed_worker.is_some() {
            failure.emit(ctx);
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

        answer.fail(failure);
        OperationState::AwaitingExits
    }

    /// Refuses a generation that should not replace the app's current one.
    fn check_generation(&self, request: &ResolveRequest, generation: &Generation) -> Result<()> {
        let Some(serving) = &self.serving else { return Ok(()) };
        if request.intent == ResolveIntent::Start {
            check_same_script(serving, &generation.spec, &generation.plan)?;
        }
        self.check_not_rolled_back()?;
        if let Some(options) = request.canary {
            self.check_canary(options, Some(generation))?;
        }
        self.check_env_files_remain(&generation.plan)
    }

    /// Refuses a plan that lacks an `env_file` from which the running workers got variables.
    fn check_env_files_remain(&self, plan: &Plan) -> Result<()> {
        let Some(old) = self.serving.as_ref().filter(|_| self.has_live_worker()) else {
            return Ok(());
        };
        for file in &plan.missing_env_files {
            let was_listed = old.spec.settings.env_file.iter().any(|files| files.0.contains(file));
            if was_listed && !old.plan.missing_env_files.contains(file) {
                let cause =
                    format!("the env_file {file} is gone, so the workers that have it stay");
                return Err(Error::new(cause).next("Put it back, or take it out of the settings"));
            }
        }
        Ok(())
    }

    /// Makes a generation of the resolved plan, and starts its rollout.
    fn make_generation(
        &mut self,
        request: ResolveRequest,
        resolved: ResolvedPlan,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> Result<OperationState> {
        let ResolvedPlan { plan, number, last_number, earlier_spec, max_extra_workers } = resolved;
        let spec = earlier_spec.unwrap_or_else(|| Spec::clone(&request.spec));
        let generation = Generation::new(request.id, number, spec, plan);
        self.last_generation_number = self.last_generation_number.max(number).max(last_number);

        if let Err(error) = self.check_generation(&request, &generation) {
            ctx.record_outcome(&generation, GenerationOutcome::Rejected(error.cause.clone()));
            return Err(error);
        }
        self.last_start_aborted = false;
        self.add_plan_notices(&generation.plan, answer);

        let state = self.roll_out(request, generation.clone(), max_extra_workers, answer, ctx);
        if matches!(state, OperationState::AwaitingExits) {
            // The app has taken the generation without launching a worker.
            ctx.record_outcome(&generation, GenerationOutcome::Passed);
        }
        Ok(state)
    }

    fn roll_out(
        &mut self,
        request: ResolveRequest,
        generation: Generation,
        max_extra_workers: Option<u32>,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        let will_launch = request.will_launch(self);
        let mut checks = ReleaseChecks {
            probation: request.probation_of(&generation),
            canary: request.canary,
            runs_post_start: request.runs_hooks()
                && generation.spec.settings.hook(HookKind::PostStart).is_some(),
            is_rollback: request.rollback.is_some(),
            is_aborted: false,
        };
        let ResolveRequest { slots, intent, .. } = request;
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
        let mut fallback = None;
        if strategy == RolloutStrategy::InPlace {
            fallback = self.choose_fallback(&mut checks);
            self.set_serving(&generation, ctx);
            if !will_launch {
                self.leave_empty_slots_stopped(&generation);
                return OperationState::AwaitingExits;
            }
        }
        let rollout = Rollout::start(cause, strategy, generation, slot_ids, &mut self.slots, ctx);
        OperationState::RollingOut(rollout.with_checks(checks, fallback))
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
    // Each frozen copy has its own path for the script.
    let script_of = |plan: &Plan| plan.command.in_working_folder(&plan.command.script);
    let old_script = script_of(&old.plan);
    let is_named_alike = old.spec.settings.cwd == spec.settings.cwd
        && old.spec.settings.script == spec.settings.script;
    if is_named_alike || old_script == script_of(plan) {
        return Ok(());
    }

    let cause = format!("this name is taken by a stopped app, {}", old_script.display());
    let name = spec.quoted_name();
    Err(Error::new(cause).next(format!("Choose another with --name, or `pmr delete {name}`")))
}
