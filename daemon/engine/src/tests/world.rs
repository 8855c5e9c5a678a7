//! A pretend machine for the engine to run. It carries out effects as the supervisor would, and
//! checks on each that the engine keeps its promises.

use std::collections::{BTreeMap, BTreeSet};

use pmr_core::Error;
use pmr_core::event::{Address, Event, EventKind, ExitKind};
use pmr_core::plan::{LaunchCommand, Plan, SocketPassing};
use pmr_core::protocol::report::{AppReport, SlotReport, SlotStatus};
use pmr_core::protocol::{AppOutcome, ControlCommand, SpecPatch};
use pmr_core::spec::{CallerContext, ExecMode, SettingDef, Settings, Spec};
use serde_json::Value;

use crate::*;

/// How a release behaves. Times count from the launch, or from the request concerned.
#[derive(Clone, Debug)]
pub(super) struct Code {
    pub(super) launches: bool,
    pub(super) listens: Option<(u64, Address)>,
    pub(super) says_ready: Option<u64>,
    pub(super) exits: Option<(u64, u8)>,
    pub(super) drains: Option<u64>,
    pub(super) stops: Option<u64>,
    /// How long its children outlive it. With `None`, until SIGKILL.
    pub(super) lingers: Option<u64>,
    pub(super) is_killable: bool,
    /// What its probes find, until a test changes that.
    pub(super) ailment: Option<ProbeFailure>,
}

pub(super) fn tcp(address: &str) -> Address {
    Address::Tcp(address.parse().unwrap())
}

pub(super) fn ailment(is_stuck: bool) -> Option<ProbeFailure> {
    Some(ProbeFailure { cause: "it answered 500".into(), not_accepting: is_stuck })
}

impl Code {
    pub(super) fn server() -> Self {
        Self {
            launches: true,
            listens: Some((100, tcp("[::]:80"))),
            says_ready: None,
            exits: None,
            drains: Some(50),
            stops: Some(10),
            lingers: Some(0),
            is_killable: true,
            ailment: None,
        }
    }

    pub(super) fn exiting(after: u64, code: u8) -> Self {
        Self { listens: None, exits: Some((after, code)), ..Self::server() }
    }
}

pub(super) struct Process {
    pub(super) launch: WorkerLaunch,
    pub(super) code: Code,
    has_exited: bool,
    was_told_to_go: bool,
}

enum Due {
    Fact(WorkerId, WorkerEvent),
    Resolve(ResolveId, Box<Spec>),
    Probe(WorkerId),
}

#[derive(Default)]
pub(super) struct World {
    pub(super) engine: Engine,
    pub(super) time: u64,
    /// What the next workers run. Each launch takes the first, but for the last, which stays.
    pub(super) code: Vec<Code>,
    /// Takes the place of that for the app of this name.
    pub(super) code_of: BTreeMap<&'static str, Code>,
    pub(super) room: Option<u32>,
    pub(super) resolve_fails: bool,
    /// The daemon dies after so many more effects, and the next comes so much later.
    pub(super) crash_in: Option<(usize, u64)>,
    is_resuming: bool,
    pub(super) processes: BTreeMap<WorkerId, Process>,
    pub(super) most_at_once: usize,
    pub(super) events: Vec<(u64, Event)>,
    /// The description of every input, and of every effect that was carried out.
    pub(super) debug_log: Vec<String>,
    pub(super) seatings: BTreeMap<AppId, Routing>,
    agenda: BTreeMap<(u64, u64), Due>,
    serial: u64,
    awaited: BTreeMap<Ticket, Option<usize>>,
    outcomes: BTreeMap<Ticket, Vec<AppOutcome>>,
}

pub(super) fn settings(settings: Value) -> Settings {
    let mut given = Settings::default();
    for (key, value) in settings.as_object().unwrap() {
        SettingDef::named(key).unwrap().assign(&mut given, value).unwrap();
    }
    given
}

pub(super) fn start(name: &str, mut given: Value) -> ControlCommand {
    given["script"] = "app".into();
    ControlCommand::Start(Box::new(Spec {
        name: name.into(),
        settings: settings(given),
        caller: CallerContext::default(),
        file: None,
        env_name: None,
    }))
}

pub(super) fn replace(target: &str, overlap: bool, changes: Value) -> ControlCommand {
    let amendment = Box::new(SpecPatch { settings: settings(changes), caller: None });
    ControlCommand::Replace { targets: vec![target.into()], overlap, amendment }
}

impl World {
    pub(super) fn new(code: Code) -> Self {
        Self { code: vec![code], ..Self::default() }
    }

    /// A world in which the app "web" has been started.
    pub(super) fn running(code: Code, settings: Value) -> Self {
        let mut world = Self::new(code);
        world.run(start("web", settings));
        world
    }

