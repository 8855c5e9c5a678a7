//! `pmr check`, `pmr init` and `pmr schema`.

use serde_json::json;

use super::write_apps_file;
use crate::harness::{
    Sandbox, assert_contains, assert_has_line, assert_json_includes, assert_not_contains,
    field_values,
};

#[test]
fn check_has_no_side_effects() {
    let pmr = Sandbox::new();
    let app = json!({
        "name": "web", "out_file": "~/made/out.log", "pid_file": "run/web.pid",
        "env_command": "touch ran",
    });
    write_apps_file(&pmr, json!([app]));
    // The harness writes the output of commands to files named `.tmp*`.
    let files = || pmr.sh("find $HOME ! -name '.tmp*' | sort").stdout;
    let before = files();

    assert_contains(&pmr.ok("check apps.json").stdout, "web");
    assert_eq!(files(), before);
    assert_eq!(pmr.processes(), []);
}

#[test]
fn a_frozen_copy_or_an_earlier_release_is_no_change_to_the_path() {
    let pmr = Sandbox::new();
    pmr.sh("mkdir -p v1/bin v2/bin; cp idle.sh v1; cp idle.sh v2; ln -s v1 current");
    let env = json!({"PATH": format!("{}:/usr/bin:/bin", pmr.absolute_path("current/bin"))});
    let apps = json!([
        {"name": "frozen", "cwd": "current", "env": env, "keep_releases": 2},
        {"name": "linked", "cwd": "current", "env": env},
    ]);
    write_apps_file(&pmr, apps);
    let changed_keys = || -> Vec<String> {
        let keys = |app: &serde_json::Value| {
            field_values(app["changes"].as_array().unwrap(), "key").join(" ")
        };
        pmr.checked_apps("apps.json").iter().map(keys).collect()
    };
    pmr.ok("start apps.json");
    assert_eq!(changed_keys(), ["", ""]);

    pmr.sh("ln -sfn v2 current");
    assert_eq!(changed_keys(), ["cwd script", "cwd script"]);
    assert_not_contains(&pmr.ok("reload apps.json").stderr, "env.PATH");

    pmr.ok("rollback linked");
    assert_eq!(changed_keys(), ["", "cwd script"]);
}

#[test]
fn a_script_that_pre_start_builds_is_not_shown_as_a_shell() {
    let pmr = Sandbox::new();
    let build = "mkdir -p dist; cp idle.sh dist/built.sh";
    write_apps_file(
        &pmr,
        json!([{"name": "built", "script": "dist/built.sh", "pre_start": build}]),
    );
    let report = pmr.ok("check apps.json").stdout;
    assert_has_line(&report, &["runs", "dist/built.sh, if pre_start builds it"]);
    assert_not_contains(&report, "/bin/sh");

    pmr.ok(&format!("start dist/built.sh --settle-time 0 --pre-start '{build}'"));
    assert_eq!(pmr.slot().pm2_env("pm_exec_path"), &json!(pmr.absolute_path("dist/built.sh")));

    pmr.sh("rm -r dist");
    assert_contains(&pmr.sh("pmr doctor || true").stdout, "built's program is missing");
    let expected = json!({"state": "unchanged", "argv": [], "mode": null});
    assert_json_includes(&pmr.checked_apps("apps.json")[0], &expected);
}

#[test]
fn check_shows_how_the_file_differs_from_the_running_apps() {
    let pmr = Sandbox::new();
    let before =
        json!([{ "name": "same" }, { "name": "edited", "kill_timeout": 700 }, { "name": "left" }]);
    write_apps_file(&pmr, before);
    pmr.ok("start apps.json");
    let workers = pmr.workers();

    let edited = json!({ "name": "edited", "kill_timeout": "2s" });
    let after = json!([{ "name": "same" }, edited, { "name": "added" }]);
    write_apps_file(&pmr, after);

    let expected = json!({
        "apps": [
            { "name": "same", "state": "unchanged", "changes": [], "cwd": pmr.absolute_path("") },
            { "state": "changed", "changes": [{ "key": "kill_timeout", "from": 700, "to": 2000 }] },
            { "name": "added", "state": "new" },
        ],
        "removed": ["left"],
    });
    let report = pmr.ok("check apps.json --json").json();
    assert_json_includes(&report, &expected);
    assert_contains(&report["apps"][0]["argv"].to_string(), "idle.sh");

    let output = pmr.ok("check apps.json");
    let text = output.stdout + &output.stderr;
    for part in ["same", "edited", "kill_timeout", "added", "left"] {
        assert_contains(&text, part);
    }
    assert_eq!(pmr.workers(), workers);
}

#[test]
fn check_notices_a_changed_variable() {
    let pmr = Sandbox::new();
    write_apps_file(&pmr, json!([{ "env": { "SHADE": "red" } }]));
    pmr.ok("start apps.json");
    assert_eq!(pmr.checked_apps("apps.json")[0]["state"], "unchanged");

    write_apps_file(&pmr, json!([{ "env": { "SHADE": "blue" } }]));
    assert_eq!(pmr.checked_apps("apps.json")[0]["state"], "changed");
    assert_has_line(&pmr.ok("check apps.json").stdout, &["SHADE", "red", "blue"]);
}

#[test]
fn errors_in_the_deploy_section_are_warnings_with_line_numbers_and_do_not_prevent_a_start() {
    let pmr = Sandbox::new();
    let apps = "[[apps]]\nscript = 'idle.sh'\nsettle_time = 0";
    pmr.write_file("pmr.toml", format!("{apps}\n[deploy.a]\nkeep = 1\n[deploy.b]\nkeep = 'x'\n"));

    let warnings = pmr.ok("check").stderr;
    assert_contains(&warnings, "pmr.toml:7: deploy.b.keep: expected");
    assert_contains(&warnings, "pmr.toml: deploy.a.host: it is missing");
    assert!(!pmr.ok("start").stderr.contains("deploy"));
}

#[test]
fn init_writes_a_file_that_works_and_never_overwrites_one() {
    let pmr = Sandbox::new();
    pmr.ok("init");
    assert_eq!(pmr.ok("check pmr.toml").stderr, "");
    assert_eq!(pmr.checked_apps("").len(), 1);

    pmr.write_file("pmr.toml", "# mine");
    assert_contains(&pmr.fails("init").stderr, "pmr.toml");
    assert_eq!(pmr.read("pmr.toml"), "# mine");
}

#[test]
fn the_schema_in_the_docs_matches_the_printed_schema() {
    let schema = Sandbox::new().ok("schema").json();
    assert_contains(schema["$schema"].as_str().unwrap(), "json-schema.org");
    for key in ["script", "max_memory_restart", "env_file", "ignore_watch"] {
        assert_contains(&schema.to_string(), &format!("\"{key}\":"));
    }

    let shipped = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/pmr.schema.json");
    let shipped = std::fs::read_to_string(shipped).unwrap();
    assert!(schema == serde_json::from_str::<serde_json::Value>(&shipped).unwrap());
}
