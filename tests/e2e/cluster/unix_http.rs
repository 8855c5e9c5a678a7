//! An HTTP server on a Unix socket: trials, health checks, and the requests in flight at a stop.

use std::io;
use std::path::Path;

use super::unix_sockets::{assert_all_succeed, socket_path};
use crate::harness::{
    HttpConnection, Process, Sandbox, assert_contains, assert_not_contains, wait_until,
};

const QUICK_CHECK: &str =
    r#"--health-check '{http: "/health", interval: "200ms", grace_period: "1s"}'"#;

fn start(flags: &str) -> Sandbox {
    let mut pmr = Sandbox::new();
    // A health check would wait for the port that this variable names.
    pmr.set_env("PORT", "");
    pmr.start_server(&format!("unix-http.js --name server {flags}"));
    pmr
}

fn get(path: &Path) -> io::Result<Process> {
    Ok(HttpConnection::open_unix(path)?.get("/")?.process)
}

#[test]
fn a_node_script_gets_no_request_before_it_has_passed_its_health_check() {
    let pmr = start(&format!("-i 2 {QUICK_CHECK}"));
    assert_all_succeed(&pmr, get, || {
        pmr.ok("reload");
        pmr.write_file("bad-release", "");
        assert_contains(&pmr.fails("reload").stderr, "it answered 500");
    });
    assert!(pmr.workers().contains(&get(&socket_path(&pmr)).unwrap()));
}

#[test]
fn a_node_worker_that_is_scaled_away_stops_accepting() {
    for flags in ["", "--listen app.sock"] {
        let pmr = start(&format!("-i 2 --drain-timeout 1h {flags}"));
        let leaving = pmr.slots()[1].process;
        let path = socket_path(&pmr);
        let mut held = HttpConnection::open_unix(&path).unwrap();
        while held.get("/").unwrap().process != leaving {
            held = HttpConnection::open_unix(&path).unwrap();
        }

        assert_all_succeed(&pmr, get, || {
            let scale = pmr.spawn("scale server 1");
            scale.wait_for_stderr("waiting for 1 connection");
            assert!((0..50).all(|_| get(&path).unwrap() != leaving));
            drop(held);
            scale.succeeds();
        });
    }
}

#[test]
fn only_the_worker_that_fails_its_health_check_is_replaced() {
    let pmr = start(&format!("-i 3 {QUICK_CHECK}"));
    let before = pmr.workers();
    let sick = pmr.slots()[1].process;
    let events = pmr.events();
    pmr.write_file(&format!("sick-{}", sick.0), "");

    wait_until("the sick worker is replaced", || sick.is_gone());
    assert_eq!(&before - &pmr.workers(), [sick].into());
    assert_eq!(events.sequence(&["unhealthy"]).len(), 1);
}

#[test]
fn a_health_check_reaches_a_unix_socket_in_fork_mode() {
    let pmr = start(&format!("-x --listen-timeout 1h {QUICK_CHECK}"));
    pmr.sh("touch bad-release && rm app.sock");
    assert_contains(&pmr.fails("restart all").stderr, "it answered 500");
}

#[test]
fn a_stop_of_a_node_script_waits_for_its_request_and_not_for_idle_connections() {
    let pmr = start("-i 1");
    let open = || HttpConnection::open_unix(&socket_path(&pmr)).unwrap();
    let (mut used, _unused, mut held) = (open(), open(), open());
    let worker = used.get("/").unwrap().process;
    held.send_request("/hold").unwrap();
    pmr.wait_for_log("server-out.log", "holding");

    let stop = pmr.spawn("stop all");
    stop.wait_for_stderr("waiting for 1 request to end");
    pmr.sh("touch release");
    assert_eq!(held.read_response().unwrap().process, worker);
    assert_not_contains(&stop.succeeds().stderr, "still in flight");
}
