//! Logging must not damage files that pmr does not own, other apps' archives, or partial lines.

use std::os::unix::fs::MetadataExt;

use crate::harness::{Sandbox, field_values, json_lines, numbered_lines, wait_until};

/// This test runs without privileges, so that a bug cannot rename the machine's `/dev/stdout`.
#[test]
fn the_daemons_own_output_is_written_to_and_never_rotated() {
    let pmr = Sandbox::unprivileged();
    let _daemon = pmr.spawn_shell("ln -s /dev/stdout link.log; exec pmr daemon >> service.out");
    wait_until("the daemon is ready", || pmr.read("service.out") == "ready\n");

    for (name, path, runs) in [("a", "/dev/stdout", 1), ("b", "link.log", 2)] {
        let flags = "--log-max-size 1K --log-retain 0 --no-autorestart --settle-time 1h";
        pmr.ok(&format!("start 'seq 5000' --name {name} -o {path} {flags}"));
        let expected = "ready\n".to_owned() + &numbered_lines(1..=5000).repeat(runs);
        pmr.wait_for_exact_log(pmr.folder().join("service.out").to_str().unwrap(), expected);
    }
}

#[test]
fn flush_leaves_an_unrelated_file_with_an_old_logs_name_unchanged() {
    let pmr = Sandbox::new();
    pmr.ok("start 'echo hello' --name app -o notes.txt --no-autorestart --settle-time 1h");
    wait_until("it is logged", || pmr.read("notes.txt") == "hello\n");

    pmr.sh("pmr delete app && mv notes.txt old.txt && echo precious > notes.txt && pmr flush app");
    assert_eq!(pmr.read("notes.txt"), "precious\n");
}

#[test]
fn an_apps_budget_deletes_no_archive_of_another_app_that_shares_a_file() {
    let pmr = Sandbox::new();
    pmr.start_scripted("keeper", "--log-max-size 1K --log all.log").print(numbered_lines(1..=2000));
    pmr.wait_for_exact_history("keeper-out.log", numbered_lines(1..=2000));

    pmr.start_scripted("small", "--log-max-total 8K --log all.log").print(numbered_lines(1..=9000));
    let has_lost_oldest = || !pmr.log_history("small-out.log").starts_with("1\n");
    wait_until("the budget is kept", || {
        pmr.log("small-out.log").ends_with("9000\n") && has_lost_oldest()
    });
    pmr.wait_for_exact_history("keeper-out.log", numbered_lines(1..=2000));
}

#[test]
fn a_rotated_file_keeps_its_mode() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "--log-max-size 1K");
    pmr.sh("chmod 600 \"$PMR_HOME/logs/app-out.log\"");
    app.print(numbered_lines(1..=1000));
    pmr.wait_for_exact_history("app-out.log", numbered_lines(1..=1000));
    assert_eq!(pmr.log_path("app-out.log").metadata().unwrap().mode() & 0o777, 0o600);
}

#[test]
fn archives_from_before_the_clock_was_set_back_count_as_the_oldest() {
    let pmr = Sandbox::new();
    pmr.start_scripted("app", "--log-max-size 1K --log-retain 2").print(numbered_lines(1..=600));
    pmr.wait_for_exact_history("app-out.log", numbered_lines(1..=600));

    // Rename the archives and their indexes so that their dates are a thousand years ahead.
    pmr.sh(r#"pmr kill; cd "$PMR_HOME"; for f in logs/app-out__*; do mv $f logs/app-out__3${f#*__2}; done
        for f in index/*/2*; do mv $f ${f%/*}/3${f##*/2}; done"#);

    pmr.ok("start 'seq 601 2000' --name app --log-max-size 1K --log-retain 2 --no-autorestart");
    wait_until("the newest are kept", || {
        let history = pmr.log_history("app-out.log");
        history.ends_with("2000\n")
            && history.len() > 2000
            && numbered_lines(601..=2000).ends_with(&history)
    });
}

#[test]
fn a_partial_line_is_written_to_the_file_and_reaches_transports_whole() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "--transport 'file:all.json?format=json&only=output'");
    app.print(b"ERROR pay\xc3");
    pmr.wait_for_exact_log("app-out.log", b"ERROR pay\xc3");
    app.print(b"\xa9 failed\n");
    pmr.wait_for_sent(0, 1);
    assert_eq!(
        field_values(&json_lines(&pmr.read("all.json")), "message"),
        ["ERROR pay\u{e9} failed"]
    );
}

#[test]
fn an_alert_contains_no_output_if_logs_are_disabled() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted(
        "app",
        "--disable-logs --transport 'file:alerts.json?format=json&level=error'",
    );
    app.print("private\n");
    app.exit(1);
    pmr.wait_for_sent(0, 1);
    assert!(!pmr.read("alerts.json").contains("private"));
}
