//! Runs an app's `pre_start`, `post_start` and `post_stop`.
//!
//! A hook runs as a worker that belongs to no slot. It therefore has the app's user and log files,
//! is stopped with all of its descendants, and outlives the daemon without running twice.

use pmr_core::Error;
use pmr_core::event::{EventKind, ExitKind, ExitReason};
use pmr_core::plan::{LaunchCommand, Plan, SocketPassing};
use pmr_core::spec::{ExecMode, HookKind, KillMode, Millis, Settings, Spec};
use serde::{Deserialize, Serialize};

use crate::context::UpdateContext;
use crate::queue::{Operation, OperationFailure};
use crate::slot::{DesiredState, Slot};
use crate::worker::Worker;
use crate::{App, Effect, Generation, WorkerEvent, WorkerLaunch};

const SHELL: &str = "/bin/sh";

/// How long `post_stop` may take while the daemon shuts down, which must not wait for minutes.
const SHUTDOWN_HOOK_TIMEOUT: Millis = Millis(10_000);

/// One run of a hook. An app has at most one at a time.
#[derive(Serialize, Deserialize)]
pub(crate) struct HookRun {
    kind: HookKind,
    pub(crate) worker: Worker,
    /// Whether an operation is going to take the result. Otherwise the run is dropped when it ends.
    is_awaited: bool,
    /// The time limit, once the hook has exceeded it.
    exceeded_timeout: Option<Millis>,
}

/// The `post_stop` that is due when the app's last worker has gone.
#[derive(Serialize, Deserialize)]
pub(crate) struct PendingPostStop {
    generation: Generation,
    /// The slot under whose id the hook's output is logged. The slot may be deleted by then.
    slot: u32,
}

impl HookRun {
    /// Launches a hook of `generation`, whose output is logged under the id `slot`. Returns `None` if
    /// the generation has no such hook.
    pub(crate) fn launch(
        kind: HookKind,
        generation: &Generation,
        slot: u32,
        ctx: &mut UpdateContext,
    ) -> Option<Self> {
        let line = generation.spec.settings.hook(kind)?;
        let launch = WorkerLaunch {
            worker: ctx.new_worker_id(),
            seat: ctx.new_seat_id(),
            slot,
            instance: 0,
            generation: generation_for_hook(generation, line, ctx),
        };
        Some(Self {
            kind,
            worker: Worker::launch_hook(launch, ctx),
            is_awaited: kind != HookKind::PostStop,
            exceeded_timeout: None,
        })
    }

    /// Takes the result out of `run` once the hook has ended. Having no hook counts as a success.
    pub(crate) fn take_result(run: &mut Option<Self>) -> Option<Result<(), OperationFailure>> {
        if run.is_none() {
            return Some(Ok(()));
        }
        let ended = run.take_if(|run| run.worker.has_ended())?;
        Some(match ended.error() {
            None => Ok(()),
            Some(error) => Err(OperationFailure {
                error: Error::new(format!("{} {error}", ended.kind)),
                failed_worker: Some(ended.worker.id),
            }),
        })
    }

    /// Stops a hook whose operation has failed or was cancelled.
    pub(crate) fn cancel(&mut self, ctx: &mut UpdateContext) {
        if std::mem::take(&mut self.is_awaited) {
            self.worker.stop(ExitReason::Stop, ctx);
        }
    }

    /// Returns why the hook has failed, if it has. The text completes "the hook ...".
    fn error(&self) -> Option<String> {
        if let Some(timeout) = self.exceeded_timeout {
            return Some(format!("did not finish within {timeout}"));
        }
        match self.worker.exit.as_ref().map(|exit| &exit.ending) {
            Some(ExitKind::Code(0)) => None,
            Some(ending) => Some(ending.to_string()),
            None => Some("could not be stopped".to_owned()),
        }
    }

