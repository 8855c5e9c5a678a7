//! Following new lines with `pmr logs`.

use crate::harness::{Sandbox, assert_same_bytes, field_values, json_lines, wait_until};

#[test]
fn stored_lines_are_followed_by_new_lines_with_no_gap_or_repeat() {
    let pmr = Sandbox::new();
    pmr.ok("start numbered-lines.py --settle-time 0 --log-max-size 4K --log-retain 1000 --log-compress \
        -- 20000");
    let pid = pmr.slot().process.0;
    wait_until("it trickles", || pmr.timeline("--raw --out --grep ' 10001$'").contains("10001"));

    // Each follower switches from stored lines to new lines at a different point, while the app
    // keeps writing.
    let followers = [1, 100, 5000, 100_000].map(|lines| {
        (lines, pmr.follow_logs(&format!("numbered-lines --raw --out --lines {lines}"), "\n"))
    });
    pmr.sh("touch release");

    for (lines, follower) in followers {
        let shown = follower.wait_for(" 20000\n");
        let count = shown.lines().count();
        assert!(count >= lines.min(20_000), "only {count} lines for --lines {lines}");
        let expected = (20_001 - count.min(20_000)..=20_000).map(|n| format!("{pid} {n}\n"));
        assert_same_bytes(shown, expected.collect::<String>());
    }
}

#[test]
fn filters_apply_to_new_lines_too() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    let other = pmr.start_scripted("other", "");
    app.print("WARN disk past\n");
    let follower = pmr.follow_logs("app --raw --out --level warn --grep disk", "past\n");
    app.print("INFO disk\nWARN network\n");
    app.eprint("WARN disk on stderr\n");
    other.print("WARN disk of another\n");
    app.print("ERROR disk last\n");
    assert_eq!(follower.wait_for("last\n"), "WARN disk past\nERROR disk last\n");
}

#[test]
fn a_followers_output_equals_the_stored_timeline() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    app.print("first\n");
    let follower = pmr.follow_logs("--json", "first");

    app.eprint("dying\n");
    app.exit(3);
    pmr.wait_for_slot("it is back", |slot| slot.restarts == 1 && slot.status == "online");
    pmr.start_scripted("late", "").print("last\n");

    let followed = follower.wait_for("last");
    assert!(field_values(&json_lines(&followed), "status").contains(&"exited"));
    pmr.wait_for_exact_timeline("--json", followed);
}

#[test]
fn logs_exits_quietly_when_its_pipe_is_closed() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    app.run("seq 100000");
    pmr.wait_for_exact_timeline("--raw --lines 1", "100000\n");

    for flags in ["--lines 100000 --nostream", "--lines 1"] {
        let line = format!("{{ pmr logs --raw {flags}; echo \"status $?\" >&2; }} | head -n 1");
        let mut pipeline = pmr.spawn_shell(&line);
        wait_until("it has noticed", || {
            app.print("more\n");
            !pipeline.is_running()
        });
        assert_eq!(pipeline.succeeds().stderr, "status 0\n", "{flags}");
    }
}

#[test]
fn logs_follows_across_a_reload() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let logs = pmr.spawn("logs");
    wait_until("the tail is shown", || logs.stdout().matches("listening").count() >= 2);
    pmr.ok("reload");
    wait_until("the new workers are shown", || logs.stdout().matches("listening").count() >= 4);
}

#[test]
fn a_reader_that_stops_reading_does_not_block_the_app() {
    let pmr = Sandbox::new();
    pmr.ok("start 'echo started; until test -e release; do sleep 0.01; done; seq 500000' \
        --name chatty --no-autorestart --settle-time 0");
    let reader = pmr.spawn_shell("pmr logs chatty --raw | { head -n 1; exec sleep 600; }");
    wait_until("the reader is following", || !reader.stdout().is_empty());

    pmr.sh("touch release");
    assert_eq!(pmr.wait_for_log("chatty-out.log", "\n500000\n").lines().count(), 500_001);
}
