//! Tests probation, canaries and rollbacks.

use pmr_core::event::EventKind;
use pmr_core::protocol::{ControlCommand, ScaleAmount};
use serde_json::{Value, json};

use super::world::*;
use crate::SeatState::{Canary, Serving, Standby};
use crate::{GenerationOutcome, Input, Trigger, WorkerEvent};

fn cluster(mut settings: Value) -> World {
    for (key, value) in [("instances", 2), ("probation", 3000)] {
        settings.as_object_mut().unwrap().entry(key).or_insert(value.into());
    }
    World::running(Release::server(), settings)
}

fn reload_web() -> ControlCommand {
    reload("web", json!({}))
}

fn holding_canary(settings: Value) -> World {
    let mut world = cluster(settings);
    assert_eq!(world.run(canary(reload_web(), 10, true)).error, None);
    world
}

fn crashing_after(millis: u64) -> Release {
    Release { exits: Some((millis, 1)), ..Release::server() }
}

fn alerts(world: &World) -> usize {
    world.event_times(|kind| matches!(kind, EventKind::RolloutFailed { .. })).len()
}

#[test]
fn old_workers_stay_on_standby_until_the_probation_is_over() {
    let mut world = cluster(json!({}));
    let ticket = world.send(reload_web());
    world.advance_time(3500);

    assert_eq!(world.generations_in(Standby), [1, 1]);
    assert_eq!(world.generations_in(Serving), [2, 2]);
    assert_eq!(world.workers.values().filter(|worker| worker.is_on_standby).count(), 2);

    assert_eq!(world.wait_for(ticket).error, None);
    let swapped = world.event_times(|kind| matches!(kind, EventKind::Swapped { .. }));
    let drained = world.event_times(|kind| *kind == EventKind::Draining);
    assert_eq!(drained, [swapped[0] + 3000; 2]);
    assert_eq!(world.generation_outcomes.last(), Some(&(2, GenerationOutcome::Passed)));
}

#[test]
fn a_late_crash_returns_traffic_to_the_same_old_workers() {
    for listens in [Release::server().listens, None] {
        let good = Release { listens: listens.clone(), ..Release::server() };
        let mut world = World::running(good, json!({"instances": 2, "probation": 3000}));
        let old_pids = world.pids();
        world.releases = vec![Release { listens, ..crashing_after(2000) }];

        let error = world.run(reload_web()).error.unwrap();
        assert_eq!(error.cause, "worker 0 exited with code 1 on probation");
        assert_eq!(world.pids(), old_pids);
        assert_eq!(world.workers.len(), 2);
        assert!(world.workers.values().all(|worker| !worker.is_on_standby));
        assert_eq!(world.apps()[0].rejected_on_disk, Some(2));
    }
}

#[test]
fn a_failed_health_check_or_too_much_memory_fails_the_probation() {
    let settings =
        json!({"health_check": {"http": "/", "interval": 500}, "max_memory_restart": "1M"});
    for problem in ["fails its health check", "uses more than its max_memory_restart of 1M"] {
        let mut world = cluster(settings.clone());
        let old_pids = world.pids();
        let ticket = world.send(reload_web());
        while world.generations_in(Standby).is_empty() {
            world.advance_time(100);
        }

        let worker = world.newest_worker();
        if problem.contains("health") {
            world.workers.get_mut(&worker).unwrap().release.probe_failure = Some(bad_response());
        } else {
            world.trigger(Trigger::OverMemoryLimit { worker, used: 2 << 20 });
        }
        assert!(world.wait_for(ticket).error.unwrap().cause.contains(problem));
        assert_eq!(world.pids(), old_pids);
    }
}

#[test]
fn connections_that_wait_for_a_crashed_worker_get_an_old_one() {
    let mut world = cluster(json!({}));
    world.releases = vec![Release { children_exit_after: Some(10), ..Release::server() }];
    let ticket = world.send(reload_web());
    world.advance_time(1000);
    let crashed = world.newest_worker();
    let seat = world.workers[&crashed].launch.seat;

    world.crash(crashed);
    world.advance_time(1);
    world.handle_input(Input::Worker(crashed, WorkerEvent::LeftQueue));
    world.advance_time(10);

    let temporary = &world.workers[&world.newest_worker()].launch;
    assert_eq!((temporary.seat, temporary.generation.number), (seat, 1));
    assert!(world.wait_for(ticket).error.is_some());
    assert_eq!(world.workers.len(), 2);
}

