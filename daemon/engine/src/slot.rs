//! A slot: one id of an app, and the workers that fill it in turn.

use std::collections::VecDeque;

use pmr_core::event::{Address, EventKind, ExitReason, WorkerExit};
use pmr_core::protocol::report::{PastExit, ResourceUsage, SlotReport, SlotStatus};
use pmr_core::spec::{ExecMode, Millis};
use serde::{Deserialize, Serialize};

use super::health::Relapses;
use super::restart::{
    Sequel, {self},
};
use super::turn::Turn;
use super::worker::Worker;
use super::{Generation, Now, SeatId, SeatState, Tick, WorkerEvent, WorkerId, WorkerLaunch};

const EXITS_KEPT: usize = 10;
/// With the usual `kill_timeout` after it, this fits the 10 s that Docker allows for stopping.
const LAST_DRAIN: Millis = Millis(4000);

#[derive(Serialize, Deserialize)]
pub(super) struct Slot {
    pub(super) id: u32,
    pub(super) instance: u32,
    pub(super) want: Want,
    /// What a respawn launches. Absent until the slot is first filled.
    pub(super) generation: Option<Generation>,
    pub(super) worker: Option<Worker>,
    /// The worker that a rollout is trying out beside `worker`.
    pub(super) candidate: Option<Worker>,
    /// Replaced workers and rejected candidates that have not ended yet.
    pub(super) retiring: Vec<Worker>,
    /// Where the slot's worker listens, or the last that did.
    pub(super) ports: Vec<Address>,
    /// Whether a person has stopped it. Then no trigger starts it.
    pub(super) is_held: bool,
    #[serde(default)]
    pub(super) relapses: Option<Relapses>,
    seat: SeatId,
    restarts: u32,
    quick_deaths: u32,
    launched_at: Option<u64>,
    exits: VecDeque<PastExit>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Want {
    Running,
    /// Running again, once the last worker is gone and this moment has come.
    RespawnAt(Tick),
    /// Empty until the rollout under way fills it.
    Reserved,
    Stopped,
    Errored,
    /// Empty, and then out of the list.
    Removed,
}

impl Slot {
    pub(super) fn new(instance: u32, want: Want, turn: &mut Turn) -> Self {
        Self {
            id: turn.new_slot(),
            instance,
            want,
            generation: None,
            worker: None,
            candidate: None,
            retiring: Vec::new(),
            ports: Vec::new(),
            is_held: false,
            relapses: None,
            seat: turn.new_seat(),
            restarts: 0,
            quick_deaths: 0,
            launched_at: None,
            exits: VecDeque::new(),
        }
    }

    pub(super) fn wants_to_run(&self) -> bool {
        matches!(self.want, Want::Running | Want::RespawnAt(_))
    }

    pub(super) fn is_running(&self) -> bool {
        self.worker.as_ref().is_some_and(Worker::is_wanted)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.workers().next().is_none()
    }

    pub(super) fn workers(&self) -> impl Iterator<Item = &Worker> {
        self.worker.iter().chain(&self.candidate).chain(&self.retiring)
    }

    pub(super) fn workers_mut(&mut self) -> impl Iterator<Item = &mut Worker> {
        self.worker.iter_mut().chain(&mut self.candidate).chain(&mut self.retiring)
    }

    pub(super) fn observe(&mut self, id: WorkerId, fact: WorkerEvent, turn: &mut Turn) {
        let in_service = self.worker.as_ref().is_some_and(|w| w.id == id && w.is_wanted());
        let Some(worker) = self.workers_mut().find(|worker| worker.id == id) else { return };
        if worker.has_heard(&fact) {
            return;
        }
        let had_exited = worker.exit.is_some();
        worker.observe(fact.clone(), turn);
        let (pid, exit) = (worker.pid, worker.exit.clone().filter(|_| !had_exited));

        match fact {
            WorkerEvent::Launched { .. } if in_service => self.launched_at = Some(turn.now.wall),
            // Many workers close their listeners on the way to a crash.
            WorkerEvent::Listening(addresses) if in_service && !addresses.is_empty() => {
                self.ports = addresses
            }
            _ => {}
        }
        if let Some(exit) = exit {
            if in_service {
                self.apply_restart_policy(&exit, turn);
            }
            if self.exits.len() == EXITS_KEPT {
                self.exits.pop_front();
            }
            self.exits.push_back(PastExit { time: turn.now.wall, pid, exit });
        }
    }

