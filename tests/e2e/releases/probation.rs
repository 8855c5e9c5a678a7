//! The old workers stay while the new ones are on probation, and get their traffic back.

use nix::sys::signal::Signal;

use super::{KEEP_ALIVE_SERVERS, history_states, launched_workers};
use crate::harness::{
    HttpConnection, LoadGenerator, Sandbox, assert_contains, responding_workers, wait_until,
};

#[test]
fn a_late_crash_returns_traffic_to_the_old_workers() {
    for script in KEEP_ALIVE_SERVERS {
        let pmr = Sandbox::new();
        pmr.start_server(&format!("{script} --name server -i 2"));
        let old = pmr.workers();
        let events = pmr.events();
        let load = LoadGenerator::start(pmr.address).with_keep_alive();

        let reload = pmr.spawn("reload --probation 1h");
        let new = launched_workers(&events, 2);
        events.wait_for("probation");
        assert_eq!(responding_workers(pmr.address, 2), new);
        new.first().unwrap().signal(Signal::SIGKILL);

        assert_contains(&reload.fails().stderr, "was ended by SIGKILL on probation");
        load.assert_only_in_flight_failed(1);
        assert_eq!(responding_workers(pmr.address, 2), old);
        assert_eq!(pmr.workers(), old);
        assert!(new.iter().all(|worker| worker.is_gone()));
    }
}

#[test]
fn by_default_a_server_that_exits_after_two_seconds_is_rejected() {
    let mut pmr = Sandbox::new();
    pmr.set_env("PMR_PROBATION", "");
    pmr.start_server("server.js -i 2");
    let old = pmr.workers();

    pmr.sh("echo 'setTimeout(() => { console.error(`no database`); process.exit(3) }, 2000)' >> server.js");
    let stderr = pmr.fails("reload").stderr;
    assert_contains(&stderr, "exited with code 3");
    assert_contains(&stderr, "no database");
    assert_eq!(responding_workers(pmr.address, 2), old);
    assert_eq!(history_states(&pmr), ["1 current", "2 rejected"]);
}

#[test]
fn an_app_with_no_port_has_a_probation_too() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh -i 2 --settle-time 0");
    let old = pmr.workers();

    pmr.write_script("idle.sh", "sleep 1; exit 4");
    assert_contains(&pmr.fails("reload --probation 1h").stderr, "exited with code 4 on probation");
    assert_eq!(pmr.workers(), old);
}

#[test]
fn keep_alive_clients_move_to_the_new_workers_and_may_stay_with_the_old_ones_afterwards() {
    for script in KEEP_ALIVE_SERVERS {
        let pmr = Sandbox::new();
        pmr.start_server(&format!("{script} --name server --cluster"));
        let old = pmr.slot().process;
        let events = pmr.events();
        let mut connection = HttpConnection::open(pmr.address).unwrap();
        assert!(!connection.get("/").unwrap().is_closing);

        let reload = pmr.spawn("reload --probation 1h");
        events.wait_for("probation");
        wait_until("the client is asked to reconnect", || connection.get("/").unwrap().is_closing);
        pmr.kill_daemon();
        pmr.ok("rollback server");
        assert_contains(&reload.fails().stderr, "rolled back by `pmr rollback`");

        let mut connection = HttpConnection::open(pmr.address).unwrap();
        for _ in 0..3 {
            let response = connection.get("/").unwrap();
            assert_eq!((response.process, response.is_closing), (old, false), "{script}");
        }
    }
}

#[test]
fn connections_that_a_crashed_worker_has_not_accepted_are_answered() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js --cluster");
    let events = pmr.events();
    let reload = pmr.spawn("reload --probation 1h");
    let new = launched_workers(&events, 1).pop_first().unwrap();
    events.wait_for("probation");

    new.pause();
    let mut waiting = HttpConnection::open(pmr.address).unwrap();
    waiting.send_request("/").unwrap();
    new.signal(Signal::SIGKILL);

    assert_ne!(waiting.read_response().unwrap().process, new);
    drop(waiting);
    reload.fails();
}

#[test]
fn a_health_check_is_repeated_on_probation_however_long_its_interval() {
    let pmr = Sandbox::new();
    pmr.start_server(
        r#"fails-on-demand.js --name server -i 2 --health-check '{http: "/health", interval: "1h"}'"#,
    );
    let old = pmr.workers();
    let events = pmr.events();
    let load = LoadGenerator::start(pmr.address).with_keep_alive();

    let reload = pmr.spawn("reload --probation 1h");
    let new = launched_workers(&events, 2);
    events.wait_for("probation");
    pmr.write_file(&format!("unhealthy-{}", new.first().unwrap().0), "");

    assert_contains(&reload.fails().stderr, "fails its health check");
    load.assert_none_failed();
    assert_eq!(pmr.workers(), old);
}

#[test]
fn a_new_worker_that_passes_its_memory_limit_is_rejected() {
    let pmr = Sandbox::new();
    pmr.start_server("fails-on-demand.js --name server --cluster --max-memory-restart 150M");
    let old = pmr.workers();
    let events = pmr.events();

    let reload = pmr.spawn("reload --probation 1h");
    let new = launched_workers(&events, 1).pop_first().unwrap();
    events.wait_for("probation");
    new.signal(Signal::SIGHUP);

    assert_contains(&reload.fails().stderr, "uses more than its max_memory_restart of 150M");
    assert_eq!(pmr.workers(), old);
}
