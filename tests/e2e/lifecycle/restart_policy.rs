//! When pmr restarts a worker that has exited, and what it reports about the exit.

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::{Sandbox, assert_contains, http_get, wait_until};

/// Returns the delay of each `backoff` event, in milliseconds.
fn delays(backoffs: Vec<Value>) -> Vec<u64> {
    backoffs.iter().map(|event| event["delay"].as_u64().unwrap()).collect()
}

#[test]
fn a_worker_that_dies_is_replaced_at_once_and_the_others_keep_running() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh -i 2 --settle-time 0");
    let before = pmr.slots();
    let events = pmr.events();
    before[1].process.signal(Signal::SIGKILL);
    events.wait_for("online");
    assert_eq!(events.sequence(&["exited", "backoff", "launched"]), ["exited", "launched"]);

    let after = pmr.slots();
    assert_eq!((after[0].process, after[0].restarts), (before[0].process, 0));
    assert_eq!((after[1].id, after[1].restarts), (before[1].id, 1));
    assert!(after[1].process.is_alive());
    let exit = after[1].last_exit();
    assert_eq!(exit["pid"], before[1].process.0);
    assert_eq!([&exit["signal"], &exit["reason"]], ["SIGKILL", "crash"]);
}

#[test]
fn repeated_quick_exits_increase_the_restart_delay() {
    let pmr = Sandbox::new().with_daemon();
    let events = pmr.events();
    pmr.ok("start exits.sh --no-wait -- 1");
    assert_eq!(delays(events.wait_for_n("backoff", 3)), [100, 150, 225]);

    let time = |event: &Value| event["time"].as_u64().unwrap();
    let fifth_launch = time(&events.wait_for_n("launched", 5)[4]);
    let third_backoff = time(&events.wait_for_n("backoff", 3)[2]);
    let waited = fifth_launch - third_backoff;
    assert!(waited >= 200, "launched after only {waited} ms");
}

#[test]
fn exiting_seconds_after_each_start_is_reported_as_a_crash_loop() {
    let pmr = Sandbox::new().with_daemon();
    let events = pmr.events();
    pmr.ok("start exits.sh --no-wait -- 1 2");
    assert_eq!(delays(events.wait_for_n("backoff", 1)), [100]);
    assert!(pmr.slot().pm2_env("unstable_restarts").as_u64().unwrap() >= 2);
}

#[test]
fn the_backoff_starts_at_the_given_delay_and_is_capped_at_15_seconds() {
    let pmr = Sandbox::new().with_daemon();
    let events = pmr.events();
    pmr.ok("start exits.sh --no-wait --exp-backoff-restart-delay 10100 -- 1");
    assert_eq!(delays(events.wait_for_n("backoff", 2)), [10_100, 15_000]);
}

#[test]
fn a_run_of_min_uptime_resets_the_backoff() {
    let pmr = Sandbox::new().with_daemon();
    let events = pmr.events();
    let app = "'test -e healthy && rm healthy && sleep 1.2; exit 1'";
    pmr.ok(&format!("start {app} --min-uptime 1s --no-wait"));
    events.wait_for_n("backoff", 2);

    pmr.sh("touch healthy");
    wait_until("the delay is back at its shortest", || {
        events.all().iter().filter(|event| event["delay"] == 100).count() == 2
    });
}

#[test]
fn a_restart_delay_is_fixed() {
    let pmr = Sandbox::new().with_daemon();
    let events = pmr.events();
    pmr.ok("start exits.sh --no-wait --restart-delay 70 -- 1");
    assert_eq!(delays(events.wait_for_n("backoff", 3)), [70, 70, 70]);
}

#[test]
fn stop_cancels_a_waiting_restart() {
    let pmr = Sandbox::new();
    pmr.ok("start exits.sh --no-wait --restart-delay 1h -- 1");
    assert_eq!(pmr.wait_for_status("waiting restart").process.0, 0);
    pmr.ok("stop exits");
    assert_eq!(pmr.slot().status, "stopped");
}

