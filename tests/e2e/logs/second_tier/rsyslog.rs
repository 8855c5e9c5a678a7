//! The syslog transport, tested against rsyslog.

use std::net::TcpStream;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::{
    RunningCommand, Sandbox, assert_contains, assert_same_bytes, field_values, numbered_lines,
    wait_until,
};
use crate::logs::{HOSTILE_LINES, hostile_text, wait_for_records};

fn start_rsyslog(pmr: &Sandbox) -> RunningCommand {
    let mut server = pmr.spawn_shell(
        r#"SYSLOG_PORT=$PORT SYSLOG_SOCKET=$PWD/syslog.sock SYSLOG_FILE=$PWD/syslog.jsonl \
        exec rsyslogd -n -i NONE -f "$PWD/receivers/rsyslog.conf""#,
    );
    // rsyslog binds all of its sockets before it serves any of them.
    wait_until("rsyslog listens", || {
        assert!(server.is_running(), "rsyslog ended: {}", server.stderr());
        TcpStream::connect(pmr.address).is_ok()
            && pmr.folder().join("syslog.sock").exists()
            && server.process().read("net/udp").contains(&format!(":{:04X} ", pmr.address.port()))
    });
    server
}

/// Waits until rsyslog has received `text`, and returns its records without rsyslog's own messages.
fn wait_for_received(pmr: &Sandbox, text: &str) -> Vec<Value> {
    let mut records = wait_for_records(pmr, "syslog.jsonl", text);
    records.retain(|record| record["input"] != "rsyslogd");
    records
}

/// Returns the URL that reaches an input module of rsyslog: `imuxsock`, `imtcp` or `imudp`.
fn transport_url(pmr: &Sandbox, input: &str) -> String {
    match input {
        "imuxsock" => format!("syslog+unix://{}/syslog.sock", pmr.folder().display()),
        _ => format!("syslog+{}://{}", &input[2..], pmr.address),
    }
}

fn check_fields_and_text_arrive(input: &str) {
    let pmr = Sandbox::new();
    let _server = start_rsyslog(&pmr);
    let url = transport_url(&pmr, input);
    let app =
        pmr.start_scripted("app", &format!("--no-autorestart --transport '{url}?facility=local3'"));
    let pid = pmr.slot().process.0.to_string();
    app.print(hostile_text());
    app.eprint("trouble\n");
    app.exit(7);

    let mut records = wait_for_received(&pmr, "code 7");
    assert!(records.iter().all(|record| record["app"] == "app"), "{records:#?}");
    let alert = records.iter().find(|record| record["source"] == "exited").unwrap();
    assert_eq!(alert["severity"], "err");
    // The worker's last output is part of the alert's message, and not a message of its own.
    assert_contains(alert["message"].as_str().unwrap(), "trouble");

    records.retain(|record| record["source"] == "out" || record["source"] == "err");
    let expected = json!({
        "input": input, "version": "1", "facility": "local3", "severity": "err",
        "app": "app", "pid": pid, "source": "err", "message": "trouble",
    });
    assert_eq!(records.pop().unwrap(), expected);
    assert_eq!(field_values(&records, "severity"), ["info"; HOSTILE_LINES.len()]);
    for (message, line) in field_values(&records, "message").into_iter().zip(HOSTILE_LINES) {
        // Either pmr or rsyslog may escape control characters.
        if line.contains(char::is_control) {
            for part in line.split(char::is_control) {
                assert_contains(message, part);
            }
        } else {
            assert_eq!(message, line);
        }
    }
}

/// Writes 150 lines, the middle 50 while rsyslog is down. Returns the lines that arrived.
fn lines_across_a_restart(input: &str) -> String {
    let pmr = Sandbox::new();
    let server = start_rsyslog(&pmr);
    let app = pmr.start_scripted(
        "app",
        &format!("--transport '{}?only=output'", transport_url(&pmr, input)),
    );
    app.print(numbered_lines(1..=50));
    wait_for_received(&pmr, r#""message":"50""#);

    server.process().signal(Signal::SIGTERM);
    server.succeeds();
    app.print(numbered_lines(51..=100));
    pmr.wait_for_transport(0, "has tried", |report| {
        report["fault"].is_string() || report["sent"] == 100
    });

    let _server = start_rsyslog(&pmr);
    app.print(numbered_lines(101..=150));
    field_values(&wait_for_received(&pmr, r#""message":"150""#), "message").join("\n") + "\n"
}

#[test]
#[ignore = "second tier"]
fn nothing_is_lost_over_a_unix_socket() {
    check_fields_and_text_arrive("imuxsock");
    assert_same_bytes(lines_across_a_restart("imuxsock"), numbered_lines(1..=150));
}

#[test]
#[ignore = "second tier"]
fn nothing_is_lost_over_tcp() {
    check_fields_and_text_arrive("imtcp");
    assert_same_bytes(lines_across_a_restart("imtcp"), numbered_lines(1..=150));
}

#[test]
#[ignore = "second tier"]
fn udp_loses_lines_only_while_the_server_is_down() {
    check_fields_and_text_arrive("imudp");
    // Datagrams are lost while nothing listens, but none may arrive twice or out of order.
    let lines = lines_across_a_restart("imudp");
    assert!(
        lines.starts_with(&numbered_lines(1..=50)) && lines.ends_with(&numbered_lines(101..=150)),
        "{lines}"
    );
    assert!(lines.lines().map(|line| line.parse::<u32>().unwrap()).is_sorted_by(|a, b| a < b));
}

#[test]
#[ignore = "second tier"]
fn the_default_is_dev_log_and_any_app_name_works() {
    let pmr = Sandbox::new();
    let _server = start_rsyslog(&pmr);
    let name = format!("my app é {}", "x".repeat(60));
    pmr.sh(&format!(
        "sh receivers/isolate.sh pmr start 'echo hello' --name '{name}' --no-autorestart \
        --settle-time 1h --transport 'syslog://?only=output'"
    ));

    let [record] = wait_for_received(&pmr, "hello").try_into().unwrap();
    assert_eq!(
        [&record["facility"], &record["source"], &record["message"]],
        ["user", "out", "hello"]
    );
    let app = record["app"].as_str().unwrap();
    assert!(app.starts_with("my") && app.is_ascii() && app.len() <= 48, "{app}");
}
