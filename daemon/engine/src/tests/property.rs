//! Random commands, releases, pauses, and crashes of workers and of the daemon. After every input the world checks that no worker
//! is lost track of and no slot doubled. Here we add that every command is answered, and that all
//! comes to rest once the trouble stops.

use fastrand::Rng;
use pmr_core::protocol::report::SlotStatus;
use pmr_core::protocol::{ControlCommand, ScaleAmount};
use pmr_core::store::saved::{SavedApp, SavedSlotState};
use serde_json::{Value, json};

use super::world::*;
use crate::{Input, Trigger, WorkerEvent};

const SEEDS: u64 = 400;
const STEPS: usize = 60;

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

fn delay(rng: &mut Rng) -> u64 {
    pick(rng, &[0, 1, 10, 100, 499, 500, 600, 2000, 5000, 12_000, 40_000])
}

/// `Some` delay, except one time in `odds`.
fn mostly(rng: &mut Rng, odds: u32) -> Option<u64> {
    (rng.u32(..odds) > 0).then(|| delay(rng))
}

fn code(rng: &mut Rng) -> Code {
    if rng.bool() {
        return Code { says_ready: Some(100), ..Code::server() };
    }
    let address = tcp(pick(rng, &["[::]:80", "[::]:80", "0.0.0.0:80", "[::]:81"]));
    Code {
        launches: rng.u32(..10) > 0,
        listens: mostly(rng, 4).map(|at| (at, address)),
        says_ready: mostly(rng, 3),
        exits: rng.bool().then(|| (delay(rng), pick(rng, &[0, 1, 3]))),
        drains: mostly(rng, 4),
        stops: mostly(rng, 4),
        lingers: mostly(rng, 6),
        is_killable: rng.u32(..20) > 0,
        ailment: ailment(rng.bool()).filter(|_| rng.u32(..4) == 0),
    }
}

fn some_settings(rng: &mut Rng) -> Value {
    let mut settings = json!({
        "instances": rng.u32(1..5),
        "exec_mode": pick(rng, &["fork", "cluster", "cluster"]),
        "wait_ready": rng.bool(),
        "surge": rng.u32(1..4),
        "autorestart": rng.bool(),
        "autostart": rng.bool(),
        "max_restarts": rng.u32(..4),
        "stop_exit_codes": [3],
        "restart_delay": delay(rng),
        "settle_time": delay(rng),
        "listen_timeout": delay(rng),
        "drain_timeout": delay(rng),
        "kill_timeout": delay(rng),
        "depends_on": [pick(rng, &["a", "b", "web"])],
        "autoscale": {"min": 2, "max": 4, "cpu": 50, "up_after": format!("{}ms", delay(rng)), "down_after": format!("{}ms", delay(rng))},
        "health_check": {
            "http": "/", "interval": 20_000, "timeout": 100, "grace_period": format!("{}ms", delay(rng)),
            "healthy_threshold": rng.u32(1..3), "unhealthy_threshold": rng.u32(1..3),
        },
    });
    settings.as_object_mut().unwrap().retain(|_, _| rng.u32(..4) == 0);
    settings
}

fn command(rng: &mut Rng) -> ControlCommand {
    let name = pick(rng, &["a", "b"]);
    let target = pick(rng, &[name, name, name, "all", "0", "1", "3"]);
    match rng.u32(..12) {
        0..3 => {
            let mut settings = some_settings(rng);
            settings["instances"] = rng.u32(1..5).into();
            match start(name, settings) {
                ControlCommand::Start(spec) if rng.bool() => {
                    ControlCommand::Apply { specs: vec![*spec], overlap: rng.bool() }
                }
                ControlCommand::Start(spec) if rng.bool() => {
                    let wishes = (0..rng.usize(..4)).map(|_| {
                        pick(
                            rng,
                            &[SavedSlotState::Running, SavedSlotState::Idle, SavedSlotState::Held],
                        )
                    });
                    ControlCommand::Restore(vec![SavedApp::new(*spec, wishes.collect())])
                }
                start => start,
            }
        }
        3..8 => replace(target, rng.u32(..4) > 0, some_settings(rng)),
        8 => ControlCommand::Scale {
            target: target.into(),
            size: ScaleAmount::Exactly(rng.u32(..6)),
        },
        9 => ControlCommand::Scale { target: target.into(), size: ScaleAmount::By(rng.i32(-2..3)) },
        10 if rng.u32(..4) == 0 => ControlCommand::Reset { targets: vec![target.into()] },
        10 => ControlCommand::Stop { targets: vec![target.into()] },
        _ => ControlCommand::Delete { targets: vec![target.into()] },
    }
}

