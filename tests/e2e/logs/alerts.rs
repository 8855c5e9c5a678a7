//! Alerts: the lifecycle events that a transport at the level `error` receives.

use serde_json::Value;

use super::{json_file_url, wait_for_records};
use crate::harness::{Sandbox, assert_contains, field_values, numbered_lines, wait_until};

/// Returns the flag for a transport that writes alerts to the file `alerts`.
fn alert_flag(pmr: &Sandbox, options: &str) -> String {
    format!("--transport '{}&level=error&only=events{options}'", json_file_url(pmr, "alerts"))
}

/// Waits until an alert contains `value` as a JSON string, and returns all alerts so far.
fn wait_for_alerts(pmr: &Sandbox, value: &str) -> Vec<Value> {
    wait_for_records(pmr, "alerts", &format!("\"{value}\""))
}

#[test]
fn a_crash_alert_has_the_reason_and_that_workers_last_output() {
    let pmr = Sandbox::new();
    let other = pmr.start_scripted("app", &format!("-i 2 {}", alert_flag(&pmr, "")));

    // A restart and a reload must not raise an alert.
    pmr.ok("restart app");
    pmr.ok("reload app");

    let crashing = pmr.scripted_instance("app", 1);
    let pid = pmr.slots()[1].process.0;
    crashing.print(numbered_lines(1..=1000));
    other.print("innocent\n");
    crashing.eprint("out of cheese");
    crashing.exit(7);

    let [alert] = wait_for_alerts(&pmr, "exited").try_into().unwrap();
    assert!(alert["level"] == "error" && alert["instance"] == 1 && alert["pid"] == pid, "{alert}");
    assert_contains(alert["message"].as_str().unwrap(), "code 7");
    let output = alert["output"].as_array().unwrap();
    assert!(output.ends_with(&["999", "1000", "out of cheese"].map(Value::from)), "{alert}");
    assert!(output.len() < 1000 && !output.contains(&"innocent".into()), "{alert}");
}

#[test]
fn a_crash_loop_raises_few_alerts_and_the_last_is_fatal() {
    let pmr = Sandbox::new();
    let flags = alert_flag(&pmr, "&fold=1h");
    pmr.ok(&format!("start exits.sh --no-wait --max-restarts 12 --restart-delay 1 {flags} -- 3"));

    let mut alerts = wait_for_alerts(&pmr, "gave_up");
    alerts.retain(|alert| alert["source"] != "rollout_failed");
    assert_eq!(field_values(&alerts, "source"), ["exited", "crash_loop", "gave_up"]);
    assert_eq!(field_values(&alerts, "level"), ["error", "error", "fatal"]);
    assert_eq!(alerts[2]["output"][0], "leaving with 3");
}

#[test]
fn folded_alerts_are_reported_later_with_their_count() {
    let pmr = Sandbox::new();
    let flags = alert_flag(&pmr, "&fold=2s");
    pmr.ok(&format!("start exits.sh --no-wait --max-restarts 12 --restart-delay 1 {flags} -- 3"));

    let crashes =
        || wait_for_alerts(&pmr, "gave_up").into_iter().filter(|alert| alert["source"] == "exited");
    wait_until("all 13 crashes are told of", || {
        crashes().map(|alert| alert["repeats"].as_u64().unwrap_or(1)).sum::<u64>() == 13
    });
    assert!(crashes().count() < 13);
}

#[test]
fn the_crashes_of_different_apps_are_not_folded_together() {
    let pmr = Sandbox::new();
    pmr.write_config(&format!("transports = ['{}&level=error']", json_file_url(&pmr, "alerts")));
    for name in ["web", "api"] {
        pmr.start_scripted(name, "--no-autorestart").exit(1);
        wait_for_alerts(&pmr, name);
    }
    assert_eq!(field_values(&wait_for_alerts(&pmr, "api"), "app"), ["web", "api"]);
}

#[test]
fn a_failed_reload_is_an_alert() {
    let pmr = Sandbox::new();
    pmr.start_server(&format!("server.js -i 1 {}", alert_flag(&pmr, "")));
    pmr.sh("cp broken/throws.js server.js");
    pmr.fails("reload --settle-time 1h");
    assert_eq!(wait_for_alerts(&pmr, "rollout_failed").last().unwrap()["level"], "error");
    wait_for_records(&pmr, "alerts", "this release is broken");
}

#[test]
fn a_forced_kill_is_an_alert() {
    let pmr = Sandbox::new();
    pmr.ok(&format!(
        "start ignores-signals.sh --settle-time 0 --kill-timeout 50 {}",
        alert_flag(&pmr, "")
    ));
    pmr.wait_for_log("ignores-signals-out.log", "started");

    pmr.ok("delete ignores-signals");
    let [alert] = wait_for_alerts(&pmr, "forced_kill").try_into().unwrap();
    assert_eq!([&alert["level"], &alert["output"][0]], ["error", "started"]);
}
