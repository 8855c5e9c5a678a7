//! The hand-over for programs that bind their own sockets, and the limits that it must keep to.

use std::net::{Ipv4Addr, Ipv6Addr};

use serde_json::{Value, json};

use crate::harness::{
    LoadGenerator, NOBODY, Process, Sandbox, assert_contains, free_port, http_get,
    in_private_network, ipv4, ipv6, is_refused, is_root_or_skip, responding_workers, wait_until,
};

/// A daemon that is refused a system call, as it may be in a container.
fn sandbox_without(call: &str) -> Sandbox {
    let pmr = Sandbox::unprivileged();
    pmr.compile("deny-syscall");
    pmr.with_daemon_command(&format!("exec ./deny-syscall {call} pmr daemon"))
}

/// What `sockets.py` finds after binding.
fn sockets_of(mut pmr: Sandbox) -> Value {
    pmr.set_env("SPARE_PORT", free_port().to_string());
    pmr.ok("start sockets.py --cluster");
    serde_json::from_str(&pmr.wait_for_log("sockets-out.log", "\n")).unwrap()
}

fn traits(tuned: bool, shared: bool) -> Value {
    json!({
        "nonblocking": tuned, "cloexec": tuned, "keepalive": tuned, "nodelay": tuned,
        "shared": shared,
    })
}

#[test]
fn only_fixed_tcp_ports_are_swapped_and_they_keep_their_options() {
    let expected = json!({
        "tuned": traits(true, true),
        "plain": traits(false, true),
        "any_port": traits(false, false),
        "udp_is_udp": true,
        "unix_path": "app.sock",
    });
    assert_eq!(sockets_of(Sandbox::unprivileged()), expected);
}

#[test]
fn without_pidfd_getfd_a_socket_keeps_its_flags() {
    let sockets = sockets_of(sandbox_without("pidfd_getfd"));
    for flag in ["nonblocking", "cloexec"] {
        assert_eq!(
            (&sockets["tuned"][flag], &sockets["plain"][flag]),
            (&json!(true), &json!(false))
        );
    }
    assert_eq!(sockets["udp_is_udp"], true);
}

#[test]
fn without_pidfd_getfd_a_reload_loses_no_request() {
    let pmr = sandbox_without("pidfd_getfd");
    pmr.start_server("server.py -i 2");
    let load = LoadGenerator::start(pmr.address);
    pmr.ok("reload");
    load.assert_none_failed();
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
}

fn keeps_ipv6_only(mut pmr: Sandbox) {
    let (dual, single) = (free_port(), free_port());
    pmr.listen_on(&[(Ipv6Addr::UNSPECIFIED, dual).into()]);
    pmr.start_server("server.py -i 2 --name dual");
    assert_eq!(responding_workers(ipv4(dual), 2), responding_workers(ipv6(dual), 2));

    pmr.listen_on(&[(Ipv6Addr::UNSPECIFIED, single).into()]);
    pmr.set_env("V6ONLY", "1");
    pmr.start_server("server.py -i 2 --name single");
    responding_workers(ipv6(single), 2);
    assert!(is_refused(ipv4(single)));
}

#[test]
fn a_socket_keeps_ipv6_only() {
    in_private_network(|| keeps_ipv6_only(Sandbox::unprivileged()));
}

#[test]
fn without_pidfd_getfd_a_socket_keeps_ipv6_only() {
    in_private_network(|| keeps_ipv6_only(sandbox_without("pidfd_getfd")));
}

#[test]
fn without_seccomp_the_error_names_the_other_ways() {
    let pmr = sandbox_without("seccomp");
    let stderr = pmr.fails("start server.py -i 2").stderr;
    assert_contains(&stderr, "--listen");
    assert_contains(&stderr, "Node");

    pmr.ok("delete server");
    pmr.start_server("server.py -i 2 --listen $LISTEN");
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
}

#[test]
fn a_port_finder_keeps_only_the_port_that_it_serves() {
    let mut pmr = Sandbox::new();
    let spare = ipv4(free_port());
    pmr.set_env("SPARE_PORT", spare.port().to_string());
    pmr.ok("start port-finder.py -i 2");
    wait_until("both serve", || pmr.log("port-finder-out.log").matches("listening").count() == 2);

    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
    wait_until("the spare port is released", || is_refused(spare));
    pmr.ok("reload");
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
}

#[test]
fn a_worker_that_shuts_its_listener_down_is_steered_around() {
    let pmr = Sandbox::new();
    pmr.start_server("server.py -i 3");
    // Leaves spare sockets in the group, which nobody would answer on.
    pmr.ok("reload");
    let quitter = http_get(pmr.address, "/shutdown").unwrap();
    wait_until("pmr has noticed", || {
        pmr.slots()
            .iter()
            .all(|slot| slot.process != quitter || *slot.pmr("addresses") == json!([]))
    });
    assert!(!responding_workers(pmr.address, 2).contains(&quitter));

    pmr.ok("reload");
    assert_eq!(responding_workers(pmr.address, 3), pmr.workers());
}

#[test]
fn fork_mode_gets_no_filter() {
    let pmr = Sandbox::unprivileged();
    pmr.ok("start idle.sh --settle-time 0");
    let (worker, tests) = (pmr.slot().process, Process(std::process::id()));
    for field in ["Seccomp", "Seccomp_filters", "NoNewPrivs"] {
        assert_eq!(worker.status(field), tests.status(field), "{field}");
    }
}

#[test]
fn an_executable_with_file_capabilities_runs_in_fork_mode() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new();
    pmr.compile("server");
    // Version 2 of the attribute, with CAP_NET_BIND_SERVICE permitted and effective.
    let capability = [0x0200_0001_u32, 1 << 10, 0, 0, 0].map(u32::to_le_bytes).concat();
    let (path, flags) = (pmr.folder().join("server"), rustix::fs::XattrFlags::empty());
    rustix::fs::setxattr(path, "security.capability", &capability, flags).unwrap();

    assert_contains(&pmr.ok("start ./server --cluster").stderr, "file capabilities");
    assert_eq!(pmr.slot().pm2_env("exec_mode"), "fork_mode");
}

#[test]
fn a_root_daemon_binds_no_low_port_for_a_worker_that_dropped_root() {
    in_private_network(|| {
        let mut pmr = Sandbox::new();
        pmr.listen_on(&[ipv4(80)]);
        let line = format!("setpriv --reuid {NOBODY} python3 server.py");
        let stderr = pmr.fails(&format!("start '{line}' -i 2 --settle-time 20s")).stderr;
        assert_contains(&stderr, "Permission denied");
        assert!(is_refused(ipv4(80)));
    });
}

#[test]
fn a_worker_in_another_network_namespace_binds_there() {
    in_private_network(|| {
        let mut pmr = Sandbox::new();
        pmr.listen_on(&[(Ipv4Addr::UNSPECIFIED, pmr.address.port()).into()]);
        pmr.ok("start 'unshare --net python3 server.py' --cluster --name server");
        pmr.wait_for_log("server-out.log", "listening");
        assert!(is_refused(pmr.address));
    });
}

#[test]
fn a_server_that_listens_before_it_loads_the_app_must_accept_to_be_trusted() {
    let pmr = Sandbox::new();
    pmr.start_server("preforks.py -i 2");
    let load = LoadGenerator::start(pmr.address);
    // The second reload is the first to hand out sockets that already listen.
    pmr.ok("reload");
    pmr.ok("reload");
    pmr.sh("touch bad-release");
    assert_contains(&pmr.fails("reload").stderr, "the import failed");
    load.assert_none_failed();
}