    fn apply_restart_policy(&mut self, exit: &WorkerExit, turn: &mut Turn) {
        let Some(worker) = &self.worker else { return };
        let settings = worker.settings();
        let quick = restart::is_quick(settings, exit.uptime);
        self.quick_deaths = if quick { self.quick_deaths.saturating_add(1) } else { 0 };
        self.want = match restart::sequel(settings, &exit.ending, self.quick_deaths) {
            Sequel::StayStopped => Want::Stopped,
            Sequel::GiveUp => {
                let restarts = self.quick_deaths.saturating_sub(1);
                worker.emit(EventKind::GaveUp { restarts }, turn);
                Want::Errored
            }
            Sequel::RestartAfter(delay) => {
                if self.quick_deaths == restart::CRASH_LOOP {
                    worker.emit(EventKind::CrashLoop { deaths: self.quick_deaths }, turn);
                }
                if delay.0 > 0 {
                    turn.emit(Some(self.id), EventKind::Backoff { delay });
                }
                Want::RespawnAt(turn.now.tick + delay)
            }
        };
    }

    /// Brings what is one step nearer to what is wanted.
    pub(super) fn advance(&mut self, turn: &mut Turn) {
        self.workers_mut().for_each(|worker| worker.advance(turn));
        for ended in Vec::from_iter(self.retiring.extract_if(.., |worker| worker.is_over())) {
            self.stand_in_for(&ended, turn);
        }
        if let Some(ended) = self.worker.take_if(|worker| worker.is_over()) {
            if ended.is_abandoned() && self.want != Want::Removed {
                // A replacement would run beside whatever is left.
                self.want = Want::Errored;
            } else if self.want == Want::Stopped {
                turn.emit(Some(self.id), EventKind::Stopped);
            }
        }

        match &mut self.worker {
            Some(worker) if worker.is_starting() => {
                if worker.has_come_up(turn) && worker.is_fit() {
                    worker.go_online(turn);
                }
            }
            Some(_) => {}
            None => self.fill(turn),
        }
    }

    fn fill(&mut self, turn: &mut Turn) {
        if let Want::RespawnAt(moment) = self.want
            && turn.reached(moment)
        {
            self.want = Want::Running;
            self.restarts = self.restarts.saturating_add(1);
        }
        if let (Want::Running, Some(generation)) = (self.want, &self.generation) {
            self.worker = Some(self.launch(self.seat, generation, turn));
        }
    }

    fn launch(&self, seat: SeatId, generation: &Generation, turn: &mut Turn) -> Worker {
        let (slot, instance, generation) = (self.id, self.instance, generation.clone());
        Worker::launch(
            WorkerLaunch { worker: turn.new_worker(), seat, slot, instance, generation },
            turn,
        )
    }

    /// Stops the worker so that one of `generation` can take its seat.
    pub(super) fn clear_for(&mut self, generation: &Generation, why: ExitReason, turn: &mut Turn) {
        self.adopt(generation.clone(), Want::Reserved);
        self.workers_mut().for_each(|worker| worker.stop(why, turn));
    }

    pub(super) fn try_out(&mut self, generation: &Generation, turn: &mut Turn) {
        self.candidate = Some(self.launch(turn.new_seat(), generation, turn));
    }

