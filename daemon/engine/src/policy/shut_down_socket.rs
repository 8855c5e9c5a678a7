//! Replaces a worker whose Unix socket has been shut down.
//!
//! The workers of a generation share that socket, so one worker's `shutdown` ends it for all. A
//! running worker cannot be given another, but its replacement gets a new one.

use crate::context::UpdateContext;
use crate::rollout::RolloutCause;
use crate::{App, WorkerId};

impl App {
    /// Replaces the worker, unless the queue or the slot's backoff does not allow that yet.
    ///
    /// A refusal need not be remembered, because the caller repeats its trigger.
    pub(crate) fn replace_worker_with_shut_down_socket(
        &mut self,
        id: WorkerId,
        ctx: &mut UpdateContext,
    ) {
        let cause = RolloutCause::HealthCheck;
        let Some(slot) = self.slots.iter().find(|slot| slot.worker_id() == Some(id)) else {
            return;
        };
        let is_online = slot.live_worker().is_some_and(|worker| worker.is_online());
        if !is_online || !self.can_begin_rollout_now(cause) || !slot.may_be_replaced(cause, ctx) {
            return;
        }

        ctx.emit_notice(format!(
            "a worker has shut down the Unix socket of worker {}, which is therefore replaced",
            slot.id
        ));
        self.begin_rollout_now(cause, vec![slot.id], ctx);
    }
}
