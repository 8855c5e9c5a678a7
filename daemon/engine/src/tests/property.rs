//! Runs random sequences of commands, releases, triggers, pauses, and crashes of workers and of the
//! daemon.
//!
//! The world checks its invariants after every input. This test adds that every command is
//! answered, that the engine settles once the failures stop, and that a shutdown leaves nothing.

use std::collections::HashSet;

use fastrand::Rng;
use pmr_core::protocol::report::SlotStatus;
use pmr_core::protocol::{ControlCommand, ScaleAmount};
use pmr_core::store::saved::{SavedApp, SavedSlotState};
use serde_json::{Value, json};

use super::world::*;
use crate::{Input, ProbeFailure, Trigger, WorkerEvent, WorkerId};

const SEEDS: u64 = 400;
const STEPS: usize = 60;

/// The number of event kinds that the engine emits. It emits none about logs or stalls.
const ENGINE_EVENT_KINDS: usize = 23;

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

fn one_in(rng: &mut Rng, odds: u32) -> bool {
    rng.u32(..odds) == 0
}

/// Returns a number of milliseconds. The choices lie on both sides of the default timeouts.
fn random_delay(rng: &mut Rng) -> u64 {
    pick(rng, &[0, 1, 10, 100, 499, 500, 600, 2000, 5000, 12_000, 40_000])
}

/// Returns a delay, or `None` one time in `odds`.
fn delay_or_never(rng: &mut Rng, odds: u32) -> Option<u64> {
    if one_in(rng, odds) { None } else { Some(random_delay(rng)) }
}

fn random_probe_failure(rng: &mut Rng) -> Option<ProbeFailure> {
    Some(probe_failure(rng.bool()))
}

fn random_worker(rng: &mut Rng, world: &World) -> Option<WorkerId> {
    rng.choice(world.workers.keys().copied())
}

fn good_release() -> Release {
    Release { ready_after: Some(100), ..Release::server() }
}

fn random_release(rng: &mut Rng) -> Release {
    if rng.bool() {
        return good_release();
    }
    let address = tcp(pick(rng, &["[::]:80", "[::]:80", "0.0.0.0:80", "[::]:81"]));
    Release {
        launches: !one_in(rng, 10),
        loads_after: delay_or_never(rng, 6),
        listens: delay_or_never(rng, 4).map(|delay| (delay, address)),
        ready_after: delay_or_never(rng, 3),
        exits: rng.bool().then(|| (random_delay(rng), pick(rng, &[0, 1, 3]))),
        drains_after: delay_or_never(rng, 4),
        finishes_requests_after: delay_or_never(rng, 4),
        stops_after: delay_or_never(rng, 4),
        children_exit_after: delay_or_never(rng, 6),
        is_killable: !one_in(rng, 20),
        probe_failure: random_probe_failure(rng).filter(|_| one_in(rng, 4)),
    }
}

fn random_hook(rng: &mut Rng) -> String {
    format!("{} {}", random_delay(rng), pick(rng, &[0, 0, 0, 1]))
}

/// Returns random values for about a quarter of the settings that the engine reads.
fn random_settings(rng: &mut Rng) -> Value {
    let mut settings = json!({
        "instances": rng.u32(1..5),
        "exec_mode": pick(rng, &["fork", "cluster", "cluster"]),
        "wait_ready": rng.bool(),
        "surge": rng.u32(1..4),
        "autorestart": rng.bool(),
        "autostart": rng.bool(),
        "max_restarts": rng.u32(..4),
        "stop_exit_codes": [3],
        "restart_delay": random_delay(rng),
        "settle_time": random_delay(rng),
        "listen_timeout": random_delay(rng),
        "drain_timeout": random_delay(rng),
        "kill_timeout": random_delay(rng),
        "probation": random_delay(rng),
        "keep_releases": rng.u32(..3),
        "pre_start": random_hook(rng),
        "post_start": random_hook(rng),
        "post_stop": random_hook(rng),
        "hook_timeout": random_delay(rng),
        "depends_on": [pick(rng, &["a", "b", "web"])],
        "autoscale": {
            "min": 2,
            "max": 4,
            "cpu": 50,
            "up_after": format!("{}ms", random_delay(rng)),
            "down_after": format!("{}ms", random_delay(rng)),
        },
        "health_check": {
            "http": "/",
            "interval": 20_000,
            "timeout": 100,
            "grace_period": format!("{}ms", random_delay(rng)),
            "healthy_threshold": rng.u32(1..3),
            "unhealthy_threshold": rng.u32(1..3),
        },
    });
    settings.as_object_mut().unwrap().retain(|_, _| one_in(rng, 4));
    settings
}

/// Returns one of the commands that can add an app.
fn random_start(rng: &mut Rng, name: &str) -> ControlCommand {
    let mut settings = random_settings(rng);
    settings["instances"] = rng.u32(1..5).into();
    let spec = spec(name, settings);

    if one_in(rng, 8) {
        ControlCommand::Revert(vec![spec])
    } else if rng.bool() {
        ControlCommand::Apply { specs: vec![spec], overlap: rng.bool() }
    } else if rng.bool() {
        let states = [SavedSlotState::Running, SavedSlotState::Idle, SavedSlotState::Held];
        let slots = (0..rng.usize(..4)).map(|_| pick(rng, &states)).collect();
        ControlCommand::Restore(vec![SavedApp::new(spec, slots)])
    } else {
        ControlCommand::Start(Box::new(spec))
    }
}

