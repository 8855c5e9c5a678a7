//! A slot: one instance of an app, and the workers that fill it one after another.
//!
//! A slot holds its [`DesiredState`] and its actual workers, and [`Slot::advance`] moves the second
//! towards the first. Commands and rollouts mostly just change the desired state.

mod replacement;

use std::collections::VecDeque;

use pmr_core::event::{Address, EventKind, ExitReason, WorkerExit};
use pmr_core::protocol::report::PastExit;
use pmr_core::spec::Millis;
use serde::{Deserialize, Serialize};

use crate::context::UpdateContext;
use crate::policy::backoff::SlotRestartBackoff;
use crate::policy::failed_starts::FailedStarts;
use crate::policy::restart::{self, RestartDecision};
use crate::worker::Worker;
use crate::{Generation, SeatId, Tick, WorkerEvent, WorkerId, WorkerLaunch};

/// How many past exits a slot remembers.
const MAX_PAST_EXITS: usize = 10;

/// How long a shutdown drains a worker that has no `drain_timeout`. Together with the default
/// `kill_timeout`, this fits in the 10 s that Docker allows for stopping.
const SHUTDOWN_DRAIN_TIMEOUT: Millis = Millis(4000);

/// One row of `pmr list`. It keeps its id while one worker after another fills it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Slot {
    /// The id that users see. It is unique among all apps.
    pub(crate) id: u32,
    /// The slot's number within its app, counting from 0.
    pub(crate) instance: u32,
    #[serde(rename = "want")]
    pub(crate) desired: DesiredState,
    /// The generation that a respawn launches. `None` until the slot is first given one.
    pub(crate) generation: Option<Generation>,
    /// The worker in the slot's own seat.
    pub(crate) worker: Option<Worker>,
    /// The worker that an overlapping rollout has started to replace `worker`.
    pub(crate) candidate: Option<Worker>,
    /// A candidate that has passed its trial, and gets traffic while `worker` stays.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) on_probation: Option<Worker>,
    /// Whether `worker` gets no traffic, and is only kept in case the new workers fail.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_on_standby: bool,
    /// Replaced workers and rejected candidates that have not ended yet.
    pub(crate) retiring: Vec<Worker>,
    /// The addresses on which the slot's worker listens, or on which a worker last listened.
    #[serde(rename = "ports")]
    pub(crate) last_addresses: Vec<Address>,
    /// Whether the user stopped the slot. A schedule or a changed file does not start such a slot.
    #[serde(rename = "is_held")]
    pub(crate) stopped_by_user: bool,
    #[serde(default, rename = "relapses")]
    pub(crate) restart_backoff: Option<SlotRestartBackoff>,
    pub(crate) seat: SeatId,
    /// How often the slot's worker was respawned, or replaced while it was live.
    pub(crate) restarts: u32,
    /// How many workers in a row exited before `min_uptime`.
    #[serde(rename = "quick_deaths")]
    pub(crate) quick_exits: u32,
    #[serde(skip)]
    pub(crate) failed_starts: FailedStarts,
    /// When the latest worker was launched, in milliseconds since the Unix epoch.
    pub(crate) launched_at: Option<u64>,
    /// The latest exits of the slot's workers, oldest first.
    pub(crate) exits: VecDeque<PastExit>,
}

/// What is wanted of a slot, whatever its workers are doing at the moment.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum DesiredState {
    /// The slot launches a worker as soon as it has none.
    Running,
    /// The slot becomes `Running` once its last worker has ended and this time has come.
    RespawnAt(Tick),
    /// The slot launches nothing by itself, because the current operation will fill it.
    Reserved,
    /// The slot launches nothing.
    Stopped,
    /// The slot launches nothing, because of a failure.
    Errored,
    /// The slot is removed from its app once all of its workers have ended.
    Removed,
}

/// The slots of one app that a command or a rollout applies to.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum SlotSelection {
    All,
    /// The slots with these ids.
    Only(Vec<u32>),
}

impl SlotSelection {
    pub(crate) const NONE: Self = Self::Only(Vec::new());

    pub(crate) fn is_none(&self) -> bool {
        matches!(self, Self::Only(slot_ids) if slot_ids.is_empty())
    }

    pub(crate) fn includes(&self, slot_id: u32) -> bool {
        match self {
            Self::All => true,
            Self::Only(slot_ids) => slot_ids.contains(&slot_id),
        }
    }
}

/// Returns the slots whose ids are in `slot_ids`, in the order of `slots`.
pub(crate) fn slots_with_ids<'a>(
    slots: &'a mut [Slot],
    slot_ids: &[u32],
) -> impl Iterator<Item = &'a mut Slot> {
    slots.iter_mut().filter(|slot| slot_ids.contains(&slot.id))
}

impl Slot {
    pub(crate) fn new(instance: u32, desired: DesiredState, ctx: &mut UpdateContext) -> Self {
        Self {
            id: ctx.new_slot_id(),
            instance,
            desired,
            generation: None,
            worker: None,
            candidate: None,
            on_probation: None,
            is_on_standby: false,
            retiring: Vec::new(),
            last_addresses: Vec::new(),
            stopped_by_user: false,
            restart_backoff: None,
            seat: ctx.new_seat_id(),
            restarts: 0,
            quick_exits: 0,
            failed_starts: FailedStarts::None,
            launched_at: None,
            exits: VecDeque::new(),
        }
    }

