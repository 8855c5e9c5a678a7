//! Replaces a worker that uses more than `max_memory_restart`.

use pmr_core::spec::Bytes;

use super::loading::LoadingState;
use crate::context::UpdateContext;
use crate::rollout::RolloutCause;
use crate::slot::Slot;
use crate::{App, WorkerId};

const BYTES_PER_MIB: u64 = 1 << 20;

impl App {
    /// Replaces the worker, unless the queue or the slot's backoff does not allow that yet.
    ///
    /// A refusal need not be remembered, because the caller will measure the worker again.
    pub(crate) fn replace_worker_over_memory_limit(
        &mut self,
        id: WorkerId,
        used_bytes: u64,
        ctx: &mut UpdateContext,
    ) {
        // A worker that leaks looks as if it were loading, and the start that waits for it would
        // keep it from being replaced.
        let mut own_workers = self.slots.iter_mut().filter_map(|slot| slot.worker.as_mut());
        if let Some(worker) = own_workers.find(|worker| worker.id == id) {
            worker.loading = LoadingState::Finished;
        }
        if self.mark_new_worker_over_memory_limit(id) {
            return;
        }

        let cause = RolloutCause::MemoryLimit;
        let Some(slot) = self.slots.iter().find(|slot| slot.worker_id() == Some(id)) else {
            return;
        };
        let Some(worker) = slot.live_worker() else { return };
        if !self.can_begin_rollout_now(cause) || !slot.may_be_replaced(cause, ctx) {
            return;
        }

        let limit = worker.settings().max_memory_restart.unwrap_or(Bytes(0));
        let used_mib = used_bytes / BYTES_PER_MIB;
        ctx.emit_notice(format!(
            "a worker uses {used_mib}M of memory, and max_memory_restart is {limit}"
        ));
        self.begin_rollout_now(cause, vec![slot.id], ctx);
    }

    /// Lets the rollout that is judging the worker's generation fail. Returns whether there is one.
    fn mark_new_worker_over_memory_limit(&mut self, id: WorkerId) -> bool {
        let judging = self.release().filter(|rollout| rollout.is_judging_new_workers());
        let Some(serial) = judging.map(|rollout| rollout.generation().serial) else { return false };

        let mut workers = self.slots.iter_mut().flat_map(Slot::workers_mut);
        let new_worker =
            workers.find(|worker| worker.id == id && worker.generation.serial == serial);
        let Some(worker) = new_worker else { return false };
        worker.is_over_memory_limit = true;
        true
    }
}
