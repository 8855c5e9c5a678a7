//! The present, as `pmr logs` shows it.

use crate::harness::{Sandbox, assert_same, json_lines, texts, until};

#[test]
fn the_past_runs_into_the_present_with_no_gap_or_repeat() {
    let pmr = Sandbox::new();
    pmr.ok("start counts.py --settle-time 0 --log-max-size 4K --log-retain 1000 --log-compress \
        -- 20000");
    let pid = pmr.slot().process.0;
    until("it trickles", || pmr.timeline("--raw --out --grep ' 10001$'").contains("10001"));

    // Each meets the present at another point, while lines keep coming.
    let followers = [1, 100, 5000, 100_000]
        .map(|lines| (lines, pmr.follow(&format!("counts --raw --out --lines {lines}"), "\n")));
    pmr.sh("touch release");
    for (lines, follower) in followers {
        let shown = follower.wait_for(" 20000\n");
        let count = shown.lines().count();
        assert!(count >= lines.min(20_000), "only {count} lines for --lines {lines}");
        let expected = (20_001 - count.min(20_000)..=20_000).map(|n| format!("{pid} {n}\n"));
        assert_same(shown, expected.collect::<String>());
    }
}

#[test]
fn filters_apply_to_new_lines_too() {
    let pmr = Sandbox::new();
    let (app, other) = (pmr.parrot("app", ""), pmr.parrot("other", ""));
    app.out("WARN disk past\n");
    let follower = pmr.follow("app --raw --out --level warn --grep disk", "past\n");
    app.out("INFO disk\nWARN network\n");
    app.err("WARN disk on stderr\n");
    other.out("WARN disk of another\n");
    app.out("ERROR disk last\n");
    assert_eq!(follower.wait_for("last\n"), "WARN disk past\nERROR disk last\n");
}

#[test]
fn what_a_follower_saw_is_what_the_past_shows_later() {
    let pmr = Sandbox::new();
    let app = pmr.parrot("app", "");
    app.out("first\n");
    let follower = pmr.follow("--json", "first");
    app.err("dying\n");
    app.exit(3);
    pmr.wait_for_slot("it is back", |slot| slot.restarts == 1 && slot.status == "online");
    pmr.parrot("late", "").out("last\n");

    let seen = follower.wait_for("last");
    assert!(texts(&json_lines(&seen), "status").contains(&"exited"));
    pmr.expect_timeline("--json", seen);
}

#[test]
fn a_closed_pipe_is_a_quiet_exit() {
    let pmr = Sandbox::new();
    let app = pmr.parrot("app", "");
    app.run("seq 100000");
    pmr.expect_timeline("--raw --lines 1", "100000\n");
    for flags in ["--lines 100000 --nostream", "--lines 1"] {
        let line = format!("{{ pmr logs --raw {flags}; echo \"status $?\" >&2; }} | head -n 1");
        let mut pipeline = pmr.shell(&line);
        until("it has noticed", || {
            app.out("more\n");
            !pipeline.is_running()
        });
        assert_eq!(pipeline.succeeds().stderr, "status 0\n", "{flags}");
    }
}

#[test]
fn logs_follows_across_a_reload() {
    let pmr = Sandbox::new();
    pmr.serve("server.js -i 2");
    let logs = pmr.spawn("logs");
    until("the tail is shown", || logs.stdout().matches("listening").count() >= 2);
    pmr.ok("reload");
    until("the new workers are shown", || logs.stdout().matches("listening").count() >= 4);
}

#[test]
fn a_suspended_reader_does_not_hold_up_the_app() {
    let pmr = Sandbox::new();
    pmr.ok("start 'echo started; until test -e release; do sleep 0.01; done; seq 500000' \
        --name chatty --no-autorestart --settle-time 0");
    let reader = pmr.shell("pmr logs chatty --raw | { head -n 1; exec sleep 600; }");
    until("the reader is following", || !reader.stdout().is_empty());
    pmr.sh("touch release");
    assert_eq!(pmr.wait_for_log("chatty-out.log", "\n500000\n").lines().count(), 500_001);
}
