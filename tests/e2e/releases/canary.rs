//! A canary gets its share of the traffic, until it is promoted or rolled back.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;

use super::{KEEP_ALIVE_SERVERS, history_states, launched_workers};
use crate::harness::{
    HttpConnection, LoadGenerator, Process, Sandbox, assert_contains, http_get, responding_workers,
    wait_until,
};

/// Begins a canary that is held, and returns its two workers.
fn hold_canary(pmr: &Sandbox, percent: u8) -> BTreeSet<Process> {
    let events = pmr.events();
    let output = pmr.ok(&format!("reload server --canary {percent} --hold"));
    assert_contains(&output.stderr, "`pmr promote server` or `pmr rollback server`");
    launched_workers(&events, 2)
}

/// Asserts that about a tenth of new connections go to `canary`.
#[track_caller]
fn assert_gets_a_tenth(server: SocketAddr, canary: &BTreeSet<Process>) {
    let hits = (0..1000).filter(|_| canary.contains(&http_get(server, "/").unwrap())).count();
    // The tolerance is five standard deviations.
    assert!(hits.abs_diff(100) < 48, "the canary has got {hits} of 1000 connections");
}

/// Clients that each keep a connection for as long as the server lets them.
struct KeepAliveClients(SocketAddr, Vec<HttpConnection>);

impl KeepAliveClients {
    fn new(server: SocketAddr, count: usize) -> Self {
        Self(server, (0..count).map(|_| HttpConnection::open(server).unwrap()).collect())
    }

    /// Has each client send one request, and returns the workers that have answered.
    fn request_all(&mut self) -> Vec<Process> {
        let mut workers = Vec::new();
        for connection in &mut self.1 {
            let response = connection.get("/").unwrap();
            if response.is_closing {
                *connection = HttpConnection::open(self.0).unwrap();
            }
            workers.push(response.process);
        }
        // The pause leaves some CPU time for the daemon.
        sleep(Duration::from_millis(10));
        workers
    }
}

#[test]
fn a_canary_gets_its_share_until_it_is_promoted() {
    for script in KEEP_ALIVE_SERVERS {
        let pmr = Sandbox::new();
        pmr.start_server(&format!("{script} --name server -i 2"));
        let load = LoadGenerator::start(pmr.address).with_keep_alive();

        let canary = hold_canary(&pmr, 10);
        assert_gets_a_tenth(pmr.address, &canary);

        pmr.ok("promote server");
        assert_eq!(responding_workers(pmr.address, 2), canary);
        assert_eq!(pmr.workers(), canary);
        load.assert_none_failed();
    }
}

#[test]
fn a_canary_gets_its_share_of_clients_that_connected_before_it() {
    for script in KEEP_ALIVE_SERVERS {
        let pmr = Sandbox::new();
        pmr.start_server(&format!("{script} --name server -i 2"));
        let mut clients = KeepAliveClients::new(pmr.address, 40);
        clients.request_all();

        let canary = hold_canary(&pmr, 10);
        wait_until("the canary keeps answering a tenth of the clients", || {
            (0..30).all(|_| {
                let workers = clients.request_all();
                (3..=5).contains(&workers.iter().filter(|worker| canary.contains(worker)).count())
            })
        });
    }
}

#[test]
fn a_held_canary_outlasts_the_daemon_and_an_update_and_can_then_be_rolled_back() {
    let pmr = Sandbox::new();
    pmr.start_server("keep-alive.py --name server -i 2");
    let old = pmr.workers();
    let load = LoadGenerator::start(pmr.address).with_keep_alive();
    let canary = hold_canary(&pmr, 10);

    pmr.kill_daemon();
    pmr.ok("update");
    assert_gets_a_tenth(pmr.address, &canary);
    assert_contains(&pmr.fails("scale server 3").stderr, "a canary is held");
    assert_eq!(history_states(&pmr), ["1 current", "2 in_progress"]);

    assert_contains(&pmr.ok("rollback server").stderr, "it runs generation 1");
    load.assert_none_failed();
    assert_eq!(responding_workers(pmr.address, 2), old);
    assert!(canary.iter().all(|worker| worker.is_gone()));
    assert_contains(&pmr.fails("promote server").stderr, "no canary to promote");
}