#[test]
fn with_surge_the_first_and_the_last_batch_are_on_probation() {
    let mut world = cluster(json!({"instances": 4, "surge": 1}));
    assert_eq!(world.run(reload_web()).error, None);

    assert_eq!(world.event_times(|kind| matches!(kind, EventKind::Probation { .. })).len(), 2);
    assert_eq!(world.peak_workers, 5);
}

#[test]
fn a_crash_after_surge_has_retired_old_workers_launches_the_old_generation_again() {
    let mut world = cluster(json!({"instances": 3, "surge": 1}));
    let last_old_pid = world.pids()[2];
    world.releases = vec![crashing_after(6000), Release::server()];

    assert!(world.run(reload_web()).error.unwrap().cause.ends_with("on probation"));
    assert_eq!(world.generations_in(Serving), [1, 1, 1]);
    assert_eq!(world.pids()[2], last_old_pid);
}

#[test]
fn a_canary_gets_its_share_and_then_everything() {
    let mut world = cluster(json!({"probation": 60_000}));
    let ticket = world.send(canary(reload_web(), 10, false));
    world.advance_time(60_000);
    assert_eq!(world.generations_in(Canary), [2, 2]);
    assert_eq!(world.generations_in(Serving), [1, 1]);
    let report = world.apps()[0].probation.clone().unwrap();
    assert_eq!((report.old.percent, report.new.percent), (90, 10));

    world.advance_time(1000);
    assert_eq!(world.generations_in(Serving), [2, 2]);
    assert_eq!(world.wait_for(ticket).error, None);
    assert!(world.time < 65_000, "the long probation was served twice");
}

#[test]
fn a_held_canary_waits_for_a_promote_through_a_change_of_daemon() {
    let mut world = holding_canary(json!({}));
    world.daemon_crash = Some(DaemonCrash { effects_left: 0, downtime: 5000 });
    world.trigger(Trigger::Notice("anything".into()));
    world.advance_time(86_400_000);
    assert_eq!(world.generations_in(Canary), [2, 2]);
    assert!(world.is_idle() && !world.apps()[0].is_busy);

    assert_eq!(world.run(promote("web")).error, None);
    assert_eq!(world.generations_in(Serving), [2, 2]);
    assert_eq!(world.workers.len(), 2);
}

#[test]
fn a_promote_fails_if_the_new_workers_do_not_bear_the_full_load() {
    let mut world = holding_canary(json!({}));
    let ticket = world.send(promote("web"));
    world.crash(world.newest_worker());

    assert!(world.wait_for(ticket).error.is_some());
    assert_eq!(world.generations_in(Serving), [1, 1]);
}

#[test]
fn a_held_canary_raises_an_alert_when_it_fails_and_none_when_it_is_rolled_back() {
    let mut world = holding_canary(json!({}));
    let old_pids = world.pids();
    world.crash(world.newest_worker());
    world.advance_time(1000);
    assert_eq!((alerts(&world), world.workers.len()), (1, 2));

    world.run(canary(reload_web(), 10, true));
    let outcome = world.run(rollback("web", None));
    assert_eq!((outcome.error, outcome.notices), (None, vec!["it runs generation 1".to_owned()]));
    assert_eq!((alerts(&world), world.pids()), (1, old_pids));
}

#[test]
fn while_a_canary_is_held_other_changes_are_refused_and_a_stop_ends_it() {
    let mut world = holding_canary(json!({}));
    for command in [reload_web(), restart("web", json!({})), scale("web", ScaleAmount::By(1))] {
        assert_eq!(world.run(command).error.unwrap().cause, "a canary is held");
    }
    assert_eq!(world.run(ControlCommand::Reset { targets: vec![] }).error, None);
    assert_eq!(world.generations_in(Canary), [2, 2]);

    assert_eq!(world.run(stop("web")).error, None);
    assert!(world.workers.is_empty());
    assert_eq!(world.slots()[0].generation, Some(1));
}

#[test]
fn old_workers_are_still_looked_after_beside_a_held_canary() {
    let mut world = holding_canary(json!({"health_check": {"http": "/", "interval": 1000}}));
    let [crashes, hangs, ..] = Vec::from_iter(world.workers.keys().copied())[..] else { panic!() };
    world.crash(crashes);
    world.workers.get_mut(&hangs).unwrap().release.probe_failure = Some(probe_failure(true));
    world.advance_time(60_000);

    assert!(!world.workers.contains_key(&hangs));
    assert_eq!(world.generations_in(Serving), [1, 1]);
    assert_eq!(world.generations_in(Canary), [2, 2]);
    assert_eq!(world.apps()[0].probation.as_ref().unwrap().old.restarts, 2);
}

