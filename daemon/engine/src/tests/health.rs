//! Thresholds, and the back-off when all fail.

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::report::HealthStatus;
use pmr_core::protocol::report::SlotStatus::*;
use serde_json::{Value, json};

use super::world::*;
use crate::SeatState::{Serving, Unhealthy, Waiting};
use crate::{Input, WorkerEvent};

fn checked(instances: u32, mut check: Value) -> World {
    (check["http"], check["interval"]) = ("/".into(), 1000.into());
    let world = World::running(
        Code::server(),
        json!({"instances": instances, "exec_mode": "cluster", "health_check": check}),
    );
    assert!(world.statuses().iter().all(|&status| status == Online));
    world
}

fn launches(world: &World) -> Vec<u64> {
    world.times(|change| matches!(change, EventKind::Launched { .. }))
}

fn sick() -> Code {
    Code { ailment: ailment(false), ..Code::server() }
}

#[test]
fn a_new_worker_is_in_service_only_after_its_passes() {
    let mut world = World::new(Code::server());
    world.send(start(
        "web",
        json!({"health_check": {"http": "/", "interval": 1000, "healthy_threshold": 3}}),
    ));
    world.pass(2050);
    assert_eq!((world.statuses(), world.standings()), (vec![Launching], vec![Waiting]));
    assert_eq!(world.seatings.values().next().unwrap().health_checked_port, Some(0));
    world.pass(100);
    assert_eq!((world.statuses(), world.standings()), (vec![Online], vec![Serving]));
}

#[test]
fn one_failure_takes_a_worker_out_and_enough_passes_bring_it_back() {
    let mut world = checked(2, json!({"healthy_threshold": 2}));
    let before = world.pids();
    world.afflict(&[0], ailment(false));
    world.pass(1000);
    assert_eq!(world.standings(), [Unhealthy, Serving]);
    assert_eq!(
        world.slots()[0].health,
        Some(HealthStatus::Failing { cause: "it answered 500".into() })
    );
    world.pass(1000);
    world.afflict(&[0], None);
    world.pass(1000);
    assert_eq!(world.standings(), [Unhealthy, Serving]);
    world.pass(1000);
    assert_eq!((world.standings(), world.pids()), (vec![Serving; 2], before));
    assert_eq!(world.times(|change| *change == EventKind::Healthy).len(), 1);
}

#[test]
fn one_that_does_not_recover_is_replaced_alone_by_its_own_generation() {
    for (is_stuck, most_at_once) in [(false, 5), (true, 4)] {
        let mut world = checked(4, json!({}));
        let before = world.pids();
        world.afflict(&[2], ailment(is_stuck));
        world.pass(2999);
        assert_eq!(launches(&world).len(), 4);
        world.pass(2000);
        let slot = &world.slots()[2];
        assert_eq!(
            (slot.exits[0].exit.reason, slot.generation, slot.restarts),
            (ExitReason::Health, Some(1), 1)
        );
        assert_eq!([0, 1, 3].map(|slot| world.pids()[slot]), [0, 1, 3].map(|slot| before[slot]));
        assert_eq!((world.standings(), world.most_at_once), (vec![Serving; 4], most_at_once));
    }
}

#[test]
fn passing_now_and_then_is_no_recovery() {
    let mut world = checked(2, json!({"healthy_threshold": 2}));
    for round in 0..5 {
        world.afflict(&[0], ailment(false).filter(|_| round % 2 == 0));
        world.pass(1000);
    }
    assert_eq!(launches(&world).len(), 3);
}

#[test]
fn when_all_fail_they_stay_and_one_at_a_time_is_tried_ever_more_rarely() {
    let mut world = checked(4, json!({}));
    let before = world.pids();
    world.code = vec![sick()];
    world.afflict(&[0, 1, 2, 3], ailment(false));
    world.pass(1_200_000);
    let pauses: Vec<u64> =
        launches(&world)[3..].windows(2).map(|pair| (pair[1] - pair[0]) / 1000).collect();
    // Each attempt takes its grace period of 10 s.
    assert_eq!(pauses, [18, 40, 70, 130, 250, 310, 310]);
    assert_eq!(
        (world.pids(), world.standings(), world.most_at_once),
        (before.clone(), vec![Unhealthy; 4], 5)
    );

    // Whichever is asked first, the others get their chance.
    world.afflict(&[0], None);
    world.pass(1500);
    world.afflict(&[1, 2, 3], None);
    world.pass(600_000);
    assert_eq!((world.pids(), world.standings()), (before, vec![Serving; 4]));
}

