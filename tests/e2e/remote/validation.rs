//! The checks and the planning that pmr does before it connects to any host.

use serde_json::json;

use crate::harness::{Sandbox, assert_contains, assert_has_line, assert_not_contains};

/// Creates a sandbox with a stand-in for `ssh`, which creates the file `called` and fails.
fn sandbox_with_fake_ssh() -> Sandbox {
    let pmr = Sandbox::new();
    pmr.write_script("../bin/ssh", "touch called; exit 255");
    pmr
}

/// Writes `ecosystem.json`, with no apps and with one deploy environment named `live`.
fn write_deploy_section(pmr: &Sandbox, live: serde_json::Value) {
    pmr.write_file("ecosystem.json", json!({"apps": [], "deploy": {"live": live}}).to_string());
}

#[test]
fn a_dry_run_prints_the_plan_and_runs_nothing() {
    let pmr = sandbox_with_fake_ssh();
    write_deploy_section(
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
fn all_errors_in_the_deploy_section_are_reported_together() {
    let pmr = sandbox_with_fake_ssh();
    write_deploy_section(
        &pmr,
        json!({"host": "-oProxyCommand=x", "user": "$(id)", "port": 1e6, "path": "", "keep": 0, "shared": "../x"}),
    );
    let errors = pmr.fails("deploy live").stderr;
    for key in ["host", "user", "port", "path", "repo", "keep", "shared"] {
        assert_contains(&errors, &format!("deploy.live.{key}: "));
    }

    write_deploy_section(
        &pmr,
        json!({"host": "a", "repo": "r", "path": "p", "pre-deploy-local": "exit 3"}),
    );
    for (args, expected_error) in [
        ("", "no environment"),
        ("staging", "Its environments are: live"),
        ("live revert 0", "cannot make sense"),
        ("live exec", "cannot make sense"),
        ("live", "pre-deploy-local exited with code 3"),
    ] {
        assert_contains(&pmr.fails(&format!("deploy {args}")).stderr, expected_error);
    }
    pmr.sh("test ! -e called");
}

#[test]
fn the_host_flag_accepts_only_plain_names_and_commands_whose_output_can_be_merged() {
    let pmr = sandbox_with_fake_ssh();
    let host_list =
        |count: u32| Vec::from_iter((0..count).map(|number| format!("h{number}"))).join(",");

    for (args, expected_error) in [
        ("--host 'a;b' list", "no name to give to ssh"),
        ("--host=-oProxyCommand=x list", "no name to give to ssh"),
        ("--host a,a list", "named twice"),
        (&format!("--host {} list", host_list(65)), "1 to 64 hosts"),
        ("--host a monit", "ssh -t HOST pmr monit"),
        ("--host a start app.js --attach", "do not work with --host"),
        // Here the user meant the flag for the app, and pmr must not take it as its own.
        ("start idle.sh --host 0.0.0.0", "unexpected argument"),
    ] {
        assert_contains(&pmr.fails(args).stderr, expected_error);
    }

    pmr.sh("test ! -e called");

    let stderr = pmr.fails(&format!("--host {} list", host_list(64))).stderr;
    assert_eq!(stderr.matches("error: h").count(), 64);
}
