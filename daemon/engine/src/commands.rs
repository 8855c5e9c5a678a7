//! What each command and each trigger does to one app.

use std::mem::discriminant;

use pmr_core::event::EventKind;
use pmr_core::protocol::{ScaleAmount, SpecPatch};
use pmr_core::spec::{CanaryOptions, ExecMode, Instances, MAX_INSTANCES, Settings, Spec};
use pmr_core::store::saved::SavedApp;
use pmr_core::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::context::UpdateContext;
use crate::queue::{OperationState, PendingAnswer};
use crate::resolve::{ResolveIntent, ResolveRequest, RollbackTarget};
use crate::rollout::{RolloutCause, RolloutRequest};
use crate::slot::{DesiredState, Slot, SlotSelection};
use crate::{App, Generation, Trigger};

/// What a client's command or a trigger asks of one app.
///
/// A queued command is stored in the journal, so a new variant changes the journal's format.
#[derive(Serialize, Deserialize)]
pub(crate) enum AppCommand {
    /// Start a new app, or start a stopped app with these settings added to its own.
    Start(Box<Spec>),
    /// Reload the slots if `overlap` is set, and otherwise restart them.
    Replace {
        slots: SlotSelection,
        overlap: bool,
        #[serde(rename = "amendment")]
        patch: Box<SpecPatch>,
    },
    /// Start the app from a process file, or reload or restart it with the file's whole spec.
    Apply { spec: Box<Spec>, overlap: bool },
    /// Give a scheduled job the whole spec from a process file, and do not run the job.
    ApplyToJob(Box<Spec>),
    /// Run a `Replace` or an `Apply` as a canary.
    Canary { reload: Box<AppCommand>, options: CanaryOptions },
    /// End the wait of the rollout that is on probation. This command does not wait in the queue.
    Promote,
    /// Reload to the earlier generation with this number, or else to the previous one. While this
    /// command is queued, it rejects the generations that are rolled out ahead of it.
    Rollback(Option<u32>),
    /// Like `Apply` with `overlap`, for a spec that has had its hooks.
    Revert(Box<Spec>),
    /// Bring the app back from a saved list.
    Restore(Box<SavedApp>),
    /// Change the number of slots.
    Scale(ScaleAmount),
    /// Reset the slots' restart counters.
    Reset(SlotSelection),
    /// Restart the app because a watched file changed.
    #[serde(rename = "Refresh")]
    RestartForFileChange,
    /// Restart the app because its schedule is due.
    #[serde(rename = "Scheduled")]
    RestartOnSchedule,
    /// Stop the slots, and keep them in the list.
    Stop(SlotSelection),
    /// Stop the slots, and remove them.
    Delete(SlotSelection),
    /// Let the workers finish their connections, and then delete the app.
    #[serde(rename = "Close")]
    DrainAndDelete,
}

impl AppCommand {
    /// Whether the command only stops workers. Such a command does not wait in the queue.
    pub(crate) fn is_stop(&self) -> bool {
        matches!(self, Self::Stop(_) | Self::Delete(_) | Self::DrainAndDelete)
    }

    /// Makes a canary of a reload. A command that leaves the workers alone stays as it is.
    pub(crate) fn into_canary(self, options: CanaryOptions) -> Self {
        match &self {
            Self::Replace { slots, .. } if slots.is_none() => self,
            Self::Replace { .. } | Self::Apply { .. } => {
                Self::Canary { reload: Box::new(self), options }
            }
            _ => self,
        }
    }

    /// Makes a revert of an `Apply`. A command that launches no worker stays as it is.
    pub(crate) fn into_revert(self) -> Self {
        match self {
            Self::Apply { spec, .. } => Self::Revert(spec),
            _ => self,
        }
    }

    /// Returns the cause of the rollout that the command usually leads to.
    pub(crate) fn rollout_cause(&self) -> Option<RolloutCause> {
        match self {
            Self::Start(_) | Self::Restore(_) => Some(RolloutCause::Restart),
            Self::Replace { overlap, .. } | Self::Apply { overlap, .. } => {
                Some(reload_or_restart(*overlap).cause())
            }
            Self::Canary { .. } | Self::Rollback(_) | Self::Revert(_) => Some(RolloutCause::Reload),
            Self::Scale(_) => Some(RolloutCause::ScaleUp),
            Self::RestartForFileChange => Some(RolloutCause::FileChanged),
            Self::RestartOnSchedule => Some(RolloutCause::Schedule),
            Self::ApplyToJob(_)
            | Self::Promote
            | Self::Reset(_)
            | Self::Stop(_)
            | Self::Delete(_)
            | Self::DrainAndDelete => None,
        }
    }

