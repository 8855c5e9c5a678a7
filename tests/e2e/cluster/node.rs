//! What a Node app expects from a cluster primary, and the IPC messages that pm2 apps use.

use std::collections::BTreeSet;
use std::io::read_to_string;
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::{
    LoadGenerator, Process, Sandbox, WAIT_TIMEOUT, assert_contains, ipv4, is_root_or_skip,
    responding_workers, wait_for_value, wait_until,
};

#[test]
fn the_script_is_the_main_module_in_both_modes() {
    let pmr = Sandbox::new();
    for (name, mode) in [("fork", "-x"), ("cluster", "-i 1")] {
        let flags = format!("--name {name} {mode} --settle-time 0 --node-args=--no-deprecation");
        pmr.ok(&format!("start describes-itself.js {flags} -- one 'two words' -i"));
        let report = pmr.wait_for_log(&format!("{name}-out.log"), "\n");
        let expected = json!({
            "isMain": true,
            "argv": [pmr.folder().join("describes-itself.js"), "one", "two words", "-i"],
            "execArgv": ["--no-deprecation"],
            "cwd": pmr.folder(),
        });
        assert_eq!(serde_json::from_str::<Value>(&report).unwrap(), expected, "{name} mode");
    }
}

#[test]
fn an_es_module_runs_as_a_cluster() {
    let pmr = Sandbox::new();
    pmr.start_server("module.mjs -i 2");
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
}

#[test]
fn start_waits_for_the_ready_message() {
    for mode in ["-x", "-i 1"] {
        let pmr = Sandbox::new();
        let mut start = pmr.spawn(&format!("start ready.js {mode} --wait-ready --settle-time 0"));
        pmr.wait_for_log("ready-out.log", "listening");
        assert_eq!(pmr.slot().status, "launching");
        assert!(start.is_running());

        pmr.sh("touch release");
        start.succeeds();
        assert_eq!(pmr.slot().status, "online");
    }
}

#[test]
fn start_fails_if_the_ready_message_never_comes() {
    let pmr = Sandbox::new();
    assert_contains(&pmr.fails("start idle.sh --wait-ready --listen-timeout 300").stderr, "ready");
    assert_ne!(pmr.slot().status, "online");
}

#[test]
fn shutdown_with_message_sends_a_message_in_place_of_the_signal() {
    for mode in ["-x", "-i 1"] {
        let pmr = Sandbox::new();
        pmr.ok(&format!(
            "start graceful-stop.js {mode} --shutdown-with-message --settle-time 0 -- 0"
        ));
        pmr.wait_for_log("graceful-stop-out.log", "started");

        pmr.ok("stop graceful-stop");
        assert_eq!(
            pmr.wait_for_log("graceful-stop-out.log", "saved"),
            "started\nsaved after shutdown\n"
        );
    }
}

#[test]
fn a_declared_port_is_available_as_descriptor_3_and_through_listen() {
    for script in ["socket-activated.js", "server.js"] {
        let pmr = Sandbox::new();
        pmr.start_server(&format!("{script} -i 2 --listen $LISTEN"));
        let load = LoadGenerator::start(pmr.address).with_keep_alive();
        pmr.ok("reload");
        load.assert_none_failed();
        assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
    }
}

/// Asserts that every worker can answer on a shared socket. `request_pid` makes one request, and
/// returns the pid in the response.
///
/// The kernel chooses which worker to wake, so all the other workers are paused in each round.
fn assert_each_worker_answers(pmr: &Sandbox, mut request_pid: impl FnMut() -> String) {
    let workers = pmr.workers();
    for &worker in &workers {
        let others: Vec<&Process> = workers.iter().filter(|&&other| other != worker).collect();
        for other in &others {
            other.signal(Signal::SIGSTOP);
        }
        wait_until("the worker answers", || Process(request_pid().parse().unwrap()) == worker);
        for other in &others {
            other.signal(Signal::SIGCONT);
        }
    }
}

#[test]
fn a_cluster_shares_a_udp_socket() {
    let pmr = Sandbox::new();
    pmr.start_server("shared-socket.js -i 2 -- udp");
    let client = UdpSocket::bind(ipv4(0)).unwrap();
    client.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    assert_each_worker_answers(&pmr, || {
        let mut reply = [0; 16];
        client.send_to(b"?", pmr.address).unwrap();
        let length = client.recv(&mut reply).unwrap();
        String::from_utf8_lossy(&reply[..length]).into_owned()
    });
}

