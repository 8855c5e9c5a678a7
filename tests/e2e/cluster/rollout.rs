//! The steps of a reload, and how concurrent commands on one app interact.

use nix::sys::signal::Signal;

use crate::harness::{
    LoadGenerator, SampleServer, Sandbox, assert_contains, for_each_server, free_port, http_get,
    ipv4, is_refused, responding_workers, wait_until,
};

for_each_server!(a_new_worker_gets_no_traffic_before_the_swap);

fn a_new_worker_gets_no_traffic_before_the_swap(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(2));
    let old = pmr.workers();
    let events = pmr.events();

    let _reload = pmr.spawn("reload --settle-time 1h");
    events.wait_for_n("listening", 2);
    assert_eq!(responding_workers(pmr.address, 2), old);
}

#[test]
fn new_workers_are_up_before_old_ones_drain_and_stop() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let events = pmr.events();
    let load = LoadGenerator::start(pmr.address).with_keep_alive();

    pmr.ok("reload");
    events.wait_for("rollout_finished");

    let steps = ["rollout_started", "listening", "swapped", "exited", "rollout_finished"];
    let mut observed = events.sequence(&steps);
    observed.dedup();
    assert_eq!(observed, steps);
    assert_eq!(events.sequence(&["draining", "stopping"])[0], "draining");

    pmr.ok("reload");
    load.assert_none_failed();
    for slot in pmr.slots() {
        assert_eq!((slot.restarts, &slot.last_exit()["reason"]), (2, &"reload".into()));
    }
}

#[test]
fn with_wait_ready_listening_is_not_enough() {
    let pmr = Sandbox::new();
    pmr.sh("touch release");
    pmr.start_server("ready.js -i 2 --wait-ready");
    let old = pmr.workers();

    pmr.sh("rm release");
    assert_contains(&pmr.fails("reload --listen-timeout 1500 --settle-time 0").stderr, "ready");
    assert_eq!(responding_workers(pmr.address, 2), old);

    pmr.sh("touch release");
    pmr.ok("reload");
    assert!(responding_workers(pmr.address, 2).is_disjoint(&old));
}

#[test]
fn with_wait_ready_a_throw_aborts_at_once() {
    let pmr = Sandbox::new();
    pmr.sh("touch release");
    pmr.start_server("ready.js -i 2 --wait-ready --listen-timeout 1h");
    let old = pmr.workers();

    pmr.sh("cp broken/throws.js ready.js");
    let stderr = pmr.fails("reload").stderr;
    assert_contains(&stderr, "this release is broken");
    assert_contains(&stderr, "in place");
    assert_eq!(responding_workers(pmr.address, 2), old);
}

#[test]
fn a_release_that_drops_a_port_is_rejected() {
    let mut pmr = Sandbox::new();
    let second = ipv4(free_port());
    pmr.listen_on(&[pmr.address, second]);
    pmr.start_server("server.js -i 1");
    wait_until("both ports are served", || !is_refused(second));
    let old = pmr.workers();

    // The new release listens only on the first address.
    pmr.sh(r#"sed -i '1i process.env.LISTEN = process.env.LISTEN.split(",")[0];' server.js"#);
    pmr.fails("reload --listen-timeout 1500");
    assert_eq!(responding_workers(second, 1), old);
}

#[test]
fn a_changed_environment_may_move_the_port() {
    let mut pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let moved = ipv4(free_port());
    pmr.listen_on(&[moved]);

    pmr.ok("reload --update-env");
    assert_eq!(responding_workers(moved, 2), pmr.workers());
    wait_until("the old port is released", || is_refused(pmr.address));
}

#[test]
fn surge_caps_the_extra_workers() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 3");
    let old = pmr.workers();
    let events = pmr.events();
    let load = LoadGenerator::start(pmr.address);
    pmr.ok("reload --surge 1 --settle-time 100");
    load.assert_none_failed();

    events.wait_for("rollout_finished");
    assert_eq!(events.sequence(&["launched", "exited"]), ["launched", "exited"].repeat(3));
    assert!(responding_workers(pmr.address, 3).is_disjoint(&old));
}

/// Starts `count` workers from `current`, which is a symlink to the folder `v1`. Then copies
/// `script` into `v2` as the server, and points the symlink there.
fn serve_v1_and_deploy_v2(pmr: &Sandbox, count: usize, script: &str) {
    pmr.sh("mkdir v1 v2 && cp server.js web.js v1 && ln -s v1 current");
    pmr.start_server(&format!("server.js --cwd current -i {count}"));
    pmr.sh(&format!("cp web.js v2 && cp {script} v2/server.js && ln -sfn v2 current"));
}

