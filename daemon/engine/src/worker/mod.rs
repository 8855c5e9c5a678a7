//! One worker, from its launch until its whole process tree has exited.
//!
//! ```text
//!                 ready and healthy,
//!   +----------+  or promoted          +--------+
//!   | Starting | --------------------> | Online |
//!   +----------+                       +--------+
//!        |                                  |
//!        +----------------+-----------------+
//!                         |
//!            +------------+------------+
//!            | drain                   | stop, or the main process exits
//!            v                         v
//!      +----------+              +----------+   the tree exits   +------+
//!      | Draining | -----------> | Stopping | -----------------> | Gone |
//!      +----------+              +----------+                    +------+
//!       drained, timed out,            | kill_timeout               ^
//!       stop, or the main              v                            |
//!       process exits             +--------+     the tree exits     |
//!                                 | Killed | -----------------------+
//!                                 +--------+
//!                                      | SIGKILL_TIMEOUT
//!                                      v
//!                                +-----------+
//!                                | Abandoned |
//!                                +-----------+
//! ```
//!
//! A worker is *live* while it is `Starting` or `Online`. The exit of the main process does not end
//! the worker: the rest of its tree is asked to stop, and gets `kill_timeout` to do so.

mod ending;

use pmr_core::event::{Address, Event, EventKind, ExitKind, ExitReason, WorkerExit};
use pmr_core::spec::{Millis, Settings};
use serde::{Deserialize, Serialize};

use crate::context::UpdateContext;
use crate::policy::health::HealthState;
use crate::policy::loading::LoadingState;
use crate::policy::restart;
use crate::{Effect, Generation, Now, SeatId, Tick, WorkerEvent, WorkerId, WorkerLaunch};

/// How long a resumed engine waits before it kills or abandons a worker. The worker may have exited
/// while no daemon ran, and the new daemon needs time to report that.
const RESUME_GRACE_PERIOD: Millis = Millis(1000);

/// One launch of an app's program, with all of its descendants.
#[derive(Serialize, Deserialize)]
pub(crate) struct Worker {
    pub(crate) id: WorkerId,
    pub(crate) seat: SeatId,
    pub(crate) generation: Generation,
    #[serde(rename = "slot")]
    slot_id: u32,
    phase: WorkerPhase,
    /// `None` until the launch is reported. It stays `None` if the launch failed.
    pub(crate) pid: Option<u32>,
    #[serde(rename = "launched")]
    pub(crate) launched_at: Option<Now>,
    /// The addresses on which the worker listens now, sorted.
    pub(crate) addresses: Vec<Address>,
    /// Whether the worker has ever listened on an address.
    pub(crate) has_listened: bool,
    #[serde(rename = "said_ready")]
    pub(crate) reported_ready: bool,
    /// How the main process exited. Other processes in the tree may still be running.
    pub(crate) exit: Option<WorkerExit>,
    #[serde(default, rename = "vitals")]
    pub(crate) health: HealthState,
    #[serde(skip)]
    pub(crate) loading: LoadingState,
    /// Whether connections may be queued in the worker's seat when that seat is given up. This is so
    /// for a worker that was retired before it listened, or that got traffic on probation.
    #[serde(default, rename = "is_awaited")]
    pub(crate) must_serve_queue: bool,
    /// Whether [`WorkerEvent::LeftQueue`] was reported.
    #[serde(skip)]
    left_queue: bool,
    /// The value of the latest [`Effect::SetStandby`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_on_standby: bool,
    /// Whether the worker has exceeded `max_memory_restart` while its generation was being judged.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_over_memory_limit: bool,
    /// Whether this runs a hook. A hook has events of its own, in place of a worker's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_hook: bool,
}

/// The states in the [module's diagram](self). Each `reason` is what the exit will be recorded as.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum WorkerPhase {
    /// The launch was requested, and the worker is not ready or not promoted yet.
    Starting,
    Online,
    /// The worker is finishing its connections, and is stopped at `until` at the latest.
    Draining {
        until: Tick,
        reason: ExitReason,
    },
    /// The worker's processes were asked to stop.
    Stopping {
        kill_at: Tick,
        reason: ExitReason,
    },
    /// The worker's processes were sent `SIGKILL`.
    Killed {
        abandon_at: Tick,
        reason: ExitReason,
    },
    /// Every process of the worker has exited.
    Gone,
    /// A process survived `SIGKILL`, and the engine no longer waits for it.
    Abandoned,
}

impl Worker {
    /// Asks the caller to start a worker, and returns the worker's initial state.
    pub(crate) fn launch(launch: WorkerLaunch, ctx: &mut UpdateContext) -> Self {
        let worker = Self {
            id: launch.worker,
            seat: launch.seat,
            generation: launch.generation.clone(),
            slot_id: launch.slot,
            phase: WorkerPhase::Starting,
            pid: None,
            launched_at: None,
            addresses: Vec::new(),
            has_listened: false,
            reported_ready: false,
            exit: None,
            health: HealthState::default(),
            loading: LoadingState::default(),
            must_serve_queue: false,
            left_queue: false,
            is_on_standby: false,
            is_over_memory_limit: false,
            is_hook: false,
        };
        ctx.effects.push(Effect::Launch(launch));
        worker
    }

