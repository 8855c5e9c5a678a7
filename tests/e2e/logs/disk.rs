//! Logging to a disk that is full, and to a file that is slow to accept writes.

use std::os::unix::fs::FileTypeExt;

use nix::sys::signal::Signal;
use serde_json::json;

use super::{assert_matches, first_number, json_file_url, wait_for_records};
use crate::harness::{Sandbox, assert_contains, field_values, numbered_lines, wait_until};

fn fill_disk(pmr: &Sandbox) {
    assert_contains(
        &pmr.spawn_shell(r#"cat /dev/zero >>"$DISK/ballast""#).fails().stderr,
        "No space",
    );
}

fn free_disk(pmr: &Sandbox) {
    pmr.sh(r#"rm "$DISK/ballast""#);
}

#[test]
fn on_a_full_disk_supervision_continues_and_every_lost_line_is_counted() {
    let pmr = Sandbox::new().with_small_disk("2m");
    let alert_url = json_file_url(&pmr, "alerts") + "&level=error&only=events";
    let app = pmr.start_scripted("app", &format!("--transport '{alert_url}'"));
    app.print("1\n");
    pmr.wait_for_exact_log("app-out.log", "1\n");
    assert!(!pmr.ok("list").stdout.contains("dropped"));

    fill_disk(&pmr);
    // This is far more than a pipe holds, so the app would block if pmr stopped reading.
    app.run("seq 2 100000");
    let count_stored = || pmr.log("app-out.log").matches('\n').count();
    let slot = pmr.wait_for_slot("every line is stored or counted", |slot| {
        slot.pmr("logs")["dropped_lines"] == 100_000 - count_stored()
    });

    let stored = count_stored() as u32;
    let dropped = 100_000 - count_stored();
    assert!(dropped > 90_000);
    assert_contains(slot.pmr("logs")["fault"].as_str().unwrap(), "No space left");

    assert_matches(&pmr.ok("list").stdout, &format!(r"(?s)dropped.*\b{dropped}\b"));

    let described = pmr.ok("describe app").stdout;
    assert_contains(&described, &dropped.to_string());
    assert_contains(&described, "No space left");
    assert_eq!(
        field_values(&wait_for_records(&pmr, "alerts", "No space left"), "source")[0],
        "log_fault"
    );

    slot.process.signal(Signal::SIGKILL);
    pmr.wait_for_slot("it is replaced", |slot| slot.restarts == 1 && slot.status == "online");
    // Wait for the new worker to respond. Python prints a traceback if it is stopped while it
    // starts.
    app.print("");
    pmr.ok("restart app");
    pmr.kill_daemon();
    pmr.ok("update");
    pmr.wait_for_slot("the fault is known again", |slot| slot.pmr("logs")["fault"].is_string());

    free_disk(&pmr);
    app.print("back\n");
    let marker = "lines were dropped here: No space left on device (os error 28)";
    pmr.wait_for_exact_log(
        "app-out.log",
        format!("{}[pmr] {dropped} {marker}\nback\n", numbered_lines(1..=stored)),
    );
    let slot = pmr.wait_for_slot("the fault is over", |slot| slot.pmr("logs")["fault"].is_null());
    assert_eq!(
        *slot.pmr("logs"),
        json!({"dropped_lines": dropped, "fault": null, "transports": slot.pmr("logs")["transports"]})
    );
    pmr.wait_for_exact_timeline("--raw --lines 1", "back\n");
}

#[test]
fn an_app_can_be_started_and_followed_on_a_full_disk() {
    let pmr = Sandbox::new().with_small_disk("2m");
    let old = pmr.start_scripted("old", "");
    old.print("before\n");
    let follower = pmr.follow_logs("--raw", "before\n");

    fill_disk(&pmr);
    let new = pmr.start_scripted("new", "");
    new.print(numbered_lines(1..=3));
    assert_eq!(follower.wait_for("3\n"), "before\n1\n2\n3\n");
    wait_until("the lines are counted", || pmr.slots()[1].pmr("logs")["dropped_lines"] == 3);

    free_disk(&pmr);
    new.print("back\n");
    assert_eq!(first_number(&pmr.wait_for_log("new-out.log", "back\n")), 3);
}

#[test]
fn an_archive_is_kept_if_there_is_no_space_to_compress_it() {
    let pmr = Sandbox::new().with_small_disk("2m");
    pmr.sh("base64 /dev/urandom | head -n 17300 >noise");
    // The first archive takes more than half of the disk, and hardly shrinks.
    let app = pmr.start_scripted("app", "--log-max-size 1300K --log-compress");
    app.run("cat noise");
    wait_until("it has tried", || pmr.daemon_log().contains("cannot compress"));

    app.print("there is room again\n");
    pmr.wait_for_exact_history("app-out.log", pmr.read("noise") + "there is room again\n");
}

#[test]
fn a_slow_file_slows_the_app_and_loses_nothing() {
    let pmr = Sandbox::new();
    pmr.sh("mkfifo slow");

    // The reader opens the FIFO, and reads nothing until the file `release` exists.
    let reader = pmr.spawn_shell(
        "exec 3<>slow; echo open; until test -e release; do sleep 0.01; done; exec cat <&3 >copy",
    );
    reader.wait_for("open");
    pmr.ok("start 'seq 2000000; touch finished' --name app -o slow --log-max-size 1K \
        --no-autorestart --settle-time 0");

    // Supervision must not wait for the file.
    pmr.ok("start idle.sh --settle-time 200");
    pmr.ok("restart idle");
    assert!(!pmr.folder().join("finished").exists(), "the app was not held back");

    pmr.sh("touch release");
    pmr.wait_for_exact_log(
        pmr.folder().join("copy").to_str().unwrap(),
        numbered_lines(1..=2_000_000),
    );
    assert_eq!(pmr.slots()[0].pmr("logs")["dropped_lines"], 0);
    assert!(pmr.folder().join("slow").metadata().unwrap().file_type().is_fifo());
}

#[test]
fn a_fifo_keeps_a_finished_jobs_output_until_it_is_read_and_then_reaches_eof() {
    let pmr = Sandbox::new();
    pmr.sh("mkfifo unread");
    pmr.ok("start 'seq 100' --name job -o unread --no-autorestart");
    pmr.wait_for_slot("it has ended", |slot| slot.status == "stopped");
    pmr.ok("update");
    pmr.ok("update");
    assert_eq!(pmr.sh("cat unread").stdout, numbered_lines(1..=100));
}

#[test]
fn a_write_error_is_cleared_when_the_app_moves_to_another_file() {
    let pmr = Sandbox::new();
    pmr.start_scripted("app", "-o /dev/full").print("lost\n");
    pmr.wait_for_slot("it is failing", |slot| slot.pmr("logs")["fault"].is_string());

    pmr.ok("restart app -o good.log");
    let slot = pmr.wait_for_slot("the fault is over", |slot| slot.pmr("logs")["fault"].is_null());
    assert_eq!(slot.pmr("logs")["dropped_lines"], 1);
}

#[test]
fn a_stopped_apps_pending_drop_marker_survives_an_update() {
    let pmr = Sandbox::new().with_small_disk("2m");
    let app = pmr.start_scripted("app", "");
    fill_disk(&pmr);
    app.print(numbered_lines(1..=3));

    pmr.ok("stop app");
    pmr.ok("update");

    free_disk(&pmr);
    pmr.ok("start app");
    assert_eq!(first_number(&pmr.wait_for_log("app-out.log", "dropped here")), 3);
}
