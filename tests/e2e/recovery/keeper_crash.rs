//! The keeper is killed, alone or with the daemon.

use std::fs;
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::{
    LoadGenerator, Process, Sandbox, assert_contains, http_get, responding_workers, wait_until,
};

#[test]
fn the_daemon_becomes_the_keeper_when_the_keeper_dies() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let workers = pmr.workers();
    let load = LoadGenerator::start(pmr.address);
    let (daemon, keeper) = pmr.daemon_and_keeper();

    keeper.signal(Signal::SIGKILL);
    pmr.wait_for_new_daemon(daemon);
    assert_eq!(pmr.keeper(), daemon);

    pmr.kill_daemon();
    assert_eq!(pmr.workers(), workers);
    pmr.ok("reload");
    load.assert_none_failed();

    pmr.ok("kill");
    wait_until("nothing is left", || pmr.processes().is_empty());
}

#[test]
fn the_children_of_a_dead_keeper_are_still_supervised() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    pmr.ok("start idle.sh --settle-time 0");
    pmr.kill_daemon();
    let (daemon, keeper) = pmr.daemon_and_keeper();
    let idle = pmr.slot_of("idle").process;
    keeper.signal(Signal::SIGKILL);
    pmr.wait_for_new_daemon(daemon);

    app.exit(7);
    wait_until("it is replaced", || pmr.slot_of("app").restarts == 1);
    let exit = pmr.slot_of("app").last_exit().clone();
    // Before Linux 6.15, the exit code is known only if init has not yet reaped the worker.
    assert!(exit["code"] == 7 || exit.get("unknown").is_some(), "{exit}");

    pmr.ok("stop idle");
    assert!(!idle.is_alive());
}

#[test]
fn after_daemon_and_keeper_die_the_next_daemon_replaces_the_surviving_workers() {
    let pmr = Sandbox::new();
    pmr.start_server("server.py -i 2");
    pmr.ok("start tree.sh --settle-time 0");
    pmr.ok("start ignores-signals.sh --kill-timeout 300 --settle-time 0");
    wait_until("the tree has grown", || pmr.log("tree-out.log").lines().count() == 4);

    pmr.kill_daemon_and_keeper();
    let survivors = pmr.processes();
    assert_eq!(survivors.len(), 8);
    assert_contains(&pmr.ok("list").stderr, "`pmr resurrect` replaces them");

    let stderr = pmr.ok("start idle.sh --settle-time 0").stderr;
    assert_contains(&stderr, "stopped 4 workers that had outlived");
    assert!(survivors.iter().all(|process| !process.is_alive()));
    assert_eq!(pmr.names(), ["server", "server", "tree", "ignores-signals", "idle"]);
    wait_until("all are online", || pmr.statuses() == ["online"; 5]);
    wait_until("it serves", || http_get(pmr.address, "/").is_ok());
    assert!(responding_workers(pmr.address, 2).is_subset(&pmr.workers()));
}

#[test]
fn a_script_that_starts_its_apps_works_after_daemon_and_keeper_die() {
    let pmr = Sandbox::new();
    let script = "pmr start idle.sh --settle-time 0 && pmr start idle.sh --name b --settle-time 0";
    pmr.sh(script);

    pmr.kill_daemon_and_keeper();
    pmr.sh(script);
    assert_eq!(pmr.names(), ["idle", "b"]);
    assert_eq!(pmr.processes().len(), 4);
    assert_contains(&pmr.fails("start idle.sh").stderr, "already running");
}

#[test]
fn commands_that_name_an_app_work_after_daemon_and_keeper_die() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0");
    for (command, statuses) in [
        ("restart idle", &["online"][..]),
        ("scale idle 2", &["online"; 2]),
        ("stop all", &["stopped"; 2]),
    ] {
        pmr.kill_daemon_and_keeper();
        pmr.ok(command);
        assert_eq!(pmr.statuses(), statuses, "{command}");
    }
    assert_eq!(pmr.processes(), pmr.supervisors());
}

