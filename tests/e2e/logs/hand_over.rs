//! What happens to transports' queues in an update.

use serde_json::json;

use super::{first_number, wait_for_records};
use crate::harness::{Sandbox, Slot, assert_contains, field_values, numbered_lines, wait_until};

/// Has the first app queue `count` lines of 100 bytes for its first transport.
fn queue_lines(pmr: &Sandbox, url: &str, count: u64) {
    pmr.start_scripted("app", &format!("--transport '{url}'"))
        .run(&format!("seq -f %099g {count}"));
    pmr.wait_for_transport(0, "has queued every line", |report| report["queued"] == count);
}

#[test]
fn the_full_queues_of_many_apps_are_handed_over() {
    let pmr = Sandbox::new();
    pmr.sh("seq -f %099g 70000 >lines");
    let url = format!("syslog+unix://{}?only=output", pmr.absolute_path("absent.sock"));
    let app = |number| {
        json!({
            "name": format!("app{number}"), "script": "cat lines; exec sleep 600",
            "out_file": "/dev/null", "transports": [url], "settle_time": 0,
        })
    };
    let apps: Vec<_> = (0..8).map(app).collect();
    pmr.write_file("apps.json", json!({ "apps": apps }).to_string());
    pmr.ok("start apps.json");

    let count = |field: &str| -> u64 {
        let of_slot = |slot: &Slot| slot.pmr("logs")["transports"][0][field].as_u64();
        pmr.slots().iter().filter_map(of_slot).sum()
    };
    wait_until("every line is queued", || count("queued") == 8 * 70_000);
    assert_eq!(pmr.ok("update").stderr, "");
    assert_eq!((count("queued"), count("dropped")), (8 * 70_000, 0));
}

#[test]
fn a_large_queue_is_delivered_in_order_after_an_update() {
    let pmr = Sandbox::new();
    pmr.write_script("ship.sh", "until test -e go; do sleep 0.01; done; exec cat >>shipped");
    queue_lines(&pmr, "command:./ship.sh#only=output", 25_000);
    pmr.ok("update");

    pmr.sh("touch go");
    pmr.wait_for_sent(0, 25_000);
    let records = wait_for_records(&pmr, "shipped", "025000");
    let numbers = field_values(&records, "message").into_iter().map(first_number);
    assert!(numbers.eq(1..=25_000));
}

#[test]
fn a_queue_that_cannot_be_stored_is_counted_and_announced() {
    let pmr = Sandbox::new();
    let mut hook = pmr.web_hook("");
    hook.stop();
    queue_lines(&pmr, &format!("http://127.0.0.1:{}/?only=output", hook.port), 30_000);
    pmr.sh(&format!("prlimit --pid {} --fsize=1000000", pmr.daemon().0));

    let loss = format!("30000 records for http://127.0.0.1:{} were lost", hook.port);
    assert_contains(&pmr.ok("update").stderr, &format!("app: {loss}"));
    assert_contains(&pmr.timeline("app"), &loss);
    assert_eq!(pmr.slot().pmr("logs")["transports"][0]["dropped"], 30_000);
    hook.start();
    hook.wait_for("30000 lines were lost");
}

#[test]
fn transports_with_the_same_name_each_keep_their_own_queue() {
    let pmr = Sandbox::new();
    let mut hook = pmr.web_hook("");
    hook.stop();
    let url = |path| format!("[[transports]]\nurl = 'http://127.0.0.1:{}/{path}'\n", hook.port);
    let (all, alerts) = (url("all?only=output"), url("alerts?level=fatal"));

    // The transport that is listed first is started second.
    pmr.write_config(&all);
    let app = pmr.start_scripted("app", "");
    pmr.write_config(&(alerts + &all));
    pmr.ok("reloadLogs");
    app.print(numbered_lines(1..=3));
    pmr.wait_for_transport(1, "has queued the lines", |report| report["queued"] == 3);

    pmr.ok("update");
    hook.start();
    pmr.wait_for_sent(1, 3);
    assert_eq!(field_values(&hook.received(), "path"), ["/all"]);
}
