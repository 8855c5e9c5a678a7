//! The basic commands: the targets that they take, and what they print.

use serde_json::json;

use crate::harness::{Sandbox, assert_contains, wait_until};

const ESCAPE: char = '\x1b';

/// Starts three apps. `web` has the ids 0 and 1. `mail` (id 2) and `index` (id 3) are in the
/// namespace `jobs`.
fn sandbox_with_web_and_jobs() -> Sandbox {
    let pmr = Sandbox::new();
    for flags in ["-n web -i 2", "-n mail --namespace jobs", "-n index --namespace jobs"] {
        pmr.ok(&format!("start idle.sh --settle-time 0 {flags}"));
    }
    pmr
}

/// Returns the text of a terminal's output, without its escape sequences.
fn strip_escape_sequences(output: &str) -> String {
    let mut pieces = output.split(ESCAPE);
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        // An escape sequence ends at its first letter.
        if let Some((_, rest)) = piece.split_once(|c: char| c.is_ascii_alphabetic()) {
            text += rest;
        }
    }
    text
}

#[test]
fn a_target_is_a_name_an_id_a_namespace_or_all() {
    let pmr = sandbox_with_web_and_jobs();
    for (targets, expected) in [
        ("web", [1, 1, 0, 0]),
        ("1", [1, 2, 0, 0]),
        ("jobs", [1, 2, 1, 1]),
        ("0 index", [2, 2, 1, 2]),
        ("all", [3, 3, 2, 3]),
    ] {
        pmr.ok(&format!("restart {targets}"));
        assert_eq!(pmr.restart_counts(), expected, "after restart {targets}");
    }
}

#[test]
fn reload_with_no_target_means_all() {
    let pmr = sandbox_with_web_and_jobs();
    pmr.ok("reload");
    assert_eq!(pmr.restart_counts(), [1; 4]);
}

#[test]
fn stop_keeps_an_app_listed_and_delete_does_not() {
    let pmr = sandbox_with_web_and_jobs();
    let before = pmr.slots();
    pmr.ok("stop 1 mail");
    pmr.ok("stop mail");
    pmr.ok("delete index");

    assert_eq!(pmr.statuses(), ["online", "stopped", "stopped"]);
    let alive: Vec<_> = before.iter().map(|slot| slot.process.is_alive()).collect();
    assert_eq!(alive, [true, false, false, false]);
}

#[test]
fn an_unknown_target_is_an_error_that_names_it_and_suggests_pmr_list() {
    let pmr = sandbox_with_web_and_jobs();
    for command in [
        "stop ghost",
        "restart ghost",
        "reload ghost",
        "delete ghost",
        "describe ghost",
        "scale ghost 2",
    ] {
        let output = pmr.fails(command);
        assert_contains(&output.stderr, "ghost");
        assert_contains(&output.stderr, "pmr list");
        assert_eq!(output.stdout, "", "{command}");
    }
}

