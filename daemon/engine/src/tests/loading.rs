//! Tests that a worker is not trusted while it is loading.

use pmr_core::event::EventKind;
use pmr_core::protocol::report::SlotStatus::*;
use serde_json::{Value, json};

use super::world::*;
use crate::Trigger;

/// A program that never listens, and is busy for `millis`.
fn queue_worker(millis: Option<u64>) -> Release {
    Release { listens: None, loads_after: millis, ..Release::server() }
}

fn fails_while_loading(release: Release) -> Release {
    Release { loads_after: None, exits: Some((8000, 1)), ..release }
}

/// Returns the time from the launch until `start` succeeds.
fn start_time(release: Release, settings: Value) -> u64 {
    let mut world = World::new(release);
    assert_eq!(world.run(start("web", settings)).error, None);
    world.time - world.launch_times()[0]
}

#[test]
fn settle_time_starts_when_the_worker_goes_idle() {
    assert_eq!(start_time(queue_worker(Some(0)), json!({})), 500);
    assert_eq!(start_time(queue_worker(Some(7000)), json!({})), 7500);
    assert_eq!(start_time(queue_worker(Some(7000)), json!({"settle_time": 100})), 7100);
    assert_eq!(start_time(queue_worker(Some(7000)), json!({"settle_time": "1m"})), 67_000);
}

#[test]
fn a_worker_that_is_always_busy_is_trusted_after_listen_timeout() {
    assert_eq!(start_time(queue_worker(None), json!({"listen_timeout": 4000})), 4000);

    let world = World::running(queue_worker(None), json!({}));
    assert_eq!(world.event_times(|kind| matches!(kind, EventKind::Notice { .. })), [30_001]);
    assert_eq!(world.statuses(), [Online]);
}

#[test]
fn loading_is_not_awaited_with_no_settle_time_or_with_a_better_signal() {
    let ready = Release { ready_after: Some(200), ..queue_worker(None) };
    assert_eq!(start_time(ready, json!({"wait_ready": true})), 200);
    assert_eq!(start_time(queue_worker(None), json!({"settle_time": 0})), 0);

    let busy_server = Release { loads_after: None, ..Release::server() };
    assert!(start_time(busy_server, json!({"health_check": "/"})) < 5000);
}

#[test]
fn a_server_is_online_when_it_listens_and_start_waits_until_it_has_loaded() {
    let mut world = World::new(Release { loads_after: Some(3000), ..Release::server() });
    world.run(start("web", json!({})));
    assert_eq!(world.event_times(|kind| *kind == EventKind::Online), [101]);
    assert_eq!(world.time, 3001);
}

#[test]
fn a_failure_while_loading_fails_the_start_whenever_the_daemon_dies() {
    for release in [queue_worker(None), Release::server()] {
        for effects_left in 0..15 {
            let mut world = World::new(fails_while_loading(release.clone()));
            world.daemon_crash = Some(DaemonCrash { effects_left, downtime: 5 });
            let error = world.run(start("web", json!({}))).error.unwrap();
            assert_eq!(error.cause, "worker 0 exited with code 1");
        }
    }
}

#[test]
fn a_failure_while_loading_leaves_the_old_workers_whenever_the_daemon_dies() {
    for release in [queue_worker(Some(0)), Release::server()] {
        for effects_left in 0..20 {
            let mut world = World::running(release.clone(), json!({"instances": 2}));
            let pids = world.pids();
            world.releases = vec![fails_while_loading(release.clone())];
            world.daemon_crash = Some(DaemonCrash { effects_left, downtime: 1000 });
            assert!(world.run(reload("web", json!({}))).error.is_some());
            assert_eq!(world.pids(), pids);
            assert!(world.event_times(|kind| matches!(kind, EventKind::Swapped { .. })).is_empty());
        }
    }
}

#[test]
fn a_crash_loop_is_reported_between_deaths_until_a_worker_lasts() {
    let mut world =
        World::running(Release { exits: Some((2000, 1)), ..Release::server() }, json!({}));
    assert!(!world.slots()[0].is_crash_looping);
    world.advance_time(7000);
    assert_eq!(world.statuses(), [Online]);
    for _ in 0..100 {
        assert!(world.slots()[0].is_crash_looping);
        world.advance_time(250);
    }

    world.releases = vec![Release::server()];
    world.advance_time(30_000);
    assert!(!world.slots()[0].is_crash_looping);
}

#[test]
fn a_busy_worker_over_its_memory_limit_is_replaced_without_waiting_for_it_to_load() {
    let mut world = World::new(queue_worker(None));
    world.send(start("web", json!({})));
    for _ in 0..2 {
        world.advance_time(2000);
        world.trigger(Trigger::OverMemoryLimit { worker: world.oldest_worker(), used: 1 << 30 });
    }
    world.advance_time(100);
    assert_eq!(world.launch_seconds(), [0, 4]);
}
