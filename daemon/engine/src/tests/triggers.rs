//! Changed files, schedules and memory limits.

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::ControlCommand;
use pmr_core::protocol::report::SlotStatus::*;
use serde_json::json;

use super::world::*;
use crate::Trigger;

fn changed() -> Trigger {
    Trigger::FileChanged("app.js".into())
}

#[test]
fn a_change_revives_an_app_that_crashed_and_not_one_that_was_stopped() {
    let mut world = World::running(Code::exiting(20, 1), json!({"autorestart": false}));
    world.code = vec![Code::server()];
    world.trigger(changed());
    world.pass(1000);
    assert_eq!((world.statuses(), world.slots()[0].generation), (vec![Online], Some(2)));

    world.run(ControlCommand::Stop { targets: vec![] });
    world.trigger(changed());
    world.trigger(Trigger::Schedule);
    world.pass(1000);
    assert_eq!(world.statuses(), [Stopped]);
}

#[test]
fn a_change_does_not_wait_for_the_restart_before_it() {
    let mut world = World::running(
        Code { says_ready: Some(20_000), ..Code::server() },
        json!({"wait_ready": true}),
    );
    for _ in 0..2 {
        (0..3).for_each(|_| world.trigger(changed()));
        world.pass(100);
    }
    assert!(world.slots()[0].generation >= Some(3));
    world.pass(60_000);
    assert_eq!((world.statuses(), world.most_at_once), (vec![Online], 1));
}

#[test]
fn a_schedule_runs_a_job_from_the_release_that_serves() {
    let mut world =
        World::running(Code::exiting(20, 0), json!({"autorestart": false, "autostart": false}));
    assert_eq!((world.statuses(), world.most_at_once), (vec![Stopped], 0));
    for _ in 0..2 {
        world.trigger(Trigger::Schedule);
        world.pass(1000);
    }
    assert_eq!(world.times(|change| *change == EventKind::Launched { generation: 1 }).len(), 2);
}

#[test]
fn a_worker_over_its_memory_limit_is_reloaded_alone() {
    let mut world = World::running(Code::server(), json!({"instances": 3}));
    let (before, worker) = (world.pids(), *world.processes.keys().next().unwrap());
    world.trigger(Trigger::OverMemoryLimit { worker, used: 1 << 30 });
    world.pass(5000);
    assert_eq!((world.most_at_once, &world.pids()[1..]), (4, &before[1..]));
    assert_eq!(
        (world.slots()[0].exits[0].exit.reason, world.slots()[0].generation),
        (ExitReason::Memory, Some(1))
    );
}

#[test]
fn a_limit_below_what_the_app_needs_is_no_storm() {
    let mut world = World::running(Code::server(), json!({"instances": 1}));
    for _ in 0..50 {
        let worker = *world.processes.keys().next().unwrap();
        world.trigger(Trigger::OverMemoryLimit { worker, used: 1 << 30 });
        world.pass(2000);
    }
    let launches = world.times(|change| matches!(change, EventKind::Launched { .. }));
    assert_eq!(Vec::from_iter(launches.iter().map(|time| time / 1000)), [0, 0, 16, 46, 76]);
}
