//! Memory limits, schedules, and the saved list.

use super::three_apps;
use crate::harness::{Sandbox, assert_contains};

#[test]
fn max_memory_restart_counts_the_whole_tree() {
    let pmr = Sandbox::new().with_daemon();
    let events = pmr.events();
    pmr.put("grows.py", "import time; held = b'x' * (80 << 20); time.sleep(600)");
    pmr.put("app.sh", "if mkdir once; then python3 grows.py; fi; exec sleep 600");
    pmr.ok("start app.sh --max-memory-restart 50M --settle-time 0");
    assert_eq!(events.first("exited")["reason"], "memory");
    pmr.wait_for_slot("it is replaced", |slot| slot.restarts == 1 && slot.status == "online");
}

#[test]
fn cron_restart_restarts_an_app_and_runs_a_job_but_leaves_what_was_stopped() {
    let pmr = Sandbox::new();
    let every_second = "--cron-restart '* * * * * *' --settle-time 0";
    pmr.ok(&format!("start idle.sh {every_second}"));
    assert_eq!(pmr.events_of("idle").first("exited")["reason"], "cron");
    pmr.ok("stop idle");

    pmr.ok(&format!("start 'echo ran' --name job --no-autorestart {every_second}"));
    pmr.wait_for_log("job-out.log", "ran\nran\nran\n");
    assert_eq!(pmr.slot_of("idle").status, "stopped");
}

#[test]
fn resurrect_brings_back_what_was_saved_and_is_missing() {
    let pmr = three_apps();
    pmr.ok("stop web-b");
    pmr.ok("save");
    pmr.ok("kill");
    pmr.ok("resurrect");
    assert_eq!(pmr.names(), ["web-a", "web-a", "web-b", "mail"]);
    assert_eq!(pmr.statuses(), ["online", "online", "stopped", "online"]);
    assert_eq!(pmr.slot_of("mail").pm2_env("namespace"), "jobs");

    let kept = pmr.slot_of("web-a").process;
    pmr.ok("delete mail");
    pmr.ok("resurrect");
    assert!(kept.is_alive() && pmr.slot_of("mail").process.is_alive());
}

#[test]
fn an_empty_list_is_saved_only_by_force() {
    let pmr = Sandbox::new();
    pmr.sh("pmr start idle.sh --settle-time 0 && pmr save && pmr delete all");
    assert_contains(&pmr.ok("save").stderr, "--force");
    pmr.ok("resurrect");
    assert_eq!(pmr.names(), ["idle"]);
    pmr.sh("pmr delete all && pmr save --force && pmr resurrect");
    assert_eq!(pmr.names(), [""; 0]);
}
