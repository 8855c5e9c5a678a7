//! The one way to replace workers: some slots, a generation, and whether old and new overlap.
//!
//! With overlap, slots go in batches. New workers are tried out beside the old, and traffic moves
//! only when the whole batch has proved itself. Without, all old workers end before any new one
//! starts, and the new ones take over their seats.

use std::collections::{BTreeMap, VecDeque};

use pmr_core::Error;
use pmr_core::event::{Address, EventKind, ExitReason};
use pmr_core::spec::Millis;
use serde::{Deserialize, Serialize};

use super::slot::{Slot, Want};
use super::turn::Turn;
use super::worker::Worker;
use super::{Generation, Tick, WorkerId};

/// While a candidate listens on a served port but on another interface, new connections may be
/// held back (see `ports::group`). That must not go on for a whole `listen_timeout`.
const INTERFACE_MOVE_PATIENCE: Millis = Millis(5000);

#[derive(Serialize, Deserialize)]
pub(super) struct Rollout {
    pub(super) generation: Generation,
    pub(super) reason: ExitReason,
    stage: Stage,
    /// The slots being dealt with.
    batch: Vec<u32>,
    /// The slots yet to be dealt with, and the generation that each is to get.
    queue: VecDeque<(u32, Generation)>,
    surge: usize,
    /// The slots that have moved, and the generation to take each back to.
    undo: Vec<(u32, Option<Generation>)>,
    failure: Option<Failure>,
}

#[derive(Serialize, Deserialize)]
enum Stage {
    /// Without overlap: the old workers are ending.
    Clearing,
    /// Without overlap: the new workers are starting.
    Starting,
    /// With overlap: the candidates are proving themselves.
    Trying(BTreeMap<u32, Trial>),
    /// With overlap: the workers that lost are ending.
    Retiring,
}

#[derive(Default, Serialize, Deserialize)]
struct Trial {
    ready_since: Option<Tick>,
    moved_interface_at: Option<Tick>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) culprit: Option<WorkerId>,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, culprit: None }
    }
}

pub(super) enum Progress {
    Waiting,
    Moved,
    Ended(Result<(), Failure>),
}

impl Rollout {
    pub(super) fn in_place(
        generation: Generation,
        ids: Vec<u32>,
        slots: &mut [Slot],
        reason: ExitReason,
        turn: &mut Turn,
    ) -> Self {
        let rollout = Self::new(generation, reason, Stage::Clearing, ids, turn);
        rollout.batch(slots).for_each(|slot| slot.clear_for(&rollout.generation, reason, turn));
        rollout
    }

    pub(super) fn overlapping(
        generation: Generation,
        ids: Vec<u32>,
        surge: usize,
        reason: ExitReason,
        turn: &mut Turn,
    ) -> Self {
        let queue = ids.into_iter().map(|id| (id, generation.clone())).collect();
        Self { queue, surge, ..Self::new(generation, reason, Stage::Retiring, Vec::new(), turn) }
    }

    fn new(
        generation: Generation,
        reason: ExitReason,
        stage: Stage,
        batch: Vec<u32>,
        turn: &mut Turn,
    ) -> Self {
        turn.emit(None, EventKind::RolloutStarted { generation: generation.number });
        let (queue, undo) = (VecDeque::new(), Vec::new());
        Self { generation, reason, stage, batch, queue, surge: 0, undo, failure: None }
    }

    pub(super) fn overlaps(&self) -> bool {
        matches!(self.stage, Stage::Trying(_) | Stage::Retiring)
    }

    pub(super) fn only_drains(&self) -> bool {
        matches!(self.stage, Stage::Retiring) && self.queue.is_empty()
    }

    /// Such a one does not wait for what goes on in other slots.
    fn is_remedy(&self) -> bool {
        matches!(self.reason, ExitReason::Health | ExitReason::Memory)
    }

    pub(super) fn is_starting(&self) -> bool {
        matches!(self.stage, Stage::Starting)
    }

    pub(super) fn has_moved_some(&self) -> bool {
        !self.undo.is_empty()
    }

    /// Time in which nobody watched the candidates proves nothing.
    pub(super) fn resume(&mut self) {
        if let Stage::Trying(trials) = &mut self.stage {
            trials.values_mut().for_each(|trial| trial.ready_since = None);
        }
    }