#[track_caller]
fn assert_served_from(pmr: &Sandbox, count: usize, release: &str) {
    for worker in responding_workers(pmr.address, count) {
        assert_eq!(worker.cwd(), Some(pmr.folder().join(release)));
    }
}

#[test]
fn a_reload_resolves_the_release_symlink_again() {
    let pmr = Sandbox::new();
    serve_v1_and_deploy_v2(&pmr, 2, "server.js");
    pmr.ok("reload");
    assert_served_from(&pmr, 2, "v2");
}

#[test]
fn a_respawn_after_a_failed_reload_runs_the_serving_release() {
    let pmr = Sandbox::new();
    serve_v1_and_deploy_v2(&pmr, 1, "broken/throws.js");
    pmr.fails("reload");

    let events = pmr.events();
    pmr.slot().process.signal(Signal::SIGKILL);
    events.wait_for("online");
    assert_served_from(&pmr, 1, "v1");
}

#[test]
fn a_late_failure_rolls_the_swapped_slots_back() {
    let pmr = Sandbox::new();
    serve_v1_and_deploy_v2(&pmr, 3, "broken/third-worker-throws.js");
    let load = LoadGenerator::start(pmr.address);

    let stderr = pmr.fails("reload --surge 1 --settle-time 100").stderr;
    assert_contains(&stderr, "this release is broken");
    load.assert_none_failed();
    assert_served_from(&pmr, 3, "v1");
}

#[test]
fn reloads_of_one_app_queue_up() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let events = pmr.events();

    pmr.sh("touch pause");
    let first = pmr.spawn("reload");
    events.wait_for("launched");
    pmr.ok("reload --no-wait");
    pmr.sh("rm pause");

    first.succeeds();
    events.wait_for_n("rollout_finished", 2);
    let boundaries = ["rollout_started", "rollout_finished"];
    assert_eq!(events.sequence(&boundaries), boundaries.repeat(2));
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
}

/// Runs `command` during a reload. The reload must fail, and leave no worker and no open port.
fn check_command_interrupts_reload(pmr: &Sandbox, command: &str) {
    pmr.start_server("server.js -i 2 --listen-timeout 1h");
    let events = pmr.events();
    pmr.sh("touch pause");
    let reload = pmr.spawn("reload");
    events.wait_for_n("launched", 2);

    pmr.ok(command);
    reload.fails();
    drop(events);
    assert_eq!(pmr.processes(), pmr.supervisors());
    assert!(is_refused(pmr.address));
}

#[test]
fn stop_interrupts_a_reload() {
    let pmr = Sandbox::new();
    check_command_interrupts_reload(&pmr, "stop server");
    assert!(pmr.slots().iter().all(|slot| slot.status == "stopped"));
}

#[test]
fn delete_interrupts_a_reload() {
    let pmr = Sandbox::new();
    check_command_interrupts_reload(&pmr, "delete server");
    assert!(pmr.slots().is_empty());
}

#[test]
fn a_slow_reload_delays_no_other_app() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 1 --listen-timeout 1h");
    let events = pmr.events();
    pmr.sh("touch pause");
    let mut reload = pmr.spawn("reload server");
    events.wait_for("launched");

    pmr.ok("start idle.sh --settle-time 0");
    pmr.ok("restart idle");
    assert!(reload.is_running());
}

#[test]
fn restart_stops_the_old_workers_first() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let events = pmr.events();
    pmr.ok("restart server");

    events.wait_for_n("launched", 2);
    let order = events.sequence(&["exited", "launched"]);
    assert_eq!(order, ["exited", "exited", "launched", "launched"]);
}

#[test]
fn reloading_a_fork_mode_app_restarts_it_and_suggests_cluster_mode() {
    let pmr = Sandbox::new();
    pmr.ok("start server.js");
    pmr.wait_for_log("server-out.log", "listening");
    let old = pmr.slot().process;
    let events = pmr.events();

    assert_contains(&pmr.ok("reload").stderr, "cluster");
    events.wait_for("launched");
    assert_eq!(events.sequence(&["exited", "launched"]), ["exited", "launched"]);
    wait_until("the new worker answers", || http_get(pmr.address, "/").is_ok_and(|new| new != old));
}
