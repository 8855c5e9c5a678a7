//! Starting, the restart policy and stopping.

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::ControlCommand;
use pmr_core::protocol::report::SlotStatus::*;
use serde_json::{Value, json};

use super::world::*;

fn stop(target: &str) -> ControlCommand {
    ControlCommand::Stop { targets: vec![target.into()] }
}

/// The pauses between the first runs of an app that dies `after` so long.
fn pauses(after: u64, settings: Value, count: usize) -> Vec<u64> {
    let mut world = World::running(Code::exiting(after, 1), settings);
    world.pass(600_000);
    let launches = world.times(|change| matches!(change, EventKind::Launched { .. }));
    launches.windows(2).map(|pair| pair[1] - pair[0] - after).take(count).collect()
}

#[test]
fn start_returns_when_workers_listen_or_have_settled_or_say_so() {
    let silent = Code { listens: None, ..Code::server() };
    let ready = Code { says_ready: Some(3000), ..Code::server() };
    for (code, wait_ready, took) in
        [(Code::server(), false, 100), (silent, false, 500), (ready, true, 3000)]
    {
        let world = World::running(code, json!({"instances": 2, "wait_ready": wait_ready}));
        assert_eq!((world.time - 1, world.statuses()), (took, vec![Online; 2]));
    }
}

#[test]
fn a_worker_that_never_says_ready_fails_the_start_and_is_not_called_online() {
    let mut world = World::new(Code::server());
    let error = world.run(start("web", json!({"wait_ready": true}))).error.unwrap();
    assert_eq!(error.cause, "worker 0 did not send \"ready\" within 30s");
    assert_eq!(world.statuses(), [Launching]);
}

#[test]
fn an_app_that_cannot_be_resolved_leaves_no_trace() {
    let mut world = World::default();
    world.resolve_fails = true;
    assert_eq!(world.run(start("web", json!({}))).error.unwrap().cause, "no such script");
    assert_eq!(world.statuses(), []);
}

#[test]
fn quick_deaths_back_off_from_nothing_to_fifteen_seconds_and_never_give_up() {
    let expected =
        [0, 100, 150, 225, 337, 505, 757, 1135, 1702, 2553, 3829, 5743, 8614, 12921, 15000, 15000];
    assert_eq!(pauses(20, json!({}), 16), expected);
    assert_eq!(pauses(4000, json!({}), 16), expected);
    assert_eq!(pauses(20, json!({"restart_delay": 0, "min_uptime": 0}), 16), expected);
}

#[test]
fn a_crash_loop_is_announced_once() {
    let mut world = World::running(Code::exiting(20, 1), json!({}));
    world.pass(600_000);
    let exits = world.times(|change| matches!(change, EventKind::Exited(_)));
    assert_eq!(world.times(|change| matches!(change, EventKind::CrashLoop { .. })), [exits[2]]);
}

#[test]
fn a_run_that_lasted_is_replaced_at_once() {
    assert_eq!(pauses(10_000, json!({}), 5), [0; 5]);
    assert_eq!(pauses(2000, json!({"min_uptime": 1000, "max_restarts": 1}), 5), [0; 5]);
}

#[test]
fn the_users_delays_replace_the_default() {
    assert_eq!(pauses(20, json!({"restart_delay": 700}), 3), [700; 3]);
    let both = json!({"restart_delay": 700, "exp_backoff_restart_delay": 200});
    assert_eq!(pauses(20, both, 3), [200, 300, 450]);
}

#[test]
fn max_restarts_gives_up_until_someone_restarts_the_app() {
    for most in [0, 3] {
        let mut world = World::running(Code::exiting(20, 1), json!({"max_restarts": most}));
        world.pass(60_000);
        assert_eq!((world.statuses(), world.slots()[0].restarts), (vec![Errored], most));
        assert_eq!(world.times(|change| *change == EventKind::GaveUp { restarts: most }).len(), 1);

        world.code = vec![Code::server()];
        assert_eq!(world.run(replace("web", false, json!({}))).error, None);
        assert_eq!((world.statuses(), world.slots()[0].restarts), (vec![Online], most));
    }
}

#[test]
fn a_job_that_finishes_is_a_success_and_stays_stopped() {
    for (code, settings, succeeds) in [
        (0, json!({"autorestart": false}), true),
        (3, json!({"stop_exit_codes": [3]}), true),
        (1, json!({"autorestart": false}), false),
    ] {
        let mut world = World::new(Code::exiting(20, code));
        assert_eq!(world.run(start("job", settings)).error.is_none(), succeeds);
        world.pass(60_000);
        assert_eq!(world.statuses(), [Stopped]);
    }
}

#[test]
fn a_replacement_waits_for_what_the_crash_left_behind() {
    let mut world = World::running(Code { lingers: None, ..Code::server() }, json!({}));
    world.crash(*world.processes.keys().next().unwrap());
    world.pass(4000);
    assert_eq!(world.statuses(), [Stopping]);
    world.pass(2000);
    assert_eq!(world.statuses(), [Online]);
}

#[test]
fn stop_cancels_a_pending_respawn() {
    let mut world = World::running(Code::exiting(20, 1), json!({"restart_delay": 5000}));
    world.pass(1000);
    assert_eq!(world.statuses(), [WaitingRestart]);
    world.run(stop("web"));
    assert!(world.is_at_rest());
    assert_eq!((world.statuses(), world.slots()[0].restarts), (vec![Stopped], 0));
}

#[test]
fn a_worker_that_will_not_stop_is_killed_and_that_is_recorded() {
    let mut world = World::running(Code { stops: None, ..Code::server() }, json!({}));
    let asked = world.time;
    assert_eq!(world.run(stop("web")).error, None);
    assert_eq!(world.times(|change| *change == EventKind::ForcedKill), [asked + 5000]);
    let exit = &world.slots()[0].exits[0].exit;
    assert_eq!((exit.reason, exit.forced, exit.ending.exit_code()), (ExitReason::Stop, true, 137));
}

#[test]
fn a_worker_that_outlives_sigkill_fails_the_command_and_gets_no_twin() {
    let mut world =
        World::running(Code { stops: None, is_killable: false, ..Code::server() }, json!({}));
    let error = world.run(replace("web", false, json!({}))).error.unwrap();
    assert!(error.cause.contains("outlived SIGKILL"), "{error}");
    assert_eq!(world.statuses(), [Errored]);
}

#[test]
fn a_target_is_a_name_then_a_namespace_then_an_id() {
    let mut world = World::running(Code::server(), json!({"instances": 2, "namespace": "shop"}));
    world.run(start("0", json!({})));
    world.run(stop("0"));
    assert_eq!(world.statuses(), [Online, Online, Stopped]);
    world.run(stop("1"));
    assert_eq!(world.statuses(), [Online, Stopped, Stopped]);
    world.run(stop("shop"));
    assert_eq!(world.statuses(), [Stopped; 3]);
    assert!(world.run(stop("3")).error.is_some());
}
