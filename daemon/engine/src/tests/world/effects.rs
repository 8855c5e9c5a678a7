//! Simulates the daemon: carries out the engine's effects, and reports what follows from them.

use pmr_core::Error;
use pmr_core::event::ExitKind;
use pmr_core::plan::{LaunchCommand, Plan, SocketPassing};
use pmr_core::protocol::AppOutcome;
use pmr_core::spec::{ExecMode, Spec};

use super::{Release, ScheduledAction, SimulatedWorker, World};
use crate::*;

const SIGKILL: i32 = 9;

impl World {
    pub(super) fn carry_out(&mut self, effect: Effect) {
        self.debug_log.push(effect.to_string());
        match effect {
            Effect::Resolve(task) => self.schedule_action(1, ScheduledAction::Resolve(task)),
            Effect::Launch(launch) => {
                let is_repeat = self.is_resuming && self.workers.contains_key(&launch.worker);
                if !is_repeat {
                    self.launch(launch);
                }
            }
            Effect::SetRouting(app, routing) => {
                self.routings.insert(app, routing);
            }
            Effect::WatchLoading(watch) => self.watch_loading(&watch),
            Effect::StartProbing(id) => self.schedule_action(1, ScheduledAction::Probe(id)),
            Effect::SetStandby(id, is_on_standby) => {
                self.workers.get_mut(&id).unwrap().is_on_standby = is_on_standby;
            }
            Effect::RecordOutcome(_, generation, outcome) => {
                self.generation_outcomes.push((generation.number, outcome));
            }
            Effect::Drain(id) => {
                if let Some(delay) = self.mark_ending(id).drains_after {
                    self.schedule_event(delay, id, WorkerEvent::Drained);
                }
            }
            Effect::FinishRequests(id) => {
                if let Some(delay) = self.mark_ending(id).finishes_requests_after {
                    self.schedule_event(delay, id, WorkerEvent::Drained);
                }
            }
            Effect::Stop(id) => {
                if let Some(delay) = self.mark_ending(id).stops_after {
                    self.schedule_event(delay, id, WorkerEvent::Exited(ExitKind::Code(0)));
                }
            }
            Effect::Kill(id) => {
                if self.mark_ending(id).is_killable {
                    self.schedule_event(1, id, WorkerEvent::Exited(ExitKind::by_signal(SIGKILL)));
                    self.schedule_event(1, id, WorkerEvent::TreeExited);
                }
            }
            Effect::Abandon(id) => {
                self.workers.remove(&id).unwrap();
            }
            Effect::Emit(event, _) => self.events.push((self.time, event)),
            Effect::SetGeneration(..) | Effect::RemoveHistory(_) => {}
            Effect::Answer(ticket, answer) => self.record_answer(ticket, answer),
        }
    }

    fn launch(&mut self, launch: WorkerLaunch) {
        self.check_launch(&launch);
        let id = launch.worker;
        let release = match hook_line(&launch) {
            Some(line) => hook_release(line),
            None => self.next_release(&launch.generation.spec.name),
        };

        if release.launches {
            self.schedule_event(0, id, WorkerEvent::Launched { pid: id.serial as u32 });
            if let Some((delay, address)) = release.listens.clone() {
                self.schedule_event(delay, id, WorkerEvent::Listening(vec![address]));
            }
            if let Some(delay) = release.ready_after {
                self.schedule_event(delay, id, WorkerEvent::ReportedReady);
            }
            if let Some((delay, code)) = release.exits {
                self.schedule_event(delay, id, WorkerEvent::Exited(ExitKind::Code(code)));
            }
        } else {
            self.schedule_event(0, id, WorkerEvent::Exited(ExitKind::LaunchError("no".into())));
        }

        let worker = SimulatedWorker {
            launch,
            release,
            launched_at: self.time,
            has_exited: false,
            is_ending: false,
            is_on_standby: false,
        };
        self.workers.insert(id, worker);
    }

