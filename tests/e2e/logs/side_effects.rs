//! What logging must leave as it is: other people's files, other apps' archives, and whole lines.

use std::os::unix::fs::MetadataExt;

use crate::harness::{Sandbox, field_values, json_lines, numbered_lines, wait_until};

/// Without privileges, so that a fault here cannot rename the machine's `/dev/stdout`.
#[test]
fn the_daemons_own_output_is_written_to_and_never_rotated() {
    let pmr = Sandbox::unprivileged();
    let _daemon = pmr.spawn_shell("ln -s /dev/stdout link.log; exec pmr daemon >> service.out");
    wait_until("the daemon is ready", || pmr.read("service.out") == "ready\n");
    for (name, path, expected) in [("a", "/dev/stdout", 1), ("b", "link.log", 2)] {
        let flags = "--log-max-size 1K --log-retain 0 --no-autorestart --settle-time 1h";
        pmr.ok(&format!("start 'seq 5000' --name {name} -o {path} {flags}"));
        let expected = "ready\n".to_owned() + &numbered_lines(1..=5000).repeat(expected);
        pmr.wait_for_exact_log(pmr.folder().join("service.out").to_str().unwrap(), expected);
    }
}

#[test]
fn flush_spares_a_file_that_has_taken_an_old_logs_name() {
    let pmr = Sandbox::new();
    pmr.ok("start 'echo hello' --name app -o notes.txt --no-autorestart --settle-time 1h");
    wait_until("it is logged", || pmr.read("notes.txt") == "hello\n");
    pmr.sh("pmr delete app && mv notes.txt old.txt && echo precious > notes.txt && pmr flush app");
    assert_eq!(pmr.read("notes.txt"), "precious\n");
}

#[test]
fn a_budget_takes_nothing_from_an_app_that_shares_one_file() {
    let pmr = Sandbox::new();
    pmr.start_scripted("keeper", "--log-max-size 1K --log all.log").print(numbered_lines(1..=2000));
    pmr.wait_for_exact_history("keeper-out.log", numbered_lines(1..=2000));
    pmr.start_scripted("small", "--log-max-total 8K --log all.log").print(numbered_lines(1..=9000));
    let is_cut = || !pmr.log_history("small-out.log").starts_with("1\n");
    wait_until("the budget is kept", || pmr.log("small-out.log").ends_with("9000\n") && is_cut());
    pmr.wait_for_exact_history("keeper-out.log", numbered_lines(1..=2000));
}

#[test]
fn a_rotated_file_keeps_its_mode() {
    let pmr = Sandbox::new();
    let parrot = pmr.start_scripted("app", "--log-max-size 1K");
    pmr.sh("chmod 600 \"$PMR_HOME/logs/app-out.log\"");
    parrot.print(numbered_lines(1..=1000));
    pmr.wait_for_exact_history("app-out.log", numbered_lines(1..=1000));
    assert_eq!(pmr.log_path("app-out.log").metadata().unwrap().mode() & 0o777, 0o600);
}

#[test]
fn archives_from_before_the_clock_was_set_back_are_the_oldest() {
    let pmr = Sandbox::new();
    pmr.start_scripted("app", "--log-max-size 1K --log-retain 2").print(numbered_lines(1..=600));
    pmr.wait_for_exact_history("app-out.log", numbered_lines(1..=600));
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
fn a_line_that_pauses_shows_in_the_file_and_reaches_transports_whole() {
    let pmr = Sandbox::new();
    let parrot = pmr.start_scripted("app", "--transport 'file:all.json?format=json&only=output'");
    parrot.print(b"ERROR pay\xc3");
    pmr.wait_for_exact_log("app-out.log", b"ERROR pay\xc3");
    parrot.print(b"\xa9 failed\n");
    pmr.wait_for_sent(0, 1);
    assert_eq!(
        field_values(&json_lines(&pmr.read("all.json")), "message"),
        ["ERROR pay\u{e9} failed"]
    );
}

#[test]
fn an_alert_shows_no_output_that_is_not_to_be_logged() {
    let pmr = Sandbox::new();
    let parrot = pmr.start_scripted(
        "app",
        "--disable-logs --transport 'file:alerts.json?format=json&level=error'",
    );
    parrot.print("private\n");
    parrot.exit(1);
    pmr.wait_for_sent(0, 1);
    assert!(!pmr.read("alerts.json").contains("private"));
}
