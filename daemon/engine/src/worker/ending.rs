//! The steps by which a worker is drained, stopped and killed.

use pmr_core::Error;
use pmr_core::event::{EventKind, ExitReason, OUTLIVED_SIGKILL};
use pmr_core::spec::Millis;

use super::{Worker, WorkerPhase};
use crate::context::UpdateContext;
use crate::{Effect, Now};

/// How long a worker may take to exit after `SIGKILL`. Only a process that is stuck in the kernel,
/// or that belongs to another user, takes longer.
const SIGKILL_TIMEOUT: Millis = Millis(10_000);

/// How long `stop`, `delete` and `restart` wait for requests in flight, at most.
const FINISH_REQUESTS_TIMEOUT: Millis = Millis(3000);

impl Worker {
    /// Repeats the request to drain, which a worker misses if it has not launched or listened yet.
    pub(super) fn repeat_drain(&self, ctx: &mut UpdateContext) {
        if let WorkerPhase::Draining { reason, .. } = self.phase {
            if waits_for_requests_only(reason, ctx) {
                ctx.effects.push(Effect::FinishRequests(self.id));
            } else {
                ctx.effects.push(Effect::Drain(self.id));
            }
        }
    }

    /// Gives a live worker up to `timeout` to finish its connections, and then stops it.
    fn drain(&mut self, reason: ExitReason, timeout: Millis, ctx: &mut UpdateContext) {
        if self.is_live() {
            self.phase = WorkerPhase::Draining { until: ctx.now.tick + timeout, reason };
            ctx.effects.push(Effect::Drain(self.id));
            self.emit(EventKind::Draining, ctx);
        }
    }

    /// Drains a live worker, or shortens a drain that would take longer than `timeout` from now.
    pub(crate) fn drain_within(
        &mut self,
        reason: ExitReason,
        timeout: Millis,
        ctx: &mut UpdateContext,
    ) {
        if let WorkerPhase::Draining { until, .. } = &mut self.phase {
            *until = (*until).min(ctx.now.tick + timeout);
        } else {
            self.drain(reason, timeout, ctx);
        }
    }

    /// Drains a worker whose seat will be closed after it.
    ///
    /// If connections may be queued in the seat and the worker has not listened yet, the worker
    /// also gets the rest of its `listen_timeout`, so that it can still answer them.
    pub(crate) fn retire(
        &mut self,
        reason: ExitReason,
        seat_has_queue: bool,
        ctx: &mut UpdateContext,
    ) {
        let mut timeout = self.settings().drain_timeout();
        if seat_has_queue && self.is_live() && !self.has_listened {
            let listen_timeout = self.settings().listen_timeout();
            let time_to_listen = listen_timeout.0.saturating_sub(self.uptime(ctx.now).0);
            timeout = Millis(timeout.0.saturating_add(time_to_listen));
            self.must_serve_queue = true;
        }
        self.drain(reason, timeout, ctx);
    }

    /// Stops the worker. A cluster's worker first gets a moment to answer the requests in flight.
    pub(crate) fn stop_after_requests(&mut self, reason: ExitReason, ctx: &mut UpdateContext) {
        let may_have_requests = self.generation.is_cluster() && self.has_listened;
        let timeout = self.settings().drain_timeout().min(FINISH_REQUESTS_TIMEOUT);
        let deadline = ctx.now.tick + timeout;
        let until = match self.phase {
            _ if !may_have_requests || !waits_for_requests_only(reason, ctx) => None,
            WorkerPhase::Starting | WorkerPhase::Online => Some(deadline),
            WorkerPhase::Draining { until, .. } => Some(until.min(deadline)),
            WorkerPhase::Stopping { .. }
            | WorkerPhase::Killed { .. }
            | WorkerPhase::Gone
            | WorkerPhase::Abandoned => None,
        };
        match until {
            Some(until) => {
                self.phase = WorkerPhase::Draining { until, reason };
                ctx.effects.push(Effect::FinishRequests(self.id));
            }
            None => self.stop(reason, ctx),
        }
    }

    /// Asks the worker to stop, unless it is stopping already.
    pub(crate) fn stop(&mut self, reason: ExitReason, ctx: &mut UpdateContext) {
        match self.phase {
            WorkerPhase::Starting | WorkerPhase::Online | WorkerPhase::Draining { .. } => {
                self.enter_stopping(reason, ctx.now);
                ctx.effects.push(Effect::Stop(self.id));
                self.emit(EventKind::Stopping, ctx);
            }
            WorkerPhase::Stopping { .. }
            | WorkerPhase::Killed { .. }
            | WorkerPhase::Gone
            | WorkerPhase::Abandoned => {}
        }
    }

    pub(super) fn enter_stopping(&mut self, reason: ExitReason, now: Now) {
        let kill_at = now.tick + self.settings().kill_timeout();
        self.phase = WorkerPhase::Stopping { kill_at, reason };
    }

    pub(super) fn kill(&mut self, reason: ExitReason, ctx: &mut UpdateContext) {
        self.phase = WorkerPhase::Killed { abandon_at: ctx.now.tick + SIGKILL_TIMEOUT, reason };
        ctx.effects.push(Effect::Kill(self.id));
        self.emit(EventKind::ForcedKill, ctx);
    }

    pub(super) fn abandon(&mut self, ctx: &mut UpdateContext) {
        self.phase = WorkerPhase::Abandoned;
        ctx.effects.push(Effect::Abandon(self.id));

        let message = format!("a process of worker {} {OUTLIVED_SIGKILL}", self.slot_id);
        self.emit(EventKind::Notice { message: message.clone() }, ctx);
        ctx.pending_error = Some(Error::new(message).next(
            "It is stuck in the kernel or belongs to another user: find it with \
             `ps axo pid,user,stat,cmd`",
        ));
    }
}

/// Whether a worker that ends for `reason` waits for its requests in flight, and for nothing else.
///
/// The other workers either drain fully or are stopped at once. A shutdown does one of those two.
fn waits_for_requests_only(reason: ExitReason, ctx: &UpdateContext) -> bool {
    match reason {
        ExitReason::Stop | ExitReason::Delete | ExitReason::Restart | ExitReason::Cron => {
            !ctx.is_shutting_down
        }
        ExitReason::Reload
        | ExitReason::Scale
        | ExitReason::Memory
        | ExitReason::Health
        | ExitReason::Watch
        | ExitReason::Rejected
        | ExitReason::Crash
        | ExitReason::Finished => false,
    }
}
