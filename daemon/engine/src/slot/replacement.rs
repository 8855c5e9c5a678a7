//! The steps by which a rollout replaces a slot's worker, and takes the replacement back.

use pmr_core::event::ExitReason;

use super::{DesiredState, Slot};
use crate::Generation;
use crate::context::UpdateContext;
use crate::policy::failed_starts::FailedStarts;
use crate::worker::Worker;

impl Slot {
    /// Stops the slot's workers and reserves the slot, so that a worker of `generation` can take
    /// over the seat.
    pub(crate) fn stop_for_replacement(
        &mut self,
        generation: &Generation,
        reason: ExitReason,
        ctx: &mut UpdateContext,
    ) {
        self.switch_generation(generation, DesiredState::Reserved);
        for worker in self.worker.iter_mut().chain(&mut self.retiring) {
            worker.stop_after_requests(reason, ctx);
        }
    }

    /// Launches a worker in a new seat, beside the slot's own worker.
    pub(crate) fn launch_candidate(&mut self, generation: &Generation, ctx: &mut UpdateContext) {
        let seat = ctx.new_seat_id();
        self.candidate = Some(self.launch(seat, generation, ctx));
    }

    /// Gives the candidate traffic, and keeps the slot's own worker.
    pub(crate) fn begin_probation(&mut self) {
        self.on_probation = self.candidate.take();
        if let Some(worker) = &mut self.on_probation {
            worker.must_serve_queue = worker.has_listened;
        }
    }

    /// Makes the candidate, or else the worker on probation, the slot's own worker, and drains the
    /// old worker.
    pub(crate) fn promote_candidate(&mut self, reason: ExitReason, ctx: &mut UpdateContext) {
        let Some(mut candidate) = self.candidate.take().or_else(|| self.end_probation()) else {
            return;
        };
        let old_seat_has_queue = self.seat_has_queue(&candidate.generation);
        if old_seat_has_queue {
            self.respawn_early(&candidate.generation, ctx);
        }

        self.switch_generation(&candidate.generation, DesiredState::Running);
        self.seat = candidate.seat;
        self.last_addresses.clone_from(&candidate.addresses);
        self.launched_at = candidate.launched_at.map(|launched_at| launched_at.wall);
        candidate.go_online(ctx);

        if let Some(mut old_worker) = self.worker.replace(candidate) {
            old_worker.retire(reason, old_seat_has_queue, ctx);
            self.retiring.push(old_worker);
        }
    }

    pub(crate) fn reject_candidate(&mut self, ctx: &mut UpdateContext) {
        if let Some(mut candidate) = self.candidate.take() {
            candidate.stop(ExitReason::Rejected, ctx);
            self.retiring.push(candidate);
        }
    }

    /// Returns traffic to the slot's own worker, and drains the worker on probation.
    pub(crate) fn reject_probation(&mut self, ctx: &mut UpdateContext) {
        if let Some(mut rejected) = self.end_probation() {
            let seat_has_queue = false;
            rejected.retire(ExitReason::Rejected, seat_has_queue, ctx);
            self.retiring.push(rejected);
        }
    }

    fn end_probation(&mut self) -> Option<Worker> {
        self.is_on_standby = false;
        self.on_probation.take()
    }

    /// Ends the slot's wait for a rollout that has failed or was cancelled.
    pub(crate) fn end_reservation(&mut self) {
        if self.desired == DesiredState::Reserved {
            // A slot with no generation was added for the rollout, and has nothing to go back to.
            self.desired = match self.generation {
                Some(_) => DesiredState::Running,
                None => DesiredState::Removed,
            };
        }
    }

    fn switch_generation(&mut self, generation: &Generation, desired: DesiredState) {
        if self.has_live_worker() {
            self.restarts = self.restarts.saturating_add(1);
        }
        self.quick_exits = 0;
        self.failed_starts = FailedStarts::None;
        self.stopped_by_user = false;
        self.generation = Some(generation.clone());
        self.desired = desired;
    }

    /// Whether connections can queue in the slot's seat while no worker listens there.
    pub(super) fn seat_has_queue(&self, generation: &Generation) -> bool {
        generation.is_cluster() && !self.last_addresses.is_empty()
    }

    /// Launches a pending respawn at once, because the slot's seat is about to be closed.
    ///
    /// Connections may be queued in the seat, and they cannot be moved to another socket.
    pub(super) fn respawn_early(&mut self, generation: &Generation, ctx: &mut UpdateContext) {
        if matches!(self.desired, DesiredState::RespawnAt(_)) {
            let respawned = self.launch(self.seat, generation, ctx);
            if let Some(exited) = self.worker.replace(respawned) {
                self.retiring.push(exited);
            }
        }
    }

    /// Launches a temporary worker in a retired worker's seat, if connections may be left there.
    ///
    /// This happens when the old generation no longer starts at all, or when a worker crashes on
    /// probation. A worker of the slot's generation then answers the connections, and is drained.
    pub(super) fn serve_queue_left_by(&mut self, retired: &Worker, ctx: &mut UpdateContext) {
        if let Some(generation) = &self.generation
            && generation.serial != retired.generation.serial
            && retired.exited_with_queued_connections()
            && self.wants_to_run()
        {
            let mut temporary = self.launch(retired.seat, generation, ctx);
            let seat_has_queue = true;
            temporary.retire(ExitReason::Reload, seat_has_queue, ctx);
            self.retiring.push(temporary);
        }
    }
}
