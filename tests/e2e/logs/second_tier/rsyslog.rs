//! Syslog, as rsyslog parses it.

use std::net::TcpStream;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::{
    RunningCommand, Sandbox, assert_contains, assert_same_bytes, field_values, numbered_lines,
    wait_until,
};
use crate::logs::{HOSTILE, hostile_text, records_up_to};

fn start_rsyslog(pmr: &Sandbox) -> RunningCommand {
    let mut server = pmr.spawn_shell(
        r#"SYSLOG_PORT=$PORT SYSLOG_SOCKET=$PWD/syslog.sock SYSLOG_FILE=$PWD/syslog.jsonl \
        exec rsyslogd -n -i NONE -f "$PWD/receivers/rsyslog.conf""#,
    );
    // It binds its other sockets before it serves any.
    wait_until("rsyslog listens", || {
        assert!(server.is_running(), "rsyslog ended: {}", server.stderr());
        TcpStream::connect(pmr.address).is_ok()
            && pmr.folder().join("syslog.sock").exists()
            && server.process().read("net/udp").contains(&format!(":{:04X} ", pmr.address.port()))
    });
    server
}

/// Leaves out what rsyslog says about itself.
fn received_up_to(pmr: &Sandbox, text: &str) -> Vec<Value> {
    let mut records = records_up_to(pmr, "syslog.jsonl", text);
    records.retain(|record| record["input"] != "rsyslogd");
    records
}

fn url(pmr: &Sandbox, input: &str) -> String {
    match input {
        "imuxsock" => format!("syslog+unix://{}/syslog.sock", pmr.folder().display()),
        _ => format!("syslog+{}://{}", &input[2..], pmr.address),
    }
}

fn fields_and_text_arrive(input: &str) {
    let pmr = Sandbox::new();
    let _server = start_rsyslog(&pmr);
    let url = url(&pmr, input);
    let app =
        pmr.start_scripted("app", &format!("--no-autorestart --transport '{url}?facility=local3'"));
    let pid = pmr.slot().process.0.to_string();
    app.print(hostile_text());
    app.eprint("trouble\n");
    app.exit(7);

    let mut records = received_up_to(&pmr, "code 7");
    assert!(records.iter().all(|record| record["app"] == "app"), "{records:#?}");
    let alert = records.iter().find(|record| record["source"] == "exited").unwrap();
    assert_eq!(alert["severity"], "err");
    // The lines of its output stay inside the one message.
    assert_contains(alert["message"].as_str().unwrap(), "trouble");

    records.retain(|record| record["source"] == "out" || record["source"] == "err");
    let expected = json!({
        "input": input, "version": "1", "facility": "local3", "severity": "err",
        "app": "app", "pid": pid, "source": "err", "message": "trouble",
    });
    assert_eq!(records.pop().unwrap(), expected);
    assert_eq!(field_values(&records, "severity"), ["info"; HOSTILE.len()]);
    for (message, line) in field_values(&records, "message").into_iter().zip(HOSTILE) {
        // Control characters may be escaped, by either side.
        if line.contains(char::is_control) {
            line.split(char::is_control).for_each(|part| assert_contains(message, part));
        } else {
            assert_eq!(message, line);
        }
    }
}

/// Returns what arrived of 150 lines, of which the middle 50 were written while rsyslog was down.
fn lines_across_a_restart(input: &str) -> String {
    let pmr = Sandbox::new();
    let server = start_rsyslog(&pmr);
    let app = pmr.start_scripted("app", &format!("--transport '{}?only=output'", url(&pmr, input)));
    app.print(numbered_lines(1..=50));
    received_up_to(&pmr, r#""message":"50""#);

    server.process().signal(Signal::SIGTERM);
    server.succeeds();
    app.print(numbered_lines(51..=100));
    pmr.wait_for_transport(0, "has tried", |it| it["fault"].is_string() || it["sent"] == 100);
    let _server = start_rsyslog(&pmr);
    app.print(numbered_lines(101..=150));
    field_values(&received_up_to(&pmr, r#""message":"150""#), "message").join("\n") + "\n"
}

#[test]
#[ignore = "second tier"]
fn over_a_unix_socket() {
    fields_and_text_arrive("imuxsock");
    assert_same_bytes(lines_across_a_restart("imuxsock"), numbered_lines(1..=150));
}

#[test]
#[ignore = "second tier"]
fn over_tcp() {
    fields_and_text_arrive("imtcp");
    assert_same_bytes(lines_across_a_restart("imtcp"), numbered_lines(1..=150));
}

#[test]
#[ignore = "second tier"]
fn over_udp() {
    fields_and_text_arrive("imudp");
    // A datagram to nobody is lost, but none comes twice or out of turn.
    let lines = lines_across_a_restart("imudp");
    assert!(
        lines.starts_with(&numbered_lines(1..=50)) && lines.ends_with(&numbered_lines(101..=150)),
        "{lines}"
    );
    assert!(lines.lines().map(|line| line.parse::<u32>().unwrap()).is_sorted_by(|a, b| a < b));
}

#[test]
#[ignore = "second tier"]
fn by_default_at_dev_log_and_with_any_app_name() {
    let pmr = Sandbox::new();
    let _server = start_rsyslog(&pmr);
    let name = format!("my app é {}", "x".repeat(60));
    pmr.sh(&format!(
        "sh receivers/isolate.sh pmr start 'echo hello' --name '{name}' --no-autorestart \
        --settle-time 1h --transport 'syslog://?only=output'"
    ));
    let [record] = received_up_to(&pmr, "hello").try_into().unwrap();
    assert_eq!(
        [&record["facility"], &record["source"], &record["message"]],
        ["user", "out", "hello"]
    );
    let app = record["app"].as_str().unwrap();
    assert!(app.starts_with("my") && app.is_ascii() && app.len() <= 48, "{app}");
}
