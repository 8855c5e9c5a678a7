//! An app keeps its state through an update from the release, and then carries on from that state.

use nix::sys::signal::Signal;
use serde_json::json;

use super::upgrade::{released_sandbox_with_cluster, update_under_load};
use crate::harness::{Sandbox, Slot, assert_has_line, wait_for_value, wait_until};

/// Writes `crashes.sh`, which exits with 1 until the file `fixed` exists.
fn put_crashing_script(pmr: &Sandbox) {
    pmr.write_file("crashes.sh", "test -e fixed && exec sleep 600");
}

#[track_caller]
fn wait_for_app_status(pmr: &Sandbox, name: &str, status: &str) -> Slot {
    wait_for_value(&format!("{name} is {status}"), || {
        pmr.slots().into_iter().find(|slot| slot.name == name && slot.status == status)
    })
}

#[track_caller]
fn statuses_of(pmr: &Sandbox, name: &str) -> Vec<String> {
    let slots = pmr.slots().into_iter().filter(|slot| slot.name == name);
    slots.map(|slot| slot.status).collect()
}

#[test]
#[ignore = "second tier"]
fn stopped_apps_stay_stopped_and_can_be_started() {
    let pmr = released_sandbox_with_cluster();
    pmr.ok("start idle.sh --name stopped --settle-time 0");
    pmr.ok("restart stopped");
    pmr.ok("stop stopped");
    pmr.ok("start idle.sh --name half-stopped -i 2 --settle-time 0");
    pmr.ok(&format!("stop {}", pmr.slot_of("half-stopped").id));
    pmr.ok("start idle.sh --name never-started --no-autostart --settle-time 0");
    pmr.ok("start exits.sh --name finished --stop-exit-codes 3 --no-wait -- 3");
    wait_for_app_status(&pmr, "finished", "stopped");
    assert_eq!(pmr.slot_of("stopped").restarts, 1);
    assert_eq!(statuses_of(&pmr, "half-stopped"), ["stopped", "online"]);

    update_under_load(&pmr, &[]);

    pmr.ok("restart stopped half-stopped never-started");
    assert_eq!(statuses_of(&pmr, "stopped"), ["online"]);
    assert_eq!(statuses_of(&pmr, "half-stopped"), ["online", "online"]);
    assert_eq!(statuses_of(&pmr, "never-started"), ["online"]);
    assert_eq!(statuses_of(&pmr, "finished"), ["stopped"]);
}

#[test]
#[ignore = "second tier"]
fn a_stop_in_progress_finishes() {
    let pmr = released_sandbox_with_cluster();
    pmr.write_file(
        "slow.sh",
        "trap 'read -r _ <gate; exit 7' INT; echo up; while :; do read -r _; done",
    );
    pmr.sh("mkfifo gate");
    pmr.ok("start slow.sh --kill-timeout 1h --settle-time 0");
    pmr.wait_for_log("slow-out.log", "up");
    let mut stop = pmr.spawn("stop slow");
    wait_for_app_status(&pmr, "slow", "stopping");

    update_under_load(&pmr, &[]);

    assert!(stop.is_running(), "{}", stop.stderr());
    pmr.sh("echo >gate");
    stop.succeeds();
    let slot = pmr.slot_of("slow");
    assert_eq!(slot.status, "stopped");
    assert_eq!(slot.pm2_env("exit_code"), 7);
}

#[test]
#[ignore = "second tier"]
fn an_errored_app_stays_errored_until_it_is_restarted() {
    let pmr = released_sandbox_with_cluster();
    put_crashing_script(&pmr);
    pmr.ok("start crashes.sh --max-restarts 2 --restart-delay 10 --no-wait");
    assert_eq!(wait_for_app_status(&pmr, "crashes", "errored").restarts, 2);
    // From here on, a launch that the update causes by mistake would show as `online`.
    pmr.sh("touch fixed");

    update_under_load(&pmr, &[]);

    pmr.ok("restart crashes");
    assert_eq!(statuses_of(&pmr, "crashes"), ["online"]);
}

#[test]
#[ignore = "second tier"]
fn a_backoff_keeps_its_deadline_and_a_crash_loop_keeps_retrying() {
    let pmr = released_sandbox_with_cluster();
    put_crashing_script(&pmr);
    pmr.ok("start crashes.sh --name fixed-delay --restart-delay 1h --no-wait");
    pmr.ok("start crashes.sh --name growing-delay --exp-backoff-restart-delay 1h --no-wait");
    pmr.ok("start crashes.sh --name looping --restart-delay 1s --no-wait");
    let delayed_apps = ["fixed-delay", "growing-delay"];
    let next_launch_at = |name: &str| {
        let slot = wait_for_app_status(&pmr, name, "waiting restart");
        slot.pmr("next_launch_at").as_u64().unwrap()
    };
    let deadlines_before = delayed_apps.map(next_launch_at);
    wait_until("the loop has begun", || pmr.slot_of("looping").restarts > 0);
    let restarts_before = pmr.slot_of("looping").restarts;

    update_under_load(&pmr, &["looping"]);

    for (name, before) in delayed_apps.into_iter().zip(deadlines_before) {
        // Each report converts the deadline from the monotonic clock, so two reports may differ.
        let shift_ms = next_launch_at(name).abs_diff(before);
        assert!(shift_ms < 200, "the deadline of {name} has moved by {shift_ms} ms");
    }
    assert!(pmr.slot_of("looping").restarts >= restarts_before);
    pmr.sh("touch fixed");
    wait_for_app_status(&pmr, "looping", "online");
    assert_eq!(statuses_of(&pmr, "fixed-delay"), ["waiting restart"]);
}

