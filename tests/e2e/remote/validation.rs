//! What is settled before any host is called.

use serde_json::json;

use crate::harness::{Sandbox, assert_contains, assert_has_line, assert_not_contains};

/// Its `ssh` only tells that it was run.
fn desk() -> Sandbox {
    let pmr = Sandbox::new();
    pmr.write_script("../bin/ssh", "touch called; exit 255");
    pmr
}

fn describe(pmr: &Sandbox, live: serde_json::Value) {
    pmr.write_file("ecosystem.json", json!({"apps": [], "deploy": {"live": live}}).to_string());
}

#[test]
fn a_dry_run_prints_the_plan_and_runs_nothing() {
    let pmr = desk();
    describe(
        &pmr,
        json!({"host": ["a", "b"], "user": "me", "repo": "https://me:hunter2@git/x", "path": "/srv/x",
            "ref": "origin/main", "pre-deploy-local": "touch called", "env": {"A": "hunter2"}, "post_deplyo": "x"}),
    );
    let plan = pmr.ok("deploy live v2 --dry-run --force");
    assert_has_line(&plan.stdout, &["a, b", "as me"]);
    assert_has_line(&plan.stdout, &["1.", "pre-deploy-local: touch called"]);
    assert_has_line(&plan.stdout, &["On a", "commit of v2"]);
    assert_contains(&plan.stdout, "pmr reload ecosystem.json --env live");
    assert_not_contains(&plan.stdout, "hunter2");
    assert_has_line(&plan.stderr, &["post_deplyo", "unknown key"]);
    assert_contains(
        &pmr.ok("deploy ecosystem.json live revert 2 --dry-run").stdout,
        "by 2 releases",
    );
    pmr.sh("test ! -e called");
}

#[test]
fn all_faults_of_the_section_are_named_together() {
    let pmr = desk();
    describe(
        &pmr,
        json!({"host": "-oProxyCommand=x", "user": "$(id)", "port": 1e6, "path": "", "keep": 0, "shared": "../x"}),
    );
    let faults = pmr.fails("deploy live").stderr;
    for key in ["host", "user", "port", "path", "repo", "keep", "shared"] {
        assert_contains(&faults, &format!("deploy.live.{key}: "));
    }
    describe(&pmr, json!({"host": "a", "repo": "r", "path": "p", "pre-deploy-local": "exit 3"}));
    for (words, fault) in [
        ("", "no environment"),
        ("staging", "Its environments are: live"),
        ("live revert 0", "cannot make sense"),
        ("live exec", "cannot make sense"),
        ("live", "pre-deploy-local exited with code 3"),
    ] {
        assert_contains(&pmr.fails(&format!("deploy {words}")).stderr, fault);
    }
    pmr.sh("test ! -e called");
}

#[test]
fn host_takes_only_names_and_commands_that_can_be_merged() {
    let pmr = desk();
    let hosts =
        |count: u32| Vec::from_iter((0..count).map(|number| format!("h{number}"))).join(",");
    for (words, fault) in [
        ("--host 'a;b' list", "no name to give to ssh"),
        ("--host=-oProxyCommand=x list", "no name to give to ssh"),
        ("--host a,a list", "named twice"),
        (&format!("--host {} list", hosts(65)), "1 to 64 hosts"),
        ("--host a monit", "ssh -t HOST pmr monit"),
        ("--host a start app.js --attach", "do not work with --host"),
        // It is meant for the app.
        ("start idle.sh --host 0.0.0.0", "unexpected argument"),
    ] {
        assert_contains(&pmr.fails(words).stderr, fault);
    }
    pmr.sh("test ! -e called");
    assert_eq!(
        pmr.fails(&format!("--host {} list", hosts(64))).stderr.matches("error: h").count(),
        64
    );
}
