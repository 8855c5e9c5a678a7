//! The formats of a log file: the app's own bytes, lines with a date prefix, and JSON.

use jiff::Timestamp;
use serde_json::json;

use super::{assert_hostile_intact, assert_matches, hostile_text};
use crate::harness::{Sandbox, assert_same_bytes, field_values, json_lines};

/// Returns writes that contain a long line, invalid UTF-8, a CRLF, an empty line, a character that
/// is split between two writes, and a last line without a newline.
fn edge_case_writes() -> [Vec<u8>; 4] {
    [
        [&vec![b'x'; 3 << 20][..], b"\n"].concat(),
        b"bad \xff\xfe \0 bytes\nwindows\r\n\nin two \xc3".to_vec(),
        b"\xa9 writes\n".to_vec(),
        b"no end".to_vec(),
    ]
}

/// Runs an app that makes the [`edge_case_writes`] and exits. Returns the bytes that it wrote.
fn run_edge_case_app(pmr: &Sandbox, flags: &str) -> Vec<u8> {
    let app = pmr.start_scripted("app", &format!("--no-autorestart {flags}"));
    for bytes in edge_case_writes() {
        app.print(bytes);
    }
    app.exit(0);
    edge_case_writes().concat()
}

#[test]
fn by_default_a_file_holds_exactly_the_apps_bytes() {
    let pmr = Sandbox::new();
    let written = run_edge_case_app(&pmr, "");
    pmr.wait_for_exact_log("app-out.log", &written);

    pmr.wait_for_exact_timeline("--raw --lines 1", "no end\n");
    pmr.ok("logs --nostream --raw >shown");
    assert_same_bytes(pmr.read_bytes("shown"), [&written[..], b"\n"].concat());
}

#[test]
fn a_date_prefix_leaves_the_apps_bytes_unchanged() {
    let pmr = Sandbox::new();
    let written = run_edge_case_app(&pmr, "--log-date-format '[DATE]'");
    let lines = written.split_inclusive(|&byte| byte == b'\n');
    let dated: Vec<Vec<u8>> = lines.map(|line| [b"DATE: ", line].concat()).collect();
    pmr.wait_for_exact_log("app-out.log", dated.concat());
}

#[test]
fn json_records_preserve_the_apps_bytes() {
    let pmr = Sandbox::new();
    run_edge_case_app(&pmr, "--log-type json");
    pmr.wait_for_log("app-out.log", "no end");

    let records = json_lines(&pmr.log("app-out.log"));
    let messages = field_values(&records, "message");
    assert_same_bytes(messages[0], "x".repeat(3 << 20));
    assert_eq!(field_values(&records, "message_hex"), ["62616420fffe2000206279746573"]);
    assert_eq!(messages[2].trim_end(), "windows");
    assert_eq!(messages[3..], ["", "in two é writes", "no end"]);
}

#[test]
fn two_lines_in_one_write_each_get_a_date() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "--log-date-format 'YYYY-MM-DD HH:mm:ss.SSS'");
    app.print("one\ntwo\n");
    let date = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{3}";
    assert_matches(
        &pmr.wait_for_log("app-out.log", "two\n"),
        &format!("^{date}: one\n{date}: two\n$"),
    );
}

#[test]
fn a_line_that_is_written_in_parts_gets_one_date() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "--log-date-format '[DATE]'");
    app.print("name? ");
    pmr.wait_for_exact_log("app-out.log", "DATE: name? ");
    app.print("nobody\nnext\n");
    pmr.wait_for_exact_log("app-out.log", "DATE: name? nobody\nDATE: next\n");
}

#[test]
fn an_apps_own_json_is_left_untouched() {
    let pmr = Sandbox::new();
    let lines = "{\"z\":1.0, \"a\":\"\\u00e9\"}\n{\"level\":30,\"msg\":\"two\"}\n";
    pmr.start_scripted("app", "").print(lines);
    pmr.wait_for_exact_log("app-out.log", lines);
    pmr.wait_for_exact_timeline("--raw", lines);
}

#[test]
fn a_date_is_in_the_zone_of_the_app() {
    let mut pmr = Sandbox::new().with_daemon();
    pmr.set_env("TZ", "<+0530>-5:30");
    let before = Timestamp::now().as_second();
    pmr.start_scripted("app", "--log-date-format YYYY-MM-DDTHH:mm:ssZ").print("line\n");
    let log = pmr.wait_for_log("app-out.log", "+05:30: line\n");
    let date: Timestamp = log.trim_end_matches(": line\n").parse().unwrap();
    assert!((before..=Timestamp::now().as_second()).contains(&date.as_second()), "{log}");
}

#[test]
fn time_overrides_a_date_format_and_does_not_hide_the_level() {
    let pmr = Sandbox::new();
    pmr.start_scripted("app", "--time --log-date-format '[other]'").print("plain\nWARN careful\n");
    let log = pmr.wait_for_log("app-out.log", "careful\n");
    assert_matches(&log, r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d: plain\n");
    pmr.wait_for_exact_timeline("--raw --level warn", log.split_once('\n').unwrap().1);
}

#[test]
fn log_type_json_writes_one_object_for_each_line() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "--log-type json");
    app.print(hostile_text());
    app.eprint("trouble\n");

    let out = json_lines(&pmr.wait_for_log("app-out.log", "the last hostile line"));
    assert_hostile_intact(&field_values(&out, "message"));
    assert_eq!(out[0]["type"], "out");

    let mut err = json_lines(&pmr.wait_for_log("app-error.log", "\n")).remove(0);
    assert!(err.as_object_mut().unwrap().remove("timestamp").unwrap().is_string());
    assert_eq!(
        err,
        json!({"message": "trouble", "type": "err", "process_id": 0, "app_name": "app"})
    );

    pmr.wait_for_exact_timeline("--raw --err", pmr.log("app-error.log"));
    assert_eq!(field_values(&json_lines(&pmr.timeline("--json --err")), "message"), ["trouble"]);
}
