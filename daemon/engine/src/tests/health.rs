//! Tests the thresholds of health checks, and the backoff for replacing unhealthy workers.

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::report::HealthStatus;
use pmr_core::protocol::report::SlotStatus::*;
use serde_json::{Value, json};

use super::world::*;
use crate::SeatState::{Serving, Unhealthy, Waiting};
use crate::{Input, Trigger, WorkerEvent};

/// Starts a cluster that is probed every second. `check` has the further keys of its health check.
fn health_checked_cluster(instances: u32, mut check: Value) -> World {
    check["http"] = "/".into();
    check["interval"] = 1000.into();
    let world = World::running(
        Release::server(),
        json!({"instances": instances, "exec_mode": "cluster", "health_check": check}),
    );
    assert!(world.statuses().iter().all(|&status| status == Online));
    world
}

/// Returns the whole seconds between each of `times` and the next.
fn seconds_between(times: &[u64]) -> Vec<u64> {
    times.windows(2).map(|pair| (pair[1] - pair[0]) / 1000).collect()
}

fn unhealthy_release() -> Release {
    Release { probe_failure: Some(bad_response()), ..Release::server() }
}

#[test]
fn a_new_worker_gets_traffic_only_after_healthy_threshold_passes() {
    let mut world = World::new(Release::server());
    world.send(start(
        "web",
        json!({"health_check": {"http": "/", "interval": 1000, "healthy_threshold": 3}}),
    ));
    world.advance_time(2050);
    assert_eq!(world.statuses(), [Launching]);
    assert_eq!(world.seat_states(), [Waiting]);
    assert_eq!(world.routings.values().next().unwrap().health_checked_port, Some(0));

    world.advance_time(100);
    assert_eq!(world.statuses(), [Online]);
    assert_eq!(world.seat_states(), [Serving]);
}

#[test]
fn one_failure_takes_a_worker_out_of_service_and_enough_passes_bring_it_back() {
    let mut world = health_checked_cluster(2, json!({"healthy_threshold": 2}));
    let old_pids = world.pids();
    world.set_probe_failure(&[0], Some(bad_response()));
    world.advance_time(1000);
    assert_eq!(world.seat_states(), [Unhealthy, Serving]);
    assert_eq!(
        world.slots()[0].health,
        Some(HealthStatus::Failing { cause: "it answered 500".into() })
    );
    world.advance_time(1000);
    world.set_probe_failure(&[0], None);
    world.advance_time(1000);
    assert_eq!(world.seat_states(), [Unhealthy, Serving]);

    world.advance_time(1000);
    assert_eq!(world.seat_states(), [Serving; 2]);
    assert_eq!(world.pids(), old_pids);
    assert_eq!(world.event_times(|kind| *kind == EventKind::Healthy).len(), 1);
}

#[test]
fn a_worker_that_does_not_recover_is_replaced_alone_with_the_same_generation() {
    for (not_accepting, peak_workers) in [(false, 5), (true, 4)] {
        let mut world = health_checked_cluster(4, json!({}));
        let old_pids = world.pids();
        world.set_probe_failure(&[2], Some(probe_failure(not_accepting)));
        world.advance_time(2999);
        assert_eq!(world.launch_times().len(), 4);

        world.advance_time(2000);
        let slot = &world.slots()[2];
        assert_eq!(slot.exits[0].exit.reason, ExitReason::Health);
        assert_eq!(slot.generation, Some(1));
        assert_eq!(slot.restarts, 1);
        assert_eq!([0, 1, 3].map(|slot| world.pids()[slot]), [0, 1, 3].map(|slot| old_pids[slot]));
        assert_eq!(world.seat_states(), [Serving; 4]);
        assert_eq!(world.peak_workers, peak_workers);
    }
}

#[test]
fn occasional_passes_do_not_count_as_recovery() {
    let mut world = health_checked_cluster(2, json!({"healthy_threshold": 2}));
    for round in 0..5 {
        let failure = if round % 2 == 0 { Some(bad_response()) } else { None };
        world.set_probe_failure(&[0], failure);
        world.advance_time(1000);
    }
    assert_eq!(world.launch_times().len(), 3);
}