    /// Puts the candidate in service and drains the worker that was.
    pub(super) fn promote(&mut self, why: ExitReason, turn: &mut Turn) {
        let Some(mut candidate) = self.candidate.take() else { return };
        let has_queue = self.has_queue(&candidate.generation);
        self.respawn_early(&candidate.generation, turn);
        self.adopt(candidate.generation.clone(), Want::Running);
        self.seat = candidate.seat;
        self.ports.clone_from(&candidate.addresses);
        self.launched_at = candidate.launched.map(|launched| launched.wall);
        candidate.go_online(turn);
        if let Some(mut old) = self.worker.replace(candidate) {
            old.retire(why, has_queue, turn);
            self.retiring.push(old);
        }
    }

    /// Whether connections wait in the seat while it has no worker.
    fn has_queue(&self, generation: &Generation) -> bool {
        generation.plan.command.mode == ExecMode::Cluster && !self.ports.is_empty()
    }

    /// For a seat that is about to be given up. Connections may be waiting there for a respawn, and
    /// no other socket can take them over.
    fn respawn_early(&mut self, generation: &Generation, turn: &mut Turn) {
        if self.has_queue(generation) && matches!(self.want, Want::RespawnAt(_)) {
            let respawn = self.launch(self.seat, generation, turn);
            self.retiring.extend(self.worker.replace(respawn));
        }
    }

    /// The old release may not come up at all. Then the new one answers in its seat.
    fn stand_in_for(&mut self, ended: &Worker, turn: &mut Turn) {
        if let Some(generation) = &self.generation
            && generation.serial != ended.generation.serial
            && ended.has_let_down()
            && self.wants_to_run()
        {
            let mut stand_in = self.launch(ended.seat, generation, turn);
            stand_in.retire(ExitReason::Reload, true, turn);
            self.retiring.push(stand_in);
        }
    }

    pub(super) fn reject(&mut self, turn: &mut Turn) {
        if let Some(mut candidate) = self.candidate.take() {
            candidate.stop(ExitReason::Rejected, turn);
            self.retiring.push(candidate);
        }
    }

    fn adopt(&mut self, generation: Generation, want: Want) {
        self.restarts = self.restarts.saturating_add(self.is_running().into());
        (self.quick_deaths, self.is_held) = (0, false);
        self.generation = Some(generation);
        self.want = want;
    }

    pub(super) fn has_ever_run(&self) -> bool {
        self.launched_at.is_some() || !self.exits.is_empty()
    }

    /// Whether its last worker has ended by itself, with 0, and none is to follow.
    pub(super) fn has_succeeded(&self) -> bool {
        let is_success = |past: &PastExit| {
            past.exit.reason == ExitReason::Finished && past.exit.ending.exit_code() == 0
        };
        self.want == Want::Stopped
            && !self.is_running()
            && self.exits.back().is_some_and(is_success)
    }

    /// Whether its last worker was stopped, and none has followed.
    pub(super) fn was_cut_short(&self) -> bool {
        !self.wants_to_run()
            && self.exits.back().is_some_and(|past| past.exit.reason == ExitReason::Stop)
    }

    /// Its last exit, if the worker ended by itself and not with 0.
    pub(super) fn failure(&self) -> Option<&PastExit> {
        self.exits.back().filter(|PastExit { exit, .. }| {
            matches!(exit.reason, ExitReason::Crash | ExitReason::Finished)
                && exit.ending.exit_code() != 0
        })
    }

    pub(super) fn reset_counts(&mut self) {
        (self.restarts, self.quick_deaths) = (0, 0);
    }

    pub(super) fn stop(&mut self, turn: &mut Turn) {
        self.is_held = true;
        if self.want != Want::Removed {
            if self.want != Want::Stopped && self.worker.is_none() {
                turn.emit(Some(self.id), EventKind::Stopped);
            }
            self.want = Want::Stopped;
        }
        self.workers_mut().for_each(|worker| worker.stop(ExitReason::Stop, turn));
    }