#[test]
fn when_all_fail_and_a_new_one_passes_the_rest_follow() {
    let mut world = checked(3, json!({}));
    world.afflict(&[0, 1, 2], ailment(false));
    world.pass(30_000);
    assert_eq!(world.standings(), [Serving; 3]);
    assert!(world.slots().iter().all(|slot| slot.restarts == 1));
}

#[test]
fn a_lone_worker_is_replaced_at_once_and_then_with_pauses() {
    let mut world =
        World::running(Code::server(), json!({"health_check": {"http": "/", "interval": 1000}}));
    world.code = vec![sick()];
    world.afflict(&[0], ailment(false));
    world.pass(200_000);
    assert_eq!(Vec::from_iter(launches(&world).iter().map(|time| time / 1000)), [0, 3, 43, 113]);
}

#[test]
fn a_release_that_never_passes_is_rejected_after_its_grace_period() {
    let mut world = checked(2, json!({"grace_period": "1m"}));
    let (before, began) = (world.pids(), world.time);
    world.code = vec![sick()];
    let error = world.run(replace("web", true, json!({}))).error.unwrap();
    assert!(error.cause.contains("fails its health check: it answered 500"), "{error}");
    assert_eq!(((world.time - began) / 1000, world.pids()), (60, before));
    assert!(world.times(|change| matches!(change, EventKind::Swapped { .. })).is_empty());
}

#[test]
fn a_candidate_that_passes_and_then_fails_is_rejected() {
    let mut world = checked(1, json!({}));
    let reload = world.send(replace("web", true, json!({"settle_time": 5000})));
    world.pass(500);
    world.processes.values_mut().next_back().unwrap().code.ailment = ailment(false);
    assert!(world.outcome(reload).error.is_some());
}

#[test]
fn a_stalled_worker_is_passed_over_and_not_replaced() {
    let mut world = World::running(Code::server(), json!({"instances": 2}));
    let worker = *world.processes.keys().next().unwrap();
    world.feed(Input::Worker(worker, WorkerEvent::Stalled(true)));
    world.pass(3_600_000);
    assert_eq!(
        (world.standings(), world.slots()[0].health.clone()),
        (vec![Unhealthy, Serving], Some(HealthStatus::Stalled))
    );
    world.feed(Input::Worker(worker, WorkerEvent::Stalled(false)));
    assert_eq!((world.standings(), launches(&world).len()), (vec![Serving; 2], 2));
}

#[test]
fn successors_that_pass_and_soon_fail_come_ever_more_slowly() {
    let mut world = checked(1, json!({}));
    for _ in 0..120 {
        if world.processes.len() == 1 {
            world.afflict(&[0], ailment(false));
        }
        world.pass(1000);
    }
    let pauses =
        launches(&world).windows(2).map(|pair| (pair[1] - pair[0]) / 1000).collect::<Vec<_>>();
    assert_eq!(pauses, [3, 15, 30, 60]);
}

#[test]
fn a_long_drain_holds_up_no_remedy() {
    let mut world = World::running(
        Code { drains: None, ..Code::server() },
        json!({"instances": 3, "drain_timeout": "1h", "health_check": {"http": "/", "interval": 1000}}),
    );
    let before = world.pids();
    for (slot, is_stuck) in [(0, false), (1, true), (2, false)] {
        world.afflict(&[slot], ailment(is_stuck));
        world.pass(6000);
        assert_ne!(world.pids()[slot as usize], before[slot as usize]);
    }
    assert_eq!(world.statuses(), [Online; 3]);
}

#[test]
fn a_schedule_does_not_end_the_workers_that_serve_through_an_outage() {
    let mut world = checked(2, json!({}));
    let before = world.pids();
    world.afflict(&[0, 1], ailment(false));
    world.pass(2000);
    world.trigger(crate::Trigger::Schedule);
    world.pass(2000);
    assert_eq!(world.pids(), before);
}