    /// The moment for which a server must be idle is left out, to keep the tests' times round.
    fn watch_loading(&mut self, watch: &LoadingWatch) {
        self.cancel_loading_watch(watch.worker);
        let worker = &self.workers[&watch.worker];
        let Some(loads_after) = worker.release.loads_after else { return };
        let idle_time = if watch.addresses.is_empty() { watch.idle_time.0 } else { 0 };
        let delay = (worker.launched_at + loads_after).saturating_sub(self.time) + idle_time;
        self.schedule_action(delay, ScheduledAction::ReportLoaded(watch.worker, watch.idle_time));
    }

    fn cancel_loading_watch(&mut self, id: WorkerId) {
        self.schedule.retain(
            |_, action| !matches!(action, ScheduledAction::ReportLoaded(watched, _) if *watched == id),
        );
    }

    fn next_release(&mut self, app_name: &str) -> Release {
        let next = if self.releases.len() > 1 {
            self.releases.remove(0)
        } else {
            self.releases[0].clone()
        };
        self.release_by_app.get(app_name).cloned().unwrap_or(next)
    }

    /// Records that the worker was told to drain or stop, or was killed. Returns how it behaves.
    fn mark_ending(&mut self, id: WorkerId) -> &Release {
        let seat_state = self.seat_state(self.workers[&id].launch.seat);
        let gets_traffic = matches!(seat_state, Some(SeatState::Serving | SeatState::Canary));
        assert!(!gets_traffic, "a worker is ended while it gets traffic");
        self.cancel_loading_watch(id);

        let worker = self.workers.get_mut(&id).unwrap();
        worker.is_ending = true;
        &worker.release
    }

    fn record_answer(&mut self, ticket: Ticket, answer: CommandAnswer) {
        let unfinished_apps = self.unanswered.remove(&ticket).expect("an answer too many");
        let outcomes = self.outcomes.entry(ticket).or_default();
        let unfinished_apps = match (answer, unfinished_apps) {
            (CommandAnswer::Accepted { apps }, None) => apps.len(),
            (CommandAnswer::Refused(error), None) => {
                outcomes.push(AppOutcome {
                    app: String::new(),
                    notices: Vec::new(),
                    warnings: Vec::new(),
                    error: Some(error),
                    output: Vec::new(),
                });
                0
            }
            (CommandAnswer::Finished { outcome, .. }, Some(count)) => {
                outcomes.push(outcome);
                count - 1
            }
            (answer, _) => panic!("{answer:?} is out of order"),
        };
        if unfinished_apps > 0 {
            self.unanswered.insert(ticket, Some(unfinished_apps));
        }
    }

    /// Reports a worker's event to the engine, unless it is a second exit.
    pub(super) fn deliver_worker_event(&mut self, id: WorkerId, event: WorkerEvent) {
        match event {
            WorkerEvent::Exited(_) => {
                let worker = self.workers.get_mut(&id).filter(|worker| !worker.has_exited);
                let Some(worker) = worker else { return };
                worker.has_exited = true;
                if let Some(delay) = worker.release.children_exit_after {
                    self.schedule_event(delay, id, WorkerEvent::TreeExited);
                }
            }
            WorkerEvent::TreeExited => {
                self.workers.remove(&id);
            }
            // In the daemon the other events use another queue, so they can arrive after the exit.
            _ => {}
        }
        self.handle_input(Input::Worker(id, event));
    }

    pub(super) fn run_probe(&mut self, id: WorkerId) {
        let Some(worker) = self.workers.get(&id).filter(|worker| !worker.is_ending) else { return };
        let interval = worker.launch.generation.spec.settings.health_check().unwrap().interval;
        let result = worker.release.probe_failure.clone().map_or(Ok(()), Err);

        self.schedule_action(interval.0, ScheduledAction::Probe(id));
        self.deliver_worker_event(id, WorkerEvent::Probed(result));
    }

    pub(super) fn finish_resolve(&mut self, task: &ResolveTask) {
        let result = self.resolve(task).map(Box::new);
        self.handle_input(Input::Resolved { request: task.id, result });
    }

