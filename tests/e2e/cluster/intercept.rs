//! Sharing ports by intercepting `bind`, for programs that create their own sockets.

use std::net::{Ipv4Addr, Ipv6Addr};

use serde_json::{Value, json};

use crate::harness::{
    LoadGenerator, NOBODY, Process, Sandbox, assert_contains, free_port, http_get,
    in_private_network, ipv4, ipv6, is_refused, is_root_or_skip, responding_workers, wait_until,
};

/// Returns a sandbox whose daemon is denied the system call `call`, as it may be in a container.
fn sandbox_denying(call: &str) -> Sandbox {
    let pmr = Sandbox::unprivileged();
    pmr.compile("deny-syscall");
    pmr.with_daemon_command(&format!("exec ./deny-syscall {call} pmr daemon"))
}

/// Runs `sockets.py`, and returns its report on the sockets that it has bound.
fn socket_report(mut pmr: Sandbox) -> Value {
    pmr.set_env("SPARE_PORT", free_port().to_string());
    pmr.ok("start sockets.py --cluster");
    serde_json::from_str(&pmr.wait_for_log("sockets-out.log", "\n")).unwrap()
}

/// Returns the expected report on one socket. The app has set every option on a `tuned` socket, and
/// pmr has replaced a `shared` socket with its own.
fn expected_options(tuned: bool, shared: bool) -> Value {
    json!({
        "nonblocking": tuned, "cloexec": tuned, "keepalive": tuned, "nodelay": tuned,
        "shared": shared,
    })
}

#[test]
fn only_sockets_on_fixed_tcp_ports_are_replaced_and_they_keep_their_options() {
    let expected = json!({
        "tuned": expected_options(true, true),
        "plain": expected_options(false, true),
        "any_port": expected_options(false, false),
        "udp_is_udp": true,
        "unix_path": "app.sock",
    });
    assert_eq!(socket_report(Sandbox::unprivileged()), expected);
}

#[test]
fn without_pidfd_getfd_a_socket_keeps_its_flags() {
    let sockets = socket_report(sandbox_denying("pidfd_getfd"));
    for flag in ["nonblocking", "cloexec"] {
        let tuned = &sockets["tuned"][flag];
        let plain = &sockets["plain"][flag];
        assert_eq!((tuned, plain), (&json!(true), &json!(false)));
    }
    assert_eq!(sockets["udp_is_udp"], true);
}

#[test]
fn without_pidfd_getfd_a_reload_loses_no_request() {
    let pmr = sandbox_denying("pidfd_getfd");
    pmr.start_server("server.py -i 2");
    let load = LoadGenerator::start(pmr.address);
    pmr.ok("reload");
    load.assert_none_failed();
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
}

fn check_ipv6_only_is_kept(mut pmr: Sandbox) {
    let dual_stack_port = free_port();
    let ipv6_only_port = free_port();

    pmr.listen_on(&[(Ipv6Addr::UNSPECIFIED, dual_stack_port).into()]);
    pmr.start_server("server.py -i 2 --name dual");
    assert_eq!(
        responding_workers(ipv4(dual_stack_port), 2),
        responding_workers(ipv6(dual_stack_port), 2)
    );

    pmr.listen_on(&[(Ipv6Addr::UNSPECIFIED, ipv6_only_port).into()]);
    pmr.set_env("V6ONLY", "1");
    pmr.start_server("server.py -i 2 --name single");
    responding_workers(ipv6(ipv6_only_port), 2);
    assert!(is_refused(ipv4(ipv6_only_port)));
}

#[test]
fn a_socket_keeps_its_ipv6_only_option() {
    in_private_network(|| check_ipv6_only_is_kept(Sandbox::unprivileged()));
}

#[test]
fn without_pidfd_getfd_a_socket_keeps_its_ipv6_only_option() {
    in_private_network(|| check_ipv6_only_is_kept(sandbox_denying("pidfd_getfd")));
}

#[test]
fn without_seccomp_the_error_names_the_alternatives() {
    let pmr = sandbox_denying("seccomp");
    let stderr = pmr.fails("start server.py -i 2").stderr;
    assert_contains(&stderr, "--listen");
    assert_contains(&stderr, "Node");

    pmr.ok("delete server");
    pmr.start_server("server.py -i 2 --listen $LISTEN");
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
}

#[test]
fn an_app_that_probes_for_free_ports_keeps_only_the_port_that_it_serves() {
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
fn a_worker_that_shuts_down_its_listener_gets_no_more_connections() {
    let pmr = Sandbox::new();
    pmr.start_server("server.py -i 3");
    // The reload leaves spare sockets in the group, on which no worker accepts.
    pmr.ok("reload");

    let closed_worker = http_get(pmr.address, "/shutdown").unwrap();
    wait_until("pmr has noticed", || {
        pmr.slots()
            .iter()
            .all(|slot| slot.process != closed_worker || *slot.pmr("addresses") == json!([]))
    });
    assert!(!responding_workers(pmr.address, 2).contains(&closed_worker));

    pmr.ok("reload");
    assert_eq!(responding_workers(pmr.address, 3), pmr.workers());
}

#[test]
fn fork_mode_gets_no_seccomp_filter() {
    let pmr = Sandbox::unprivileged();
    pmr.ok("start idle.sh --settle-time 0");
    let worker = pmr.slot().process;
    let test_process = Process(std::process::id());
    for field in ["Seccomp", "Seccomp_filters", "NoNewPrivs"] {
        assert_eq!(worker.status(field), test_process.status(field), "{field}");
    }
}

#[test]
fn an_executable_with_file_capabilities_runs_in_fork_mode() {
    if !is_root_or_skip() {
        return;
    }

    let pmr = Sandbox::new();
    pmr.compile("server");

    // This is version 2 of the attribute, with `CAP_NET_BIND_SERVICE` permitted and effective.
    let capability = [0x0200_0001_u32, 1 << 10, 0, 0, 0].map(u32::to_le_bytes).concat();
    let path = pmr.folder().join("server");
    let flags = rustix::fs::XattrFlags::empty();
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
fn a_server_that_listens_before_it_loads_the_app_is_ready_only_once_it_accepts() {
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
