//! A disk that is full or slow.

use std::os::unix::fs::FileTypeExt;

use nix::sys::signal::Signal;
use serde_json::json;

use super::{assert_matches, json_file, number_in, records_up_to};
use crate::harness::{Sandbox, assert_contains, field_values, numbered_lines, wait_until};

fn fill(pmr: &Sandbox) {
    assert_contains(
        &pmr.spawn_shell(r#"cat /dev/zero >>"$DISK/ballast""#).fails().stderr,
        "No space",
    );
}

fn make_room(pmr: &Sandbox) {
    pmr.sh(r#"rm "$DISK/ballast""#);
}

#[test]
fn on_a_full_disk_supervision_goes_on_and_every_lost_line_is_counted() {
    let pmr = Sandbox::new().with_small_disk("2m");
    let alarm = json_file(&pmr, "alerts") + "&level=error&only=events";
    let app = pmr.start_scripted("app", &format!("--transport '{alarm}'"));
    app.print("1\n");
    pmr.wait_for_exact_log("app-out.log", "1\n");
    assert!(!pmr.ok("list").stdout.contains("dropped"));

    fill(&pmr);
    // Far more than a pipe holds, so the app would hang if it were not drained.
    app.run("seq 2 100000");
    let stored = || pmr.log("app-out.log").matches('\n').count();
    let slot = pmr.wait_for_slot("every line is stored or counted", |slot| {
        slot.pmr("logs")["dropped_lines"] == 100_000 - stored()
    });
    let (stored, dropped) = (stored() as u32, 100_000 - stored());
    assert!(dropped > 90_000);
    assert_contains(slot.pmr("logs")["fault"].as_str().unwrap(), "No space left");
    assert_matches(&pmr.ok("list").stdout, &format!(r"(?s)dropped.*\b{dropped}\b"));
    let described = pmr.ok("describe app").stdout;
    assert_contains(&described, &dropped.to_string());
    assert_contains(&described, "No space left");
    assert_eq!(
        field_values(&records_up_to(&pmr, "alerts", "No space left"), "source")[0],
        "log_fault"
    );

    slot.process.signal(Signal::SIGKILL);
    pmr.wait_for_slot("it is replaced", |slot| slot.restarts == 1 && slot.status == "online");
    // A Python that is stopped while it starts would print a traceback.
    app.print("");
    pmr.ok("restart app");
    pmr.kill_daemon();
    pmr.ok("update");
    pmr.wait_for_slot("the fault is known again", |slot| slot.pmr("logs")["fault"].is_string());

    make_room(&pmr);
    app.print("back\n");
    let mark = "lines were dropped here: No space left on device (os error 28)";
    pmr.wait_for_exact_log(
        "app-out.log",
        format!("{}[pmr] {dropped} {mark}\nback\n", numbered_lines(1..=stored)),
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

    fill(&pmr);
    let new = pmr.start_scripted("new", "");
    new.print(numbered_lines(1..=3));
    assert_eq!(follower.wait_for("3\n"), "before\n1\n2\n3\n");
    wait_until("the lines are counted", || pmr.slots()[1].pmr("logs")["dropped_lines"] == 3);

    make_room(&pmr);
    new.print("back\n");
    assert_eq!(number_in(&pmr.wait_for_log("new-out.log", "back\n")), 3);
}

#[test]
fn an_archive_that_there_is_no_room_to_compress_is_not_lost() {
    let pmr = Sandbox::new().with_small_disk("2m");
    pmr.sh("base64 /dev/urandom | head -n 17300 >noise");
    // The first archive takes over half of the disk, and hardly shrinks.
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
fn a_fifo_keeps_the_output_of_a_job_until_it_is_read_and_then_ends() {
    let pmr = Sandbox::new();
    pmr.sh("mkfifo unread");
    pmr.ok("start 'seq 100' --name job -o unread --no-autorestart");
    pmr.wait_for_slot("it has ended", |slot| slot.status == "stopped");
    pmr.ok("update");
    pmr.ok("update");
    assert_eq!(pmr.sh("cat unread").stdout, numbered_lines(1..=100));
}

#[test]
fn a_fault_ends_when_the_app_moves_to_another_file() {
    let pmr = Sandbox::new();
    pmr.start_scripted("app", "-o /dev/full").print("lost\n");
    pmr.wait_for_slot("it is failing", |slot| slot.pmr("logs")["fault"].is_string());
    pmr.ok("restart app -o good.log");
    let slot = pmr.wait_for_slot("the fault is over", |slot| slot.pmr("logs")["fault"].is_null());
    assert_eq!(slot.pmr("logs")["dropped_lines"], 1);
}

#[test]
fn a_mark_that_a_stopped_app_is_owed_outlasts_an_update() {
    let pmr = Sandbox::new().with_small_disk("2m");
    let app = pmr.start_scripted("app", "");
    fill(&pmr);
    app.print(numbered_lines(1..=3));
    pmr.ok("stop app");
    pmr.ok("update");
    make_room(&pmr);
    pmr.ok("start app");
    assert_eq!(number_in(&pmr.wait_for_log("app-out.log", "dropped here")), 3);
}
