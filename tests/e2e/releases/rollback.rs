//! `pmr history` and `pmr rollback`.

use serde_json::json;

use super::{history, history_states};
use crate::harness::{
    LoadGenerator, Sandbox, assert_contains, assert_has_line, assert_json_includes,
    assert_not_contains,
};

const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";

/// Makes a release folder with the Node server, and points the symlink `current` to it.
fn publish(pmr: &Sandbox, release: &str) {
    pmr.sh(&format!("mkdir {release}; cp server.js web.js {release}; ln -sfn {release} current"));
    pmr.write_file(&format!("{release}/package.json"), json!({"version": release}).to_string());
}

#[track_caller]
fn assert_runs_from(pmr: &Sandbox, release: &str) {
    for worker in pmr.workers() {
        assert_eq!(worker.cwd(), Some(pmr.folder().join(release)));
    }
}

fn reboot(pmr: &Sandbox) {
    pmr.ok("save");
    pmr.ok("kill");
    pmr.ok("resurrect");
}

#[test]
fn a_rollback_brings_back_the_folder_settings_and_variables_and_loses_no_request() {
    let pmr = Sandbox::new();
    publish(&pmr, "v1");
    pmr.write_file("v1/REVISION", COMMIT);
    pmr.sh("MODE=one pmr start server.js --cwd current -i 2");
    pmr.wait_until_serving();
    let load = LoadGenerator::start(pmr.address).with_keep_alive();
    publish(&pmr, "v2");
    pmr.sh("MODE=two pmr reload server --update-env --kill-timeout 4s");

    let notes = pmr.ok("rollback server").stderr;
    assert_not_contains(&notes, "only the settings");
    assert_contains(&notes, &format!("current still leads to {}", pmr.absolute_path("v2")));
    load.assert_none_failed();
    assert_runs_from(&pmr, "v1");
    pmr.slots()[0].assert_env(&["MODE=one"]);

    let generations = history(&pmr);
    assert_json_includes(&generations[0], &json!({"version": "v1", "commit": COMMIT}));
    assert_eq!(generations[1]["changes"], json!(["kill_timeout", "env.MODE"]));
    assert_eq!(history_states(&pmr), ["1 replaced", "2 rolled_back", "3 current"]);
    assert_has_line(&pmr.ok("history").stdout, &["current", "v1 0123456", "rollback to 1"]);

    // The symlink still leads to the release that was rolled back.
    reboot(&pmr);
    assert_runs_from(&pmr, "v1");
    assert_eq!(history(&pmr).len(), 3);

    publish(&pmr, "v3");
    pmr.ok("reload server");
    assert_runs_from(&pmr, "v3");
    pmr.ok("rollback server 2");
    assert_runs_from(&pmr, "v2");
}

#[test]
fn a_boot_does_not_start_a_rejected_release_but_does_start_an_untried_one() {
    let pmr = Sandbox::new();
    publish(&pmr, "v1");
    pmr.start_server("server.js --cwd current -i 2");
    publish(&pmr, "v2");
    pmr.sh("cp broken/throws.js v2/server.js");
    pmr.fails("reload server");

    reboot(&pmr);
    assert_runs_from(&pmr, "v1");
    assert_contains(&pmr.ok("history").stdout, "generation 2: worker");

    publish(&pmr, "v3");
    reboot(&pmr);
    assert_runs_from(&pmr, "v3");
    assert_eq!(history_states(&pmr), ["1 replaced", "2 rejected", "3 current"]);
}

#[test]
fn a_rollback_says_when_only_the_settings_go_back_and_when_it_cannot_go_back() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0 -- one");
    assert_contains(&pmr.fails("rollback idle").stderr, "no earlier generation");
    pmr.ok("restart idle -- two");
    assert_contains(&pmr.fails("rollback idle 7").stderr, "no generation 7");

    assert_contains(&pmr.ok("rollback idle").stderr, "only the settings of generation 1 go back");
    assert_eq!(pmr.slot().pm2_env("args")[0], "one");
}

#[test]
fn a_history_holds_no_value_of_an_env_file_or_an_env_command() {
    let pmr = Sandbox::new();
    pmr.write_file(".env", "TOKEN=first-secret");
    pmr.write_file("vault", "KEY=second-secret");
    pmr.ok("start idle.sh -i 2 --settle-time 0 --env-file .env --env-command 'cat vault'");
    pmr.write_file(".env", "TOKEN=third-secret");
    let check = r#"{command: "echo $TOKEN $KEY >&2; false", grace_period: "1ms"}"#;
    pmr.fails(&format!("reload --health-check '{check}'"));

    let stored = pmr.sh(r#"cat "$PMR_HOME"/history/*"#).stdout;
    assert_not_contains(&stored, "-secret");
    assert_contains(&stored, "env.TOKEN");
    assert_eq!(pmr.sh(r#"stat -c %a "$PMR_HOME"/history/idle.json"#).stdout, "600\n");
}

#[test]
fn a_history_follows_a_rename_outlasts_damage_and_ends_with_its_app() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0");
    pmr.ok("restart idle --name a/b");
    assert_eq!(history_states(&pmr), ["1 replaced", "2 current"]);

    pmr.sh(r#"for file in "$PMR_HOME"/history/*.json; do echo '{' > "$file"; done"#);
    pmr.ok("restart a/b");
    assert_eq!(history(&pmr).len(), 3);

    pmr.sh(r#"for file in "$PMR_HOME"/history/*; do echo '{' > "$file"; done"#);
    assert_contains(&pmr.fails("history").stderr, "is damaged");
    pmr.ok("restart a/b");
    assert_eq!(history_states(&pmr), ["4 current"]);

    pmr.ok("delete all");
    assert_eq!(pmr.sh(r#"ls -A "$PMR_HOME"/history"#).stdout, "");
}

#[test]
fn a_start_that_fails_after_a_shutdown_leaves_the_history_and_the_copies_for_the_next_boot() {
    let pmr = Sandbox::new();
    pmr.write_script("app/run.sh", "exec sleep 600");
    let start = "start run.sh --cwd app --keep-releases 2 --settle-time 0";
    pmr.ok(start);
    let copy = pmr.slot().process.cwd();
    pmr.ok("save");
    pmr.ok("kill");

    pmr.write_script("app/run.sh", "exit 1");
    pmr.fails(&format!("{start} --pre-start false"));
    pmr.ok("resurrect");
    assert_eq!(pmr.slot().process.cwd(), copy);
}

#[test]
fn a_rollback_does_not_leave_a_frozen_copy_for_the_working_folder_unasked() {
    let pmr = Sandbox::new();
    pmr.write_script("app/run.sh", "exec sleep 600");
    pmr.ok("start run.sh --cwd app --settle-time 0");
    pmr.ok("restart run --keep-releases 2");

    assert_contains(&pmr.fails("rollback run").stderr, "generation 1 has no frozen copy");
}