    fn batch<'a>(&self, slots: &'a mut [Slot]) -> impl Iterator<Item = &'a mut Slot> {
        slots.iter_mut().filter(|slot| self.batch.contains(&slot.id))
    }

    pub(super) fn advance(&mut self, slots: &mut [Slot], turn: &mut Turn) -> Progress {
        match &mut self.stage {
            Stage::Clearing => self.start_when_clear(slots, turn),
            Stage::Starting => match all(self.batch(slots).map(|slot| has_started(slot, turn))) {
                Ok(false) => Progress::Waiting,
                verdict => Progress::Ended(verdict.map(drop)),
            },
            Stage::Trying(trials) => {
                let judge = |slot: &Slot| Some(trials.get_mut(&slot.id)?.judge(slot, turn));
                match all(slots.iter().filter_map(judge)) {
                    Ok(false) => return Progress::Waiting,
                    Ok(true) => self.swap(slots, turn),
                    Err(failure) => self.turn_back(failure, slots, turn),
                }
                self.stage = Stage::Retiring;
                Progress::Moved
            }
            Stage::Retiring => self.next_batch(slots, turn),
        }
    }

    fn start_when_clear(&mut self, slots: &mut [Slot], turn: &mut Turn) -> Progress {
        if (!self.is_remedy() && slots.iter().any(|slot| slot.want == Want::Removed))
            || self.batch(slots).any(|slot| !slot.is_empty())
        {
            return Progress::Waiting;
        }
        if self.batch(slots).any(|slot| slot.want == Want::Errored) {
            self.abandon(slots, turn);
            return Progress::Ended(Err(Error::new("an old worker could not be stopped").into()));
        }
        self.batch(slots).for_each(|slot| slot.want = Want::Running);
        self.stage = Stage::Starting;
        Progress::Moved
    }

    fn next_batch(&mut self, slots: &mut [Slot], turn: &mut Turn) -> Progress {
        let matters = |slot: &&Slot| !self.is_remedy() || self.batch.contains(&slot.id);
        if slots.iter().filter(matters).any(|slot| !slot.retiring.is_empty()) {
            return Progress::Waiting;
        }
        if self.queue.is_empty() {
            return Progress::Ended(self.failure.take().map_or(Ok(()), Err));
        }
        self.batch.clear();
        for (id, generation) in self.queue.drain(..self.surge.clamp(1, self.queue.len())) {
            slots.iter_mut().filter(|s| s.id == id).for_each(|s| s.try_out(&generation, turn));
            self.batch.push(id);
        }
        self.stage = Stage::Trying(self.batch.iter().map(|&id| (id, Trial::default())).collect());
        Progress::Moved
    }

    fn swap(&mut self, slots: &mut [Slot], turn: &mut Turn) {
        let newcomer = self.batch(slots).find_map(|slot| slot.candidate.as_ref());
        if let Some(generation) = newcomer.map(|worker| worker.generation.number) {
            turn.emit(None, EventKind::Swapped { generation, workers: self.batch.len() as u32 });
        }
        let before: Vec<_> = self.batch(slots).map(|s| (s.id, s.generation.clone())).collect();
        self.batch(slots).for_each(|slot| slot.promote(self.reason, turn));
        self.undo.extend(before);
    }

    /// Removes the candidates, and takes the slots of earlier batches back the way they came.
    fn turn_back(&mut self, failure: Failure, slots: &mut [Slot], turn: &mut Turn) {
        self.abandon(slots, turn);
        self.queue.clear();
        if let Some(first) = &mut self.failure {
            first.error.cause += &format!(
                "; going back failed too, so some workers run the new code: {}",
                failure.error.cause
            );
            return;
        }
        self.failure = Some(failure);
        for (id, generation) in self.undo.drain(..) {
            match generation {
                Some(generation) => self.queue.push_back((id, generation)),
                None => slots.iter_mut().filter(|s| s.id == id).for_each(|s| s.dismiss(turn)),
            }
        }
    }

    /// Leaves the slots in a state that needs no rollout to go on.
    pub(super) fn abandon(&self, slots: &mut [Slot], turn: &mut Turn) {
        for slot in slots {
            slot.reject(turn);
            if slot.want == Want::Reserved {
                slot.want = if slot.generation.is_some() { Want::Running } else { Want::Removed };
            }
        }
    }
}

/// Whether all have passed. It looks at every one, so that no failure or deadline is overlooked.
fn all(mut verdicts: impl Iterator<Item = Result<bool, Failure>>) -> Result<bool, Failure> {
    verdicts.try_fold(true, |so_far, verdict| Ok(verdict? && so_far))
}

fn blame(slot: &Slot, worker: &Worker, what: &str) -> Failure {
    Failure { error: Error::new(format!("worker {} {what}", slot.id)), culprit: Some(worker.id) }
}

