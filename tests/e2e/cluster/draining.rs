//! Draining: what happens to an old worker's connections during a reload.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use nix::sys::signal::Signal;

use crate::harness::{
    HttpConnection, SampleServer, Sandbox, for_each_server, http_get, responding_workers,
    wait_until,
};

for_each_server!(a_request_in_flight_finishes_before_the_worker_is_signalled);

fn a_request_in_flight_finishes_before_the_worker_is_signalled(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&format!("{} --drain-timeout 1h", server.cluster_args(1)));
    let old = pmr.slot().process;
    let events = pmr.events();

    let mut held = HttpConnection::open(pmr.address).unwrap();
    held.send_request("/hold").unwrap();
    pmr.wait_for_log("server-out.log", "holding");

    let mut reload = pmr.spawn("reload");
    events.wait_for("draining");
    assert!(!responding_workers(pmr.address, 1).contains(&old));
    assert!(reload.is_running(), "the old worker is still there");

    pmr.sh("touch release");
    assert_eq!(held.read_response().unwrap().process, old);
    drop(held);
    reload.succeeds();
    assert!(old.is_gone());
}

#[test]
fn a_websocket_stays_open_until_the_drain_deadline() {
    let pmr = Sandbox::new();
    pmr.start_server("websocket.js -i 1 --drain-timeout 1s --kill-timeout 1h");
    let old = pmr.slot().process;
    let events = pmr.events();

    let mut socket = HttpConnection::open(pmr.address).unwrap();
    socket
        .send("GET / HTTP/1.1\r\nHost: test\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
        .unwrap();

    // Skip the headers of the response.
    while !socket.next_line().unwrap().is_empty() {}
    let mut assert_echoes = || {
        socket.send("hello\n").unwrap();
        assert_eq!(socket.next_line().unwrap(), "hello");
    };

    let reload = pmr.spawn("reload");
    let drain_started_at = events.wait_for("draining")["time"].as_u64().unwrap();
    assert!(!responding_workers(pmr.address, 1).contains(&old));
    assert_echoes();

    // The deadline counts from the start of the drain, not of the connection or the reload.
    let signalled_at = events.wait_for("stopping")["time"].as_u64().unwrap();
    let drained_for = signalled_at - drain_started_at;
    assert!(drained_for >= 900, "signalled after only {drained_for} ms");
    pmr.wait_for_log("websocket-out.log", "got SIGINT");
    assert_echoes();

    pmr.sh("touch release");
    reload.succeeds();
    assert_eq!(pmr.slot().last_exit()["code"], 0);
}

fn check_reload_closes_keep_alive_connections(args: &str) {
    let pmr = Sandbox::new();
    pmr.start_server(&format!("{args} --name server --cluster --drain-timeout 1h"));
    let mut busy = HttpConnection::open(pmr.address).unwrap();
    let mut held = HttpConnection::open(pmr.address).unwrap();
    assert!(!busy.get("/").unwrap().is_closing);
    held.send_request("/hold").unwrap();
    pmr.wait_for_log("server-out.log", "holding");

    // A probation would ask the clients first, and this test is about the drain.
    let reload = pmr.spawn("reload --probation 0");
    wait_until("a response says Connection: close", || busy.get("/").unwrap().is_closing);
    pmr.sh("touch release");
    let response = held.read_response().unwrap();
    assert!(!response.says_keep_alive, "the preload leaves only one Connection header");
    assert!(response.is_closing, "a response begun before the drain is the last too");
    for mut connection in [busy, held] {
        assert_eq!(connection.next_line().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
    reload.succeeds();
}

#[test]
fn node_tells_keep_alive_connections_to_close() {
    check_reload_closes_keep_alive_connections("server.js");
}

#[test]
fn node_behind_npm_tells_keep_alive_connections_to_close() {
    check_reload_closes_keep_alive_connections("'npm start'");
}

#[test]
fn an_idle_connection_is_closed_without_a_forced_kill() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 1 --drain-timeout 500");
    let mut idle = HttpConnection::open(pmr.address).unwrap();
    idle.get("/").unwrap();

    pmr.ok("reload");
    assert_eq!(idle.next_line().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    assert_eq!(pmr.slot().last_exit()["forced"], false);
}

for_each_server!(clients_queued_for_a_respawn_are_answered_even_if_a_reload_replaces_it);

fn clients_queued_for_a_respawn_are_answered_even_if_a_reload_replaces_it(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.sh("mkdir old new && cp server.* web.* old && cp server.* web.* new && ln -s old current");
    pmr.start_server(&format!("{} --cwd current --drain-timeout 1m", server.cluster_args(1)));

    // The respawned worker runs the old release, and pauses before it listens.
    pmr.sh("touch old/pause && ln -sfn new current");
    pmr.slot().process.signal(Signal::SIGKILL);
    pmr.wait_for_slot("it is replaced", |slot| slot.restarts == 1);
    let mut waiting = HttpConnection::open(pmr.address).unwrap();
    waiting.send_request("/").unwrap();

    let events = pmr.events();
    let reload = pmr.spawn("reload");
    events.wait_for("draining");
    pmr.sh("rm old/pause");
    waiting.read_response().unwrap();
    drop(waiting);
    reload.succeeds();
}

for_each_server!(clients_queued_during_a_crash_loop_are_answered_by_the_next_release);

fn clients_queued_during_a_crash_loop_are_answered_by_the_next_release(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&format!("{} --restart-delay 1h --drain-timeout 1m", server.cluster_args(1)));
    pmr.slot().process.signal(Signal::SIGKILL);
    pmr.wait_for_slot("it is down", |slot| slot.status == "waiting restart");
    let mut waiting = HttpConnection::open(pmr.address).unwrap();
    waiting.send_request("/").unwrap();

    let reload = pmr.spawn("reload");
    waiting.read_response().unwrap();
    drop(waiting);
    reload.succeeds();
    assert_eq!(pmr.statuses(), ["online"]);
}

#[test]
fn clients_queued_for_a_respawn_that_dies_are_answered_by_the_next_release() {
    let pmr = Sandbox::new();
    pmr.sh("mkdir old new && cp server.* web.* old && cp server.* web.* new && ln -s old current");
    pmr.start_server("server.py --cluster --cwd current --drain-timeout 1m");

    // The respawned worker runs the old release, and pauses before it listens.
    pmr.sh("touch old/pause && ln -sfn new current");
    pmr.slot().process.signal(Signal::SIGKILL);
    let respawn =
        pmr.wait_for_slot("it is replaced", |slot| slot.restarts == 1 && slot.process.0 > 0);
    let mut waiting = HttpConnection::open(pmr.address).unwrap();
    waiting.send_request("/").unwrap();

    let events = pmr.events();
    let reload = pmr.spawn("reload");
    events.wait_for("draining");
    respawn.process.signal(Signal::SIGKILL);
    waiting.read_response().unwrap();
    drop(waiting);
    reload.succeeds();
    assert_eq!(pmr.statuses(), ["online"]);
}

#[test]
fn no_request_is_lost_if_a_stopping_worker_shuts_down_its_listener() {
    let pmr = Sandbox::new();
    pmr.start_server("shuts-down-listener.py -i 2 --kill-timeout 1m");
    let reload = pmr.spawn("reload");
    wait_until("it has its stop signal", || pmr.folder().join("signalled").exists());

    // The shutdown makes the kernel reorder the group's sockets. The daemon is paused, so it cannot
    // update the steering to match.
    let daemon = pmr.daemon();
    let new_workers = pmr.workers();
    daemon.signal(Signal::SIGSTOP);
    pmr.sh("touch go");
    wait_until("it has shut down", || pmr.folder().join("shut").exists());
    let responders = BTreeSet::from_iter((0..100).map(|_| http_get(pmr.address, "/").unwrap()));
    daemon.signal(Signal::SIGCONT);
    pmr.sh("touch end");

    assert_eq!(responders, new_workers);
    reload.succeeds();
}
