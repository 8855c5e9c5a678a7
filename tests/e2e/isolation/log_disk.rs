//! Log files on a mount that does not answer.

use super::bystander::{assert_bystander_is_unaffected, start_bystander, wait_for_stall};
use crate::harness::{Sandbox, assert_contains, is_root_or_skip, numbered_lines, wait_until};

/// Returns the path under which the test can read a file of the mount, even while that is stuck.
fn real(pmr: &Sandbox, file: &str) -> String {
    pmr.absolute_path(&format!("real/{file}"))
}

#[test]
fn a_stuck_log_holds_up_only_its_app_and_loses_nothing_in_a_crash_or_an_update() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    pmr.write_script(
        "floods.sh",
        "echo 1; until test -e go; do sleep 0.01; done; seq 2 200000; touch done; exec sleep 600",
    );
    pmr.ok("start floods.sh --name stuck -o mnt/out.log --log-max-size 500K --settle-time 0");
    pmr.wait_for_exact_log(&real(&pmr, "out.log"), "1\n");
    start_bystander(&pmr);

    pmr.stall_mount();
    pmr.sh("touch go");
    let waits_for = wait_for_stall(&pmr, "the disk");
    assert_eq!(waits_for, format!("the disk of {}", pmr.absolute_path("mnt/out.log")));
    assert_bystander_is_unaffected(&pmr);

    // The commands for another app's logs work too.
    pmr.follow_logs("bystander", "started");
    pmr.ok("reloadLogs");
    pmr.ok("flush bystander");
    assert_contains(&pmr.fails("start 'echo no luck; exit 3' --name fails").stderr, "no luck");
    pmr.ok("delete fails");

    pmr.kill_daemon();
    wait_for_stall(&pmr, "the disk");
    assert_eq!(pmr.ok("update").stderr, "");
    assert_bystander_is_unaffected(&pmr);
    assert!(!pmr.folder().join("done").exists(), "the app was not held back");

    pmr.resume_mount();
    pmr.wait_for_exact_history(&real(&pmr, "out.log"), numbered_lines(1..=200_000));
    assert_eq!(pmr.slot_of("stuck").pmr("logs")["dropped_lines"], 0);
    wait_until("the stall is over", || {
        pmr.slot_of("stuck").pmr("stalls").as_array().is_none_or(Vec::is_empty)
    });
}

#[test]
fn the_output_of_workers_that_end_on_a_stuck_disk_is_written_later_or_counted() {
    const LINES_PER_RUN: usize = 600;
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    // Each run prints a little less than a pipe holds. Together they print more than may wait.
    pmr.write_script(
        "runs.sh",
        r#"until test -e go; do sleep 0.01; done
        test "$(wc -l <runs)" = 150 && touch done && exec sleep 600
        echo >>runs; seq -f %099g 600"#,
    );
    pmr.sh("touch runs");
    pmr.ok("start runs.sh --name stuck -o mnt/out.log --log-max-size 0 --restart-delay 1 \
        --min-uptime 0 --max-restarts 1000 --settle-time 0");
    wait_until("the log is open", || pmr.folder().join("real/out.log").exists());
    let open_before = pmr.daemon().open_fds().len();

    pmr.stall_mount();
    pmr.sh("touch go");
    wait_until("every run has ended", || pmr.folder().join("done").exists());
    wait_until("no pipe is left open", || pmr.daemon().open_fds().len() < open_before + 10);

    pmr.resume_mount();
    let log =
        pmr.wait_for_log(&real(&pmr, "out.log"), "were dropped here: the disk did not answer");
    let dropped = pmr.slot_of("stuck").pmr("logs")["dropped_lines"].as_u64().unwrap() as usize;
    assert_contains(&log, &format!("[pmr] {dropped} lines"));
    let numbers: Vec<usize> = log.lines().filter_map(|line| line.parse().ok()).collect();
    assert_eq!(numbers.len() + dropped, 150 * LINES_PER_RUN);
    let mut early_lines = numbers.iter().enumerate().take(100 * LINES_PER_RUN);
    assert!(early_lines.all(|(index, &number)| number == index % LINES_PER_RUN + 1));
}

#[test]
fn transports_to_a_stuck_disk_keep_their_lines_through_an_update() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    let url = format!("file://{}?format=raw&only=output", pmr.absolute_path("mnt/copy.log"));
    let app = pmr.start_scripted("app", &format!("--transport '{url}'"));
    app.print("1\n");
    pmr.wait_for_sent(0, 1);

    pmr.stall_mount();
    app.print("2\n");
    pmr.ok("update");
    app.print("3\n");
    pmr.wait_for_exact_log("app-out.log", "1\n2\n3\n");

    pmr.resume_mount();
    pmr.wait_for_exact_log(&real(&pmr, "copy.log"), "1\n2\n3\n");
}

#[test]
fn a_shutdown_does_not_wait_for_a_stuck_log_and_says_what_is_lost() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    let app = pmr.start_scripted("stuck", "-o mnt/out.log");
    app.print("1\n");
    pmr.wait_for_exact_log(&real(&pmr, "out.log"), "1\n");
    let (worker, daemon) = (pmr.slot().process, pmr.daemon());

    pmr.stall_mount();
    app.print("2\n3\n");
    pmr.ok("kill");
    assert!(!worker.is_alive() && !daemon.is_alive());
    assert_contains(
        &pmr.daemon_log(),
        &format!("2 lines for {}", pmr.absolute_path("mnt/out.log")),
    );

    // The index still names the stuck file when the next daemon starts.
    pmr.start_scripted("other", "").print("up\n");
    pmr.wait_for_exact_log("other-out.log", "up\n");
    pmr.resume_mount();
}