    fn resolve(&mut self, task: &ResolveTask) -> Result<ResolvedPlan, Error> {
        if self.resolve_fails {
            return Err(Error::new("no such script"));
        }

        let past_specs = self.past_specs.entry(task.id.app).or_default();
        let earlier_spec = match task.purpose {
            ResolvePurpose::Rollback(wanted) => {
                let previous = || task.serving.as_ref()?.number.checked_sub(1);
                let spec = wanted.or_else(previous).and_then(|number| past_specs.get(&number));
                Some(Spec {
                    name: task.spec.name.clone(),
                    ..spec.ok_or(Error::new("no such generation"))?.clone()
                })
            }
            _ => None,
        };

        let number = task.next_number;
        let spec = earlier_spec.as_ref().unwrap_or(&task.spec);
        past_specs.insert(number, spec.clone());
        let plan = simulated_plan(spec);
        Ok(ResolvedPlan {
            plan,
            number,
            last_number: 0,
            earlier_spec,
            max_extra_workers: self.max_extra_workers,
        })
    }

    /// Simulates a crash of the daemon before `lost_effects`, and the next daemon's takeover.
    pub(super) fn replace_daemon(&mut self, lost_effects: impl Iterator<Item = Effect>) {
        // The engine does not repeat these effects. The daemon journals answers with the engine's
        // records, and the next daemon lets go of the workers and apps that the engine has dropped.
        for effect in lost_effects {
            let survives = match &effect {
                Effect::Answer(..) | Effect::RecordOutcome(..) | Effect::Abandon(_) => true,
                Effect::SetRouting(app, _) => !self.engine.contains_app(*app),
                _ => false,
            };
            if survives {
                self.carry_out(effect);
            }
        }
        self.routings.retain(|&app, _| self.engine.contains_app(app));

        // Workers keep running, but probes, resolves and standby end with the daemon.
        self.schedule.retain(|_, action| matches!(action, ScheduledAction::WorkerEvent(..)));
        for worker in self.workers.values_mut() {
            worker.is_on_standby = false;
        }
        self.time += self.daemon_crash.take().unwrap().downtime;

        self.engine = copy_through_json(&mut self.engine);
        self.is_resuming = true;
        self.handle_input(Input::Resume);
        self.is_resuming = false;
    }
}

/// Serialises an engine as the journal does, and builds a new engine from the result.
fn copy_through_json(engine: &mut Engine) -> Engine {
    let (record, _) = engine.take_changes();
    let (json, generations) =
        Generation::collect_referenced(|| serde_json::to_vec(&(record, &engine.apps)).unwrap());

    let mut known =
        generations.into_iter().map(|generation| (generation.serial, generation)).collect();
    let ((record, apps), _) =
        Generation::deserialize_with_known(&mut known, || serde_json::from_slice(&json).unwrap());
    Engine::from_records(record, apps)
}

/// Returns the command line, if the launch is that of a hook.
pub(super) fn hook_line(launch: &WorkerLaunch) -> Option<&str> {
    launch.generation.plan.command.argv.get(2).map(String::as_str)
}

/// A simulated hook's command line is its duration and its exit code, as in `"500 1"`.
fn hook_release(line: &str) -> Release {
    let (millis, code) = line.split_once(' ').unwrap();
    Release::exiting(millis.parse().unwrap(), code.parse().unwrap())
}

fn simulated_plan(spec: &Spec) -> Plan {
    let default_mode = if spec.instance_count() > 1 { ExecMode::Cluster } else { ExecMode::Fork };
    let command = LaunchCommand {
        script: "app".into(),
        interpreter: None,
        argv: vec!["app".into()],
        cwd: spec.settings.cwd.clone().unwrap_or_default().into(),
        version: None,
        mode: spec.settings.exec_mode.unwrap_or(default_mode),
        hand_over: SocketPassing::Intercept,
        channel: false,
        may_run_node: false,
        names_unix_socket: false,
        named_socket_paths: Vec::new(),
        frozen_from: (spec.settings.keep_releases() > 0).then(|| "/srv".into()),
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
