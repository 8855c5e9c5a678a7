//! `daemon_log_level`, which makes the daemon log each input and decision of its engine.

use crate::harness::{Sandbox, assert_contains, assert_has_line, assert_not_contains, wait_until};

#[test]
fn the_debug_level_traces_decisions_without_secrets_and_changes_while_the_daemon_runs() {
    let mut pmr = Sandbox::new();
    pmr.set_env("TOKEN", "hunter2");
    pmr.ok("start idle.sh --name before --settle-time 0");

    pmr.write_config(r#"daemon_log_level = "debug""#);
    pmr.ok("reloadLogs");
    pmr.ok("start idle.sh --name during --settle-time 0");

    pmr.write_config(r#"daemon_log_level = "info""#);
    pmr.ok("reloadLogs");
    pmr.ok("start idle.sh --name after --settle-time 0");

    wait_until("the daemon has logged the last app", || pmr.daemon_log().contains("after"));
    let log = pmr.daemon_log();
    let debug_lines = Vec::from_iter(log.lines().filter(|line| line.contains("DEBUG"))).join("\n");
    assert_has_line(&debug_lines, &["input: ", "during"]);
    assert_has_line(&debug_lines, &["effect: ", "launch"]);
    assert_not_contains(&debug_lines, "before");
    assert_not_contains(&debug_lines, "after");
    assert_not_contains(&log, "hunter2");
}

#[test]
fn a_new_daemon_starts_at_the_configured_level_and_a_wrong_level_is_refused() {
    let pmr = Sandbox::new();
    pmr.write_config(r#"daemon_log_level = "debug""#);
    pmr.ok("start idle.sh --settle-time 0");
    wait_until("the log has debug lines", || pmr.daemon_log().contains("DEBUG"));

    pmr.write_config(r#"daemon_log_level = "loud""#);
    let stderr = pmr.fails("reloadLogs").stderr;
    assert_contains(&stderr, r#"config.toml:1: daemon_log_level: expected "info" or "debug""#);
}
