//! The journald transport, tested against a private journald and read with `journalctl`.

use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::{
    RunningCommand, Sandbox, assert_contains, assert_same_bytes, field_values, json_lines,
    numbered_lines, wait_for_value, wait_until,
};
use crate::logs::{assert_hostile_intact, hostile_text};

const SOCKET: &str = "run/systemd/journal/socket";

fn start_journald(pmr: &Sandbox) -> RunningCommand {
    let mut server = pmr.spawn_shell("exec sh receivers/journald.sh");
    wait_until("journald listens", || {
        assert!(server.is_running(), "journald ended: {}", server.stderr());
        UnixDatagram::unbound().unwrap().connect(pmr.folder().join(SOCKET)).is_ok()
    });
    server
}

fn transport_flag(pmr: &Sandbox, options: &str) -> String {
    format!("--transport 'journald://{}?{options}'", pmr.folder().join(SOCKET).display())
}

/// Waits until an entry that matches `fields` has `last` in its message, and returns all entries
/// that match `fields`.
fn wait_for_entries(pmr: &Sandbox, fields: &str, last: &str) -> Vec<Value> {
    wait_for_value(&format!("the journal holds {last:?}"), || {
        // `journalctl` fails until journald has created its first file.
        let line =
            format!("journalctl --directory run/log/journal -q --all -o json {fields} || true");
        let mut entries = json_lines(&pmr.sh(&line).stdout);
        for entry in &mut entries {
            // `journalctl` shows text with control characters as an array of bytes.
            if let Ok(bytes) = serde_json::from_value::<Vec<u8>>(entry["MESSAGE"].clone()) {
                entry["MESSAGE"] = String::from_utf8(bytes).unwrap().into();
            }
        }
        let has_last =
            field_values(&entries, "MESSAGE").iter().any(|message| message.contains(last));
        has_last.then_some(entries)
    })
}

#[test]
#[ignore = "second tier"]
fn fields_and_text_arrive() {
    let pmr = Sandbox::new();
    let _server = start_journald(&pmr);
    pmr.start_scripted("other", "");
    pmr.start_scripted("app", &format!("-i 2 {}", transport_flag(&pmr, "level=info")));
    let worker = pmr.scripted_instance("app", 1);
    worker.print(hostile_text());
    worker.eprint("PMR_APP=forged\nWARN last words\n");
    worker.exit(7);

    let [alert] = wait_for_entries(&pmr, "PMR_SOURCE=exited", "code 7").try_into().unwrap();
    assert_eq!([&alert["PMR_APP"], &alert["PRIORITY"]], ["app", "3"]);
    assert_contains(alert["MESSAGE"].as_str().unwrap(), "last words");

    let worker_fields = "SYSLOG_IDENTIFIER=app PMR_APP=app PMR_INSTANCE=1 PMR_ID=2";
    let out = wait_for_entries(
        &pmr,
        &format!("{worker_fields} PMR_SOURCE=out PRIORITY=6"),
        "last hostile",
    );
    assert_hostile_intact(&field_values(&out, "MESSAGE"));
    let err = wait_for_entries(&pmr, &format!("{worker_fields} PMR_SOURCE=err"), "last words");
    assert_eq!(field_values(&err, "PRIORITY"), ["3", "4"]);
}

#[test]
#[ignore = "second tier"]
fn nothing_is_lost_when_journald_restarts() {
    let pmr = Sandbox::new();
    let server = start_journald(&pmr);
    let app = pmr.start_scripted("app", &transport_flag(&pmr, "only=output"));
    app.print(numbered_lines(1..=1000));
    wait_for_entries(&pmr, "PMR_APP=app", "1000");

    server.process().signal(Signal::SIGTERM);
    server.succeeds();
    app.print(numbered_lines(1001..=2000));
    pmr.wait_for_transport_error(0);

    let _server = start_journald(&pmr);
    app.print(numbered_lines(2001..=3000));
    let entries = wait_for_entries(&pmr, "PMR_APP=app", "3000");
    assert_same_bytes(
        field_values(&entries, "MESSAGE").join("\n") + "\n",
        numbered_lines(1..=3000),
    );
    assert_eq!(pmr.wait_for_sent(0, 3000)["dropped"], 0);
}

#[test]
#[ignore = "second tier"]
fn the_default_is_journalds_standard_socket() {
    let pmr = Sandbox::new();
    let _server = start_journald(&pmr);
    pmr.sh("sh receivers/isolate.sh pmr start 'echo hello' --name app --no-autorestart \
        --settle-time 1h --transport journald://");
    assert_eq!(
        field_values(&wait_for_entries(&pmr, "PMR_SOURCE=out", "hello"), "PMR_APP"),
        ["app"]
    );
}

#[test]
#[ignore = "second tier"]
fn syslog_makes_a_proper_entry_when_journald_owns_dev_log() {
    let pmr = Sandbox::new();
    let _server = start_journald(&pmr);
    pmr.sh("ln -s run/systemd/journal/dev-log syslog.sock");
    pmr.sh("sh receivers/isolate.sh pmr start scripted.py --name app --no-autorestart \
        --settle-time 0 --transport 'syslog://?facility=local3'");
    let app = pmr.scripted_instance("app", 0);
    let pid = pmr.slot().process.0.to_string();
    app.print("forged[1]: nul \0 ž\n");
    app.exit(7);

    let entries = wait_for_entries(&pmr, "SYSLOG_IDENTIFIER=app SYSLOG_FACILITY=19", "code 7");
    let line = entries.iter().find(|entry| entry["MESSAGE"] == "forged[1]: nul #000 ž").unwrap();
    assert_eq!([&line["SYSLOG_PID"], &line["PRIORITY"]], [pid.as_str(), "6"]);
    let alert = entries.iter().find(|entry| entry["PRIORITY"] == "3").unwrap();
    assert_contains(alert["MESSAGE"].as_str().unwrap(), "\n  | forged");
}