fn has_started(slot: &Slot, turn: &mut Turn) -> Result<bool, Failure> {
    let Some(worker) = &slot.worker else { return Ok(!slot.wants_to_run()) };
    let timeout = worker.settings().listen_timeout();
    match &worker.exit {
        // A job that has done its work.
        Some(exit) if exit.reason == ExitReason::Finished && slot.want == Want::Stopped => {
            Ok(false)
        }
        Some(exit) => Err(blame(slot, worker, &exit.ending.to_string())),
        None if worker.is_online() => Ok(true),
        None if worker.is_lost(turn) => Err(blame(slot, worker, &worker.vitals.complaint())),
        None if worker.settings().wait_ready()
            && !worker.said_ready
            && worker.has_run_for(timeout, turn) =>
        {
            Err(blame(slot, worker, &format!("did not send \"ready\" within {timeout}")))
        }
        None => Ok(false),
    }
}

impl Trial {
    /// Whether the slot's candidate is ready and has stayed so for `settle_time`.
    fn judge(&mut self, slot: &Slot, turn: &mut Turn) -> Result<bool, Failure> {
        let Some(worker) = &slot.candidate else { return Ok(false) };
        if let Some(exit) = &worker.exit {
            return Err(blame(slot, worker, &exit.ending.to_string()));
        }
        if worker.vitals.has_relapsed() || worker.is_lost(turn) {
            return Err(blame(slot, worker, &worker.vitals.complaint()));
        }
        let settings = worker.settings();
        // An old worker that has gone this long without a port is not going to have one.
        let is_portless = |old: &Worker| {
            old.is_wanted()
                && old.addresses.is_empty()
                && old.has_run_for(old.settings().listen_timeout(), turn)
        };
        let is_portless = slot.worker.as_ref().is_some_and(is_portless);
        let missing = missing_port(slot, worker).filter(|_| !is_portless);
        let lack = match missing {
            _ if worker.pid.is_none() => return Ok(false),
            Some(address) => format!("listen on {address}"),
            None if settings.wait_ready() && !worker.said_ready => "send \"ready\"".to_owned(),
            None if !worker.is_fit() => return Ok(false),
            None => {
                let since = *self.ready_since.get_or_insert(turn.now.tick);
                return Ok(turn.reached(since + settings.settle_time()));
            }
        };
        self.ready_since = None;

        let timeout = settings.listen_timeout();
        if worker.has_run_for(timeout, turn) {
            let mut what = format!("did not {lack} within {timeout}");
            let is_new = |new: &&Address| !slot.ports.iter().any(|old| old.same_port(new));
            if let Some(new) = missing.and(worker.addresses.iter().find(is_new)) {
                what += &format!(
                    "; it listens on {new}, and a port that moves in the code takes a restart"
                );
            }
            return Err(blame(slot, worker, &what));
        }
        let moved = |new: &Address| {
            !slot.ports.contains(new) && slot.ports.iter().any(|old| old.same_port(new))
        };
        if worker.addresses.iter().any(moved) {
            let since = *self.moved_interface_at.get_or_insert(turn.now.tick);
            if turn.reached(since + INTERFACE_MOVE_PATIENCE) {
                let what = format!(
                    "moved its port to another interface and did not {lack} within \
                     {INTERFACE_MOVE_PATIENCE} of that"
                );
                return Err(blame(slot, worker, &what));
            }
        }
        Ok(false)
    }
}

/// A port that the slot has and the candidate lacks, unless the spec has moved the ports.
fn missing_port<'a>(slot: &'a Slot, candidate: &Worker) -> Option<&'a Address> {
    let absent = |from: &[Address], port: &Address| !from.iter().any(|a| a.same_port(port));
    let missing = slot.ports.iter().find(|port| absent(&candidate.addresses, port))?;

    let (old, new) = (slot.generation.as_ref()?, &candidate.generation);
    let (old_settings, new_settings) = (&old.spec.settings, &new.spec.settings);
    // A port that was declared, and no longer is, is not waited for at all.
    if old_settings.listen != new_settings.listen && !candidate.addresses.is_empty() {
        let mut declared = new_settings.listen.iter().flatten().map(|l| Address::Tcp(l.address));
        if declared.all(|port| !absent(&candidate.addresses, &port)) {
            return None;
        }
    }
    let may_have_moved = old_settings.args != new_settings.args
        || old_settings.script != new_settings.script
        || old_settings.increment_var != new_settings.increment_var
        || !old.same_variables(new);
    let has_new_port = candidate.addresses.iter().any(|port| absent(&slot.ports, port));
    (!(may_have_moved && has_new_port)).then_some(missing)
}

impl Generation {
    /// `PWD` aside, which changes with every release folder.
    fn same_variables(&self, other: &Self) -> bool {
        let counts = |(name, _): &(&std::ffi::OsStr, _)| *name != "PWD";
        self.plan.env.iter().filter(counts).eq(other.plan.env.iter().filter(counts))
    }
}
