//! A simulated machine for the engine to run on.
//!
//! A [`World`] carries out effects as the daemon would, and jumps from one scheduled event to the
//! next, so a long timeout costs nothing. It checks the engine's guarantees at every effect and
//! after every input. All times are in milliseconds.

mod builders;
mod effects;
mod invariants;

use std::collections::BTreeMap;

pub(super) use builders::*;
use pmr_core::event::{Event, EventKind, ExitKind};
use pmr_core::protocol::report::{AppReport, SlotReport, SlotStatus};
use pmr_core::protocol::{AppOutcome, ControlCommand};
use pmr_core::spec::{Millis, Spec};
use serde_json::Value;

use crate::*;

/// How long a command may take before the test fails.
const COMMAND_TIMEOUT_MS: u64 = 3_600_000;

#[derive(Default)]
pub(super) struct World {
    pub(super) engine: Engine,
    pub(super) time: u64,

    /// What the next workers run. Each launch uses up the first release, unless it is the only one.
    pub(super) releases: Vec<Release>,
    /// Overrides `releases` for the apps with these names.
    pub(super) release_by_app: BTreeMap<&'static str, Release>,
    /// What every resolve reports as [`ResolvedPlan::max_extra_workers`].
    pub(super) max_extra_workers: Option<u32>,
    pub(super) resolve_fails: bool,
    pub(super) daemon_crash: Option<DaemonCrash>,

    /// The workers that have any process left.
    pub(super) workers: BTreeMap<WorkerId, SimulatedWorker>,
    /// The most workers that have existed at the same time.
    pub(super) peak_workers: usize,
    /// Every emitted event, with its time.
    pub(super) events: Vec<(u64, Event)>,
    /// The description of every input, and of every effect that was carried out.
    pub(super) debug_log: Vec<String>,
    /// The latest routing of each app.
    pub(super) routings: BTreeMap<AppId, Routing>,
    /// The number and the outcome of each generation whose rollout has ended.
    pub(super) generation_outcomes: Vec<(u32, GenerationOutcome)>,

    /// Each app's specs by generation, for rollbacks.
    past_specs: BTreeMap<AppId, BTreeMap<u32, Spec>>,
    is_resuming: bool,
    /// What will happen, by time and then in the order of scheduling.
    schedule: BTreeMap<(u64, u64), ScheduledAction>,
    last_serial: u64,
    /// The commands that still need an answer. Once a command is accepted, the value is the number
    /// of its apps that have not finished.
    unanswered: BTreeMap<Ticket, Option<usize>>,
    outcomes: BTreeMap<Ticket, Vec<AppOutcome>>,
}

/// A planned crash of the daemon.
pub(super) struct DaemonCrash {
    /// How many more effects are carried out first.
    pub(super) effects_left: usize,
    /// The time until the next daemon takes over.
    pub(super) downtime: u64,
}

pub(super) struct SimulatedWorker {
    pub(super) launch: WorkerLaunch,
    pub(super) release: Release,
    launched_at: u64,
    pub(super) is_on_standby: bool,
    /// Whether the main process has exited.
    has_exited: bool,
    /// Whether the engine has asked to drain, stop or kill the worker.
    is_ending: bool,
}

enum ScheduledAction {
    WorkerEvent(WorkerId, WorkerEvent),
    Resolve(Box<ResolveTask>),
    Probe(WorkerId),
    ReportLoaded(WorkerId, Millis),
}

impl World {
    pub(super) fn new(release: Release) -> Self {
        Self { releases: vec![release], ..Self::default() }
    }

    /// Returns a world in which the app "web" has been started.
    pub(super) fn running(release: Release, settings: Value) -> Self {
        let mut world = Self::new(release);
        world.run(start("web", settings));
        world
    }

    /// Sends a command without waiting for its outcome.
    pub(super) fn send(&mut self, command: ControlCommand) -> Ticket {
        let ticket = Ticket(self.next_serial());
        self.unanswered.insert(ticket, None);
        self.handle_input(Input::Command { ticket, command });
        ticket
    }

    /// Sends a command, waits for all of its apps, and returns the first outcome.
    pub(super) fn run(&mut self, command: ControlCommand) -> AppOutcome {
        let ticket = self.send(command);
        self.wait_for(ticket)
    }

    /// Sends a command, and returns the outcome for each of its apps in the order of arrival.
    pub(super) fn run_all(&mut self, command: ControlCommand) -> Vec<AppOutcome> {
        let ticket = self.send(command);
        self.wait_for_all(ticket)
    }

    /// Lets time pass until the command has finished, and returns the first outcome.
    pub(super) fn wait_for(&mut self, ticket: Ticket) -> AppOutcome {
        self.wait_for_all(ticket).remove(0)
    }

    fn wait_for_all(&mut self, ticket: Ticket) -> Vec<AppOutcome> {
        let deadline = self.time + COMMAND_TIMEOUT_MS;
        while self.unanswered.contains_key(&ticket) {
            assert!(self.step(deadline), "the command is never answered");
        }
        self.outcomes.remove(&ticket).unwrap()
    }

    pub(super) fn advance_time(&mut self, millis: u64) {
        let until = self.time + millis;
        while self.step(until) {}
        self.time = until;
    }