    pub(crate) fn launch_hook(launch: WorkerLaunch, ctx: &mut UpdateContext) -> Self {
        Self { is_hook: true, ..Self::launch(launch, ctx) }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.generation.spec.settings
    }

    pub(crate) fn is_starting(&self) -> bool {
        self.phase == WorkerPhase::Starting
    }

    pub(crate) fn is_online(&self) -> bool {
        self.phase == WorkerPhase::Online
    }

    /// Whether the worker has neither exited nor been told to drain or stop.
    pub(crate) fn is_live(&self) -> bool {
        self.is_starting() || self.is_online()
    }

    /// Whether the worker is in a final phase, so that its slot can forget it.
    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.phase, WorkerPhase::Gone | WorkerPhase::Abandoned)
    }

    pub(crate) fn is_abandoned(&self) -> bool {
        self.phase == WorkerPhase::Abandoned
    }

    /// Whether the caller has reported the launch, or the launch's failure.
    pub(crate) fn is_launch_reported(&self) -> bool {
        self.pid.is_some() || self.exit.is_some()
    }

    pub(crate) fn uptime(&self, now: Now) -> Millis {
        self.launched_at.map_or(Millis(0), |launched_at| now.tick.since(launched_at.tick))
    }

    /// Whether the worker was launched at least `duration` ago. If not, this sets a deadline.
    pub(crate) fn has_run_for(&self, duration: Millis, ctx: &mut UpdateContext) -> bool {
        self.launched_at.is_some_and(|launched_at| ctx.reached(launched_at.tick + duration))
    }

    /// Whether the worker is ready, apart from its health check.
    ///
    /// With `wait_ready`, the worker must say so. Otherwise it must listen, or stay up for
    /// `settle_time` after it has loaded.
    pub(crate) fn is_ready(&self, ctx: &mut UpdateContext) -> bool {
        if self.pid.is_none() {
            return false;
        }
        if self.settings().wait_ready() {
            return self.reported_ready;
        }
        !self.addresses.is_empty()
            || (self.has_loaded() && self.has_run_for(self.settings().settle_time(), ctx))
    }

    /// Whether the worker exited by itself, and left connections unanswered in its seat. That is
    /// assumed of a worker that never listened.
    pub(crate) fn exited_with_queued_connections(&self) -> bool {
        let exited_by_itself = self.exit.as_ref().is_some_and(restart::exited_by_itself);
        self.must_serve_queue && exited_by_itself && (self.left_queue || !self.has_listened)
    }

    /// Whether `event` happens only once in a worker's life, and was already handled. A new daemon
    /// may report such an event again.
    pub(crate) fn is_duplicate(&self, event: &WorkerEvent) -> bool {
        match event {
            WorkerEvent::Launched { .. } => self.pid.is_some(),
            WorkerEvent::Exited(_) => self.exit.is_some(),
            WorkerEvent::Listening(_)
            | WorkerEvent::Loaded { .. }
            | WorkerEvent::ReportedReady
            | WorkerEvent::Probed(_)
            | WorkerEvent::Stalled(_)
            | WorkerEvent::Drained
            | WorkerEvent::Daemonized(_)
            | WorkerEvent::LeftQueue
            | WorkerEvent::TreeExited => false,
        }
    }

    pub(crate) fn handle_event(&mut self, event: WorkerEvent, ctx: &mut UpdateContext) {
        match event {
            WorkerEvent::Launched { pid } => {
                self.repeat_drain(ctx);
                self.pid = Some(pid);
                self.launched_at = Some(ctx.now);
                self.emit(EventKind::Launched { generation: self.generation.number }, ctx);
                self.watch_loading(ctx);
            }
            WorkerEvent::Listening(addresses) => self.handle_listening(addresses, ctx),
            WorkerEvent::Loaded { idle_for } => self.handle_loaded(idle_for, ctx),
            WorkerEvent::ReportedReady => self.reported_ready = true,
            WorkerEvent::Probed(result) => self.handle_probe(result, ctx),
            WorkerEvent::Stalled(is_stalled) => self.handle_stall(is_stalled, ctx),
            WorkerEvent::Drained => {
                if let WorkerPhase::Draining { reason, .. } = self.phase {
                    self.stop(reason, ctx);
                }
            }
            WorkerEvent::Daemonized(message) => {
                // A worker that has run for a while has only left a child behind.
                if self.is_live() && self.uptime(ctx.now) <= self.settings().min_uptime() {
                    self.emit(EventKind::Notice { message }, ctx);
                }
            }
            WorkerEvent::Exited(kind) => self.handle_exit(kind, ctx),
            WorkerEvent::LeftQueue => self.left_queue = true,
            WorkerEvent::TreeExited => self.phase = WorkerPhase::Gone,
        }
    }

    fn handle_listening(&mut self, mut addresses: Vec<Address>, ctx: &mut UpdateContext) {
        if self.exit.is_some() {
            return;
        }
        let is_first_listener = !self.has_listened && !addresses.is_empty();
        if is_first_listener {
            self.has_listened = true;
            self.repeat_drain(ctx);
        }

        addresses.sort();
        for address in &addresses {
            if self.addresses.contains(address) {
                continue;
            }
            if self.is_starting() && self.is_probed_on_own_port() {
                // The probes so far may have gone to a secondary port, so they do not count.
                self.health = HealthState::default();
            }
            self.emit(EventKind::Listening { address: address.clone() }, ctx);
        }
        self.addresses = addresses;
        if is_first_listener {
            self.watch_loading_after_listening(ctx);
        }
    }

    fn handle_exit(&mut self, kind: ExitKind, ctx: &mut UpdateContext) {
        let forced = matches!(self.phase, WorkerPhase::Killed { .. });
        let reason = match self.phase {
            WorkerPhase::Stopping { reason, .. } | WorkerPhase::Killed { reason, .. } => reason,
            WorkerPhase::Starting | WorkerPhase::Online | WorkerPhase::Draining { .. } => {
                let reason = restart::classify_exit(self.settings(), &kind);
                // The caller asks the rest of the tree to stop without an `Effect::Stop`.
                self.enter_stopping(reason, ctx.now);
                reason
            }
            WorkerPhase::Gone | WorkerPhase::Abandoned => return,
        };

        let exit = WorkerExit { ending: kind, reason, forced, uptime: self.uptime(ctx.now) };
        self.emit(EventKind::Exited(exit.clone()), ctx);
        self.addresses.clear();
        self.exit = Some(exit);
    }

    /// Acts on the deadlines that have come.
    pub(crate) fn advance(&mut self, ctx: &mut UpdateContext) {
        self.advance_loading(ctx);
        self.start_probing_when_ready(ctx);

        // With a timeout of zero, a worker passes through several of these phases in one call.
        if let WorkerPhase::Draining { until, reason } = self.phase
            && ctx.reached(until)
        {
            self.stop(reason, ctx);
        }
        if let WorkerPhase::Stopping { kill_at, reason } = self.phase
            && ctx.reached(kill_at)
        {
            self.kill(reason, ctx);
        }
        if let WorkerPhase::Killed { abandon_at, .. } = self.phase
            && ctx.reached(abandon_at)
        {
            self.abandon(ctx);
        }
    }

    /// Repeats the effects that the previous daemon may not have carried out.
    pub(crate) fn resume(&mut self, instance: u32, ctx: &mut UpdateContext) {
        if !self.is_launch_reported() {
            ctx.effects.push(Effect::Launch(WorkerLaunch {
                worker: self.id,
                seat: self.seat,
                slot: self.slot_id,
                instance,
                generation: self.generation.clone(),
            }));
        }

        let earliest_deadline = ctx.now.tick + RESUME_GRACE_PERIOD;
        match &mut self.phase {
            WorkerPhase::Starting | WorkerPhase::Online => {
                if self.health.has_started_probing() {
                    ctx.effects.push(Effect::StartProbing(self.id));
                }
                self.watch_loading(ctx);
                if self.is_on_standby {
                    ctx.effects.push(Effect::SetStandby(self.id, true));
                }
            }
            WorkerPhase::Draining { .. } => self.repeat_drain(ctx),
            WorkerPhase::Stopping { kill_at, .. } => {
                *kill_at = earliest_deadline.max(*kill_at);
                if self.exit.is_none() {
                    ctx.effects.push(Effect::Stop(self.id));
                }
            }
            WorkerPhase::Killed { abandon_at, .. } => {
                *abandon_at = earliest_deadline.max(*abandon_at);
                ctx.effects.push(Effect::Kill(self.id));
            }
            WorkerPhase::Gone | WorkerPhase::Abandoned => {}
        }
    }

    pub(crate) fn go_online(&mut self, ctx: &mut UpdateContext) {
        if self.is_starting() {
            self.phase = WorkerPhase::Online;
            self.emit(EventKind::Online, ctx);
        }
    }

    /// Has an online worker send its keep-alive clients to other workers, or stop doing so.
    pub(crate) fn set_standby(&mut self, is_on_standby: bool, ctx: &mut UpdateContext) {
        if self.is_online() && self.has_listened && self.is_on_standby != is_on_standby {
            self.is_on_standby = is_on_standby;
            ctx.effects.push(Effect::SetStandby(self.id, is_on_standby));
        }
    }

    /// Emits an event about this worker.
    pub(crate) fn emit(&self, kind: EventKind, ctx: &mut UpdateContext) {
        if self.is_hook {
            return;
        }
        let event = Event { id: Some(self.slot_id), pid: self.pid, ..ctx.event(kind) };
        ctx.effects.push(Effect::Emit(event, Some(self.id)));
    }
}