    /// Whether this queued command will do all that a trigger's command would do.
    pub(crate) fn covers(&self, triggered: &Self) -> bool {
        match (self, triggered) {
            // A command that changes settings may fail because of them.
            (Self::Replace { slots, patch, .. }, Self::Replace { slots: wanted, .. }) => {
                let has_all_slots = matches!(slots, SlotSelection::All) || wanted.is_none();
                has_all_slots && patch.caller.is_none() && patch.settings == Settings::default()
            }
            _ => discriminant(self) == discriminant(triggered),
        }
    }
}

fn reload_or_restart(overlap: bool) -> ResolveIntent {
    if overlap { ResolveIntent::Reload } else { ResolveIntent::Restart }
}

impl App {
    pub(crate) fn handle_trigger(&mut self, trigger: Trigger, ctx: &mut UpdateContext) {
        match trigger {
            Trigger::FileChanged(path) => self.handle_file_change(path, ctx),
            Trigger::Schedule => self.submit_unless_queued(AppCommand::RestartOnSchedule, ctx),
            Trigger::ReloadSignal => {
                let slots = self.slots_unless_scheduled_job(&SpecPatch::default());
                let reload = AppCommand::Replace { slots, overlap: true, patch: Box::default() };
                self.submit_unless_queued(reload, ctx);
            }
            Trigger::OverMemoryLimit { worker, used } => {
                self.replace_worker_over_memory_limit(worker, used, ctx);
            }
            Trigger::SocketShutDown(worker) => {
                self.replace_worker_with_shut_down_socket(worker, ctx)
            }
            Trigger::CpuLoad(percent) => self.autoscale(percent, ctx),
            Trigger::Notice(message) => ctx.emit_notice(message),
        }
    }

    fn handle_file_change(&mut self, path: String, ctx: &mut UpdateContext) {
        let command = AppCommand::RestartForFileChange;
        let slots = self.slots_to_replace(RolloutCause::FileChanged, SlotSelection::All);
        if slots.is_some() && !self.has_queued_like(&command) {
            ctx.emit_for_app(EventKind::FileChanged { path });
            self.submit(None, command, ctx);
        }
    }

    /// Queues a trigger's command. Triggers that repeat while the command waits have no effect.
    fn submit_unless_queued(&mut self, command: AppCommand, ctx: &mut UpdateContext) {
        if !self.has_queued_like(&command) {
            self.submit(None, command, ctx);
        }
    }

    /// Begins a command, and returns the next state of its operation.
    pub(crate) fn begin_command(
        &mut self,
        command: AppCommand,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        self.try_begin_command(command, answer, ctx).unwrap_or_else(|error| {
            answer.fail(error);
            OperationState::AwaitingExits
        })
    }

