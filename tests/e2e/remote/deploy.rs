//! Deploys that run to their end, whether they succeed or roll back.

use serde_json::json;

use super::fleet::{Fleet, web_app};
use crate::harness::{
    LoadGenerator, assert_contains, assert_has_line, assert_json_includes, assert_not_contains,
    wait_until,
};

#[test]
#[ignore = "second tier"]
fn a_good_release_a_bad_one_and_a_revert_fail_no_request() {
    let fleet = Fleet::new();
    fleet.write_process_file(json!([web_app()]), json!({}));
    fleet.commit("v1");
    fleet.deploy("setup").succeeds();
    fleet.deploy("").succeeds();
    for host in &fleet.hosts {
        host.pmr.wait_until_serving();
    }
    let loads =
        fleet.hosts.each_ref().map(|host| LoadGenerator::start(host.pmr.address).with_keep_alive());

    fleet.commit("v2");
    assert_has_line(&fleet.deploy("").succeeds().stdout, &["b", "current", "v2", "web"]);
    fleet.assert_serves("v2");

    // This release works on host `a`, which is deployed first, and crashes on host `b`.
    fleet
        .local
        .sh("sed -i '1i if (process.env.WHO === \"b\") throw new Error(\"no luck\");' server.js");
    fleet.commit("v3");
    let failed = fleet.deploy("").fails();
    assert_has_line(&failed.stderr, &["b │", "no luck"]);
    assert_has_line(&failed.stderr, &["a: going back to"]);
    for host in ["a", "b"] {
        assert_has_line(&failed.stdout, &[host, "current", "v2", "web"]);
    }
    fleet.assert_serves("v2");
    assert_eq!(fleet.hosts.each_ref().map(|host| host.releases()), [["v1", "v2"]; 2]);

    let row = |host, age, subject| json!({"host": host, "age": age, "subject": subject});
    let all = json!([row("a", 0, "v2"), row("a", 1, "v1"), row("b", 0, "v2"), row("b", 1, "v1")]);
    assert_json_includes(&fleet.deploy("list --json").succeeds().json(), &all);

    assert_contains(&fleet.deploy("revert 2").fails().stderr, "it has 1 earlier release");
    fleet.deploy("revert").succeeds();
    fleet.assert_serves("v1");
    let current = fleet.deploy("current --json").succeeds().json();
    assert_json_includes(&current, &json!([row("a", 0, "v1"), row("b", 0, "v1")]));
    assert_eq!(current[0]["release"], current[1]["release"]);
    assert_eq!(current[0]["commit"], fleet.local.sh("git rev-parse main~2").stdout.trim());

    for load in loads {
        load.assert_none_failed();
    }
}

