//! Tests that the number of workers follows the CPU load.

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::{ControlCommand, ScaleAmount};
use serde_json::json;

use super::world::*;
use crate::Trigger;

fn autoscaled_cluster() -> World {
    World::running(
        Release::server(),
        json!({"autoscale": {"min": 2, "max": 8, "cpu": 50}, "exec_mode": "cluster"}),
    )
}

/// Spreads a load evenly over the workers, with a reading every 2 s. `total_load` gives each
/// reading in percent of one CPU. Returns the sizes that the app goes through.
fn apply_load(world: &mut World, seconds: u64, mut total_load: impl FnMut() -> f32) -> Vec<usize> {
    let mut sizes = vec![world.slots().len()];
    for _ in 0..seconds / 2 {
        let load_per_worker = total_load() / world.slots().len() as f32;
        world.trigger(Trigger::CpuLoad(load_per_worker.min(100.0)));
        world.advance_time(2000);
        sizes.push(world.slots().len());
    }
    sizes.dedup();
    sizes
}

#[test]
fn an_app_grows_under_sustained_load_and_shrinks_afterwards() {
    let mut world = autoscaled_cluster();
    assert_eq!(apply_load(&mut world, 10, || 290.0), [2]);
    assert_eq!(apply_load(&mut world, 60, || 290.0), [2, 4, 6]);
    assert_eq!(apply_load(&mut world, 60, || 5000.0), [6, 8]);
    assert_eq!(apply_load(&mut world, 60, || 0.0), [8]);
    assert_eq!(apply_load(&mut world, 600, || 0.0), [8, 2]);
    assert_eq!(world.event_times(|kind| *kind == EventKind::Draining).len(), 6);

    let other_exits = world.event_times(
        |kind| matches!(kind, EventKind::Exited(exit) if exit.reason != ExitReason::Scale),
    );
    assert!(other_exits.is_empty());
    assert!(world.slots().iter().all(|slot| slot.generation == Some(1)));
}

#[test]
fn bursts_change_nothing() {
    let mut world = autoscaled_cluster();
    let mut readings = (0..).map(|n| if n % 5 == 0 { 20.0 } else { 900.0 });
    assert_eq!(apply_load(&mut world, 600, || readings.next().unwrap()), [2]);
}

#[test]
fn a_steady_load_never_causes_flapping() {
    for seed in 0..60 {
        let mut world = autoscaled_cluster();
        let mut rng = fastrand::Rng::with_seed(seed);
        let level = rng.f32() * 450.0;
        let sizes = apply_load(&mut world, 1200, || level * (0.92 + rng.f32() * 0.16));
        assert!(sizes.is_sorted(), "{sizes:?} at {level}");
    }
}

#[test]
fn a_deploy_keeps_the_size_and_scale_must_stay_in_the_range() {
    let mut world = autoscaled_cluster();
    apply_load(&mut world, 60, || 190.0);
    let spec = spec("web", json!({"autoscale": "2-8@50", "exec_mode": "cluster"}));
    world.run(ControlCommand::Apply { specs: vec![spec], overlap: true });
    assert_eq!(world.slots().len(), 4);
    assert!(world.run(scale("web", ScaleAmount::Exactly(9))).error.is_some());

    world.run(stop_all());
    assert_eq!(apply_load(&mut world, 600, || 0.0), [4]);
}

#[test]
fn an_app_does_not_shrink_while_a_slot_is_stopped() {
    let mut world = World::running(Release::server(), json!({"autoscale": "1-3", "instances": 2}));
    world.run(stop("0"));
    assert_eq!(apply_load(&mut world, 600, || 0.0), [2]);
}
