//! What `pmr list`, `pmr describe` and `pmr jlist` show about an app.

use serde_json::json;

use super::start_app_with_metrics;
use crate::harness::{
    HttpConnection, Sandbox, assert_contains, assert_has_line, assert_json_includes,
    assert_not_contains, wait_for_value, wait_until,
};

#[test]
fn describe_shows_connections_custom_metrics_and_usage_history() {
    let pmr = Sandbox::new();
    start_app_with_metrics(&pmr, "");
    let mut client = HttpConnection::open(pmr.address).unwrap();
    client.get("/").unwrap();

    let text = pmr.ok("describe measures").stdout;
    assert_has_line(&text, &["connections", "│ 1 "]);
    assert_has_line(&text, &["Queue depth", "7 jobs"]);
    assert_contains(&text, "No samples yet");
    assert_json_includes(
        &pmr.slot().json,
        &json!({
            "pm2_env": {"axm_monitor": {"Queue depth": {"value": 7, "unit": "jobs"}}},
            "pmr": {"connections": 1, "health": null, "waits_for": []},
        }),
    );

    let list = pmr.ok("list").stdout;
    for column in ["health", "next run", "waits for"] {
        assert_not_contains(&list, column);
    }

    let history = wait_for_value("there is a sample", || {
        pmr.ok("describe 0 --json").json()[0]["pmr"].get("history").cloned()
    });
    assert!(history[0]["memory"].as_u64() > Some(1 << 20));
    assert_has_line(&pmr.ok("describe 0").stdout, &["RSS", "··█", "peak", "mb"]);
}

#[test]
fn health_schedules_and_dependency_waits_are_shown_with_their_reasons() {
    let pmr = Sandbox::new();
    pmr.write_file("well", "");
    pmr.write_file(
        "pmr.toml",
        r#"[[apps]]
        name = "db"
        script = "idle.sh"
        health_check = { command = "cat well", interval = "100ms", grace_period = "1h" }
        cron_restart = "0 0 1 1 *"
        [[apps]]
        name = "slow"
        script = "idle.sh"
        wait_ready = true
        listen_timeout = "1h"
        [[apps]]
        name = "web"
        script = "idle.sh"
        depends_on = ["slow"]
        autoscale = { min = 1, max = 3 }"#,
    );

    let _start = pmr.spawn("start pmr.toml");
    wait_until("db passes", || {
        pmr.slots().iter().any(|slot| slot.pmr("health")["state"] == "passing")
    });

    let list = pmr.ok("list").stdout;
    assert_has_line(&list, &["health", "waits for", "next run"]);
    assert_has_line(&list, &["db", "passing", "│ in "]);
    assert_has_line(&list, &["web", "slow"]);

    let text = pmr.ok("describe db web").stdout;
    for row in [
        ["health check", "cat well"],
        ["next run", "-01-01 00:00:00"],
        ["waits for", "slow"],
        ["depends on", "slow"],
        ["autoscale", "3"],
    ] {
        assert_has_line(&text, &row);
    }

    pmr.sh("rm well");
    wait_until("describe gives the cause", || pmr.ok("describe db").stdout.contains("failing: "));
}