#[test]
#[ignore = "second tier"]
fn going_back_runs_no_hook_of_an_app_and_is_not_refused_for_files_in_its_frozen_copy() {
    let fleet = Fleet::new();
    let mut app = web_app();
    app["pre_start"] = json!("echo migrate $(cat version) >>$PMR_HOME/trail");
    app["post_start"] = json!(r#"test "$WHO $(cat version)" != "b v3""#);
    app["probation"] = json!(200);
    app["keep_releases"] = json!(2);
    fleet.write_process_file(json!([app]), json!({}));
    for version in ["v1", "v2"] {
        fleet.commit(version);
        fleet.deploy("").succeeds();
    }

    fleet.commit("v3");
    assert_has_line(&fleet.deploy("").fails().stderr, &["b │", "post_start exited with code 1"]);
    fleet.assert_serves("v2");

    let pmr = &fleet.hosts[0].pmr;
    let upload = pmr.slots()[0].process.cwd().unwrap().join("upload");
    std::fs::write(&upload, "kept").unwrap();
    assert_has_line(&fleet.deploy("revert").succeeds().stdout, &["a", "current", "v1", "web"]);
    fleet.assert_serves("v1");
    assert_eq!(pmr.read(upload), "kept");
    assert_eq!(pmr.read(pmr.home().join("trail")), "migrate v1\nmigrate v2\nmigrate v3\n");
}

#[test]
#[ignore = "second tier"]
fn a_held_canary_stops_the_next_deploy_and_is_rejected_by_going_back() {
    let fleet = Fleet::new();
    let hook = r#"pmr reload pmr.json --probation 200 --canary 10 --hold && test "$WHO $(cat version)" != "b v2""#;
    fleet.write_process_file(json!([web_app()]), json!({"post-deploy": hook}));
    fleet.commit("v1");
    fleet.deploy("").succeeds();
    let workers = || fleet.hosts.each_ref().map(|host| host.pmr.workers());
    let has_canary =
        || fleet.hosts.each_ref().map(|it| !it.pmr.slots()[0].pmr("probation").is_null());
    let first_workers = workers();

    fleet.commit("v2");
    assert_contains(&fleet.deploy("").fails().stderr, "rejected generation 2 of web");
    assert_eq!(has_canary(), [false; 2]);

    fleet.commit("v3");
    fleet.deploy("").succeeds();
    fleet.commit("v4");
    assert_contains(&fleet.deploy("").fails().stderr, "web holds a canary");
    assert_eq!(has_canary(), [true; 2]);

    fleet.deploy("revert").succeeds();
    assert_eq!(has_canary(), [false; 2]);
    assert_eq!(workers(), first_workers);
    fleet.assert_serves("v1");

    fleet.deploy("").succeeds();
    fleet.local.ok("--host a,b promote web");
    fleet.assert_serves("v4");
    fleet.deploy("revert").succeeds();
    fleet.assert_serves("v1");
}

#[test]
#[ignore = "second tier"]
fn hooks_run_in_order_and_in_the_right_folders() {
    let fleet = Fleet::new();
    let trail = fleet.local.absolute_path("../trail");
    // Each hook appends its name, its host, `$TIER` and the first three characters of its folder.
    let hook =
        |name: &str| format!(r#"echo "{name} $WHO $TIER $(basename "$PWD" | cut -c-3)" >>{trail}"#);
    // This hook also makes a new commit, which the second host must not pick up.
    let post_deploy = format!("{} && git commit -q --allow-empty -m pushed", hook("post-deploy"))
        .replace("git ", &format!("git -C {} ", fleet.local.absolute_path("")));
    fleet.write_process_file(
        json!([]),
        json!({
            "env": {"TIER": "gold"}, "ref": null, "pre-setup": hook("pre-setup"),
            "post-setup": hook("post-setup"), "pre-deploy-local": hook("local"),
            "pre-deploy": hook("pre-deploy"), "post-deploy": post_deploy,
        }),
    );
    fleet.commit("v1");

    assert_contains(&fleet.deploy("setup").fails().stderr, "the repo has no tag");
    fleet.local.sh("git tag one && rm ../trail");
    fleet.deploy("setup").succeeds();

    let deployed = fleet.deploy("main --json").succeeds().json();
    assert_json_includes(&deployed, &json!([{"subject": "v1"}, {"subject": "v1"}]));
    let expected = "pre-setup a  pmr\npre-setup b  pmr\npost-setup a gold 202\npost-setup b gold 202\n\
        local  gold app\npre-deploy a gold 202\npost-deploy a gold cur\n\
        pre-deploy b gold 202\npost-deploy b gold cur\n";
    // The name of a release folder starts with the year.
    let year = &jiff::Timestamp::now().to_string()[..3];
    assert_eq!(fleet.local.read("../trail"), expected.replace("202", year));
    assert_eq!(fleet.hosts[0].releases(), ["v1"]);

    let output = fleet.deploy("exec 'echo $WHO $TIER $(cat version); test $WHO = b'").fails();
    assert_eq!(output.stdout, "a │ a gold v1\nb │ b gold v1\n");
    assert_has_line(&output.stderr, &["error: a:", "code 1"]);

    assert_contains(&fleet.deploy("no-such-branch").fails().stderr, "has no branch, tag or commit");
}

#[test]
#[ignore = "second tier"]
fn shared_files_outlive_releases_and_only_unused_releases_are_pruned() {
    let fleet = Fleet::new();
    let [host, _] = &fleet.hosts;
    let keys = json!({"host": "a", "keep": 1, "shared": [".env", "data/uploads/", "seeded"],
        "post-deploy": "cat version >>data/uploads/trail && test -e ../shared/.env"});
    fleet.write_process_file(json!([]), keys);
    fleet.local.write_file("seeded", "at first");
    fleet.local.sh("ln -s ../shared/.env .env");
    fleet.commit("v1");

    assert_contains(&fleet.deploy("").fails().stderr, "shared/.env does not exist");
    host.pmr.write_file("site/shared/.env", "A=1");
    fleet.deploy("").succeeds();
    host.pmr.sh("cd site/current && pmr start date --cron '0 0 1 1 *' --no-autorestart");

    fleet.local.write_file("seeded", "later");
    fleet.commit("v2");
    fleet.deploy("").succeeds();

    // `v1` is in use by the scheduled job, and `v2` by a process that pmr does not manage.
    let outside_process = host.pmr.spawn_shell("cd site/current && echo in && exec sleep 600");
    outside_process.wait_for("in");
    for version in ["v3", "v4"] {
        fleet.commit(version);
        fleet.deploy("").succeeds();
    }
    assert_eq!(host.releases(), ["v1", "v2", "v4"]);

    host.pmr.ok("delete all");
    drop(outside_process);
    fleet.deploy("").succeeds();
    assert_eq!(host.releases(), ["v4"]);
    assert_eq!(host.pmr.read("site/shared/data/uploads/trail"), "v1v2v3v4v4");
    assert_eq!(host.pmr.read("site/current/seeded"), "at first");

    host.pmr.write_file("site/current/cache/precious", "");
    fleet.write_process_file(
        json!([]),
        json!({"host": "a", "shared": "cache/", "post-deploy": "true"}),
    );
    assert_contains(&fleet.deploy("").fails().stderr, "current/cache is not in shared/ yet");
}

#[test]
#[ignore = "second tier"]
fn a_rollback_undoes_only_the_hooks_changes_to_the_apps() {
    let fleet = Fleet::new();
    let pmr = &fleet.hosts[0].pmr;
    let idle = |name| json!({"name": name, "script": "idle.sh", "settle_time": 0});
    let keys = |hook| json!({"host": "a", "post-deploy": hook});
    fleet.write_process_file(
        json!([idle("kept"), idle("dropped"), idle("held")]),
        keys("pmr reload pmr.json"),
    );
    fleet.commit("v1");
    fleet.deploy("").succeeds();

    pmr.sh("pmr stop held && pmr start idle.sh --name stranger --settle-time 0");
    let before = pmr.workers();

    fleet.write_process_file(json!([]), keys("echo the build has failed; false"));
    fleet.commit("v2");
    assert_has_line(&fleet.deploy("").fails().stderr, &["a │ the build has failed"]);
    assert_eq!(pmr.workers(), before);

    let mut kept = idle("kept");
    kept["env"] = json!({"NEW": "yes"});
    let hook = "pmr reload pmr.json --prune --no-wait; false";
    fleet.write_process_file(json!([kept, idle("held"), idle("added")]), keys(hook));
    fleet.commit("v3");
    fleet.deploy("").fails();

    let mut found: Vec<String> =
        pmr.slots().iter().map(|slot| format!("{} {}", slot.name, slot.status)).collect();
    found.sort();
    assert_eq!(found, ["dropped online", "held stopped", "kept online", "stranger online"]);
    pmr.slot_of("kept").assert_env(&["NEW"]);
    assert_eq!(pmr.read(pmr.slot_of("kept").process.cwd().unwrap().join("version")), "v1");
    assert!(before.contains(&pmr.slot_of("stranger").process));
    assert_eq!(fleet.hosts[0].releases(), ["v1"]);
}

#[test]
#[ignore = "second tier"]
fn a_site_that_pm2_deployed_is_taken_over_and_its_source_folder_is_kept() {
    let fleet = Fleet::new();
    let pmr = &fleet.hosts[0].pmr;
    pmr.sh(r#"mkdir -p site/source && cp server.js web.js site/source && ln -s "$PWD/site/source" site/current"#);
    pmr.start_server("server.js --name web -i 2 --cwd site/current");
    fleet.write_process_file(
        json!([web_app()]),
        json!({"host": "a", "post-deploy": "pmr reload pmr.json && test -e ok"}),
    );

    fleet.commit("v1");
    assert_has_line(&fleet.deploy("").fails().stdout, &["current", "source", "web"]);
    wait_until("it is back", || {
        pmr.workers().iter().all(|worker| worker.cwd().unwrap().ends_with("source"))
    });

    fleet.local.write_file("ok", "");
    fleet.commit("v2");
    assert_not_contains(&fleet.deploy("").succeeds().stdout, "source");
    assert_has_line(&fleet.deploy("revert").succeeds().stdout, &["current", "source", "web"]);
    assert_contains(&pmr.read("site/source/server.js"), "web.js");
}

#[test]
#[ignore = "second tier"]
fn no_path_or_value_is_interpreted_by_a_shell() {
    let fleet = Fleet::new();
    let [host, _] = &fleet.hosts;
    let odd = r#"it's "$(touch ~/boom)" `touch ~/boom`; *"#.replace('/', "_");
    let keys = json!({
        "host": "127.0.0.1", "user": "root", "port": host.port.to_string(),
        "key": fleet.local.absolute_path("../key-a"), "ssh_options": ["HostKeyAlias=a"],
        "path": format!("~/apps/{odd}"), "env": {"ODD": odd}, "ref": "$(false)'",
    });
    fleet.write_process_file(json!([{"script": "idle.sh", "settle_time": 0}]), keys);
    fleet.commit("v1");
    fleet.local.sh(r#"git branch "\$(false)'""#);

    fleet.deploy("").succeeds();
    assert_eq!(host.pmr.read(format!("{odd}/current/version")), "v1");
    host.pmr.slot().assert_env(&[&format!("ODD={odd}")]);
    assert_eq!(
        fleet.deploy("exec echo '$WHO; *' -s").succeeds().stdout,
        "127.0.0.1 │ $WHO; * -s\n"
    );
    assert_eq!(host.pmr.sh("find ~ -name '~_boom'").stdout, "");
}

#[test]
#[ignore = "second tier"]
fn a_rollback_restores_an_app_that_ran_from_another_folder() {
    let fleet = Fleet::new();
    let pmr = &fleet.hosts[0].pmr;
    pmr.start_server("server.js --name web -i 2");
    let load = LoadGenerator::start(pmr.address);
    fleet.write_process_file(
        json!([web_app()]),
        json!({"host": "a", "post-deploy": "pmr reload pmr.json; false"}),
    );

    fleet.commit("v1");
    assert_has_line(&fleet.deploy("").fails().stdout, &["a", "none"]);
    assert_eq!(pmr.slot_of("web").process.cwd(), Some(pmr.folder()));
    load.assert_none_failed();
}

#[test]
#[ignore = "second tier"]
fn a_rollback_handles_apps_that_left_the_file_or_that_a_hook_stopped() {
    let fleet = Fleet::new();
    let pmr = &fleet.hosts[0].pmr;
    let idle = |name, script| json!({"name": name, "script": script, "settle_time": 0});
    fleet.local.sh("cp idle.sh old.sh");
    fleet.write_process_file(
        json!([idle("kept", "idle.sh"), idle("old", "old.sh")]),
        json!({"host": "a"}),
    );
    fleet.commit("v1");
    fleet.deploy("").succeeds();
    let old = pmr.slot_of("old").process;

    fleet.local.sh("rm old.sh");
    let set_pre_deploy_hook = |hook| {
        fleet.write_process_file(
            json!([idle("kept", "idle.sh")]),
            json!({"host": "a", "pre-deploy": hook}),
        );
    };

    set_pre_deploy_hook("pmr stop kept");
    for version in ["v2", "v3"] {
        fleet.commit(version);
        assert_has_line(
            &fleet.deploy("HEAD").succeeds().stderr,
            &["warning: a: old still runs from"],
        );
    }

    assert_has_line(&fleet.deploy("revert").succeeds().stdout, &["current", "v2", "kept"]);
    assert_eq!(pmr.slot_of("old").process, old);

    set_pre_deploy_hook("pmr stop all; false");
    assert_not_contains(&fleet.deploy("").fails().stderr, "failed too");
    assert_eq!(pmr.statuses(), ["online"; 2]);
    let old_release = pmr.slot_of("old").process.cwd().unwrap();
    assert_eq!(pmr.read(old_release.join("version")), "v1");
}