    pub(crate) fn handle_event(&mut self, event: WorkerEvent, ctx: &mut UpdateContext) {
        if self.worker.is_duplicate(&event) {
            return;
        }
        self.worker.handle_event(event.clone(), ctx);

        let hook = self.kind;
        let kind = match event {
            WorkerEvent::Launched { .. } => EventKind::HookStarted { hook },
            WorkerEvent::Exited(_) => EventKind::HookFinished { hook, error: self.error() },
            _ => return,
        };
        let mut event = ctx.event(kind);
        event.pid = self.worker.pid;
        ctx.effects.push(Effect::Emit(event, Some(self.worker.id)));
    }

    fn advance(&mut self, ctx: &mut UpdateContext) {
        let mut timeout = self.worker.settings().hook_timeout();
        if ctx.is_shutting_down {
            timeout = timeout.min(SHUTDOWN_HOOK_TIMEOUT);
        }
        if self.worker.is_live() && self.worker.has_run_for(timeout, ctx) {
            self.exceeded_timeout = Some(timeout);
            self.worker.stop(ExitReason::Stop, ctx);
        }
        self.worker.advance(ctx);
    }
}

/// Returns a generation that runs `line` in a shell, with the user, folder, variables and logs of
/// `generation`. The settings that only make sense for a worker are left out.
fn generation_for_hook(generation: &Generation, line: &str, ctx: &mut UpdateContext) -> Generation {
    let settings = Settings {
        listen: None,
        wait_ready: None,
        settle_time: Some(Millis(0)),
        health_check: None,
        max_memory_restart: None,
        shutdown_with_message: None,
        kill_signal: None,
        kill_mode: Some(KillMode::All),
        treekill: None,
        ..generation.spec.settings.clone()
    };
    let command = LaunchCommand {
        script: SHELL.into(),
        interpreter: None,
        argv: vec![SHELL.to_owned(), "-c".to_owned(), line.to_owned()],
        mode: ExecMode::Fork,
        hand_over: SocketPassing::None,
        channel: false,
        may_run_node: false,
        logs_rejections: false,
        ..generation.plan.command.clone()
    };
    let spec = Spec { settings, ..generation.spec.clone() };
    let plan = Plan { command, ..generation.plan.clone() };
    Generation::new(ctx.new_resolve_id(), generation.number, spec, plan)
}

impl App {
    /// Returns the worker of the hook that is running.
    pub(crate) fn hook_worker(&self) -> Option<&Worker> {
        self.hook.as_ref().map(|run| &run.worker).filter(|worker| !worker.has_ended())
    }

    /// Whether a hook runs that belongs to no operation. Operations wait until it has ended.
    pub(crate) fn is_awaiting_hook(&self) -> bool {
        self.hook.as_ref().is_some_and(|run| !run.is_awaited)
    }

    /// Enforces the time limit of the hook that runs, and launches `post_stop` when it is due.
    pub(crate) fn advance_hooks(&mut self, ctx: &mut UpdateContext) {
        if let Some(run) = &mut self.hook {
            run.advance(ctx);
        }
        self.hook.take_if(|run| !run.is_awaited && run.worker.has_ended());

        let first_worker =
            self.slots.iter().find_map(|slot| Some((slot.id, slot.worker.as_ref()?)));
        if let Some((slot, worker)) = first_worker {
            let has_hook = worker.settings().hook(HookKind::PostStop).is_some();
            self.pending_post_stop =
                has_hook.then(|| PendingPostStop { generation: worker.generation.clone(), slot });
        } else if self.hook.is_none()
            && self.slots.iter().all(Slot::stays_empty)
            && !self.operations.iter().any(Operation::is_under_way)
            && let Some(PendingPostStop { generation, slot }) = self.pending_post_stop.take()
        {
            self.hook = HookRun::launch(HookKind::PostStop, &generation, slot, ctx);
        }
    }
}

impl Slot {
    /// Whether the slot has no worker, and is not about to launch one.
    fn stays_empty(&self) -> bool {
        self.is_empty() && !self.wants_to_run() && self.desired != DesiredState::Reserved
    }
}
