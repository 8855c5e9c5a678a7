//! Workers come and go with the load.

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::{ControlCommand, ScaleAmount};
use serde_json::json;

use super::world::*;
use crate::Trigger;

fn scaling() -> World {
    World::running(
        Code::server(),
        json!({"autoscale": {"min": 2, "max": 8, "cpu": 50}, "exec_mode": "cluster"}),
    )
}

/// Spreads a total load over the workers for so many seconds, and returns each size that follows.
fn bear(world: &mut World, seconds: u64, mut total: impl FnMut() -> f32) -> Vec<usize> {
    let mut sizes = vec![world.slots().len()];
    for _ in 0..seconds / 2 {
        world.trigger(Trigger::CpuLoad((total() / world.slots().len() as f32).min(100.0)));
        world.pass(2000);
        sizes.push(world.slots().len());
    }
    sizes.dedup();
    sizes
}

#[test]
fn it_grows_under_sustained_load_and_drains_when_that_passes() {
    let mut world = scaling();
    assert_eq!(bear(&mut world, 10, || 290.0), [2]);
    assert_eq!(bear(&mut world, 60, || 290.0), [2, 4, 6]);
    assert_eq!(bear(&mut world, 60, || 5000.0), [6, 8]);
    assert_eq!(bear(&mut world, 60, || 0.0), [8]);
    assert_eq!(bear(&mut world, 600, || 0.0), [8, 2]);
    assert_eq!(world.times(|change| *change == EventKind::Draining).len(), 6);
    assert!(
        world
            .times(|it| matches!(it, EventKind::Exited(exit) if exit.reason != ExitReason::Scale))
            .is_empty()
    );
    assert!(world.slots().iter().all(|slot| slot.generation == Some(1)));
}

#[test]
fn bursts_change_nothing() {
    let (mut world, mut readings) =
        (scaling(), (0..).map(|n| if n % 5 == 0 { 20.0 } else { 900.0 }));
    assert_eq!(bear(&mut world, 600, || readings.next().unwrap()), [2]);
}

#[test]
fn no_steady_load_makes_it_flap() {
    for seed in 0..60 {
        let (mut world, mut rng) = (scaling(), fastrand::Rng::with_seed(seed));
        let level = rng.f32() * 450.0;
        let sizes = bear(&mut world, 1200, || level * (0.92 + rng.f32() * 0.16));
        assert!(sizes.is_sorted(), "{sizes:?} at {level}");
    }
}

#[test]
fn a_deploy_keeps_the_workers_and_a_person_keeps_to_the_range() {
    let mut world = scaling();
    bear(&mut world, 60, || 190.0);
    let ControlCommand::Start(spec) =
        start("web", json!({"autoscale": "2-8@50", "exec_mode": "cluster"}))
    else {
        unreachable!()
    };
    world.run(ControlCommand::Apply { specs: vec![*spec], overlap: true });
    assert_eq!(world.slots().len(), 4);
    assert!(
        world
            .run(ControlCommand::Scale { target: "web".into(), size: ScaleAmount::Exactly(9) })
            .error
            .is_some()
    );

    world.run(ControlCommand::Stop { targets: vec![] });
    assert_eq!(bear(&mut world, 600, || 0.0), [4]);
}

#[test]
fn the_only_worker_that_serves_is_not_the_one_to_go() {
    let mut world = World::running(Code::server(), json!({"autoscale": "1-3", "instances": 2}));
    world.run(ControlCommand::Stop { targets: vec!["0".into()] });
    assert_eq!(bear(&mut world, 600, || 0.0), [2]);
}
