//! `pre_start`, `post_start` and `post_stop`.

use nix::sys::signal::Signal;

use crate::harness::{
    LoadGenerator, Process, Sandbox, assert_contains, responding_workers, wait_until,
};

#[test]
fn hooks_run_in_order_with_the_apps_folder_and_variables_and_not_for_a_respawn() {
    let pmr = Sandbox::new();
    pmr.write_file("app/.env", "WORD=hello");
    pmr.write_file(
        "pmr.toml",
        r#"[[apps]]
        name = "built"
        cwd = "app"
        script = "dist/app.sh"
        env_file = ".env"
        settle_time = 0
        pre_start = "mkdir -p dist; echo 'exec sleep 600' > dist/app.sh; echo building $WORD"
        post_start = "echo testing $WORD"
        post_stop = "echo cleaning $WORD >&2; touch cleaned"
        "#,
    );
    assert_contains(&pmr.ok("start pmr.toml").stderr, "running pre_start");

    let first = pmr.slot().process;
    first.signal(Signal::SIGKILL);
    wait_until("the worker is respawned", || pmr.slot().restarts == 1);
    pmr.ok("stop built");
    assert!(pmr.folder().join("app/cleaned").exists());

    let timeline = pmr.timeline("--raw");
    let printed: Vec<&str> = timeline.lines().filter(|line| line.ends_with("hello")).collect();
    assert_eq!(printed, ["building hello", "testing hello", "cleaning hello"]);
}

#[test]
fn a_pre_start_that_fails_or_hangs_changes_nothing_and_leaves_no_process() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js");
    let old = pmr.workers();

    let stderr = pmr.fails("restart server --pre-start 'echo type error >&2; exit 2'").stderr;
    assert_contains(&stderr, "pre_start exited with code 2");
    assert_contains(&stderr, "type error");

    let hangs = "sleep 600 & echo $! > child; wait";
    let stderr = pmr
        .fails(&format!(
            "restart server --pre-start '{hangs}' --hook-timeout 1s --kill-timeout 100"
        ))
        .stderr;
    assert_contains(&stderr, "pre_start did not finish within 1s");
    assert!(Process(pmr.read("child").trim().parse().unwrap()).is_gone());

    assert_eq!(pmr.workers(), old);
    pmr.ok("restart server");
}

#[test]
fn pmr_runtime_waits_for_pre_start_and_fails_with_it() {
    let pmr = Sandbox::new();
    let build = r#"sleep 0.2; echo "echo served" > built.sh"#;
    let output = pmr.ok(&format!("runtime built.sh --no-autorestart --pre-start '{build}'"));
    assert_contains(&output.stdout, "served");

    let output = pmr.spawn("runtime built.sh --pre-start 'exit 3'").exits_with(1);
    assert_contains(&output.stderr, "pre_start exited with code 3");
    assert_eq!(output.stdout, "");
}

#[test]
fn a_migration_runs_once_although_the_daemon_is_killed_and_updated_meanwhile() {
    let pmr = Sandbox::new();
    pmr.write_script("migrate", "echo run >> runs; echo migrating; until [ -e release ]; do sleep 0.05; done; echo migrated");
    let start = pmr.spawn("start idle.sh --settle-time 0 --pre-start ./migrate");
    pmr.wait_for_log("idle-out.log", "migrating");

    pmr.kill_daemon();
    pmr.ok("update");
    pmr.write_file("release", "");
    start.succeeds();
    assert_eq!(pmr.read("runs"), "run\n");
    pmr.wait_for_log("idle-out.log", "migrated");
}

#[test]
fn a_failed_smoke_test_has_reached_the_new_workers_and_rolls_back_with_no_failed_request() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let old = pmr.workers();
    let load = LoadGenerator::start(pmr.address).with_keep_alive();

    let fetch = format!(
        "import urllib.request as r; print(r.urlopen('http://{}').read().decode())",
        pmr.address
    );
    pmr.write_script("smoke", &format!("python3 -c \"{fetch}\" > tested; echo wrong page; exit 1"));
    let stderr = pmr.fails("reload --post-start ./smoke --canary 1").stderr;
    assert_contains(&stderr, "post_start exited with code 1");
    assert_contains(&stderr, "wrong page");

    load.assert_none_failed();
    assert!(!old.contains(&Process(pmr.read("tested").trim().parse().unwrap())));
    assert_eq!(responding_workers(pmr.address, 2), old);
}

#[test]
fn post_stop_runs_for_a_delete_and_a_shutdown_and_its_failure_is_shown() {
    let pmr = Sandbox::new();
    let start = "start idle.sh --settle-time 0 --post-stop 'echo stopped >> stops; exit 5'";
    pmr.ok(start);
    assert_contains(&pmr.ok("delete idle").stderr, "post_stop exited with code 5");

    pmr.ok(start);
    pmr.ok("kill");
    assert_eq!(pmr.read("stops"), "stopped\nstopped\n");
}