    pub(super) fn delete(&mut self, turn: &mut Turn) {
        self.want = Want::Removed;
        self.workers_mut().for_each(|worker| worker.stop(ExitReason::Delete, turn));
    }

    /// Removes the slot once its worker has finished its connections.
    pub(super) fn dismiss(&mut self, turn: &mut Turn) {
        let generation = self.generation.clone().filter(|it| self.has_queue(it));
        generation.iter().for_each(|generation| self.respawn_early(generation, turn));
        self.want = Want::Removed;
        self.workers_mut().for_each(|w| w.retire(ExitReason::Scale, generation.is_some(), turn));
    }

    /// The same for a shutdown, which has less time.
    pub(super) fn close(&mut self, turn: &mut Turn) {
        self.want = Want::Removed;
        for worker in self.workers_mut() {
            let patience = worker.settings().drain_timeout.unwrap_or(LAST_DRAIN);
            worker.drain_within(ExitReason::Delete, patience, turn);
        }
    }

    pub(super) fn seats(&self) -> impl Iterator<Item = (SeatId, SeatState)> {
        let in_service = self.worker.as_ref().filter(|w| w.is_online() && w.has_listened);
        let own = match self.want {
            _ if in_service.is_some_and(|worker| worker.vitals.is_ailing()) => {
                Some(SeatState::Unhealthy)
            }
            _ if in_service.is_some() => Some(SeatState::Serving),
            Want::Running | Want::RespawnAt(_) | Want::Reserved => Some(SeatState::Waiting),
            Want::Stopped | Want::Errored | Want::Removed => {
                self.worker.as_ref().map(|_| SeatState::Retiring)
            }
        };
        let own = own.map(|standing| (self.seat, standing));
        let on_trial = self.candidate.iter().map(|worker| (worker.seat, SeatState::Candidate));
        let leaving = self.retiring.iter().map(|worker| (worker.seat, SeatState::Retiring));
        own.into_iter().chain(on_trial).chain(leaving)
    }

    fn status(&self) -> SlotStatus {
        match (&self.worker, self.want) {
            (Some(worker), _) if worker.is_starting() => SlotStatus::Launching,
            (Some(worker), _) if worker.is_online() => SlotStatus::Online,
            (Some(_), _) | (None, Want::Removed) => SlotStatus::Stopping,
            (None, Want::Running | Want::Reserved) => SlotStatus::Launching,
            (None, Want::RespawnAt(_)) => SlotStatus::WaitingRestart,
            (None, Want::Stopped) => SlotStatus::Stopped,
            (None, Want::Errored) => SlotStatus::Errored,
        }
    }

    pub(super) fn report(&self, now: Now) -> SlotReport {
        let alive = self.worker.as_ref().filter(|worker| worker.exit.is_none());
        let has_lasted = alive.is_some_and(|w| !restart::is_quick(w.settings(), w.uptime(now)));
        SlotReport {
            id: self.id,
            instance: self.instance,
            status: self.status(),
            is_held: self.is_held,
            pid: alive.and_then(|worker| worker.pid),
            generation: self.generation.as_ref().map(|generation| generation.number),
            launched_at: self.launched_at,
            next_launch_at: match self.want {
                Want::RespawnAt(moment) => Some(now.wall.saturating_add(moment.since(now.tick).0)),
                _ => None,
            },
            restarts: self.restarts,
            quick_deaths: if has_lasted { 0 } else { self.quick_deaths },
            addresses: alive.map(|worker| worker.addresses.clone()).unwrap_or_default(),
            exits: self.exits.iter().cloned().collect(),
            usage: ResourceUsage::default(),
            health: alive.and_then(|worker| worker.vitals.report()),
            metrics: Default::default(),
            history: Vec::new(),
            pid_file: self
                .generation
                .as_ref()
                .and_then(|generation| generation.plan.logs.pid_file(self.id)),
            logs: self.generation.as_ref().map(|generation| generation.plan.logs.paths(self.id)),
        }
    }
}
