//! `stop`, `delete` and `restart` first let a cluster's requests in flight finish.

use crate::harness::{
    HttpConnection, SampleServer, Sandbox, assert_contains, assert_not_contains, for_each_server,
};

fn hold_a_request(pmr: &Sandbox) -> HttpConnection {
    let mut held = HttpConnection::open(pmr.address).unwrap();
    held.send_request("/hold").unwrap();
    pmr.wait_for_log("server-out.log", "holding");
    held
}

for_each_server!(a_stop_waits_for_a_request_in_flight);

fn a_stop_waits_for_a_request_in_flight(server: SampleServer) {
    assert_waits_for_the_request(&server.cluster_args(1), "stop all");
}

#[test]
fn a_restart_and_a_delete_wait_for_a_request_in_flight_on_a_keep_alive_connection() {
    for command in ["restart all", "delete all"] {
        assert_waits_for_the_request("keep-alive.py --name server --cluster", command);
    }
}

fn assert_waits_for_the_request(args: &str, command: &str) {
    let pmr = Sandbox::new();
    pmr.start_server(&format!("{args} --settle-time 0"));
    let worker = pmr.slot().process;
    let mut held = hold_a_request(&pmr);

    let running = pmr.spawn(command);
    running.wait_for_stderr("waiting for 1 request to end");
    pmr.sh("touch release");
    assert_eq!(held.read_response().unwrap().process, worker);
    assert_not_contains(&running.succeeds().stderr, "still in flight");
}

#[test]
fn idle_connections_are_not_waited_for() {
    let pmr = Sandbox::new();
    pmr.start_server("keep-alive.py --cluster --settle-time 0");
    let mut used = HttpConnection::open(pmr.address).unwrap();
    used.get("/").unwrap();
    let _unused = HttpConnection::open(pmr.address).unwrap();

    // Waiting for them would end with a notice, since they never close.
    assert_not_contains(&pmr.ok("stop all").stderr, "still in flight");
}

#[test]
fn a_request_that_takes_too_long_is_given_up_with_a_notice() {
    let pmr = Sandbox::new();
    pmr.start_server("keep-alive.py --name server --cluster --settle-time 0 --drain-timeout 1s");
    let mut held = hold_a_request(&pmr);
    assert_contains(&pmr.ok("stop all").stderr, "stopping with 1 request still in flight");
    held.read_response().unwrap_err();
}
