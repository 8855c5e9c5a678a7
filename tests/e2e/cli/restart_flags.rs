//! The flags `--max-memory-restart` and `--cron-restart`.

use crate::harness::Sandbox;

#[test]
fn max_memory_restart_counts_the_whole_process_tree() {
    let pmr = Sandbox::new().with_daemon();
    let events = pmr.events();
    pmr.write_file("grows.py", "import time; held = b'x' * (80 << 20); time.sleep(600)");
    pmr.write_file("app.sh", "if mkdir once; then python3 grows.py; fi; exec sleep 600");

    pmr.ok("start app.sh --max-memory-restart 50M --settle-time 0");
    assert_eq!(events.wait_for("exited")["reason"], "memory");
    pmr.wait_for_slot("it is replaced", |slot| slot.restarts == 1 && slot.status == "online");
}

#[test]
fn cron_restart_restarts_an_app_and_runs_a_job_but_skips_a_stopped_app() {
    let pmr = Sandbox::new();
    let every_second = "--cron-restart '* * * * * *' --settle-time 0";
    pmr.ok(&format!("start idle.sh {every_second}"));
    assert_eq!(pmr.events_of("idle").wait_for("exited")["reason"], "cron");
    pmr.ok("stop idle");

    pmr.ok(&format!("start 'echo ran' --name job --no-autorestart {every_second}"));
    pmr.wait_for_log("job-out.log", "ran\nran\nran\n");
    assert_eq!(pmr.slot_of("idle").status, "stopped");
}