#[test]
fn pmr_never_gives_up_by_default() {
    let pmr = Sandbox::new();
    pmr.ok("start exits.sh --no-wait --restart-delay 1 -- 1");
    // pm2 would give up after 16 restarts.
    let slot = pmr.wait_for_slot("it was restarted 40 times", |slot| slot.restarts >= 40);
    assert!(slot.pmr("exits").as_array().unwrap().len() < 40, "the history is bounded");
}

#[test]
fn an_app_recovers_when_its_missing_module_is_back() {
    let pmr = Sandbox::new();
    assert_contains(
        &pmr.fails("start needs-module.js --settle-time 20s -i 1").stderr,
        "dependency.js",
    );
    pmr.wait_for_slot("it has failed several times", |slot| slot.restarts >= 3);

    pmr.sh("touch dependency.js");
    assert_eq!(pmr.wait_for_status("online").process, http_get(pmr.address, "/").unwrap());
}

#[test]
fn max_restarts_gives_up_with_an_event() {
    let pmr = Sandbox::new().with_daemon();
    let events = pmr.events();
    pmr.ok("start exits.sh --no-wait --max-restarts 2 -- 7");
    assert_eq!(events.wait_for("gave_up")["restarts"], 2);
    assert_eq!(events.sequence(&["launched"]).len(), 3);
    let slot = pmr.slot();
    assert_eq!((slot.status.as_str(), slot.restarts, slot.process.0), ("errored", 2, 0));
    assert_eq!(slot.pm2_env("exit_code"), 7);

    pmr.sh("cp idle.sh exits.sh");
    pmr.ok("restart exits --settle-time 0");
    assert_eq!(pmr.slot().status, "online");
}

#[test]
fn no_autorestart_leaves_a_worker_stopped() {
    let pmr = Sandbox::new();
    pmr.ok("start exits.sh --name done --no-autorestart --settle-time 20s -- 0");
    pmr.fails("start exits.sh --name failed --no-autorestart --settle-time 20s -- 4");
    for (slot, code) in pmr.slots().iter().zip([0, 4]) {
        assert_eq!((slot.status.as_str(), slot.restarts), ("stopped", 0));
        assert_eq!(slot.pm2_env("exit_code"), code);
    }
}

#[test]
fn only_a_stop_exit_code_leaves_a_worker_stopped() {
    let pmr = Sandbox::new();
    pmr.ok("start exits.sh --stop-exit-codes 3,4 --settle-time 20s -- 4");
    let slot = pmr.slot();
    assert_eq!((slot.status.as_str(), slot.restarts), ("stopped", 0));
    assert_eq!(slot.last_exit()["reason"], "finished");

    pmr.ok("delete exits");
    pmr.ok("start exits.sh --stop-exit-codes 3,4 --no-wait -- 0");
    pmr.wait_for_slot("it was restarted", |slot| slot.restarts > 0);
}

#[test]
fn a_worker_that_throws_before_it_is_ready_is_never_online() {
    let pmr = Sandbox::new().with_daemon();
    let events = pmr.events();
    let stderr = pmr.fails("start broken/throws.js --wait-ready --settle-time 0").stderr;
    assert_contains(&stderr, "this release is broken");

    events.wait_for_n("exited", 2);
    assert!(events.sequence(&["online"]).is_empty());
    let slot = pmr.slot();
    let exit = slot.last_exit();
    assert_eq!((&exit["code"], &exit["reason"]), (&1.into(), &"crash".into()));
}

#[test]
fn describe_shows_recent_exits() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0");
    pmr.slot().process.signal(Signal::SIGUSR2);
    let slot = pmr.wait_for_slot("it is replaced", |slot| slot.restarts == 1);
    assert_eq!(slot.pm2_env("exit_code"), 128 + Signal::SIGUSR2 as i32);
    pmr.sh("echo 'exit 42' > idle.sh");
    pmr.fails("restart idle --settle-time 20s");

    let description = pmr.ok("describe idle").stdout;
    for part in ["SIGUSR2", "crash", "SIGINT", "code 42"] {
        assert_contains(&description, part);
    }
}