    /// One outcome for each app, in the order that they came.
    pub(super) fn run_all(&mut self, command: ControlCommand) -> Vec<AppOutcome> {
        let ticket = self.send(command);
        self.outcomes_of(ticket)
    }

    pub(super) fn send(&mut self, command: ControlCommand) -> Ticket {
        self.serial += 1;
        let ticket = Ticket(self.serial);
        self.awaited.insert(ticket, None);
        self.feed(Input::Command { ticket, command });
        ticket
    }

    /// Lets time pass until the command is answered.
    pub(super) fn outcome(&mut self, ticket: Ticket) -> AppOutcome {
        self.outcomes_of(ticket).remove(0)
    }

    fn outcomes_of(&mut self, ticket: Ticket) -> Vec<AppOutcome> {
        let deadline = self.time + 3_600_000;
        while self.awaited.contains_key(&ticket) {
            assert!(self.step(deadline), "the command is never answered");
        }
        self.outcomes.remove(&ticket).unwrap()
    }

    pub(super) fn run(&mut self, command: ControlCommand) -> AppOutcome {
        let ticket = self.send(command);
        self.outcome(ticket)
    }

    pub(super) fn pass(&mut self, millis: u64) {
        let until = self.time + millis;
        while self.step(until) {}
        self.time = until;
    }

    pub(super) fn is_at_rest(&self) -> bool {
        self.agenda.values().all(|due| matches!(due, Due::Probe(_)))
            && self.awaited.is_empty()
            && self.engine.next_deadline().is_none()
    }

    /// Jumps to the next thing that is due no later than `until`, if there is one.
    fn step(&mut self, until: u64) -> bool {
        let due = self.agenda.first_key_value().map(|(&(at, _), _)| at);
        let wake = self.engine.next_deadline().map(|tick| tick.0);
        let Some(next) = due.into_iter().chain(wake).min().filter(|&next| next <= until) else {
            return false;
        };
        self.time = self.time.max(next);
        if due != Some(next) {
            self.feed(Input::DeadlineReached);
            assert!(
                self.engine.next_deadline().is_none_or(|at| at.0 > next),
                "the engine would spin"
            );
            return true;
        }
        match self.agenda.pop_first().unwrap().1 {
            Due::Fact(worker, fact) => self.happen(worker, fact),
            Due::Probe(worker) => {
                if let Some(process) = self.processes.get(&worker).filter(|it| !it.was_told_to_go) {
                    let check = process.launch.generation.spec.settings.health_check().unwrap();
                    let (interval, result) =
                        (check.interval.0, process.code.ailment.clone().map_or(Ok(()), Err));
                    self.plan(interval, Due::Probe(worker));
                    self.happen(worker, WorkerEvent::Probed(result));
                }
            }
            Due::Resolve(request, spec) => {
                let resolution =
                    Box::new(ResolvedPlan { plan: plan(&spec), max_extra_workers: self.room });
                let result = if self.resolve_fails {
                    Err(Error::new("no such script"))
                } else {
                    Ok(resolution)
                };
                self.feed(Input::Resolved { request, result });
            }
        }
        true
    }

    pub(super) fn trigger(&mut self, trigger: Trigger) {
        for app in Vec::from_iter(self.seatings.keys().copied()) {
            self.feed(Input::Trigger(app, trigger.clone()));
        }
    }

    /// Changes what the probes of the workers in these slots find.
    pub(super) fn afflict(&mut self, slots: &[u32], ailment: Option<ProbeFailure>) {
        let chosen = self.processes.values_mut().filter(|it| slots.contains(&it.launch.slot));
        chosen.for_each(|process| process.code.ailment.clone_from(&ailment));
    }

    /// Of each slot's own seat.
    pub(super) fn standings(&self) -> Vec<SeatState> {
        let all = self
            .seatings
            .values()
            .flat_map(|seating| &seating.seats)
            .map(|&(_, standing)| standing);
        all.filter(|standing| !matches!(standing, SeatState::Candidate | SeatState::Retiring))
            .collect()
    }

    pub(super) fn crash(&mut self, worker: WorkerId) {
        self.schedule(1, worker, WorkerEvent::Exited(ExitKind::Code(1)));
    }

    /// Delivers a fact, unless a real process could not produce it any more.
    fn happen(&mut self, worker: WorkerId, fact: WorkerEvent) {
        match (&fact, self.processes.get_mut(&worker)) {
            (WorkerEvent::Exited(_), Some(process)) if !process.has_exited => {
                process.has_exited = true;
                if let Some(delay) = process.code.lingers {
                    self.schedule(delay, worker, WorkerEvent::TreeExited);
                }
            }
            (WorkerEvent::Exited(_), _) => return,
            (WorkerEvent::TreeExited, _) => drop(self.processes.remove(&worker)),
            // These travel by another queue, and may overtake or trail the rest.
            _ => {}
        }
        self.feed(Input::Worker(worker, fact));
    }

