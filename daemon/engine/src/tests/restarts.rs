//! Tests starting, the restart policy and stopping.

use pmr_core::event::{EventKind, ExitReason};
use pmr_core::protocol::report::SlotStatus::*;
use serde_json::{Value, json};

use super::world::*;

/// Returns the first `count` delays between the runs of an app that crashes after `uptime` ms.
fn restart_delays(uptime: u64, settings: Value, count: usize) -> Vec<u64> {
    let mut world = World::running(Release::exiting(uptime, 1), settings);
    world.advance_time(600_000);
    let launches = world.launch_times();
    launches.windows(2).map(|pair| pair[1] - pair[0] - uptime).take(count).collect()
}

#[test]
fn start_returns_when_workers_listen_settle_or_report_ready() {
    let silent = Release { listens: None, ..Release::server() };
    let ready = Release { ready_after: Some(3000), ..Release::server() };
    for (release, wait_ready, duration) in
        [(Release::server(), false, 100), (silent, false, 500), (ready, true, 3000)]
    {
        let world = World::running(release, json!({"instances": 2, "wait_ready": wait_ready}));
        // Resolving the spec takes the first millisecond.
        assert_eq!(world.time - 1, duration);
        assert_eq!(world.statuses(), [Online; 2]);
    }
}

#[test]
fn a_worker_that_never_reports_ready_fails_the_start_and_stays_launching() {
    let mut world = World::new(Release::server());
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
fn quick_exits_back_off_from_zero_to_fifteen_seconds_and_never_give_up() {
    let expected =
        [0, 100, 150, 225, 337, 505, 757, 1135, 1702, 2553, 3829, 5743, 8614, 12921, 15000, 15000];
    assert_eq!(restart_delays(20, json!({}), 16), expected);
    assert_eq!(restart_delays(4000, json!({}), 16), expected);
    assert_eq!(restart_delays(20, json!({"min_uptime": 0}), 16), expected);
}

#[test]
fn a_crash_loop_is_announced_once() {
    let mut world = World::running(Release::exiting(20, 1), json!({}));
    world.advance_time(600_000);
    let exits = world.event_times(|kind| matches!(kind, EventKind::Exited(_)));
    assert_eq!(world.event_times(|kind| matches!(kind, EventKind::CrashLoop { .. })), [exits[2]]);
}

#[test]
fn a_worker_that_reached_min_uptime_is_respawned_at_once() {
    assert_eq!(restart_delays(10_000, json!({}), 5), [0; 5]);
    assert_eq!(restart_delays(2000, json!({"min_uptime": 1000, "max_restarts": 1}), 5), [0; 5]);
}

#[test]
fn configured_delays_replace_the_default_backoff() {
    assert_eq!(restart_delays(20, json!({"restart_delay": 700}), 3), [700; 3]);
    assert_eq!(restart_delays(4000, json!({"restart_delay": 0}), 5), [0, 1, 1, 1, 1]);

    let both = json!({"restart_delay": 700, "exp_backoff_restart_delay": 200});
    assert_eq!(restart_delays(20, both, 3), [200, 300, 450]);
}

#[test]
fn max_restarts_gives_up_until_someone_restarts_the_app() {
    for max_restarts in [0, 3] {
        let mut world =
            World::running(Release::exiting(20, 1), json!({"max_restarts": max_restarts}));
        world.advance_time(60_000);
        assert_eq!(world.statuses(), [Errored]);
        assert_eq!(world.slots()[0].restarts, max_restarts);
        assert_eq!(
            world.event_times(|kind| *kind == EventKind::GaveUp { restarts: max_restarts }).len(),
            1
        );

        world.releases = vec![Release::server()];
        assert_eq!(world.run(restart("web", json!({}))).error, None);
        assert_eq!(world.statuses(), [Online]);
        assert_eq!(world.slots()[0].restarts, max_restarts);
    }
}

#[test]
fn a_job_that_finishes_is_a_success_and_stays_stopped() {
    for (code, settings, succeeds) in [
        (0, json!({"autorestart": false}), true),
        (3, json!({"stop_exit_codes": [3]}), true),
        (1, json!({"autorestart": false}), false),
    ] {
        let mut world = World::new(Release::exiting(20, code));
        assert_eq!(world.run(start("job", settings)).error.is_none(), succeeds);

        world.advance_time(60_000);
        assert_eq!(world.statuses(), [Stopped]);
    }
}

#[test]
fn a_respawn_waits_for_the_children_of_the_crashed_worker() {
    let mut world =
        World::running(Release { children_exit_after: None, ..Release::server() }, json!({}));
    world.crash(world.oldest_worker());
    world.advance_time(4000);
    assert_eq!(world.statuses(), [Stopping]);

    world.advance_time(2000);
    assert_eq!(world.statuses(), [Online]);
}

#[test]
fn stop_cancels_a_pending_respawn() {
    let mut world = World::running(Release::exiting(20, 1), json!({"restart_delay": 5000}));
    world.advance_time(1000);
    assert_eq!(world.statuses(), [WaitingRestart]);

    world.run(stop("web"));
    assert!(world.is_idle());
    assert_eq!(world.statuses(), [Stopped]);
    assert_eq!(world.slots()[0].restarts, 0);
}

#[test]
fn a_worker_that_will_not_stop_is_killed_and_that_is_recorded() {
    let mut world = World::running(Release { stops_after: None, ..Release::server() }, json!({}));
    let sent_at = world.time;
    assert_eq!(world.run(stop("web")).error, None);
    assert_eq!(world.event_times(|kind| *kind == EventKind::ForcedKill), [sent_at + 5000]);

    let exit = &world.slots()[0].exits[0].exit;
    assert_eq!(exit.reason, ExitReason::Stop);
    assert!(exit.forced);
    assert_eq!(exit.ending.exit_code(), 137);
}

#[test]
fn a_worker_that_survives_sigkill_fails_the_command_and_is_not_replaced() {
    let mut world = World::running(
        Release { stops_after: None, is_killable: false, ..Release::server() },
        json!({}),
    );
    let error = world.run(restart("web", json!({}))).error.unwrap();
    assert!(error.cause.contains("outlived SIGKILL"), "{error}");
    assert_eq!(world.statuses(), [Errored]);
}

#[test]
fn a_target_is_a_name_then_a_namespace_then_an_id() {
    let mut world = World::running(Release::server(), json!({"instances": 2, "namespace": "shop"}));
    world.run(start("0", json!({})));
    world.run(stop("0"));
    assert_eq!(world.statuses(), [Online, Online, Stopped]);

    world.run(stop("1"));
    assert_eq!(world.statuses(), [Online, Stopped, Stopped]);

    world.run(stop("shop"));
    assert_eq!(world.statuses(), [Stopped; 3]);
    assert!(world.run(stop("3")).error.is_some());
}
