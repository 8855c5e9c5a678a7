//! Lifecycle events, through a transport at level `error`.

use serde_json::Value;

use super::{json_file, records_up_to};
use crate::harness::{Sandbox, assert_contains, field_values, numbered_lines, wait_until};

fn alarm(pmr: &Sandbox, options: &str) -> String {
    format!("--transport '{}&level=error&only=events{options}'", json_file(pmr, "alerts"))
}

fn alerts_up_to(pmr: &Sandbox, event: &str) -> Vec<Value> {
    records_up_to(pmr, "alerts", &format!("\"{event}\""))
}

#[test]
fn a_crash_alert_has_the_reason_and_that_workers_last_output() {
    let pmr = Sandbox::new();
    let other = pmr.start_scripted("app", &format!("-i 2 {}", alarm(&pmr, "")));
    // Routine is no cause for alarm.
    pmr.ok("restart app");
    pmr.ok("reload app");
    let doomed = pmr.scripted_instance("app", 1);
    let pid = pmr.slots()[1].process.0;
    doomed.print(numbered_lines(1..=1000));
    other.print("innocent\n");
    doomed.eprint("out of cheese");
    doomed.exit(7);

    let [alert] = alerts_up_to(&pmr, "exited").try_into().unwrap();
    assert!(alert["level"] == "error" && alert["instance"] == 1 && alert["pid"] == pid, "{alert}");
    assert_contains(alert["message"].as_str().unwrap(), "code 7");
    let output = alert["output"].as_array().unwrap();
    assert!(output.ends_with(&["999", "1000", "out of cheese"].map(Value::from)), "{alert}");
    assert!(output.len() < 1000 && !output.contains(&"innocent".into()), "{alert}");
}

#[test]
fn a_crash_loop_is_a_few_alerts_and_ends_in_a_fatal_one() {
    let pmr = Sandbox::new();
    let flags = alarm(&pmr, "&fold=1h");
    pmr.ok(&format!("start exits.sh --no-wait --max-restarts 12 --restart-delay 1 {flags} -- 3"));
    let mut alerts = alerts_up_to(&pmr, "gave_up");
    alerts.retain(|alert| alert["source"] != "rollout_failed");
    assert_eq!(field_values(&alerts, "source"), ["exited", "crash_loop", "gave_up"]);
    assert_eq!(field_values(&alerts, "level"), ["error", "error", "fatal"]);
    assert_eq!(alerts[2]["output"][0], "leaving with 3");
}

#[test]
fn folded_repeats_are_told_at_the_end_and_add_up() {
    let pmr = Sandbox::new();
    let flags = alarm(&pmr, "&fold=2s");
    pmr.ok(&format!("start exits.sh --no-wait --max-restarts 12 --restart-delay 1 {flags} -- 3"));
    let crashes =
        || alerts_up_to(&pmr, "gave_up").into_iter().filter(|it| it["source"] == "exited");
    wait_until("all 13 crashes are told of", || {
        crashes().map(|alert| alert["repeats"].as_u64().unwrap_or(1)).sum::<u64>() == 13
    });
    assert!(crashes().count() < 13);
}

#[test]
fn the_crashes_of_different_apps_are_not_folded_together() {
    let pmr = Sandbox::new();
    pmr.write_config(&format!("transports = ['{}&level=error']", json_file(&pmr, "alerts")));
    for name in ["web", "api"] {
        pmr.start_scripted(name, "--no-autorestart").exit(1);
        alerts_up_to(&pmr, name);
    }
    assert_eq!(field_values(&alerts_up_to(&pmr, "api"), "app"), ["web", "api"]);
}

#[test]
fn a_failed_reload_is_an_alert() {
    let pmr = Sandbox::new();
    pmr.start_server(&format!("server.js -i 1 {}", alarm(&pmr, "")));
    pmr.sh("cp broken/throws.js server.js");
    pmr.fails("reload --settle-time 1h");
    assert_eq!(alerts_up_to(&pmr, "rollout_failed").last().unwrap()["level"], "error");
    records_up_to(&pmr, "alerts", "this release is broken");
}

#[test]
fn a_forced_kill_is_an_alert() {
    let pmr = Sandbox::new();
    pmr.ok(&format!(
        "start ignores-signals.sh --settle-time 0 --kill-timeout 50 {}",
        alarm(&pmr, "")
    ));
    pmr.wait_for_log("ignores-signals-out.log", "started");
    pmr.ok("delete ignores-signals");
    let [alert] = alerts_up_to(&pmr, "forced_kill").try_into().unwrap();
    assert_eq!([&alert["level"], &alert["output"][0]], ["error", "started"]);
}