#[test]
fn jlist_has_the_fields_of_pm2() {
    let mut pmr = Sandbox::new();
    pmr.set_env("COLOUR", "red");
    pmr.start_server("server.js -i 2 --namespace shop --node-args=--no-deprecation -- one two");
    let slot = pmr.slots().remove(1);
    assert_eq!((slot.name.as_str(), slot.id), ("server", 1));

    let expected = json!({
        "status": "online",
        "restart_time": 0,
        "unstable_restarts": 0,
        "exec_mode": "cluster_mode",
        "instances": 2,
        "namespace": "shop",
        "pm_exec_path": pmr.folder().join("server.js"),
        "pm_cwd": pmr.folder(),
        "args": ["one", "two"],
        "node_args": ["--no-deprecation"],
        "pm_out_log_path": pmr.home().join("logs/server-out.log"),
        "pm_err_log_path": pmr.home().join("logs/server-error.log"),
        "version": "1.2.3",
        "NODE_APP_INSTANCE": 1,
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(slot.pm2_env(field), value, "{field}");
    }
    assert_eq!(slot.pm2_env("env")["COLOUR"], "red");
    assert!(slot.pm2_env("exec_interpreter").as_str().unwrap().ends_with("node"));

    let [created, launched] =
        ["created_at", "pm_uptime"].map(|field| slot.pm2_env(field).as_u64().unwrap());
    assert!(0 < created && created <= launched);
    assert!(slot.json["monit"]["memory"].as_u64().unwrap() > 1 << 20);
    assert!(slot.json["monit"]["cpu"].is_number());
}

#[test]
fn with_the_json_flag_stdout_is_only_json() {
    let pmr = Sandbox::new();
    for command in [
        "start idle.sh -i 2 --settle-time 0",
        "list",
        "describe idle",
        "restart idle",
        "reload idle",
        "scale idle 3",
        "stop idle",
    ] {
        let json = pmr.ok(&format!("{command} --json")).json();
        assert_eq!(json[0]["name"], "idle", "{command}");
        assert!(json[0]["pm2_env"]["env"].is_null(), "{command} shows the environment");
    }

    for command in ["pid", "ping", "delete idle", "kill"] {
        pmr.ok(&format!("{command} --json")).json();
    }
}

#[test]
fn pid_prints_the_pids_of_the_target() {
    let pmr = sandbox_with_web_and_jobs();
    let slots = pmr.slots();
    assert_eq!(
        pmr.ok("pid web").stdout,
        format!("{}\n{}\n", slots[0].process.0, slots[1].process.0)
    );
    assert_eq!(pmr.ok("pid").stdout.lines().count(), 4);
}

#[test]
fn list_has_a_row_for_each_worker_and_no_colour_in_a_pipe() {
    let pmr = sandbox_with_web_and_jobs();
    let table = pmr.ok("list").stdout;
    for slot in pmr.slots() {
        let parts = [slot.name, slot.status, slot.process.0.to_string()];
        let is_slots_row = |row: &str| parts.iter().all(|part| row.contains(part));
        assert!(table.lines().any(is_slots_row), "no row with {parts:?} in:\n{table}");
    }

    for command in ["list", "describe web", "restart web", "logs --nostream"] {
        let output = pmr.ok(command);
        assert!(!(output.stdout + &output.stderr).contains(ESCAPE), "{command}");
    }
}

#[test]
fn on_a_terminal_tables_fit_and_have_colour() {
    let pmr = Sandbox::new();
    pmr.ok(&format!("start idle.sh --settle-time 0 --name {}", "long".repeat(12)));
    for (columns, command) in [(40, "list"), (80, "list"), (60, "describe 0")] {
        let output = pmr.sh(&format!("python3 run-in-terminal.py {columns} pmr {command}")).stdout;
        assert!(output.contains(ESCAPE), "{command} has no colour");

        let text = strip_escape_sequences(&output);
        assert_contains(&text, "online");
        assert!(
            text.lines().all(|line| line.chars().count() <= columns),
            "{columns} columns:\n{text}"
        );
    }
}

#[test]
fn a_narrow_table_shortens_names_and_still_shows_errors() {
    let pmr = Sandbox::new();
    pmr.start_scripted(&format!("{}-end", "long".repeat(14)), "-o /dev/full").print("lost\n");
    pmr.wait_for_slot("it is failing", |slot| slot.pmr("logs")["fault"].is_string());

    let text = strip_escape_sequences(&pmr.sh("python3 run-in-terminal.py 60 pmr list").stdout);
    for part in ["failing", "-end"] {
        assert_contains(&text, part);
    }
    assert!(text.lines().all(|line| line.chars().count() <= 60), "{text}");
}

#[test]
fn a_slow_command_shows_progress_while_it_runs() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    pmr.sh("touch pause");

    let mut reload = pmr.spawn_shell("exec python3 run-in-terminal.py 80 pmr reload");
    wait_until("it shows progress", || reload.stdout().contains("server"));
    assert!(reload.is_running());

    pmr.sh("rm pause");
    reload.succeeds();
}

#[test]
fn events_report_the_lifecycle_of_only_the_chosen_app() {
    let pmr = sandbox_with_web_and_jobs();
    let events = pmr.events_of("mail");
    let old = pmr.slots().remove(2);

    pmr.ok("restart all");
    pmr.ok("delete all");
    events.wait_for("deleted");

    assert!(events.all().iter().all(|event| event["app"] == "mail" && event["time"].is_u64()));
    let lifecycle = events.sequence(&["stopping", "exited", "launched", "online", "deleted"]);
    assert_eq!(
        lifecycle,
        ["stopping", "exited", "launched", "online", "stopping", "exited", "deleted"]
    );

    let exit = events.wait_for("exited");
    assert_eq!([&exit["id"], &exit["pid"]], [old.id, old.process.0.into()]);
    assert_eq!([&exit["signal"], &exit["reason"]], ["SIGINT", "restart"]);
}

#[test]
fn a_second_command_with_the_same_program_does_not_replace_the_first() {
    let pmr = Sandbox::new();
    pmr.ok("start sleep --settle-time 0 -- 1000");
    let first = pmr.workers();

    assert_contains(&pmr.ok("start sleep --settle-time 0 -- 2000").stderr, "sleep-2");
    assert!(pmr.workers().len() == 2 && pmr.workers().is_superset(&first));
}
