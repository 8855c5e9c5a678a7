//! The SQLite transport, whose database is read with the `sqlite3` shell.

use serde_json::{Value, json};

use crate::harness::{Sandbox, ScriptedApp, assert_same_bytes, numbered_lines, wait_until};
use crate::logs::{assert_hostile_intact, hostile_text};

/// Starts a scripted app with a transport to `logs.db`. `options` is the query of the URL.
fn start_app(pmr: &Sandbox, options: &str) -> ScriptedApp {
    let url = format!("sqlite://{}/logs.db?{options}", pmr.folder().display());
    pmr.start_scripted("app", &format!("--transport '{url}'"))
}

fn query(pmr: &Sandbox, flags: &str, sql: &str) -> String {
    pmr.sh(&format!("sqlite3 -cmd '.timeout 30000' {flags} logs.db \"{sql}\"")).stdout
}

fn messages(pmr: &Sandbox) -> String {
    query(pmr, "", "SELECT message FROM logs ORDER BY rowid")
}

#[test]
#[ignore = "second tier"]
fn rows_can_be_queried_and_messages_arrive_intact() {
    let pmr = Sandbox::new();
    let app = start_app(&pmr, "only=output");
    app.print(hostile_text());
    app.eprint("WARN careful\n");
    pmr.wait_for_sent(0, 13);

    let sql = "SELECT app, id, instance, pid, source, level, message FROM logs \
        WHERE level = 'warn' AND datetime(time) > datetime('now', '-1 hour')";
    let expected = json!([{
        "app": "app", "id": 0, "instance": 0, "pid": pmr.slot().process.0,
        "source": "err", "level": "warn", "message": "WARN careful",
    }]);
    assert_eq!(query(&pmr, "-json", sql).parse::<Value>().unwrap(), expected);

    // The messages are read as hex, because `sqlite3` would cut a text off at its first NUL.
    let rows = query(&pmr, "", "SELECT hex(message) FROM logs WHERE source = 'out' ORDER BY rowid");
    let decode_hex = |row: &str| {
        let bytes = (0..row.len()).step_by(2).map(|at| u8::from_str_radix(&row[at..at + 2], 16));
        String::from_utf8(bytes.map(Result::unwrap).collect()).unwrap()
    };
    let rows: Vec<String> = rows.lines().map(decode_hex).collect();
    assert_hostile_intact(&rows.iter().map(String::as_str).collect::<Vec<_>>());
}

#[test]
#[ignore = "second tier"]
fn the_oldest_rows_are_deleted_when_there_are_too_many() {
    let pmr = Sandbox::new();
    start_app(&pmr, "only=output&max_rows=100").print(numbered_lines(1..=2000));
    pmr.wait_for_sent(0, 2000);
    wait_until("the last hundred are left", || messages(&pmr) == numbered_lines(1901..=2000));
}

#[test]
#[ignore = "second tier"]
fn rows_are_deleted_when_they_are_too_old() {
    let pmr = Sandbox::new();
    let app = start_app(&pmr, "only=output&keep=2s");
    app.print("old\n");
    pmr.wait_for_sent(0, 1);
    wait_until("only newer rows are left", || {
        app.print("new\n");
        messages(&pmr).starts_with("new\n")
    });
}

#[test]
#[ignore = "second tier"]
fn nothing_is_lost_while_the_database_is_locked_or_when_a_new_daemon_starts() {
    let pmr = Sandbox::new();
    let app = start_app(&pmr, "only=output");
    app.print(numbered_lines(1..=100));
    pmr.wait_for_sent(0, 100);

    let locker = pmr.spawn_shell(
        "exec sqlite3 -cmd '.timeout 30000' logs.db 'BEGIN EXCLUSIVE' \
        '.shell echo locked; until test -e release; do sleep 0.01; done' COMMIT",
    );
    locker.wait_for("locked");
    app.print(numbered_lines(101..=200));
    pmr.wait_for_exact_log("app-out.log", numbered_lines(1..=200));
    assert_eq!(pmr.wait_for_transport_error(0)["queued"], 100);

    pmr.sh("touch release");
    locker.succeeds();
    pmr.wait_for_sent(0, 200);

    pmr.ok("kill");
    start_app(&pmr, "only=output").print(numbered_lines(201..=300));
    pmr.wait_for_sent(0, 100);
    assert_same_bytes(messages(&pmr), numbered_lines(1..=300));
}
