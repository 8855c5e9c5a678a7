//! Tests `pre_start`, `post_start` and `post_stop`. A simulated hook is written as its duration and
//! its exit code.

use pmr_core::event::EventKind;
use pmr_core::protocol::{ControlCommand, ScaleAmount};
use pmr_core::spec::HookKind::{self, PostStart, PostStop, PreStart};
use serde_json::json;

use super::world::*;
use crate::SeatState::{Serving, Standby};
use crate::{Input, Trigger};

fn runs_of(world: &World, hook: HookKind) -> Vec<u64> {
    world.event_times(|kind| *kind == EventKind::HookStarted { hook })
}

fn run_counts(world: &World) -> [usize; 3] {
    [PreStart, PostStart, PostStop].map(|hook| runs_of(world, hook).len())
}

#[test]
fn hooks_run_for_a_new_release_and_for_nothing_else() {
    let settings =
        json!({"instances": 2, "pre_start": "5000 0", "post_start": "10 0", "post_stop": "10 0"});
    let mut world = World::running(Release::server(), settings);
    assert!(world.launch_times()[0] >= runs_of(&world, PreStart)[0] + 5000);
    assert_eq!(run_counts(&world), [1, 1, 0]);

    world.crash(world.oldest_worker());
    world.run(scale("web", ScaleAmount::By(1)));
    world.trigger(Trigger::Schedule);
    world.advance_time(60_000);
    assert_eq!(run_counts(&world), [1, 1, 0]);

    world.run(reload("web", json!({})));
    world.run(restart("web", json!({})));
    assert_eq!(world.run(rollback("web", None)).error, None);
    assert_eq!(run_counts(&world), [3, 3, 0]);

    let saved = world.engine.saved_apps();
    world.run(ControlCommand::Delete { targets: vec![] });
    assert!(world.workers.is_empty() && world.apps().is_empty());
    world.run(ControlCommand::Restore(saved));
    assert_eq!(run_counts(&world), [3, 3, 1]);
}

#[test]
fn a_revert_runs_no_hook_whether_it_reloads_the_app_or_adds_it_again() {
    let settings = json!({"instances": 2, "pre_start": "10 0", "post_start": "10 0"});
    let mut world = World::running(Release::server(), settings.clone());
    let revert = ControlCommand::Revert(vec![spec("web", settings)]);

    assert_eq!(world.run(revert.clone()).error, None);
    world.run(ControlCommand::Delete { targets: vec![] });
    assert_eq!(world.run(revert).error, None);
    assert_eq!(world.launch_times().len(), 6);
    assert_eq!(run_counts(&world), [1, 1, 0]);
}

#[test]
fn a_pre_start_that_fails_or_hangs_changes_nothing() {
    let cases = [
        ("10 3", "pre_start exited with code 3"),
        ("9000000 0", "pre_start did not finish within 10m"),
    ];
    for (hook, cause) in cases {
        let mut world = World::running(Release::server(), json!({}));
        let (pids, settings) = (world.pids(), world.apps()[0].settings.clone());

        let outcome = world.run(restart("web", json!({"pre_start": hook})));
        assert_eq!(outcome.error.unwrap().cause, cause);
        assert_eq!((world.pids(), &world.apps()[0].settings), (pids, &settings));
    }
}

#[test]
fn pre_start_runs_once_wherever_the_daemon_dies() {
    for effects_left in 0..12 {
        let mut world = World::new(Release::server());
        world.daemon_crash = Some(DaemonCrash { effects_left, downtime: 100 });
        assert_eq!(world.run(start("web", json!({"pre_start": "1000 0"}))).error, None);

        let launches = world.debug_log.iter().filter(|line| line.contains("launched with pid"));
        assert_eq!(launches.count(), 2, "after {effects_left} effects");
    }
}

#[test]
fn post_start_runs_when_the_new_workers_have_all_traffic_and_its_failure_rolls_back() {
    let mut world = World::running(Release::server(), json!({"instances": 2, "probation": 1000}));
    let old_pids = world.pids();
    let ticket = world.send(canary(reload("web", json!({"post_start": "20000 1"})), 10, false));
    world.advance_time(10_000);
    assert_eq!(world.generations_in(Standby), [1, 1]);
    let swapped = world.event_times(|kind| matches!(kind, EventKind::Swapped { .. }));
    assert_eq!(runs_of(&world, PostStart), swapped);

    assert_eq!(world.wait_for(ticket).error.unwrap().cause, "post_start exited with code 1");
    assert_eq!(world.pids(), old_pids);
}

#[test]
fn a_failed_post_start_brings_the_previous_settings_back_in_fork_mode() {
    let mut world = World::running(Release::server(), json!({}));
    assert!(world.run(restart("web", json!({"post_start": "10 1"}))).error.is_some());

    assert_eq!(world.generations_in(Serving), [1]);
    assert_eq!(world.apps()[0].settings.post_start, None);
}

#[test]
fn a_stop_ends_a_hook_that_runs() {
    let mut world = World::running(Release::server(), json!({}));
    let ticket = world.send(restart("web", json!({"pre_start": "60000 0"})));
    world.advance_time(1000);

    assert_eq!(world.run(stop("web")).error, None);
    assert!(world.workers.is_empty() && world.time < 2000);
    assert!(world.wait_for(ticket).error.is_some());
}

#[test]
fn post_stop_follows_the_last_worker_and_holds_up_the_next_start() {
    let mut world =
        World::running(Release::server(), json!({"instances": 2, "post_stop": "5000 1"}));
    world.run(stop("0"));
    assert_eq!(run_counts(&world), [0, 0, 0]);

    let stopped = world.send(stop("1"));
    world.run(restart("web", json!({})));
    assert_eq!(world.wait_for(stopped).error, None);
    assert!(world.launch_times()[2] >= runs_of(&world, PostStop)[0] + 5000);
}

#[test]
fn post_stop_runs_after_a_job_and_cannot_hold_up_a_shutdown_for_long() {
    let settings = json!({"autorestart": false, "post_stop": "9000000 0"});
    let mut world = World::running(Release::exiting(2000, 0), settings);
    world.advance_time(3000);
    assert_eq!(run_counts(&world), [0, 0, 1]);

    world.handle_input(Input::Shutdown { drain: false });
    world.advance_time(11_000);
    assert!(world.engine.is_finished());
}