    fn schedule(&mut self, delay: u64, worker: WorkerId, fact: WorkerEvent) {
        self.plan(delay, Due::Fact(worker, fact));
    }

    fn plan(&mut self, delay: u64, due: Due) {
        self.serial += 1;
        self.agenda.insert((self.time + delay, self.serial), due);
    }

    pub(super) fn feed(&mut self, input: Input) {
        self.debug_log.push(input.to_string());
        let mut effects = self.engine.handle(input, self.now()).into_iter();
        while let Some(effect) = effects.next() {
            match &mut self.crash_in {
                Some((0, _)) => return self.replace_daemon([effect].into_iter().chain(effects)),
                Some((left, _)) => *left -= 1,
                None => {}
            }
            self.carry_out(effect);
        }
        self.most_at_once = self.most_at_once.max(self.processes.len());
        self.check_accounts();
    }

    /// A new engine carries on from the old one's record. Of the `lost` effects only the answers
    /// are in that.
    fn replace_daemon(&mut self, lost: impl Iterator<Item = Effect>) {
        for effect in lost {
            match effect {
                Effect::Answer(..) | Effect::Abandon(_) => self.carry_out(effect),
                Effect::SetRouting(app, _) if !self.engine.contains_app(app) => {
                    self.carry_out(effect)
                }
                _ => {}
            }
        }
        self.seatings.retain(|&app, _| self.engine.contains_app(app));
        self.agenda.retain(|_, due| matches!(due, Due::Fact(..)));
        self.time += self.crash_in.take().unwrap().1;

        let (head, _) = self.engine.take_changes();
        let (record, generations) = Generation::collect_referenced(|| {
            serde_json::to_vec(&(head, &self.engine.apps)).unwrap()
        });
        let mut known =
            generations.into_iter().map(|generation| (generation.serial, generation)).collect();
        let ((head, apps), _) = Generation::deserialize_with_known(&mut known, || {
            serde_json::from_slice(&record).unwrap()
        });
        self.engine = Engine::from_records(head, apps);
        self.is_resuming = true;
        self.feed(Input::Resume);
        self.is_resuming = false;
    }

    fn now(&self) -> Now {
        Now { tick: Tick(self.time), wall: self.time }
    }

    fn carry_out(&mut self, effect: Effect) {
        self.debug_log.push(effect.to_string());
        match effect {
            Effect::Resolve { request, spec, .. } => self.plan(1, Due::Resolve(request, spec)),
            Effect::StartProbing(worker) => self.plan(1, Due::Probe(worker)),
            Effect::Launch(launch)
                if self.is_resuming && self.processes.contains_key(&launch.worker) => {}
            Effect::Launch(launch) => self.launch(launch),
            Effect::SetRouting(app, seating) => drop(self.seatings.insert(app, seating)),
            Effect::Drain(worker) => {
                if let Some(delay) = self.dismiss(worker).drains {
                    self.schedule(delay, worker, WorkerEvent::Drained);
                }
            }
            Effect::Stop(worker) => {
                if let Some(delay) = self.dismiss(worker).stops {
                    self.schedule(delay, worker, WorkerEvent::Exited(ExitKind::Code(0)));
                }
            }
            Effect::Kill(worker) if self.dismiss(worker).is_killable => {
                self.schedule(1, worker, WorkerEvent::Exited(ExitKind::by_signal(9)));
                self.schedule(1, worker, WorkerEvent::TreeExited);
            }
            Effect::Kill(_) => {}
            Effect::Abandon(worker) => drop(self.processes.remove(&worker).unwrap()),
            Effect::Emit(event, _) => self.events.push((self.time, event)),
            Effect::SetGeneration(..) => {}
            Effect::Answer(ticket, answer) => self.answer(ticket, answer),
        }
    }