    /// Returns every worker of the slot, including the new and the retiring workers.
    pub(crate) fn workers(&self) -> impl Iterator<Item = &Worker> {
        self.worker.iter().chain(&self.candidate).chain(&self.on_probation).chain(&self.retiring)
    }

    pub(crate) fn workers_mut(&mut self) -> impl Iterator<Item = &mut Worker> {
        let new_workers = self.candidate.iter_mut().chain(&mut self.on_probation);
        self.worker.iter_mut().chain(new_workers).chain(&mut self.retiring)
    }

    pub(crate) fn worker_id(&self) -> Option<WorkerId> {
        self.worker.as_ref().map(|worker| worker.id)
    }

    /// Returns the slot's own worker, if it is starting or online.
    pub(crate) fn live_worker(&self) -> Option<&Worker> {
        self.worker.as_ref().filter(|worker| worker.is_live())
    }

    pub(crate) fn has_live_worker(&self) -> bool {
        self.live_worker().is_some()
    }

    /// Whether the slot has no worker of any kind.
    pub(crate) fn is_empty(&self) -> bool {
        self.workers().next().is_none()
    }

    /// Whether the slot has a worker that must end before a replacement in place. A canary need not.
    pub(crate) fn has_old_workers(&self) -> bool {
        self.worker.is_some() || !self.retiring.is_empty()
    }

    pub(crate) fn total_restarts(slots: &[Self]) -> u32 {
        slots.iter().map(|slot| slot.restarts).fold(0, u32::saturating_add)
    }

    pub(crate) fn wants_to_run(&self) -> bool {
        matches!(self.desired, DesiredState::Running | DesiredState::RespawnAt(_))
    }

    /// Whether a worker that was replaced, rejected, stopped or deleted has yet to end.
    pub(crate) fn is_awaiting_exits(&self) -> bool {
        let should_be_empty = matches!(self.desired, DesiredState::Stopped | DesiredState::Removed);
        !self.retiring.is_empty() || (should_be_empty && !self.is_empty())
    }

    pub(crate) fn has_ever_run(&self) -> bool {
        self.launched_at.is_some() || !self.exits.is_empty()
    }

    /// Whether the last worker exited by itself with code 0, and no other worker will follow.
    pub(crate) fn has_succeeded(&self) -> bool {
        let last_exit_succeeded = self.exits.back().is_some_and(|past| {
            past.exit.reason == ExitReason::Finished && past.exit.ending.exit_code() == 0
        });
        self.desired == DesiredState::Stopped && !self.has_live_worker() && last_exit_succeeded
    }

    /// Whether `pmr stop` ended the last worker, and the slot has not been started since.
    pub(crate) fn was_interrupted(&self) -> bool {
        !self.wants_to_run()
            && self.exits.back().is_some_and(|past| past.exit.reason == ExitReason::Stop)
    }

    /// Returns the last exit, if the worker exited by itself and not with code 0.
    pub(crate) fn failed_exit(&self) -> Option<&PastExit> {
        self.exits.back().filter(|past| {
            restart::exited_by_itself(&past.exit) && past.exit.ending.exit_code() != 0
        })
    }

    pub(crate) fn handle_worker_event(
        &mut self,
        id: WorkerId,
        event: WorkerEvent,
        ctx: &mut UpdateContext,
    ) {
        let is_live_worker = self.live_worker().is_some_and(|worker| worker.id == id);
        if is_live_worker && matches!(event, WorkerEvent::Exited(_)) {
            self.record_failed_start(ctx);
        }
        let Some(worker) = self.workers_mut().find(|worker| worker.id == id) else { return };
        if worker.is_duplicate(&event) {
            return;
        }
        worker.handle_event(event.clone(), ctx);

        match event {
            WorkerEvent::Launched { .. } if is_live_worker => self.launched_at = Some(ctx.now.wall),
            // An empty list is ignored, because many workers close their listeners before a crash.
            WorkerEvent::Listening(addresses) if is_live_worker && !addresses.is_empty() => {
                self.last_addresses = addresses;
            }
            WorkerEvent::Exited(_) => {
                let Some(exit) = worker.exit.clone() else { return };
                let pid = worker.pid;
                if is_live_worker {
                    self.apply_restart_policy(&exit, ctx);
                }
                self.record_exit(PastExit { time: ctx.now.wall, pid, exit });
            }
            _ => {}
        }
    }

    fn record_exit(&mut self, exit: PastExit) {
        if self.exits.len() == MAX_PAST_EXITS {
            self.exits.pop_front();
        }
        self.exits.push_back(exit);
    }

