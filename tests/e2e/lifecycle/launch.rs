//! What `start` accepts, and when it returns.

use crate::harness::{
    LoadGenerator, Sandbox, assert_contains, http_get, responding_workers, wait_until,
};

/// Runs `pmr start ARGS`, and waits until the app `name` has printed `text`.
#[track_caller]
fn assert_runs(pmr: &Sandbox, args: &str, name: &str, text: &str) {
    pmr.ok(&format!("start --no-autorestart --settle-time 0 {args}"));
    pmr.wait_for_log(&format!("{name}-out.log"), text);
}

#[test]
fn the_interpreter_is_chosen_by_shebang_and_then_by_extension() {
    let pmr = Sandbox::new();
    pmr.sh(r#"echo 'print("python", 1 + 1)' > plain.py
        echo 'echo shell $((1 + 1))' > bare.sh
        printf '#!/usr/bin/env python3\nprint("shebang", 1 + 1)\n' > misnamed.js"#);
    assert_runs(&pmr, "plain.py", "plain", "python 2");
    assert_runs(&pmr, "bare.sh", "bare", "shell 2");
    assert_runs(&pmr, "misnamed.js", "misnamed", "shebang 2");
}

#[test]
fn a_program_on_the_path_gets_its_arguments_unchanged() {
    assert_runs(&Sandbox::new(), r"printf -- '<%s>\n' 'a $b; c'", "printf", "<a $b; c>");
}

#[test]
fn a_quoted_command_line_goes_to_a_shell() {
    assert_runs(&Sandbox::new(), "'echo one | tr a-z A-Z' --name line", "line", "ONE");
}

#[test]
fn the_js_extension_may_be_left_out() {
    assert_runs(&Sandbox::new(), "describes-itself", "describes-itself", "describes-itself.js");
}

#[test]
fn a_folder_runs_as_its_package_json_specifies() {
    let pmr = Sandbox::new();
    pmr.sh("mkdir site && cp package.json server.js web.js site");
    pmr.start_server("site -i 2");
    for worker in responding_workers(pmr.address, 2) {
        assert_eq!(worker.cwd(), Some(pmr.folder().join("site")));
    }
}

#[test]
fn a_known_name_starts_again_with_its_settings() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --name known -i 2 --settle-time 0");
    pmr.ok("stop known");
    pmr.ok("start known");
    let slots: Vec<_> = pmr.slots().into_iter().map(|slot| (slot.id, slot.status)).collect();
    assert_eq!(slots, [(0, "online".into()), (1, "online".into())]);
}

#[test]
fn servers_started_by_npm_share_the_port() {
    let pmr = Sandbox::new();
    pmr.start_server("npm -i 2 -- start");
    assert!(
        responding_workers(pmr.address, 2).is_disjoint(&pmr.workers()),
        "npm's children answer"
    );
}

#[test]
fn ten_servers_started_by_shells_share_the_port() {
    let pmr = Sandbox::new();
    pmr.compile("server");
    pmr.start_server("'./server; exit' -i 10");
    let shells =
        responding_workers(pmr.address, 10).into_iter().map(|server| server.parent().unwrap());
    assert_eq!(pmr.workers(), shells.collect());
}

#[test]
fn an_executable_with_no_interpreter_is_run_directly() {
    let pmr = Sandbox::new();
    pmr.compile("server");
    pmr.start_server("./server --interpreter none -i 2");
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
    assert_eq!(pmr.slots()[0].pm2_env("exec_interpreter"), "none");
}

#[test]
fn changing_the_runtime_is_an_ordinary_reload() {
    let pmr = Sandbox::new();
    let uses_other_runtime = || {
        let workers = responding_workers(pmr.address, 2).into_iter();
        workers.map(|worker| worker.env().contains_key("RUNTIME")).collect::<Vec<_>>()
    };
    pmr.start_server("server.js -i 2 --interpreter ./other-runtime.sh");
    assert_eq!(uses_other_runtime(), [true, true]);

    let load = LoadGenerator::start(pmr.address);
    pmr.ok("reload --interpreter node");
    load.assert_none_failed();
    assert_eq!(uses_other_runtime(), [false, false]);
}

#[test]
fn start_returns_when_every_worker_listens() {
    let pmr = Sandbox::new();
    pmr.ok("start server.js -i 3 --settle-time 1h");
    for slot in pmr.slots() {
        assert_eq!(slot.status, "online");
        assert_eq!(slot.pmr("addresses")[0], pmr.address.to_string());
    }
}

#[test]
fn start_returns_when_a_worker_that_does_not_listen_has_settled() {
    let pmr = Sandbox::new().with_daemon();
    let events = pmr.events();
    pmr.ok("start idle.sh");
    assert_eq!(pmr.slot().status, "online");

    let time_of = |kind| events.wait_for(kind)["time"].as_u64().unwrap();
    let launched = time_of("launched");
    let online = time_of("online");
    assert!(online - launched >= 450, "online after only {} ms", online - launched);
}

#[test]
fn no_wait_returns_while_the_worker_is_launching() {
    let pmr = Sandbox::new();
    pmr.sh("touch pause");
    pmr.ok("start server.js -i 1 --settle-time 1h --no-wait");
    assert_eq!(pmr.slot().status, "launching");
    pmr.sh("rm pause");
    wait_until("it serves", || http_get(pmr.address, "/").is_ok());
}

#[test]
fn a_failed_start_shows_the_output_and_keeps_retrying() {
    let pmr = Sandbox::new();
    let output = pmr.fails("start exits.sh --settle-time 20s -- 3");
    assert_contains(&output.stderr, "leaving with 3");
    assert_contains(&output.stderr, "code 3");
    pmr.wait_for_slot("it was restarted", |slot| slot.restarts >= 2);
}

#[test]
fn an_app_that_cannot_be_launched_is_explained_and_not_listed() {
    let pmr = Sandbox::new();
    for (args, cause, next_step) in [
        ("missing.js", "missing.js", "--cwd"),
        ("idle.sh --interpreter no-such-runtime", "no-such-runtime", "PATH"),
        ("server.c --interpreter none", "not executable", "chmod"),
        ("idle.sh --name all", "every app", "--name"),
        ("idle.sh -i many", "many", "max"),
    ] {
        let stderr = pmr.fails(&format!("start {args}")).stderr;
        assert_contains(&stderr, cause);
        assert_contains(&stderr, next_step);
    }
    assert!(pmr.slots().is_empty());
}