#[test]
fn a_cluster_shares_a_unix_socket_across_a_reload() {
    let pmr = Sandbox::new();
    pmr.start_server("shared-socket.js -i 2 -- unix");
    pmr.ok("reload");

    // Each worker of the bad release removes the socket's file before it fails.
    pmr.sh("touch bad-release");
    pmr.fails("reload");

    assert_each_worker_answers(&pmr, || {
        let stream = UnixStream::connect(pmr.folder().join("app.sock")).unwrap();
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        read_to_string(stream).unwrap()
    });
}

/// Node 18 does not set `O_NONBLOCK` on a socket that it receives. Later versions do, so a Python
/// script takes the place of Node here.
#[test]
fn a_socket_is_passed_to_node_in_non_blocking_mode() {
    let pmr = Sandbox::new();
    pmr.write_file("asks.py", r#"import json, os, socket
channel = socket.socket(fileno=int(os.environ["NODE_CHANNEL_FD"]))
for seq, query in enumerate([{"addressType": 4, "port": 0}, {"addressType": -1, "address": "\0" + os.getcwd()}]):
    channel.send(json.dumps({"cmd": "NODE_CLUSTER", "act": "queryServer", "seq": seq, **query}).encode() + b"\n")
    print(os.get_blocking(socket.recv_fds(channel, 4096, 1)[1][0]), flush=True)
    channel.send(b'{"cmd":"NODE_HANDLE_ACK"}\n')
channel.recv(1)"#);
    pmr.write_script("node", "exec python3 asks.py");
    pmr.ok("start server.js -i 1 --interpreter ./node --no-wait");
    assert_eq!(pmr.wait_for_log("server-out.log", "e\nFalse"), "False\nFalse\n");
}

#[test]
fn a_cluster_shares_port_0() {
    let pmr = Sandbox::new();
    pmr.start_server("shared-socket.js -i 2 -- any");
    let log = wait_for_value("both have told their port", || {
        Some(pmr.log("shared-socket-out.log")).filter(|log| log.lines().count() == 2)
    });
    let ports: BTreeSet<u16> = log.lines().map(|port| port.parse().unwrap()).collect();
    assert_eq!(ports.len(), 1, "{ports:?}");
    assert_eq!(responding_workers(ipv4(*ports.first().unwrap()), 2), pmr.workers());
}

#[test]
fn keep_alive_connections_close_even_if_the_app_forces_keep_alive() {
    let pmr = Sandbox::new();
    pmr.start_server("forces-keep-alive.js -i 2 --drain-timeout 1h");
    let load = LoadGenerator::start(pmr.address).with_keep_alive();
    pmr.ok("reload");
    load.assert_none_failed();
}

#[test]
fn node_runs_as_a_child_of_a_worker_that_closes_its_descriptors() {
    let pmr = Sandbox::new();
    pmr.sh(r#"echo 'import subprocess; subprocess.run(["node", "-p", "6 * 7"])' > parent.py"#);
    pmr.ok("start 'python3 parent.py' --name parent --no-autorestart --settle-time 1h");
    pmr.wait_for_log("parent-out.log", "42");
}

#[test]
fn node_runs_in_a_worker_that_has_changed_user() {
    if !is_root_or_skip() {
        return;
    }

    let pmr = Sandbox::new();
    let line = "'setpriv --reuid 65534 --regid 65534 --clear-groups node -p 6*7'";
    pmr.ok(&format!("start {line} --name other --no-autorestart --settle-time 1h"));
    pmr.wait_for_log("other-out.log", "42");
}

#[test]
fn a_server_behind_npm_gets_its_stop_signal_once() {
    let pmr = Sandbox::new();
    pmr.sh(r#"echo '{"scripts": {"start": "exec node graceful-stop.js 300"}}' > package.json"#);
    pmr.ok("start npm --name graceful-stop --settle-time 0 -- start -s");
    pmr.wait_for_log("graceful-stop-out.log", "started");

    pmr.ok("stop graceful-stop");
    assert_eq!(
        pmr.wait_for_log("graceful-stop-out.log", "saved"),
        "started\nasked\nsaved after SIGINT\n"
    );
}