    fn try_begin_command(
        &mut self,
        command: AppCommand,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> Result<OperationState> {
        match command {
            AppCommand::Start(spec) => {
                let request = self.start(*spec, ctx)?;
                Ok(self.begin_resolve(request, ctx))
            }
            AppCommand::Replace { slots, overlap, patch } => {
                let cause = reload_or_restart(overlap).cause();
                let new_spec = Some(self.patched_spec(*patch)?);
                Ok(self.begin_rollout(RolloutRequest { cause, slots, new_spec }, answer, ctx))
            }
            AppCommand::Apply { spec, overlap } => {
                let request =
                    self.apply(*spec, SlotSelection::All, reload_or_restart(overlap), ctx)?;
                Ok(self.begin_resolve(request, ctx))
            }
            AppCommand::ApplyToJob(spec) => {
                let request =
                    self.apply(*spec, SlotSelection::NONE, ResolveIntent::Restart, ctx)?;
                Ok(self.begin_resolve(request, ctx))
            }
            AppCommand::Revert(spec) => {
                let mut request =
                    self.apply(*spec, SlotSelection::All, ResolveIntent::Reload, ctx)?;
                request.is_revert = true;
                Ok(self.begin_resolve(request, ctx))
            }
            AppCommand::Canary { reload, options } => {
                self.begin_canary(*reload, options, answer, ctx)
            }
            AppCommand::Promote => {
                self.promote(answer, ctx.now.tick)?;
                Ok(OperationState::AwaitingExits)
            }
            AppCommand::Rollback(generation) => self.roll_back(generation, answer, ctx),
            AppCommand::Restore(saved) => self.restore(*saved, ctx),
            AppCommand::Scale(size) => self.scale(size, answer, ctx),
            AppCommand::Reset(selection) => {
                for slot in self.selected_slots_mut(&selection) {
                    slot.reset_counters();
                }
                Ok(OperationState::AwaitingExits)
            }
            AppCommand::RestartForFileChange => {
                let request = RolloutRequest::new(RolloutCause::FileChanged, SlotSelection::All);
                Ok(self.begin_rollout(request, answer, ctx))
            }
            AppCommand::RestartOnSchedule => Ok(self.restart_on_schedule(answer, ctx)),
            AppCommand::Stop(selection) => {
                self.cancel_operations("stop", ctx);
                for slot in self.selected_slots_mut(&selection) {
                    slot.stop(ctx);
                }
                Ok(OperationState::AwaitingExits)
            }
            AppCommand::Delete(selection) => {
                self.cancel_operations("delete", ctx);
                for slot in self.selected_slots_mut(&selection) {
                    slot.delete(ctx);
                }
                self.store_instance_count();
                Ok(OperationState::AwaitingExits)
            }
            AppCommand::DrainAndDelete => {
                self.cancel_operations("kill", ctx);
                self.is_closing = true;
                for slot in &mut self.slots {
                    slot.drain_for_shutdown(ctx);
                }
                Ok(OperationState::AwaitingExits)
            }
        }
    }

    fn selected_slots_mut(&mut self, selection: &SlotSelection) -> impl Iterator<Item = &mut Slot> {
        self.slots.iter_mut().filter(|slot| selection.includes(slot.id))
    }

    fn start(&mut self, spec: Spec, ctx: &mut UpdateContext) -> Result<ResolveRequest> {
        let was_auto_restored = std::mem::take(&mut self.auto_restored);
        if was_auto_restored && !self.slots.is_empty() {
            return self.apply(spec, SlotSelection::All, ResolveIntent::Restart, ctx);
        }
        if self.has_live_worker() {
            let name = self.spec.quoted_name();
            return Err(Error::new("an app of this name is already running").next(format!(
                "Use `pmr restart {name}` or `pmr reload {name}`, or start another with --name"
            )));
        }

        let spec = if self.slots.is_empty() {
            // Adding the slots before the spec resolves makes ids follow the order of commands.
            self.grow_to(spec.instance_count(), DesiredState::Reserved, ctx);
            self.serving = None;
            self.spec = spec.clone().into();
            spec
        } else {
            self.patched_spec(SpecPatch { settings: spec.settings, caller: Some(spec.caller) })?
        };
        Ok(ResolveRequest::new(spec, SlotSelection::All, ResolveIntent::Start, ctx))
    }

    /// Returns the request that starts the app if it is new, and otherwise replaces its whole spec.
    fn apply(
        &mut self,
        mut spec: Spec,
        slots: SlotSelection,
        intent: ResolveIntent,
        ctx: &mut UpdateContext,
    ) -> Result<ResolveRequest> {
        if self.slots.is_empty() {
            return self.start(spec, ctx);
        }
        if spec.settings.autoscale().is_some() {
            // A deploy must not take away the workers that autoscaling has added.
            spec.settings.instances = Some(Instances(self.instance_count().max(1) as i32));
        }

        let mut request = ResolveRequest::new(spec, slots, intent, ctx);
        request.replaces_whole_spec = true;
        Ok(request)
    }

    fn begin_canary(
        &mut self,
        reload: AppCommand,
        options: CanaryOptions,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> Result<OperationState> {
        // A process file may add an app, which simply starts.
        if self.slots.is_empty() {
            return self.try_begin_command(reload, answer, ctx);
        }
        self.check_canary(options, None)?;

        let mut state = self.try_begin_command(reload, answer, ctx)?;
        if let OperationState::AwaitingDependencies(request, _)
        | OperationState::Resolving(request) = &mut state
        {
            request.canary = Some(options);
        }
        Ok(state)
    }

    fn roll_back(
        &mut self,
        generation: Option<u32>,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> Result<OperationState> {
        self.check_not_deleted()?;
        if let Some(number) = generation.filter(|&number| self.runs_only(number)) {
            answer.notices.push(format!("it runs generation {number}"));
            return Ok(OperationState::AwaitingExits);
        }

        let slots = self.slots_unless_scheduled_job(&SpecPatch::default());
        let mut request =
            ResolveRequest::new(Spec::clone(&self.spec), slots, ResolveIntent::Reload, ctx);
        request.rollback = Some(RollbackTarget { generation });
        Ok(self.begin_resolve(request, ctx))
    }

    /// Returns a copy of the app's spec with `patch` applied.
    pub(crate) fn patched_spec(&self, patch: SpecPatch) -> Result<Spec> {
        self.check_not_deleted()?;
        let mut spec = Spec::clone(&self.spec);
        spec.settings.overlay(patch.settings);
        if let Some(caller) = patch.caller {
            spec.caller = caller;
        }
        Ok(spec)
    }

    /// Fails if the app lost its last slot while the command waited in the queue.
    fn check_not_deleted(&self) -> Result<()> {
        if self.slots.is_empty() { Err(Error::new("it has been deleted")) } else { Ok(()) }
    }

    fn restart_on_schedule(
        &mut self,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> OperationState {
        // In an outage the old workers still get traffic. New workers would not pass their health
        // check, and so would get none.
        if self.spec.settings.autorestart() && self.is_in_outage() {
            ctx.emit_notice(
                "the scheduled restart is skipped, as every worker fails its health check",
            );
            return OperationState::AwaitingExits;
        }
        let request = RolloutRequest::new(RolloutCause::Schedule, SlotSelection::All);
        self.begin_rollout(request, answer, ctx)
    }

    fn scale(
        &mut self,
        size: ScaleAmount,
        answer: &mut PendingAnswer,
        ctx: &mut UpdateContext,
    ) -> Result<OperationState> {
        self.check_not_deleted()?;
        let count = self.checked_instance_count(size)?;
        let is_running = self.serving.is_some() && self.slots.iter().any(Slot::wants_to_run);

        if is_running && count > 1 && self.is_fork_by_default() {
            answer.note_switch_to_cluster();
            let mut spec = Spec::clone(&self.spec);
            spec.settings.instances = Some(Instances(count as i32));
            let request = RolloutRequest {
                cause: RolloutCause::Restart,
                slots: SlotSelection::All,
                new_spec: Some(spec),
            };
            return Ok(self.begin_rollout(request, answer, ctx));
        }

        self.shrink_to(count, ctx);
        let added = self.grow_to(count, DesiredState::Stopped, ctx);
        self.store_instance_count();
        if !is_running || added.is_empty() {
            return Ok(OperationState::AwaitingExits);
        }
        let request = RolloutRequest::new(RolloutCause::ScaleUp, SlotSelection::Only(added));
        Ok(self.begin_rollout(request, answer, ctx))
    }

    /// Returns the number of slots that `size` asks for, if the app may have that many.
    fn checked_instance_count(&self, size: ScaleAmount) -> Result<u32> {
        let count = match size {
            ScaleAmount::Exactly(count) => i64::from(count),
            ScaleAmount::By(change) => i64::from(self.instance_count()) + i64::from(change),
        };
        if !(1..=i64::from(MAX_INSTANCES)).contains(&count) {
            let cause = format!("an app has 1 to {MAX_INSTANCES} workers, not {count}");
            return Err(Error::new(cause).next("To run none, use `pmr stop`"));
        }
        let count = count as u32;

        if let Some(rule) = self.spec.settings.autoscale()
            && rule.clamp(count, self.spec.caller.cpus) != count
        {
            let name = self.spec.quoted_name();
            let advice = match &self.spec.file {
                Some(file) => format!("Change `autoscale` in {file}, and reload that file"),
                None => format!("Change that with `pmr reload {name} --autoscale MIN-MAX`"),
            };
            return Err(Error::new(format!("autoscale keeps it at {rule}")).next(advice));
        }
        Ok(count)
    }

    /// Whether the app runs in fork mode with one worker, and its settings do not name a mode.
    fn is_fork_by_default(&self) -> bool {
        let settings = &self.spec.settings;
        settings.exec_mode.is_none()
            && settings.autoscale().is_none()
            && settings.instances.is_none_or(|instances| instances.0 == 1)
            && self.serving.as_ref().is_some_and(|serving| !serving.is_cluster())
    }

    /// Writes the number of slots into the spec, so that the next generation has as many.
    fn store_instance_count(&mut self) {
        let count = self.instance_count();
        if count == 0 || count == self.spec.instance_count() {
            return;
        }

        let settings = &mut self.spec.to_mut().settings;
        settings.instances = Some(Instances(count as i32));
        // A cluster that shrinks to one worker stays a cluster.
        if self.serving.as_ref().is_some_and(Generation::is_cluster) {
            settings.exec_mode = Some(ExecMode::Cluster);
        }
    }
}
