//! The HTTP transport.

use serde_json::{Value, json};

use super::{HOSTILE_LINES, assert_hostile_intact, first_number, hostile_text};
use crate::harness::{
    LogReceiver, Sandbox, ScriptedApp, assert_contains, assert_same_bytes, field_values,
    json_lines, numbered_lines, wait_until,
};

/// Starts a scripted app with a transport to `hook`. `options` is the query of the URL.
fn start_app(pmr: &Sandbox, hook: &LogReceiver, options: &str) -> ScriptedApp {
    pmr.start_scripted("app", &format!("--transport 'http://127.0.0.1:{}/?{options}'", hook.port))
}

/// Returns the messages that `hook` has accepted, one on each line.
fn received_lines(hook: &LogReceiver) -> String {
    field_values(&hook.records(), "message").join("\n") + "\n"
}

#[test]
fn batches_carry_the_users_headers_login_and_query() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("");
    let url = format!(
        "http://me:p%40ss@127.0.0.1:{}/in?key=1&only=output&header=X-One:%201&header=X-Two:%202",
        hook.port
    );
    pmr.start_scripted("app", &format!("--transport '{url}'"))
        .print(numbered_lines(1..=1200) + &hostile_text());
    pmr.wait_for_sent(0, 1212);

    let records = hook.records();
    let messages = field_values(&records, "message");
    assert_same_bytes(messages[..1200].join("\n") + "\n", numbered_lines(1..=1200));
    assert_hostile_intact(&messages[1200..]);

    let requests = hook.received();
    assert!(requests.len() < 20, "{} requests are not batches", requests.len());
    for request in requests {
        assert!(json_lines(request["body"].as_str().unwrap()).len() <= 500);
        assert_eq!(request["path"], "/in?key=1");
        let headers = ["x-one", "x-two", "authorization"].map(|name| &request["headers"][name]);
        assert_eq!(headers, ["1", "2", "Basic bWU6cEBzcw=="]);
    }
}

#[test]
fn options_after_a_hash_leave_the_query_unchanged() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("");
    start_app(&pmr, &hook, "level=mine&a=%2F+b#only=output").print("line\n");
    assert_eq!(hook.wait_for("line")[0]["path"], "/?level=mine&a=%2F+b");
    assert_eq!(received_lines(&hook), "line\n");
}

#[test]
fn a_json_template_escapes_the_message() {
    let mut pmr = Sandbox::new();
    pmr.set_env("TOKEN", "sesame");
    let hook = pmr.web_hook("");
    pmr.write_config(&format!(
        r#"[[transports]]
        url = "http://127.0.0.1:{}/"
        only = "output"
        headers = {{ X-Token = "${{TOKEN}}" }}
        template = '{{"who": "{{{{app}}}}/{{{{instance}}}} {{{{level}}}}", "text": "{{{{message}}}}"}}'"#,
        hook.port
    ));
    pmr.start_scripted("app", "").print(hostile_text());

    let requests = hook.wait_for("last hostile");
    let bodies: Vec<Value> =
        field_values(&requests, "body").iter().map(|body| body.parse().unwrap()).collect();
    assert_hostile_intact(&field_values(&bodies, "text"));
    for (request, body) in requests.iter().zip(&bodies) {
        assert_eq!(body, &json!({"who": "app/0 info", "text": body["text"]}));
        assert_eq!(request["headers"]["x-token"], "sesame");
        assert_contains(request["headers"]["content-type"].as_str().unwrap(), "application/json");
    }
}

#[test]
fn a_form_template_escapes_the_message() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("");
    let options = "only=output&header=Content-Type:%20application/x-www-form-urlencoded\
        &template=app%3D{{app}}%26text%3D{{message}}";
    start_app(&pmr, &hook, options).print(hostile_text());
    pmr.wait_for_sent(0, HOSTILE_LINES.len());

    let decode = "import json, sys, urllib.parse as url
for line in sys.stdin: print(json.dumps(dict(url.parse_qsl(json.loads(line)['body']))))";
    let forms = pmr.sh(&format!("python3 -c \"{decode}\" <received-{}.jsonl", hook.port)).stdout;
    let forms = json_lines(&forms);
    assert_hostile_intact(&field_values(&forms, "text"));
    assert!(forms.iter().all(|form| form == &json!({"app": "app", "text": form["text"]})));
}

#[test]
fn a_templated_alert_carries_the_last_output_in_its_message() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("");
    let app = start_app(&pmr, &hook, r#"only=events&level=error&template={"text":"{{message}}"}"#);
    app.eprint(hostile_text());
    app.exit(7);

    let body: Value = field_values(&hook.wait_for("last hostile"), "body")[0].parse().unwrap();
    for part in ["code 7"].into_iter().chain(HOSTILE_LINES) {
        assert_contains(body["text"].as_str().unwrap(), part.trim_end());
    }
}