#[test]
fn in_an_outage_all_workers_stay_and_one_replacement_is_tried_at_growing_intervals() {
    let mut world = health_checked_cluster(4, json!({}));
    let old_pids = world.pids();
    world.releases = vec![unhealthy_release()];
    world.set_probe_failure(&[0, 1, 2, 3], Some(bad_response()));
    world.advance_time(1_200_000);
    let delays = seconds_between(&world.launch_times()[3..]);
    // Each attempt takes its grace period of 10 s.
    assert_eq!(delays, [18, 40, 70, 130, 250, 310, 310]);
    assert_eq!(world.pids(), old_pids);
    assert_eq!(world.seat_states(), [Unhealthy; 4]);
    assert_eq!(world.peak_workers, 5);

    // When one worker recovers first, the others get time to recover too and are not replaced.
    world.set_probe_failure(&[0], None);
    world.advance_time(1500);
    world.set_probe_failure(&[1, 2, 3], None);
    world.advance_time(600_000);
    assert_eq!(world.pids(), old_pids);
    assert_eq!(world.seat_states(), [Serving; 4]);
}

#[test]
fn in_an_outage_a_replacement_that_passes_leads_to_replacing_the_rest() {
    let mut world = health_checked_cluster(3, json!({}));
    world.set_probe_failure(&[0, 1, 2], Some(bad_response()));
    world.advance_time(30_000);
    assert_eq!(world.seat_states(), [Serving; 3]);
    assert!(world.slots().iter().all(|slot| slot.restarts == 1));
}

#[test]
fn a_single_worker_is_replaced_at_once_and_then_with_delays() {
    let mut world =
        World::running(Release::server(), json!({"health_check": {"http": "/", "interval": 1000}}));
    world.releases = vec![unhealthy_release()];
    world.set_probe_failure(&[0], Some(bad_response()));
    world.advance_time(200_000);
    assert_eq!(world.launch_seconds(), [0, 3, 43, 113]);
}

#[test]
fn a_release_that_never_passes_is_rejected_after_its_grace_period() {
    let mut world = health_checked_cluster(2, json!({"grace_period": "1m"}));
    let old_pids = world.pids();
    let sent_at = world.time;
    world.releases = vec![unhealthy_release()];
    let error = world.run(reload("web", json!({}))).error.unwrap();
    assert!(error.cause.contains("fails its health check: it answered 500"), "{error}");
    assert_eq!((world.time - sent_at) / 1000, 60);
    assert_eq!(world.pids(), old_pids);
    assert!(world.event_times(|kind| matches!(kind, EventKind::Swapped { .. })).is_empty());
}

#[test]
fn a_candidate_that_passes_and_then_fails_is_rejected() {
    let mut world = health_checked_cluster(1, json!({}));
    let ticket = world.send(reload("web", json!({"settle_time": 5000})));
    world.advance_time(500);
    world.workers.values_mut().next_back().unwrap().release.probe_failure = Some(bad_response());
    assert!(world.wait_for(ticket).error.is_some());
}

#[test]
fn a_stalled_worker_is_routed_around_and_not_replaced() {
    let mut world = World::running(Release::server(), json!({"instances": 2}));
    let worker = world.oldest_worker();
    world.handle_input(Input::Worker(worker, WorkerEvent::Stalled(true)));
    world.advance_time(3_600_000);
    assert_eq!(world.seat_states(), [Unhealthy, Serving]);
    assert_eq!(world.slots()[0].health, Some(HealthStatus::Stalled));

    world.handle_input(Input::Worker(worker, WorkerEvent::Stalled(false)));
    assert_eq!(world.seat_states(), [Serving; 2]);
    assert_eq!(world.launch_times().len(), 2);
}

#[test]
fn replacements_that_pass_and_soon_fail_are_backed_off() {
    let mut world = health_checked_cluster(1, json!({}));
    for _ in 0..120 {
        if world.workers.len() == 1 {
            world.set_probe_failure(&[0], Some(bad_response()));
        }
        world.advance_time(1000);
    }
    let delays = seconds_between(&world.launch_times());
    assert_eq!(delays, [3, 15, 30, 60]);
}

#[test]
fn a_long_drain_does_not_delay_the_replacement_of_other_workers() {
    let settings = json!({
        "instances": 3,
        "drain_timeout": "1h",
        "health_check": {"http": "/", "interval": 1000},
    });
    let mut world = World::running(Release { drains_after: None, ..Release::server() }, settings);
    let old_pids = world.pids();
    for (slot, not_accepting) in [(0, false), (1, true), (2, false)] {
        world.set_probe_failure(&[slot], Some(probe_failure(not_accepting)));
        world.advance_time(6000);
        assert_ne!(world.pids()[slot as usize], old_pids[slot as usize]);
    }
    assert_eq!(world.statuses(), [Online; 3]);
}

#[test]
fn a_scheduled_restart_is_skipped_during_an_outage() {
    let mut world = health_checked_cluster(2, json!({}));
    let old_pids = world.pids();
    world.set_probe_failure(&[0, 1], Some(bad_response()));
    world.advance_time(2000);
    world.trigger(Trigger::Schedule);
    world.advance_time(2000);
    assert_eq!(world.pids(), old_pids);
}
