//! Sharing ports and steering connections, which must behave the same for all three ways of passing
//! sockets to a worker.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use nix::sys::signal::Signal;
use socket2::{Domain, Socket, Type};

use crate::harness::{
    HttpConnection, LoadGenerator, SampleServer, Sandbox, for_each_server, free_port, http_get,
    in_private_network, ipv4, ipv6, is_refused, responding_workers, wait_until,
};

for_each_server!(
    several_ports_are_shared_over_ipv4_and_ipv6,
    connections_wait_for_the_replacement_of_the_only_worker,
    restart_refuses_no_connection,
    scaling_loses_no_request,
    sticky_keeps_a_client_on_one_worker,
    a_port_that_another_program_holds_is_reported_as_in_use,
    a_port_that_another_app_holds_is_reported_as_in_use,
    stop_releases_the_port,
);

fn several_ports_are_shared_over_ipv4_and_ipv6(server: SampleServer) {
    let mut pmr = Sandbox::new();
    let addresses = [pmr.address, ipv6(free_port())];
    pmr.listen_on(&addresses);
    pmr.start_server(&server.cluster_args(2));

    let expected = serde_json::json!(addresses.map(|address| address.to_string()));
    wait_until("both ports are listed", || {
        pmr.slots().iter().all(|slot| *slot.pmr("addresses") == expected)
    });
    assert_eq!(pmr.slots()[0].pmr("hand_over"), server.hand_over);

    let loads = addresses.map(LoadGenerator::start);
    pmr.ok("reload");
    for (address, load) in addresses.into_iter().zip(loads) {
        load.assert_none_failed();
        assert_eq!(responding_workers(address, 2), pmr.workers());
    }
}

/// Opens connections while the new worker is paused before it listens. Then lets that worker
/// continue, and asserts that it answers them all.
fn assert_connections_queue(pmr: &Sandbox) {
    // This is far more than the backlog of 5 that Python passes to `listen`.
    let mut queued: Vec<_> = (0..40).map(|_| HttpConnection::open(pmr.address).unwrap()).collect();
    for connection in &mut queued {
        connection.send_request("/").unwrap();
    }

    pmr.sh("rm pause");
    let responders: BTreeSet<_> =
        queued.iter_mut().map(|connection| connection.read_response().unwrap().process).collect();
    assert_eq!(responders, pmr.workers());
}

fn connections_wait_for_the_replacement_of_the_only_worker(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(1));
    let events = pmr.events();

    pmr.sh("touch pause");
    pmr.slot().process.signal(Signal::SIGKILL);
    events.wait_for("exited");
    assert_connections_queue(&pmr);
}

fn restart_refuses_no_connection(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(1));
    let events = pmr.events();
    let load = LoadGenerator::start(pmr.address);

    pmr.sh("touch pause");
    let restart = pmr.spawn("restart server");
    events.wait_for("exited");
    assert_connections_queue(&pmr);
    restart.succeeds();
    load.assert_none_refused();
}

/// Sockets leave service and return in a different order. Steering selects sockets by index, so it
/// must follow that order.
fn scaling_loses_no_request(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(2));
    let load = LoadGenerator::start(pmr.address);

    let steps =
        [("scale server +2", 4), ("scale server 1", 1), ("reload", 1), ("scale server 3", 3)];
    for (command, count) in steps {
        pmr.ok(command);
        pmr.wait_until_serving();
        assert_eq!(responding_workers(pmr.address, count), pmr.workers(), "after {command}");
    }
    load.assert_none_failed();
}

fn sticky_keeps_a_client_on_one_worker(server: SampleServer) {
    let mut pmr = Sandbox::new();
    let ipv6_address = ipv6(free_port());
    pmr.listen_on(&[pmr.address, ipv6_address]);
    pmr.start_server(&format!("{} --sticky", server.cluster_args(3)));
    wait_until("both ports are served", || {
        pmr.slots().iter().all(|slot| slot.pmr("addresses")[1].is_string())
    });

    let mut reached = BTreeSet::new();
    for host in 1..=40 {
        let client = Ipv4Addr::new(127, 0, 0, host);
        let mut workers = BTreeSet::new();
        for _ in 0..6 {
            let mut connection = HttpConnection::open_from(client.into(), pmr.address).unwrap();
            workers.insert(connection.get("/").unwrap().process);
        }
        assert_eq!(workers.len(), 1, "{client} reached {workers:?}");
        reached.extend(workers);
    }

    assert_eq!(reached, pmr.workers(), "clients are spread over all workers");
    responding_workers(ipv6_address, 1);
}

