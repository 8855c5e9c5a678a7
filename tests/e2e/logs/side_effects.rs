//! What logging must leave as it is: other people's files, other apps' archives, and whole lines.

use std::os::unix::fs::MetadataExt;

use crate::harness::{Sandbox, json_lines, numbered, texts, until};

/// Without privileges, so that a fault here cannot rename the machine's `/dev/stdout`.
#[test]
fn the_daemons_own_output_is_written_to_and_never_rotated() {
    let pmr = Sandbox::unprivileged();
    let _daemon = pmr.shell("ln -s /dev/stdout link.log; exec pmr daemon >> service.out");
    until("the daemon is ready", || pmr.read("service.out") == "ready\n");
    for (name, path, expected) in [("a", "/dev/stdout", 1), ("b", "link.log", 2)] {
        let flags = "--log-max-size 1K --log-retain 0 --no-autorestart --settle-time 1h";
        pmr.ok(&format!("start 'seq 5000' --name {name} -o {path} {flags}"));
        let expected = "ready\n".to_owned() + &numbered(1..=5000).repeat(expected);
        pmr.expect_log(pmr.folder().join("service.out").to_str().unwrap(), expected);
    }
}

#[test]
fn flush_spares_a_file_that_has_taken_an_old_logs_name() {
    let pmr = Sandbox::new();
    pmr.ok("start 'echo hello' --name app -o notes.txt --no-autorestart --settle-time 1h");
    until("it is logged", || pmr.read("notes.txt") == "hello\n");
    pmr.sh("pmr delete app && mv notes.txt old.txt && echo precious > notes.txt && pmr flush app");
    assert_eq!(pmr.read("notes.txt"), "precious\n");
}

#[test]
fn a_budget_takes_nothing_from_an_app_that_shares_one_file() {
    let pmr = Sandbox::new();
    pmr.parrot("keeper", "--log-max-size 1K --log all.log").out(numbered(1..=2000));
    pmr.expect_history("keeper-out.log", numbered(1..=2000));
    pmr.parrot("small", "--log-max-total 8K --log all.log").out(numbered(1..=9000));
    let is_cut = || !pmr.history("small-out.log").starts_with("1\n");
    until("the budget is kept", || pmr.log("small-out.log").ends_with("9000\n") && is_cut());
    pmr.expect_history("keeper-out.log", numbered(1..=2000));
}

#[test]
fn a_rotated_file_keeps_its_mode() {
    let pmr = Sandbox::new();
    let parrot = pmr.parrot("app", "--log-max-size 1K");
    pmr.sh("chmod 600 \"$PMR_HOME/logs/app-out.log\"");
    parrot.out(numbered(1..=1000));
    pmr.expect_history("app-out.log", numbered(1..=1000));
    assert_eq!(pmr.log_path("app-out.log").metadata().unwrap().mode() & 0o777, 0o600);
}

#[test]
fn archives_from_before_the_clock_was_set_back_are_the_oldest() {
    let pmr = Sandbox::new();
    pmr.parrot("app", "--log-max-size 1K --log-retain 2").out(numbered(1..=600));
    pmr.expect_history("app-out.log", numbered(1..=600));
    pmr.sh(r#"pmr kill; cd "$PMR_HOME"; for f in logs/app-out__*; do mv $f logs/app-out__3${f#*__2}; done
        for f in index/*/2*; do mv $f ${f%/*}/3${f##*/2}; done"#);
    pmr.ok("start 'seq 601 2000' --name app --log-max-size 1K --log-retain 2 --no-autorestart");
    until("the newest are kept", || {
        let history = pmr.history("app-out.log");
        history.ends_with("2000\n")
            && history.len() > 2000
            && numbered(601..=2000).ends_with(&history)
    });
}

#[test]
fn a_line_that_pauses_shows_in_the_file_and_reaches_transports_whole() {
    let pmr = Sandbox::new();
    let parrot = pmr.parrot("app", "--transport 'file:all.json?format=json&only=output'");
    parrot.out(b"ERROR pay\xc3");
    pmr.expect_log("app-out.log", b"ERROR pay\xc3");
    parrot.out(b"\xa9 failed\n");
    pmr.wait_for_sent(0, 1);
    assert_eq!(texts(&json_lines(&pmr.read("all.json")), "message"), ["ERROR pay\u{e9} failed"]);
}

#[test]
fn an_alert_shows_no_output_that_is_not_to_be_logged() {
    let pmr = Sandbox::new();
    let parrot =
        pmr.parrot("app", "--disable-logs --transport 'file:alerts.json?format=json&level=error'");
    parrot.out("private\n");
    parrot.exit(1);
    pmr.wait_for_sent(0, 1);
    assert!(!pmr.read("alerts.json").contains("private"));
}