#[test]
#[ignore = "second tier"]
fn a_worker_that_crashes_after_the_update_is_restarted() {
    let pmr = released_sandbox_with_cluster();
    pmr.ok("start idle.sh --settle-time 0");
    let worker = pmr.slot_of("idle").process;

    update_under_load(&pmr, &[]);

    worker.signal(Signal::SIGTERM);
    wait_until("the worker is replaced", || pmr.slot_of("idle").restarts == 1);
    let slot = wait_for_app_status(&pmr, "idle", "online");
    assert_ne!(slot.process, worker);
    assert_eq!(slot.pm2_env("exit_code"), 128 + Signal::SIGTERM as i32);
}

#[test]
#[ignore = "second tier"]
fn schedules_keep_their_next_run_and_keep_firing() {
    let pmr = released_sandbox_with_cluster();
    pmr.ok("start idle.sh --name yearly --settle-time 0 --cron '7 0 3 1 1 * America/Lima'");
    pmr.ok("start 'echo ran' --name job --no-autostart --no-autorestart --cron '* * * * * *'");
    assert!(pmr.slot_of("yearly").pmr("next_run_at").is_u64());
    pmr.wait_for_log("job-out.log", "ran");

    update_under_load(&pmr, &["job"]);

    // The first further line could come from a run that the released daemon launched.
    let count_runs = || pmr.log("job-out.log").lines().count();
    let runs_at_update = count_runs();
    wait_until("the job has run twice more", || count_runs() >= runs_at_update + 2);
}

#[test]
#[ignore = "second tier"]
fn an_app_that_waits_for_a_dependency_starts_once_that_is_ready() {
    let pmr = released_sandbox_with_cluster();
    let apps = json!([
        {"name": "db", "script": "sd-notify.py", "wait_ready": true, "listen_timeout": "1h"},
        {"name": "api", "script": "idle.sh", "depends_on": ["db"]},
    ]);
    pmr.write_file("apps.json", json!({"apps": apps}).to_string());
    let mut start = pmr.spawn("start apps.json");
    pmr.wait_for_log("db-out.log", "\n");
    wait_until("api waits for db", || {
        pmr.slot_of("api").pmr("waits_for").to_string().contains("db")
    });

    update_under_load(&pmr, &[]);

    assert!(start.is_running(), "{}", start.stderr());
    assert_eq!(pmr.slot_of("api").process.0, 0);
    pmr.sh("touch release");
    start.succeeds();
    assert_eq!(statuses_of(&pmr, "db"), ["online"]);
    assert_eq!(statuses_of(&pmr, "api"), ["online"]);
}

#[test]
#[ignore = "second tier"]
fn an_app_behind_a_failed_job_starts_once_the_job_succeeds() {
    let pmr = released_sandbox_with_cluster();
    let apps = json!([
        {"name": "migrate", "script": "test -e fixed", "autorestart": false},
        {"name": "api", "script": "idle.sh", "depends_on": ["migrate"]},
    ]);
    pmr.write_file("apps.json", json!({"apps": apps}).to_string());
    assert_has_line(&pmr.fails("start apps.json").stderr, &["api", "depends on migrate"]);

    update_under_load(&pmr, &[]);

    pmr.sh("touch fixed && pmr restart migrate");
    wait_for_app_status(&pmr, "api", "online");
}

#[test]
#[ignore = "second tier"]
fn watched_apps_restart_for_a_later_change_only() {
    let pmr = released_sandbox_with_cluster();
    pmr.write_file("watched/code.txt", "first");
    let flags = "--watch watched --ext txt --settle-time 0";
    pmr.ok(&format!("start idle.sh --name notified {flags}"));
    pmr.ok(&format!("start idle.sh --name polled --poll 100ms {flags}"));
    let events = pmr.events();

    update_under_load(&pmr, &[]);

    pmr.write_file("next.txt", "second");
    pmr.sh("mv next.txt watched/code.txt");
    for name in ["notified", "polled"] {
        wait_until(&format!("{name} has restarted"), || pmr.slot_of(name).restarts > 0);
        assert_eq!(wait_for_app_status(&pmr, name, "online").restarts, 1);
    }
    // The released `pmr events` has followed the update, and understands the current daemon.
    events.wait_for_n("file_changed", 2);
}
