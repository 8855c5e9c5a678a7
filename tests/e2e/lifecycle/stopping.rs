//! Stopping workers: signals, timeouts, and ending every descendant.

use nix::sys::signal::Signal;

use crate::harness::{
    Process, Sandbox, assert_contains, http_get, is_refused, wait_for_value, wait_until,
};

/// Starts `tree.sh` and returns its descendants.
fn start_tree(pmr: &Sandbox, name: &str, flags: &str) -> Vec<Process> {
    pmr.ok(&format!("start tree.sh --name {name} --settle-time 0 --kill-timeout 300 {flags}"));
    wait_for_value("all descendants are in place", || {
        let log = pmr.log(&format!("{name}-out.log"));
        let pids: Vec<_> = log.lines().map(|pid| Process(pid.parse().unwrap())).collect();
        (pids.len() == 4).then_some(pids)
    })
}

#[track_caller]
fn assert_gone(processes: &[Process]) {
    let left: Vec<_> = processes.iter().filter(|process| !process.is_gone()).collect();
    assert!(left.is_empty(), "of {processes:?}, these are left: {left:?}");
}

#[test]
fn a_handler_gets_sigint_and_time_to_save() {
    let pmr = Sandbox::new();
    // The app takes 2 s to save, which is longer than the 1.6 s that pm2 allows.
    pmr.ok("start graceful-stop.js --settle-time 0 -- 2000");
    pmr.wait_for_log("graceful-stop-out.log", "started");
    pmr.ok("stop graceful-stop");

    pmr.wait_for_log("graceful-stop-out.log", "saved after SIGINT");
    let slot = pmr.slot();
    assert_eq!((slot.status.as_str(), slot.process.0), ("stopped", 0));
    assert_eq!(slot.last_exit()["code"], 0);
    assert_eq!(slot.last_exit()["reason"], "stop");
    assert_eq!(slot.last_exit()["forced"], false);
}

#[test]
fn the_kill_signal_can_be_chosen() {
    let pmr = Sandbox::new();
    pmr.ok("start graceful-stop.js --kill-signal SIGTERM --settle-time 0 -- 0");
    pmr.wait_for_log("graceful-stop-out.log", "started");
    pmr.ok("stop graceful-stop");
    pmr.wait_for_log("graceful-stop-out.log", "saved after SIGTERM");
}

#[test]
fn a_forced_kill_is_recorded() {
    let pmr = Sandbox::new();
    pmr.ok("start ignores-signals.sh --kill-timeout 400 --settle-time 0");
    pmr.wait_for_log("ignores-signals-out.log", "started");
    let worker = pmr.slot().process;
    let events = pmr.events();
    pmr.ok("stop ignores-signals");
    assert_gone(&[worker]);

    let time_of = |kind| events.wait_for(kind)["time"].as_u64().unwrap();
    let signalled = time_of("stopping");
    let killed = time_of("forced_kill");
    assert!(killed - signalled >= 350, "killed after only {} ms", killed - signalled);
    assert_eq!(pmr.slot().last_exit()["forced"], true);
    assert_contains(&pmr.ok("describe ignores-signals").stdout, "SIGKILL");
}

#[test]
fn stop_ends_every_descendant_of_that_app_and_of_no_other() {
    for mode in ["-x", "--cluster"] {
        let pmr = Sandbox::unprivileged();
        let stopped_tree = start_tree(&pmr, "doomed", mode);
        let other_tree = start_tree(&pmr, "spared", mode);
        pmr.ok("stop doomed");
        assert_gone(&stopped_tree);
        assert!(other_tree.iter().all(|process| process.is_alive()));
    }
}

#[test]
fn restart_delete_and_kill_end_every_descendant() {
    for command in ["restart tree", "delete tree", "kill"] {
        let pmr = Sandbox::new();
        let descendants = start_tree(&pmr, "tree", "");
        pmr.ok(command);
        assert_gone(&descendants);
    }
}

#[test]
fn after_a_crash_the_tree_is_gone_before_the_replacement_starts() {
    let pmr = Sandbox::new();
    let descendants = start_tree(&pmr, "tree", "");
    let events = pmr.events();
    pmr.slot().process.signal(Signal::SIGKILL);
    events.wait_for("launched");
    assert_gone(&descendants);
}

#[test]
fn no_treekill_leaves_the_descendants_running_and_reaps_them_later() {
    let pmr = Sandbox::new();
    let descendants = start_tree(&pmr, "tree", "--no-treekill");
    let main = pmr.slot().process;
    pmr.ok("stop tree");
    assert_gone(&[main]);
    assert!(descendants.iter().all(|process| process.is_alive()));

    for process in &descendants {
        process.signal(Signal::SIGKILL);
    }
    wait_until("no zombie is left", || descendants.iter().all(|process| process.is_gone()));
}

#[test]
fn a_server_behind_a_launcher_frees_its_port_for_the_next_start() {
    let pmr = Sandbox::new();
    for command in ["start launcher.js --settle-time 0", "start launcher"] {
        pmr.ok(command);
        let server = wait_for_value("it serves", || http_get(pmr.address, "/").ok());
        pmr.ok("stop launcher");
        assert_gone(&[server]);
        assert!(is_refused(pmr.address));
    }
    assert_eq!(pmr.log("launcher-error.log"), "");
}