    fn launch(&mut self, launch: WorkerLaunch) {
        let only_drains = self.standing(launch.seat) == Some(SeatState::Retiring);
        for Process { launch: other, has_exited, .. } in self.processes.values() {
            let has_made_room = *has_exited && only_drains;
            assert!(other.seat != launch.seat || has_made_room, "two workers in one seat");
            if other.slot == launch.slot {
                assert_eq!(
                    launch.generation.plan.command.mode,
                    ExecMode::Cluster,
                    "overlap in fork mode"
                );
            }
        }
        assert!(
            self.standing(launch.seat).is_some(),
            "a launch into a seat that was not announced"
        );
        let code = if self.code.len() > 1 { self.code.remove(0) } else { self.code[0].clone() };
        let code = self.code_of.get(&*launch.generation.spec.name).cloned().unwrap_or(code);
        let worker = launch.worker;
        if code.launches {
            self.schedule(0, worker, WorkerEvent::Launched { pid: worker.serial as u32 });
            let listens = code
                .listens
                .clone()
                .map(|(at, address)| (at, WorkerEvent::Listening(vec![address])));
            let ready = code.says_ready.map(|at| (at, WorkerEvent::ReportedReady));
            let exits =
                code.exits.map(|(at, code)| (at, WorkerEvent::Exited(ExitKind::Code(code))));
            [listens, ready, exits]
                .into_iter()
                .flatten()
                .for_each(|(at, fact)| self.schedule(at, worker, fact));
        } else {
            self.schedule(0, worker, WorkerEvent::Exited(ExitKind::LaunchError("no".into())));
        }
        self.processes
            .insert(worker, Process { launch, code, has_exited: false, was_told_to_go: false });
    }

    fn dismiss(&mut self, worker: WorkerId) -> Code {
        let seat = self.processes[&worker].launch.seat;
        assert_ne!(
            self.standing(seat),
            Some(SeatState::Serving),
            "told to go while it gets traffic"
        );
        let process = self.processes.get_mut(&worker).unwrap();
        process.was_told_to_go = true;
        process.code.clone()
    }

    fn answer(&mut self, ticket: Ticket, answer: CommandAnswer) {
        let awaited = self.awaited.remove(&ticket).expect("an answer too many");
        let outcomes = self.outcomes.entry(ticket).or_default();
        let left = match (answer, awaited) {
            (CommandAnswer::Accepted { apps }, None) => apps.len(),
            (CommandAnswer::Refused(error), None) => {
                outcomes.push(AppOutcome {
                    warnings: Vec::new(),
                    app: String::new(),
                    notices: vec![],
                    error: Some(error),
                    output: vec![],
                });
                0
            }
            (CommandAnswer::Finished { outcome, .. }, Some(count)) => {
                outcomes.push(outcome);
                count - 1
            }
            (answer, _) => panic!("{answer:?} is out of order"),
        };
        if left > 0 {
            self.awaited.insert(ticket, Some(left));
        }
    }

    pub(super) fn standing(&self, seat: SeatId) -> Option<SeatState> {
        self.seatings
            .get(&seat.app)?
            .seats
            .iter()
            .find(|(s, _)| *s == seat)
            .map(|&(_, standing)| standing)
    }

    fn check_accounts(&self) {
        let slots = || self.engine.apps.values().flat_map(|app| &app.slots);
        let tracked: BTreeSet<_> =
            slots().flat_map(|slot| slot.workers()).map(|worker| worker.id).collect();
        assert!(tracked.iter().eq(self.processes.keys()), "the engine has lost track of a worker");

        let ids: BTreeSet<_> = slots().map(|slot| slot.id).collect();
        assert_eq!(ids.len(), slots().count(), "two slots share an id");
        for app in self.engine.apps.values() {
            assert!(
                app.slots.is_sorted_by(|a, b| a.instance < b.instance),
                "two slots share a number"
            );
        }

        let mut filled = BTreeSet::new();
        for process in self.processes.values().filter(|p| !p.has_exited && !p.was_told_to_go) {
            let on_trial = self.standing(process.launch.seat) == Some(SeatState::Candidate);
            assert!(filled.insert((process.launch.slot, on_trial)), "a slot is doubled");
        }
        for &(seat, standing) in self.seatings.values().flat_map(|seating| &seating.seats) {
            let is_alive = self.processes.values().any(|p| p.launch.seat == seat && !p.has_exited);
            assert!(standing != SeatState::Serving || is_alive, "traffic goes to an empty seat");
        }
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

    /// When each of the events that `matches` took place.
    pub(super) fn times(&self, matches: impl Fn(&EventKind) -> bool) -> Vec<u64> {
        self.events.iter().filter(|(_, event)| matches(&event.change)).map(|&(at, _)| at).collect()
    }
}

fn plan(spec: &Spec) -> Plan {
    let implied = if spec.instance_count() > 1 { ExecMode::Cluster } else { ExecMode::Fork };
    let command = LaunchCommand {
        script: "app".into(),
        interpreter: None,
        argv: vec!["app".into()],
        cwd: spec.settings.cwd.clone().unwrap_or_default().into(),
        version: None,
        mode: spec.settings.exec_mode.unwrap_or(implied),
        hand_over: SocketPassing::Intercept,
        channel: false,
        may_run_node: false,
        logs_rejections: false,
        identity: None,
    };
    Plan {
        command,
        env: Default::default(),
        declared: Vec::new(),
        missing_env_files: Vec::new(),
        logs: Default::default(),
        notices: Vec::new(),
    }
}