fn random_command(rng: &mut Rng) -> ControlCommand {
    let name = pick(rng, &["a", "b"]);
    let target = pick(rng, &[name, name, name, "all", "0", "1", "3"]);
    match rng.u32(..18) {
        0..3 => random_start(rng, name),
        3..8 => {
            let overlap = !one_in(rng, 4);
            replace(target, overlap, random_settings(rng))
        }
        8 => scale(target, ScaleAmount::Exactly(rng.u32(..6))),
        9 => scale(target, ScaleAmount::By(rng.i32(-2..3))),
        10 if one_in(rng, 4) => ControlCommand::Reset { targets: vec![target.into()] },
        10 => stop(target),
        11..14 => canary(reload(target, random_settings(rng)), pick(rng, &[10, 100]), rng.bool()),
        14 => promote(target),
        15 | 16 => rollback(target, rng.bool().then(|| rng.u32(1..4))),
        _ => ControlCommand::Delete { targets: vec![target.into()] },
    }
}

fn take_random_step(rng: &mut Rng, world: &mut World) {
    match rng.u32(..28) {
        0..7 => {
            world.send(random_command(rng));
        }
        7..10 => world.releases = (0..rng.usize(1..5)).map(|_| random_release(rng)).collect(),
        10..12 => {
            if let Some(worker) = random_worker(rng, world) {
                world.crash(worker);
            }
        }
        12 => {
            world.resolve_fails = one_in(rng, 4);
            world.max_extra_workers = rng.bool().then(|| rng.u32(..3));
        }
        13 | 16 | 17 => {
            let crash = DaemonCrash { effects_left: rng.usize(..6), downtime: random_delay(rng) };
            world.daemon_crash = Some(crash);
        }
        14 => world.trigger(pick(rng, &[Trigger::FileChanged("app.js".into()), Trigger::Schedule])),
        15 => {
            if let Some(worker) = random_worker(rng, world) {
                world.trigger(Trigger::OverMemoryLimit { worker, used: 1 << 30 });
            }
        }
        18 => {
            let slot_ids = [rng.u32(..8), rng.u32(..8)];
            world.set_probe_failure(&slot_ids, random_probe_failure(rng).filter(|_| rng.bool()));
        }
        19 => world.trigger(Trigger::CpuLoad(rng.f32() * 100.0)),
        20 => {
            if let Some(worker) = random_worker(rng, world) {
                world.handle_input(Input::Worker(worker, WorkerEvent::Stalled(rng.bool())));
            }
        }
        _ => world.advance_time(random_delay(rng)),
    }
}

fn has_waiting_app(world: &World) -> bool {
    world.apps().iter().any(|app| !app.waits_for.is_empty())
}

/// Ends all failures, and checks that every slot then reaches a steady state.
fn assert_settles(world: &mut World) {
    world.releases = vec![good_release()];
    for worker in world.workers.values_mut() {
        worker.release.probe_failure = None;
    }
    world.advance_time(1_800_000);

    // A canary is rightly held for ever.
    while let Some(app) = world.apps().iter().find(|app| app.probation.is_some()) {
        world.run(promote(&app.name));
        world.advance_time(1_800_000);
    }

    // A job that never ends rightly keeps its dependents waiting.
    if has_waiting_app(world) {
        world.run(stop_all());
        world.advance_time(100_000);
    }
    assert!(world.is_idle() && !has_waiting_app(world), "the engine does not settle");

    for slot in world.slots() {
        let should_have_worker = match slot.status {
            // A worker whose release never reports that it is ready stays `Launching`.
            SlotStatus::Online | SlotStatus::Launching => true,
            SlotStatus::Stopped | SlotStatus::Errored => false,
            _ => panic!("the slot has not settled: {slot:?}"),
        };
        let has_worker = world.workers.values().any(|worker| worker.launch.slot == slot.id);
        assert_eq!(has_worker, should_have_worker, "{slot:?}");
    }
}

fn assert_shuts_down(world: &mut World) {
    world.handle_input(Input::Shutdown { drain: false });
    world.advance_time(86_400_000);

    assert!(world.engine.is_finished());
    assert!(world.workers.is_empty());
    let has_no_seats = world.routings.values().all(|routing| routing.seats.is_empty());
    assert!(has_no_seats, "a port is still held");
}

fn run_scenario(seed: u64) -> World {
    let rng = &mut Rng::with_seed(seed);
    let settings = json!({"instances": 3, "probation": random_delay(rng)});
    let mut world = World::running(Release::server(), settings);
    for _ in 0..STEPS {
        take_random_step(rng, &mut world);
    }
    if one_in(rng, 4) {
        world.handle_input(Input::Shutdown { drain: rng.bool() });
    }

    assert_settles(&mut world);
    assert_shuts_down(&mut world);
    world
}

#[test]
fn the_engine_keeps_its_invariants_and_settles_after_any_inputs() {
    let mut event_kinds = HashSet::new();
    for seed in 0..SEEDS {
        let world = std::panic::catch_unwind(|| run_scenario(seed))
            .unwrap_or_else(|_| panic!("seed {seed} fails"));
        for (_, event) in &world.events {
            event_kinds.insert(std::mem::discriminant(&event.change));
        }
    }
    assert_eq!(event_kinds.len(), ENGINE_EVENT_KINDS, "the runs miss some kind of event");
}