    /// Sets the desired state after the slot's worker has exited by itself.
    fn apply_restart_policy(&mut self, exit: &WorkerExit, ctx: &mut UpdateContext) {
        let Some(worker) = &self.worker else { return };
        let settings = worker.settings();
        if restart::is_quick_exit(settings, exit.uptime) {
            self.quick_exits = self.quick_exits.saturating_add(1);
        } else {
            self.quick_exits = 0;
        }

        self.desired = match restart::decide(settings, &exit.ending, self.quick_exits) {
            RestartDecision::StayStopped => DesiredState::Stopped,
            RestartDecision::GiveUp => {
                let restarts = self.quick_exits.saturating_sub(1);
                worker.emit(EventKind::GaveUp { restarts }, ctx);
                DesiredState::Errored
            }
            RestartDecision::RestartAfter(delay) => {
                if self.quick_exits == restart::CRASH_LOOP_EXITS {
                    worker.emit(EventKind::CrashLoop { deaths: self.quick_exits }, ctx);
                }
                if delay.0 > 0 {
                    ctx.emit_for_slot(self.id, EventKind::Backoff { delay });
                }
                DesiredState::RespawnAt(ctx.now.tick + delay)
            }
        };
    }

    /// Moves the slot's workers towards the desired state.
    pub(crate) fn advance(&mut self, ctx: &mut UpdateContext) {
        for worker in self.workers_mut() {
            worker.advance(ctx);
        }
        self.remove_ended_workers(ctx);

        match &mut self.worker {
            Some(worker) => {
                if worker.is_starting() && worker.is_ready(ctx) && worker.is_healthy() {
                    worker.go_online(ctx);
                }
                worker.set_standby(self.is_on_standby, ctx);
            }
            None => self.launch_if_due(ctx),
        }
        self.advance_failed_starts(ctx);
    }

    fn remove_ended_workers(&mut self, ctx: &mut UpdateContext) {
        let retired: Vec<Worker> =
            self.retiring.extract_if(.., |worker| worker.has_ended()).collect();
        for worker in &retired {
            self.serve_queue_left_by(worker, ctx);
        }

        let Some(ended) = self.worker.take_if(|worker| worker.has_ended()) else { return };
        if ended.is_abandoned() && self.desired != DesiredState::Removed {
            // A replacement would run beside the processes that survived.
            self.desired = DesiredState::Errored;
        } else if self.desired == DesiredState::Stopped {
            ctx.emit_for_slot(self.id, EventKind::Stopped);
        }
    }

    fn launch_if_due(&mut self, ctx: &mut UpdateContext) {
        if let DesiredState::RespawnAt(tick) = self.desired
            && ctx.reached(tick)
        {
            self.desired = DesiredState::Running;
            self.restarts = self.restarts.saturating_add(1);
        }
        if self.desired == DesiredState::Running
            && let Some(generation) = &self.generation
        {
            self.worker = Some(self.launch(self.seat, generation, ctx));
        }
    }

    fn launch(&self, seat: SeatId, generation: &Generation, ctx: &mut UpdateContext) -> Worker {
        let launch = WorkerLaunch {
            worker: ctx.new_worker_id(),
            seat,
            slot: self.id,
            instance: self.instance,
            generation: generation.clone(),
        };
        Worker::launch(launch, ctx)
    }

    pub(crate) fn reset_counters(&mut self) {
        self.restarts = 0;
        self.quick_exits = 0;
    }

    /// Stops the slot for `pmr stop`.
    pub(crate) fn stop(&mut self, ctx: &mut UpdateContext) {
        self.stopped_by_user = true;
        if !matches!(self.desired, DesiredState::Stopped | DesiredState::Removed) {
            self.desired = DesiredState::Stopped;
            // A slot that has a worker emits this event when the worker has ended.
            if self.worker.is_none() {
                ctx.emit_for_slot(self.id, EventKind::Stopped);
            }
        }
        self.stop_workers(ExitReason::Stop, ctx);
    }

    /// Stops the slot's workers, and removes the slot when they have ended.
    pub(crate) fn delete(&mut self, ctx: &mut UpdateContext) {
        self.desired = DesiredState::Removed;
        self.stop_workers(ExitReason::Delete, ctx);
    }

    fn stop_workers(&mut self, reason: ExitReason, ctx: &mut UpdateContext) {
        for worker in self.workers_mut() {
            worker.stop_after_requests(reason, ctx);
        }
    }

    /// Drains the slot's workers, and removes the slot when they have ended.
    pub(crate) fn drain_and_remove(&mut self, ctx: &mut UpdateContext) {
        let mut seat_has_queue = false;
        if let Some(generation) = self.generation.clone()
            && self.seat_has_queue(&generation)
        {
            seat_has_queue = true;
            self.respawn_early(&generation, ctx);
        }

        self.desired = DesiredState::Removed;
        for worker in self.workers_mut() {
            worker.retire(ExitReason::Scale, seat_has_queue, ctx);
        }
    }

    /// Drains the slot's workers in the short time that a shutdown has, and then removes the slot.
    pub(crate) fn drain_for_shutdown(&mut self, ctx: &mut UpdateContext) {
        self.desired = DesiredState::Removed;
        for worker in self.workers_mut() {
            let timeout = worker.settings().drain_timeout.unwrap_or(SHUTDOWN_DRAIN_TIMEOUT);
            worker.drain_within(ExitReason::Delete, timeout, ctx);
        }
    }
}
