//! Applying a process file with `start`, `reload` and the other commands.

use serde_json::json;

use super::write_apps_file;
use crate::harness::{
    LoadGenerator, Sandbox, assert_contains, assert_has_line, assert_json_includes,
    responding_workers, wait_until,
};

#[test]
fn every_command_applies_every_changed_field_and_starts_what_is_missing() {
    for command in ["start", "restart", "reload", "startOrReload", "startOrRestart"] {
        println!("{command}");
        let pmr = Sandbox::new();
        pmr.write_file("next/other.sh", r#"echo "other $1"; exec sleep 600"#);

        write_apps_file(
            &pmr,
            json!([{ "name": "web", "autorestart": false, "env": { "OLD": 1 } }]),
        );
        pmr.ok(&format!("{command} apps.json"));
        let old = pmr.slot().process;

        let web = json!({
            "name": "web", "script": "other.sh", "cwd": "next", "args": "x", "instances": 2,
            "exec_mode": "cluster", "out_file": "out.log", "namespace": "moved",
        });
        write_apps_file(&pmr, json!([web, { "name": "added" }]));
        pmr.ok(&format!("{command} apps.json"));

        assert!(!old.is_alive());
        let (web, added): (Vec<_>, Vec<_>) =
            pmr.slots().into_iter().partition(|slot| slot.name == "web");
        assert_eq!((web.len(), added.len()), (2, 1));
        for slot in web {
            let expected = json!({
                "status": "online", "exec_mode": "cluster_mode", "namespace": "moved",
                "autorestart": true,
            });
            assert_json_includes(&slot.json["pm2_env"], &expected);
            assert_eq!(slot.process.cwd(), Some(pmr.folder().join("next")));
            slot.assert_env(&["OLD"]);
        }
        wait_until("both have written", || pmr.read("next/out.log") == "other x\nother x\n");

        write_apps_file(&pmr, json!([{ "name": "web" }]));
        pmr.ok(&format!("{command} apps.json"));
        assert_eq!(pmr.names().iter().filter(|&name| name == "web").count(), 1);
        assert_eq!(pmr.slot_of("web").pm2_env("exec_mode"), "fork_mode");
    }
}

#[test]
fn a_new_script_and_count_are_rolled_out_with_no_failed_request() {
    let pmr = Sandbox::new();
    pmr.sh("cp server.js next.js");
    let write_app = |script: &str, instances: usize| {
        let app = json!({ "name": "web", "script": script, "instances": instances });
        pmr.write_file("apps.json", app.to_string());
    };

    write_app("server.js", 2);
    pmr.start_server("apps.json");

    let load = LoadGenerator::start(pmr.address);
    for (script, instances) in [("next.js", 3), ("server.js", 1)] {
        write_app(script, instances);
        pmr.ok("reload apps.json");
        let serving = responding_workers(pmr.address, instances);
        assert_eq!(serving, pmr.workers());
        for worker in &serving {
            assert_contains(&worker.read("cmdline"), script);
        }
    }
    load.assert_none_failed();
}

#[test]
fn a_reload_shows_what_has_changed() {
    let pmr = Sandbox::new();
    pmr.sh("cp idle.sh next.sh");
    write_apps_file(&pmr, json!([{ "name": "web" }]));
    pmr.ok("start apps.json");
    write_apps_file(&pmr, json!([{ "name": "web", "script": "next.sh" }]));
    assert_has_line(&pmr.ok("reload apps.json").stderr, &["script", "next.sh"]);
}

#[test]
fn a_rejected_reload_keeps_the_workers_their_settings_and_the_apps_to_prune() {
    let pmr = Sandbox::new();
    let web =
        |script| json!({ "name": "web", "script": script, "instances": 1, "settle_time": "1h" });

    write_apps_file(&pmr, json!([web("server.js"), { "name": "left" }]));
    pmr.ok("start apps.json");
    let workers = pmr.workers();

    write_apps_file(&pmr, json!([web("broken/throws.js")]));
    assert_contains(&pmr.fails("reload apps.json --prune").stderr, "this release is broken");
    assert_eq!(pmr.workers(), workers);
    pmr.ok("restart web");
    assert_contains(&pmr.slot_of("web").process.read("cmdline"), "server.js");
}

#[test]
fn a_renamed_app_is_reported_and_pruned_only_on_request() {
    let pmr = Sandbox::new();
    pmr.write_file("other.yml", "{ name: foreign, script: idle.sh }");
    pmr.ok("start other.yml --settle-time 0");
    pmr.ok("start idle.sh --name by-hand --settle-time 0");

    write_apps_file(&pmr, json!([{ "name": "before" }, { "name": "stays" }]));
    pmr.ok("start apps.json");
    let old = pmr.slot_of("before").process;

    write_apps_file(&pmr, json!([{ "name": "after" }, { "name": "stays" }]));
    assert_has_line(&pmr.ok("reload apps.json").stderr, &["before", "--prune"]);
    assert!(old.is_alive());

    // `--prune` keeps `stays`: `--only` skips that app, but it is still in the file.
    pmr.ok("reload ./apps.json --prune --only after");
    assert_eq!(pmr.names(), ["foreign", "by-hand", "stays", "after"]);
    assert!(!old.is_alive());
}

#[test]
fn only_picks_apps_and_refuses_unknown_names() {
    let pmr = Sandbox::new();
    write_apps_file(&pmr, json!([{ "name": "a" }, { "name": "b" }, { "name": "c" }]));
    assert_contains(&pmr.fails("start apps.json --only a,ghost").stderr, "ghost");
    assert_eq!(pmr.names(), [""; 0]);

    pmr.ok("start apps.json --only a,c");
    pmr.ok("restart apps.json --only c");
    assert_eq!(pmr.names(), ["a", "c"]);
    assert_eq!(pmr.restart_counts(), [0, 1]);
}

#[test]
fn stop_and_delete_act_only_on_the_files_apps_that_pmr_knows() {
    let pmr = Sandbox::new();
    pmr.sh("cp idle.sh gone.sh");
    write_apps_file(&pmr, json!([{ "name": "a" }, { "script": "gone.sh" }, { "name": "never" }]));
    pmr.ok("stop apps.json");
    pmr.ok("start apps.json --only a,gone");
    pmr.ok("start idle.sh --settle-time 0");
    // An app can be stopped and deleted after its script has been removed.
    pmr.sh("rm gone.sh");

    pmr.ok("stop apps.json --only a");
    assert_eq!(pmr.statuses(), ["stopped", "online", "online"]);
    pmr.ok("stop apps.json");
    assert_eq!(pmr.statuses(), ["stopped", "stopped", "online"]);
    pmr.ok("delete apps.json");
    assert_eq!(pmr.names(), ["idle"]);
}

#[test]
fn flags_override_the_file() {
    let pmr = Sandbox::new();
    write_apps_file(&pmr, json!([{ "name": "a", "namespace": "file" }, { "name": "b" }]));
    pmr.ok("start apps.json --namespace flag -i 2");
    let namespaces: Vec<_> =
        pmr.slots().iter().map(|slot| slot.pm2_env("namespace").clone()).collect();
    assert_eq!(namespaces, ["flag"; 4]);
}

#[test]
fn an_app_without_autostart_is_listed_and_starts_by_name() {
    let pmr = Sandbox::new();
    write_apps_file(&pmr, json!([{ "name": "later", "autostart": false }]));
    pmr.ok("start apps.json");
    assert_eq!(pmr.statuses(), ["stopped"]);
    pmr.ok("start later");
    assert!(pmr.slot().process.is_alive());
}

#[test]
fn a_reload_that_is_rejected_for_one_app_ends_by_saying_which_app_runs_what() {
    let pmr = Sandbox::new();
    let web =
        |script| json!({ "name": "web", "script": script, "instances": 1, "settle_time": "1h" });
    write_apps_file(&pmr, json!([web("server.js"), { "name": "mail" }]));
    pmr.ok("start apps.json");

    write_apps_file(&pmr, json!([web("broken/throws.js"), { "name": "mail" }]));
    let stderr = pmr.fails("reload apps.json").stderr;
    let summary = "On the new release: mail. Still on the old release: web.";
    assert_contains(stderr.lines().last().unwrap(), summary);
}

#[test]
fn an_unknown_env_is_refused_only_if_variables_would_be_lost() {
    let pmr = Sandbox::new();
    write_apps_file(&pmr, json!([{ "name": "web", "env_production": { "MODE": "live" } }]));
    assert_contains(&pmr.ok("start apps.json --env prod").stderr, "has env_prod");
    pmr.ok("reload apps.json --env production");

    let workers = pmr.workers();
    let stderr = pmr.fails("reload apps.json --env prod").stderr;
    assert_has_line(&stderr, &["web", "would lose", "--env production", "no env_prod"]);
    assert_eq!(pmr.workers(), workers);
}

#[test]
fn a_rejected_reload_keeps_the_name_and_shows_the_output() {
    let pmr = Sandbox::new();
    pmr.sh("cp server.js app.js");
    pmr.start_server("app.js --name web -i 2");
    pmr.fails("reload web --name shop --cwd /nonexistent");
    pmr.sh("cp broken/throws.js app.js");
    assert_contains(&pmr.fails("reload web --name shop").stderr, "this release is broken");
    assert_eq!(pmr.names(), ["web", "web"]);
}