#[test]
fn nothing_is_lost_while_the_server_is_stopped_or_failing() {
    let pmr = Sandbox::new();
    let mut hook = pmr.web_hook("");
    let app = start_app(&pmr, &hook, "only=output");
    app.print(numbered_lines(1..=100));
    pmr.wait_for_sent(0, 100);

    hook.stop();
    app.print(numbered_lines(101..=200));
    assert_eq!(pmr.wait_for_transport_error(0)["queued"], 100);

    hook.set_status("503");
    hook.start();
    pmr.wait_for_transport(0, "names the status", |report| {
        report["fault"].to_string().contains("503")
    });

    hook.set_status("200");
    app.print(numbered_lines(201..=300));
    assert_eq!(pmr.wait_for_sent(0, 300)["dropped"], 0);
    assert_same_bytes(received_lines(&hook), numbered_lines(1..=300));
}

#[test]
fn records_that_the_server_rejects_permanently_are_dropped_and_counted() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("");
    hook.set_status("400");
    let app = start_app(&pmr, &hook, "only=output");
    app.print("poison\n");
    pmr.wait_for_transport(0, "has dropped it", |report| {
        report["dropped"] == 1 && report["queued"] == 0
    });

    hook.set_status("200");
    app.print("fine\n");
    hook.wait_for("fine");
    assert!(!received_lines(&hook).contains("poison"));
}

#[test]
fn retry_after_is_honoured_in_seconds_and_as_a_date() {
    let pmr = Sandbox::new();
    // A date has whole seconds, and the response's own date may be one second later.
    let hooks = ["429 2", "503 3 date"].map(|status| {
        let hook = pmr.web_hook("");
        hook.set_status(status);
        hook
    });
    let flag = |port| format!(" --transport 'http://127.0.0.1:{port}/?only=output'");
    pmr.start_scripted("app", &(flag(hooks[0].port) + &flag(hooks[1].port))).print("line\n");

    for (index, hook) in hooks.iter().enumerate() {
        assert_contains(&pmr.wait_for_transport_error(index)["fault"].to_string(), "a pause of");
        hook.set_status("200");
    }
    for (index, hook) in hooks.iter().enumerate() {
        assert_eq!(pmr.wait_for_sent(index, 1)["dropped"], 0);
        let times = Vec::from_iter(hook.received().iter().map(|it| it["time"].as_f64().unwrap()));
        assert!(times.is_sorted_by(|earlier, later| later - earlier >= 2.0), "{times:?}");
    }
}

#[test]
fn a_shutdown_neither_waits_for_a_requested_pause_nor_breaks_it() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("");
    hook.set_status("429 999999");
    start_app(&pmr, &hook, "only=output").print("line\n");
    assert_contains(&pmr.wait_for_transport_error(0)["fault"].to_string(), "a pause of 600 s");
    pmr.ok("kill");
    assert_eq!(hook.received().len(), 1);
}

#[test]
fn a_batch_that_is_too_large_is_split_and_only_a_record_that_never_fits_is_dropped() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("small");
    let text = numbered_lines(1..=700) + &"x".repeat(20_000) + "\n" + &numbered_lines(701..=1400);
    start_app(&pmr, &hook, "only=output").print(text);

    assert_eq!(pmr.wait_for_sent(0, 1400)["dropped"], 1);
    assert_same_bytes(received_lines(&hook), numbered_lines(1..=1400));
    let refused = hook.received().iter().filter(|request| request["status"] == 413).count();
    assert!(refused < 10, "the size that fits was not remembered: {refused} refusals");
}

#[test]
fn a_full_queue_drops_new_lines_keeps_events_and_reports_the_count() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("");
    hook.set_status("hang");
    let app = start_app(&pmr, &hook, "level=error");
    app.run("seq -f %09999.0f 1200 >&2");
    app.exit(7);
    pmr.wait_for_slot("it has crashed", |slot| slot.restarts == 1);
    let report = pmr.wait_for_transport(0, "has been given everything", |report| {
        report["queued"].as_u64().unwrap() + report["dropped"].as_u64().unwrap() == 1201
    });

    hook.set_status("200");
    pmr.wait_for_transport(0, "is empty", |report| report["queued"] == 0);
    wait_until("the loss is told", || received_lines(&hook).contains("dropped"));

    let (lines, others): (Vec<_>, Vec<_>) =
        hook.records().into_iter().partition(|record| record["source"] == "err");
    let numbers: Vec<u64> = field_values(&lines, "message").into_iter().map(first_number).collect();
    let dropped = report["dropped"].as_u64().unwrap();
    // When the queue is nearly full, a few later lines may still fit after a larger write did not.
    assert!(numbers.starts_with(&Vec::from_iter(1..=700)) && numbers.is_sorted_by(|a, b| a < b));
    assert_eq!(numbers.len() as u64 + dropped, 1200);

    assert!(field_values(&others, "source").contains(&"exited"));
    let drop_notices =
        field_values(&others, "message").into_iter().filter(|message| message.contains("dropped"));
    assert_eq!(drop_notices.map(first_number).sum::<u64>(), dropped);
}

#[test]
fn the_queue_is_sent_before_the_daemon_stops() {
    let pmr = Sandbox::new();
    let hook = pmr.web_hook("");
    start_app(&pmr, &hook, "level=info").print("last words");
    pmr.ok("kill");
    let records = hook.records();
    assert!(field_values(&records, "message").contains(&"last words"), "{records:?}");
    assert!(field_values(&records, "source").contains(&"exited"), "{records:?}");
}
