//! The manual's recipes for Slack, Discord and Loki, against servers that enforce those services'
//! limits.

use serde_json::Value;

use super::{assert_hostile_intact, hostile_text};
use crate::harness::{LogReceiver, Sandbox, assert_contains, field_values};

const MANUAL: &str = include_str!("../../../docs/logs.md");

/// Writes the recipe that uses `variable` to `config.toml`, and starts a daemon that sends to `hook`.
fn follow_recipe(pmr: &Sandbox, variable: &str, hook: &LogReceiver) {
    let blocks = MANUAL.split("```toml\n").filter_map(|rest| rest.split_once("```"));
    let recipe = blocks.map(|(block, _)| block).find(|block| block.contains(variable));
    pmr.write_config(recipe.unwrap());
    let url = format!("http://127.0.0.1:{}", hook.port);
    pmr.sh(&format!("{variable}={url} pmr start idle.sh --no-autostart"));
}

/// Returns the bodies of `requests`, which must all have been accepted.
fn accepted_bodies(requests: &[Value]) -> Vec<Value> {
    assert!(requests.iter().all(|request| request["status"].as_u64() < Some(300)), "{requests:?}");
    field_values(requests, "body").iter().map(|body| body.parse().unwrap()).collect()
}

/// Crashes an app that has a long name and long output, and checks the text at `pointer` in the
/// message that the service gets.
fn check_long_alert_arrives(service: &str, variable: &str, pointer: &str) {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook(service);
    follow_recipe(&pmr, variable, &hook);
    let app = pmr.start_scripted(&"n".repeat(200), "--no-autorestart");
    app.eprint(format!("{}\n", "\"🦀\\ž".repeat(40)).repeat(25) + "last words\n");
    app.exit(7);

    let bodies = accepted_bodies(&hook.wait_for("last words"));
    let text = bodies[0].pointer(pointer).unwrap().as_str().unwrap();
    for part in ["code 7", "…", "last words"] {
        assert_contains(text, part);
    }
}

#[test]
fn slack_accepts_a_long_alert() {
    check_long_alert_arrives("slack", "SLACK_WEBHOOK", "/blocks/0/text/text");
}

#[test]
fn discord_accepts_a_long_alert() {
    check_long_alert_arrives("discord", "DISCORD_WEBHOOK", "/content");
}

#[test]
fn loki_gets_batches_in_which_equal_lines_have_different_times() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("loki");
    follow_recipe(&pmr, "LOKI_URL", &hook);
    pmr.start_scripted("app", "").print("same\n".repeat(1500) + &hostile_text());

    let requests = hook.wait_for("last hostile");
    assert!(requests.len() < 20, "{} requests are not batches", requests.len());
    assert_eq!(requests[0]["path"], "/loki/api/v1/push");

    let bodies = accepted_bodies(&requests);
    let streams = bodies.iter().flat_map(|body| body["streams"].as_array().unwrap());
    let (times, lines): (Vec<u64>, Vec<&str>) = streams
        .filter(|stream| stream["stream"]["app"] == "app" && stream["stream"]["source"] == "out")
        .map(|stream| [0, 1].map(|index| stream["values"][0][index].as_str().unwrap()))
        .map(|[time, line]| (time.parse::<u64>().unwrap(), line))
        .unzip();
    assert!(times.is_sorted_by(|earlier, later| earlier < later));
    assert_eq!(lines[..1500], ["same"; 1500]);
    assert_hostile_intact(&lines[1500..]);
}