#[test]
fn resurrect_fails_if_an_app_does_not_come_back() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0");
    pmr.kill_daemon_and_keeper();
    pmr.sh("rm idle.sh");
    assert_contains(&pmr.fails("resurrect").stderr, "idle: ");
}

#[test]
fn a_stale_unix_socket_file_does_not_prevent_resurrect() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "unix.js",
        "require('net').createServer(client => client.end()).listen('app.sock')",
    );
    pmr.ok("start unix.js -i 2");
    pmr.kill_daemon_and_keeper();
    pmr.ok("resurrect");
    UnixStream::connect(pmr.folder().join("app.sock")).unwrap();
}

#[test]
fn a_daemon_that_dies_before_its_first_change_does_not_revive_a_killed_list() {
    let pmr = Sandbox::new();
    pmr.sh("pmr start idle.sh --name old --settle-time 0 && pmr kill");

    // The failed `start` launches a daemon, but does not change the list.
    pmr.fails("start idle.sh --env-command false");
    pmr.kill_daemon_and_keeper();
    pmr.sh("pmr kill && pmr resurrect");
    pmr.kill_daemon_and_keeper();
    pmr.ok("stop all");
    assert_eq!(pmr.names(), ["old"]);

    pmr.ok("kill");
    pmr.fails("start idle.sh --env-command false");
    pmr.kill_daemon_and_keeper();
    pmr.ok("start idle.sh --settle-time 0");
    assert_eq!(pmr.names(), ["idle"]);
}

#[test]
fn kill_stops_the_surviving_workers() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0");

    pmr.kill_daemon_and_keeper();
    assert_contains(&pmr.ok("kill").stdout, "Stopped 1 worker that had outlived it");
    assert_eq!(pmr.processes(), []);

    pmr.ok("start idle.sh --name other --settle-time 0");
    assert_eq!(pmr.names(), ["other"]);
}

#[test]
fn a_second_kill_does_not_mistake_the_first_for_a_daemon() {
    let pmr = Sandbox::new();
    pmr.ok("start ignores-signals.sh --kill-timeout 1h");
    let worker = pmr.slot().process;
    pmr.kill_daemon_and_keeper();

    // The first `kill` holds the home's lock while it waits for the worker to stop.
    let first = pmr.spawn("kill");
    wait_until("it has the home", || {
        pmr.sh("flock -n $PMR_HOME/pmr.lock true || echo taken").stdout == "taken\n"
    });
    pmr.ok("kill");
    worker.signal(Signal::SIGKILL);
    first.succeeds();
}

#[test]
fn kill_fails_if_the_daemon_runs_and_has_lost_its_socket() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0");
    let daemon = pmr.daemon();
    pmr.sh("rm $PMR_HOME/pmr.sock");
    assert_contains(&pmr.fails("kill").stderr, &format!("end it with `kill {}`", daemon.0));
    daemon.signal(Signal::SIGTERM);
    wait_until("nothing is left", || pmr.processes().is_empty());
}

#[test]
fn an_unrelated_process_that_reuses_a_workers_pid_gets_no_signal() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 100");
    let worker = pmr.slot().process;
    let pid_file = pmr.home().join("roster.json");
    let leader_field = |pid: Process| format!("\"leader\":{},", pid.0);
    wait_until("the roster has the worker", || pmr.read(&pid_file).contains(&leader_field(worker)));
    pmr.kill_daemon_and_keeper();
    worker.signal(Signal::SIGKILL);

    // A test cannot choose a pid, so it writes the unrelated process's pid into the file of worker
    // pids. That process leads a session, as a worker does.
    let mut unrelated = pmr.spawn_shell("exec setsid sh -c 'echo started; exec sleep 600'");
    unrelated.wait_for("started");
    let mut record: Value = serde_json::from_str(&pmr.read(&pid_file)).unwrap();
    let tree = &mut record["workers"][0][0];
    tree["leader"] = unrelated.process().0.into();
    tree["sessions"][0] = unrelated.process().0.into();
    fs::write(&pid_file, record.to_string()).unwrap();

    pmr.ok("resurrect");
    assert_eq!(pmr.statuses(), ["online"]);
    pmr.ok("kill");
    assert!(unrelated.is_running());
}