#[test]
fn a_canary_is_refused_where_it_cannot_work() {
    let mut fork = World::running(Release::server(), json!({}));
    let error = fork.run(canary(reload_web(), 10, true)).error.unwrap();
    assert!(error.cause.contains("needs cluster mode"), "{error}");

    let error =
        cluster(json!({"probation": 0})).run(canary(reload_web(), 10, false)).error.unwrap();
    assert!(error.cause.contains("probation, which is 0"), "{error}");
}

#[test]
fn a_rollback_reloads_to_the_earlier_settings_and_a_second_one_cannot_undo_it() {
    let mut world = cluster(json!({"port": 1}));
    world.run(reload("web", json!({"port": 2})));

    let ticket = world.send(rollback("web", None));
    world.advance_time(1000);
    assert!(world.run(rollback("web", None)).error.unwrap().cause.contains("already"));
    assert_eq!(world.wait_for(ticket).error, None);
    assert_eq!(world.apps()[0].settings.port, Some(1));
    assert_eq!(world.generations_in(Serving), [3, 3]);
}

#[test]
fn a_rollback_during_a_reload_rejects_that_reload_and_goes_no_further() {
    for delay in [0, 200, 2000] {
        let mut world = cluster(json!({}));
        world.run(reload_web());
        let old_pids = world.pids();
        let ticket = world.send(reload_web());
        world.advance_time(delay);

        assert_eq!(world.run(rollback("web", None)).error, None);
        assert!(world.wait_for(ticket).error.unwrap().cause.contains("pmr rollback"));
        assert_eq!(world.pids(), old_pids);
    }
}

#[test]
fn a_frozen_app_in_fork_mode_goes_back_by_itself_and_is_never_saved_as_the_bad_release() {
    let settings = json!({"keep_releases": 2, "probation": 3000, "port": 1});
    let mut world = World::running(Release::server(), settings);
    world.releases = vec![crashing_after(2000), Release::server()];
    let ticket = world.send(reload("web", json!({"port": 2})));
    world.advance_time(1000);
    assert_eq!(world.generations_in(Serving), [2]);
    assert_eq!(world.engine.saved_apps()[0].spec.settings.port, Some(1));

    let error = world.wait_for(ticket).error.unwrap();
    assert!(error.to_string().contains("went back to generation 1"), "{error}");
    assert_eq!(world.generations_in(Serving), [1]);
    assert_eq!(world.apps()[0].settings.port, Some(1));
    assert_eq!(world.apps()[0].rejected_on_disk, None);
}

#[test]
fn fork_mode_without_frozen_copies_has_no_probation() {
    let mut world = World::running(Release::server(), json!({"probation": 3000}));
    assert_eq!(world.run(reload_web()).error, None);
    assert!(world.time < 1000);
}

#[test]
fn a_rollback_keeps_a_reload_that_has_not_begun_from_stopping_a_worker() {
    let mut world = World::running(Release::server(), json!({"keep_releases": 2}));
    let old_pids = world.pids();
    let ticket = world.send(reload("web", json!({"pre_start": "5000 0"})));
    world.advance_time(1000);

    assert_eq!(world.run(rollback("web", None)).error, None);
    assert!(world.wait_for(ticket).error.unwrap().cause.contains("pmr rollback"));
    assert_eq!(world.pids(), old_pids);
}

#[test]
fn a_rollback_while_pmr_is_going_back_goes_no_further() {
    let mut world = World::running(Release::server(), json!({"keep_releases": 3}));
    world.run(reload_web());
    world.releases = vec![Release::exiting(10, 1), Release::server()];
    world.send(reload_web());
    world.advance_time(50);

    assert_eq!(world.run(rollback("web", None)).error, None);
    assert_eq!(world.generations_in(Serving), [2]);
}

#[test]
fn a_stopped_frozen_server_whose_new_copy_fails_runs_the_previous_one_and_a_job_does_not() {
    for (autorestart, serving) in [(true, vec![1]), (false, vec![])] {
        let settings = json!({"keep_releases": 2, "autorestart": autorestart});
        let mut world = World::running(Release::server(), settings);
        world.run(stop("web"));
        world.releases = vec![Release::exiting(10, 1), Release::server()];

        assert!(world.run(restart("web", json!({}))).error.is_some());
        assert_eq!(world.generations_in(Serving), serving);
    }
}