fn play(seed: u64) -> World {
    let rng = &mut Rng::with_seed(seed);
    let mut world = World::running(Code::server(), json!({"instances": 3}));
    for _ in 0..STEPS {
        match rng.u32(..28) {
            0..7 => drop(world.send(command(rng))),
            7..10 => world.code = (0..rng.usize(1..5)).map(|_| code(rng)).collect(),
            10..12 => rng
                .choice(Vec::from_iter(world.processes.keys().copied()))
                .into_iter()
                .for_each(|w| world.crash(w)),
            12 => {
                (world.resolve_fails, world.room) =
                    (rng.u32(..4) == 0, rng.bool().then(|| rng.u32(..3)))
            }
            13 | 16 | 17 => world.crash_in = Some((rng.usize(..6), delay(rng))),
            14 => world
                .trigger(pick(rng, &[Trigger::FileChanged("app.js".into()), Trigger::Schedule])),
            15 => {
                if let Some(worker) = rng.choice(Vec::from_iter(world.processes.keys().copied())) {
                    world.trigger(Trigger::OverMemoryLimit { worker, used: 1 << 30 });
                }
            }
            18 => world
                .afflict(&[rng.u32(..8), rng.u32(..8)], ailment(rng.bool()).filter(|_| rng.bool())),
            20 => {
                if let Some(worker) = rng.choice(Vec::from_iter(world.processes.keys().copied())) {
                    world.feed(Input::Worker(worker, WorkerEvent::Stalled(rng.bool())));
                }
            }
            19 => world.trigger(Trigger::CpuLoad(rng.f32() * 100.0)),
            _ => world.pass(delay(rng)),
        }
    }
    if rng.u32(..4) == 0 {
        world.feed(Input::Shutdown { drain: rng.bool() });
    }

    world.code = vec![Code { says_ready: Some(100), ..Code::server() }];
    world.processes.values_mut().for_each(|process| process.code.ailment = None);
    world.pass(1_800_000);
    // A job that never ends keeps those that depend on it waiting, and rightly so.
    let waits = |world: &World| world.apps().into_iter().any(|app| !app.waits_for.is_empty());
    if waits(&world) {
        world.run(ControlCommand::Stop { targets: vec![] });
        world.pass(100_000);
    }
    assert!(world.is_at_rest() && !waits(&world), "it does not settle");
    for slot in world.slots() {
        let is_alive = world.processes.values().any(|process| process.launch.slot == slot.id);
        // One that was launched from code that never says "ready" stays `launching`.
        let should_be = matches!(slot.status, SlotStatus::Online | SlotStatus::Launching);
        assert!(
            should_be || matches!(slot.status, SlotStatus::Stopped | SlotStatus::Errored),
            "{slot:?}"
        );
        assert_eq!(is_alive, should_be, "{slot:?}");
    }

    world.feed(Input::Shutdown { drain: false });
    world.pass(86_400_000);
    assert!(world.engine.is_finished() && world.processes.is_empty());
    assert!(
        world.seatings.values().all(|seating| seating.seats.is_empty()),
        "a port is still held"
    );
    world
}

#[test]
fn the_engine_keeps_its_accounts_and_settles_whatever_happens() {
    let mut seen = std::collections::HashSet::new();
    for seed in 0..SEEDS {
        let world =
            std::panic::catch_unwind(|| play(seed)).unwrap_or_else(|_| panic!("seed {seed} fails"));
        seen.extend(world.events.iter().map(|(_, event)| std::mem::discriminant(&event.change)));
    }
    assert_eq!(seen.len(), 20, "the runs no longer reach every kind of event");
}