    /// Jumps to the next action or deadline and handles it. Returns false if nothing is due by
    /// `until`.
    fn step(&mut self, until: u64) -> bool {
        let next_action = self.schedule.keys().next().map(|&(time, _)| time);
        let next_deadline = self.engine.next_deadline().map(|tick| tick.0);
        let earliest = next_action.into_iter().chain(next_deadline).min();
        let Some(time) = earliest.filter(|&time| time <= until) else { return false };
        self.time = self.time.max(time);

        if next_action == Some(time) {
            match self.schedule.pop_first().unwrap().1 {
                ScheduledAction::WorkerEvent(id, event) => self.deliver_worker_event(id, event),
                ScheduledAction::Resolve(task) => self.finish_resolve(&task),
                ScheduledAction::Probe(id) => self.run_probe(id),
                ScheduledAction::ReportLoaded(id, idle_for) => {
                    self.deliver_worker_event(id, WorkerEvent::Loaded { idle_for });
                }
            }
        } else {
            self.handle_input(Input::DeadlineReached);
            let deadline_moved = self.engine.next_deadline().is_none_or(|tick| tick.0 > time);
            assert!(deadline_moved, "the engine would spin");
        }
        true
    }

    /// Gives the engine one input, and carries out the effects unless the daemon crashes first.
    pub(super) fn handle_input(&mut self, input: Input) {
        self.debug_log.push(input.to_string());
        let mut effects = self.engine.handle(input, self.now()).into_iter();

        while let Some(effect) = effects.next() {
            if let Some(crash) = &mut self.daemon_crash {
                if crash.effects_left == 0 {
                    self.replace_daemon([effect].into_iter().chain(effects));
                    return;
                }
                crash.effects_left -= 1;
            }
            self.carry_out(effect);
        }

        self.peak_workers = self.peak_workers.max(self.workers.len());
        self.check_invariants();
    }

    /// Sends `trigger` to every app.
    pub(super) fn trigger(&mut self, trigger: Trigger) {
        let apps: Vec<AppId> = self.routings.keys().copied().collect();
        for app in apps {
            self.handle_input(Input::Trigger(app, trigger.clone()));
        }
    }

    /// Sets the result of further probes for the workers that are now in these slots.
    pub(super) fn set_probe_failure(&mut self, slot_ids: &[u32], failure: Option<ProbeFailure>) {
        for worker in self.workers.values_mut() {
            if slot_ids.contains(&worker.launch.slot) {
                worker.release.probe_failure.clone_from(&failure);
            }
        }
    }

    /// Makes the worker exit with code 1 in the next millisecond.
    pub(super) fn crash(&mut self, id: WorkerId) {
        self.schedule_event(1, id, WorkerEvent::Exited(ExitKind::Code(1)));
    }

    fn schedule_event(&mut self, delay: u64, id: WorkerId, event: WorkerEvent) {
        self.schedule_action(delay, ScheduledAction::WorkerEvent(id, event));
    }

    fn schedule_action(&mut self, delay: u64, action: ScheduledAction) {
        let key = (self.time + delay, self.next_serial());
        self.schedule.insert(key, action);
    }

    fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    fn now(&self) -> Now {
        Now { tick: Tick(self.time), wall: self.time }
    }

    /// Whether nothing but health probes will happen without a further command.
    pub(super) fn is_idle(&self) -> bool {
        self.schedule.values().all(|action| matches!(action, ScheduledAction::Probe(_)))
            && self.unanswered.is_empty()
            && self.engine.next_deadline().is_none()
    }

    pub(super) fn oldest_worker(&self) -> WorkerId {
        *self.workers.keys().next().unwrap()
    }

    pub(super) fn newest_worker(&self) -> WorkerId {
        *self.workers.keys().last().unwrap()
    }

    /// Returns the generation of each worker whose seat has this state, oldest worker first.
    pub(super) fn generations_in(&self, state: SeatState) -> Vec<u32> {
        let launches = self.workers.values().map(|worker| &worker.launch);
        let in_state = launches.filter(|launch| self.seat_state(launch.seat) == Some(state));
        in_state.map(|launch| launch.generation.number).collect()
    }

    pub(super) fn seat_state(&self, seat: SeatId) -> Option<SeatState> {
        let seats = &self.routings.get(&seat.app)?.seats;
        seats.iter().find(|(id, _)| *id == seat).map(|&(_, state)| state)
    }

    /// Returns the states of all seats, except those of candidates and retiring workers.
    pub(super) fn seat_states(&self) -> Vec<SeatState> {
        let seats = self.routings.values().flat_map(|routing| &routing.seats);
        seats
            .map(|&(_, state)| state)
            .filter(|state| !matches!(state, SeatState::Candidate | SeatState::Retiring))
            .collect()
    }

    pub(super) fn apps(&self) -> Vec<AppReport> {
        self.engine.report(&[], false, self.now()).unwrap().map(|(app, _)| app).collect()
    }

    pub(super) fn slots(&self) -> Vec<SlotReport> {
        self.apps().into_iter().flat_map(|app| app.slots).collect()
    }

    pub(super) fn statuses(&self) -> Vec<SlotStatus> {
        self.slots().iter().map(|slot| slot.status).collect()
    }

    pub(super) fn pids(&self) -> Vec<Option<u32>> {
        self.slots().iter().map(|slot| slot.pid).collect()
    }

    /// Returns the time of each event that `filter` accepts.
    pub(super) fn event_times(&self, filter: impl Fn(&EventKind) -> bool) -> Vec<u64> {
        let events = self.events.iter().filter(|(_, event)| filter(&event.change));
        events.map(|&(time, _)| time).collect()
    }

    pub(super) fn launch_times(&self) -> Vec<u64> {
        self.event_times(|kind| matches!(kind, EventKind::Launched { .. }))
    }

    /// Returns the time of each launch in whole seconds.
    pub(super) fn launch_seconds(&self) -> Vec<u64> {
        self.launch_times().iter().map(|time| time / 1000).collect()
    }
}