#[test]
fn a_held_canary_that_fails_is_rolled_back_with_an_alert() {
    let pmr = Sandbox::new();
    let alerts = pmr.absolute_path("alerts.log");
    pmr.start_server(&format!("server.js -i 2 --transport 'file://{alerts}?level=error'"));
    let old = pmr.workers();
    let canary = hold_canary(&pmr, 50);

    canary.first().unwrap().signal(Signal::SIGKILL);
    pmr.wait_for_log(&alerts, "on probation");
    assert_eq!(responding_workers(pmr.address, 2), old);
}

#[test]
fn a_boot_during_a_canary_starts_the_old_generation() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2 -- old");
    pmr.ok("reload server --canary 10 --hold -- new");

    pmr.kill_daemon_and_keeper();
    pmr.ok("resurrect");
    assert_eq!(pmr.slots()[0].pm2_env("args")[0], "old");
    assert_eq!(history_states(&pmr), ["1 current", "2 interrupted"]);
}

#[test]
fn with_sticky_a_canary_gets_a_share_of_the_clients_and_the_others_stay_put() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2 --sticky");
    let workers_by_client = || -> Vec<Process> {
        let worker_of = |host| {
            let client = Ipv4Addr::new(127, 0, 1, host).into();
            HttpConnection::open_from(client, pmr.address).unwrap().get("/").unwrap().process
        };
        (1..=200).map(worker_of).collect()
    };
    let before = workers_by_client();

    let canary = hold_canary(&pmr, 25);
    let during = workers_by_client();
    assert_eq!(workers_by_client(), during);
    let moved: Vec<_> = before.iter().zip(&during).filter(|(old, new)| old != new).collect();
    assert!(moved.iter().all(|(_, new)| canary.contains(new)));
    assert!((30..=70).contains(&moved.len()), "{} of 200 clients have moved", moved.len());

    pmr.ok("promote server");
    let after = workers_by_client();
    assert!(during.iter().zip(after).all(|(old, new)| !canary.contains(old) || *old == new));
}

#[test]
fn on_a_unix_socket_a_canary_gets_a_part_of_the_connections_and_gives_them_back() {
    let pmr = Sandbox::new();
    pmr.start_server("unix-http.js --name server -i 2");
    let old = pmr.workers();
    let path = pmr.folder().join("app.sock");
    let get = || HttpConnection::open_unix(&path).unwrap().get("/").unwrap().process;

    let canary = hold_canary(&pmr, 10);
    wait_until("the canary answers", || canary.contains(&get()));
    wait_until("an old worker answers", || old.contains(&get()));

    pmr.ok("rollback server");
    assert!((0..100).all(|_| old.contains(&get())));
}

#[test]
fn a_canary_that_cannot_work_is_refused_before_anything_changes() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js");
    let old = pmr.workers();

    assert_contains(&pmr.fails("reload --canary 10").stderr, "needs cluster mode");
    assert_contains(&pmr.fails("reload --canary 0").stderr, "from 1 to 100");
    assert_contains(&pmr.fails("reload --hold").stderr, "--canary");
    assert_eq!(pmr.workers(), old);
}

#[test]
fn the_time_of_a_canary_applies_to_that_reload_alone() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh -i 2 --settle-time 0");
    let canary = pmr.spawn("reload --canary 10 --probation 1h");
    canary.wait_for_stderr("gets 10% of traffic for 1h");
    let next = pmr.spawn("reload");
    next.wait_for_stderr("which `pmr promote idle` ends");

    pmr.ok("promote idle");
    canary.succeeds();
    assert_contains(&next.succeeds().stderr, "on probation for 50ms");
}