/// Asserts that starting `server` as a new app fails because its port is in use.
#[track_caller]
fn assert_in_use(pmr: &Sandbox, server: SampleServer) {
    let start = format!("start {} --name late --settle-time 20s", server.cluster_args(2));
    let stderr = pmr.fails(&start).stderr;
    assert!(stderr.contains("EADDRINUSE") || stderr.contains("already in use"), "{stderr}");
}

fn a_port_that_another_program_holds_is_reported_as_in_use(server: SampleServer) {
    let pmr = Sandbox::new();
    // `SO_REUSEPORT` would let pmr bind the port too, and take a share of the traffic.
    let holder = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    holder.set_reuse_address(true).unwrap();
    holder.set_reuse_port(true).unwrap();
    holder.bind(&pmr.address.into()).unwrap();
    holder.listen(1).unwrap();
    assert_in_use(&pmr, server);
}

fn a_port_that_another_app_holds_is_reported_as_in_use(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(1));
    let first_app_workers = pmr.workers();
    assert_in_use(&pmr, server);
    assert_eq!(responding_workers(pmr.address, 1), first_app_workers);
}

fn stop_releases_the_port(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(2));
    responding_workers(pmr.address, 2);
    pmr.ok("stop server");
    assert!(is_refused(pmr.address));

    // The old connections are in `TIME_WAIT`, which pmr must not mistake for a port in use.
    pmr.start_server("server");
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
}

#[test]
fn giving_up_releases_the_port() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 1 --max-restarts 0 --min-uptime 1h");
    pmr.slot().process.signal(Signal::SIGKILL);
    pmr.wait_for_status("errored");
    wait_until("the port is released", || is_refused(pmr.address));
}

fn check_closed_listener_is_released(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(1));
    let worker = http_get(pmr.address, "/close").unwrap();
    wait_until("the port is released", || is_refused(pmr.address));
    assert!(worker.is_alive());
}

#[test]
fn a_listener_that_node_closes_is_released() {
    check_closed_listener_is_released(SampleServer::NODE_CLUSTER);
}

#[test]
fn a_listener_that_python_closes_is_released() {
    check_closed_listener_is_released(SampleServer::INTERCEPT);
}

fn check_reload_between_overlapping_addresses(server: SampleServer) {
    let mut pmr = Sandbox::new();
    let port = pmr.address.port();
    let dual_stack = SocketAddr::from((Ipv6Addr::UNSPECIFIED, port));
    let ipv4_only = SocketAddr::from((Ipv4Addr::UNSPECIFIED, port));
    pmr.listen_on(&[dual_stack]);
    pmr.start_server(&server.cluster_args(2));
    let old = pmr.workers();
    let load = LoadGenerator::start(ipv4(port));

    // The kernel prefers the IPv4 group, so a bad release there could take all traffic.
    pmr.listen_on(&[ipv4_only]);
    let script = format!("server.{}", server.extension);
    pmr.sh(&format!(
        "mv {script} good && cp broken/dies-after-listening.{} {script}",
        server.extension
    ));
    pmr.fails("reload --update-env --settle-time 20s");
    assert_eq!(responding_workers(ipv4(port), 2), old);

    pmr.sh(&format!("mv good {script}"));
    for address in [ipv4_only, dual_stack] {
        pmr.listen_on(&[address]);
        pmr.ok("reload --update-env");
        assert_eq!(responding_workers(ipv4(port), 2), pmr.workers());
    }
    load.assert_none_failed();
    assert_eq!(responding_workers(ipv6(port), 2), pmr.workers());
}

#[test]
fn node_reloads_between_overlapping_addresses() {
    in_private_network(|| check_reload_between_overlapping_addresses(SampleServer::NODE_CLUSTER));
}

#[test]
fn python_reloads_between_overlapping_addresses() {
    in_private_network(|| check_reload_between_overlapping_addresses(SampleServer::INTERCEPT));
}

#[test]
fn activation_follows_the_systemd_convention() {
    let pmr = Sandbox::new();
    let admin = ipv4(free_port());
    pmr.start_server(&format!("server.py --cluster --listen web=$LISTEN --listen admin={admin}"));

    let worker = http_get(admin, "/").unwrap();
    let env = worker.env();
    assert_eq!(env["LISTEN_FDS"], "2");
    assert_eq!(env["LISTEN_FDNAMES"], "web:admin");
    assert_eq!(env["LISTEN_PID"], worker.0.to_string());
}
