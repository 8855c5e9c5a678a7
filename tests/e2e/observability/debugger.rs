//! `pmr inspect` and `--inspect`.
//!
//! Node's default debugger port is fixed, so the tests that use it run in a private network.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{
    Process, Sandbox, assert_contains, assert_not_contains, in_private_network, ipv4, is_refused,
    responding_workers, wait_until,
};

/// Runs `pmr inspect ID`, and returns the process that is debugged and its debugger's address.
#[track_caller]
fn inspect(pmr: &Sandbox, id: u32) -> (Process, SocketAddr) {
    let report = pmr.ok(&format!("inspect {id} --json")).json();
    let address: SocketAddr = report["address"].as_str().unwrap().parse().unwrap();
    assert!(address.ip().is_loopback());
    assert_contains(report["url"].as_str().unwrap(), &format!("ws://{address}/"));
    (Process::from_json(&report["pid"]), address)
}

/// Asserts that both workers can be debugged at the same time, and that pmr lists only the app's
/// own port.
#[track_caller]
fn assert_each_worker_has_a_debugger(pmr: &Sandbox) {
    let (first_worker, first_address) = inspect(pmr, 0);
    let (second_worker, second_address) = inspect(pmr, 1);
    assert_ne!(first_address, second_address);
    assert_eq!(inspect(pmr, 0), (first_worker, first_address));

    assert_eq!(responding_workers(pmr.address, 2), BTreeSet::from([first_worker, second_worker]));
    for slot in pmr.slots() {
        assert_eq!(slot.pmr("addresses"), &json!([pmr.address]));
    }
}

#[test]
fn each_worker_gets_a_debugger_even_behind_npm() {
    for app in ["server.js -i 2", "npm -i 2 -- start"] {
        let pmr = Sandbox::new();
        pmr.start_server(app);
        assert_each_worker_has_a_debugger(&pmr);
        pmr.ok("reload");
    }
}

#[test]
fn a_debugger_can_attach_to_the_address() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js");
    let (_, address) = inspect(&pmr, 0);
    let _client = pmr.spawn_shell(&format!("tail -f /dev/null | node inspect {address}"));
    pmr.wait_for_log("server-error.log", "Debugger attached");
    assert_eq!(pmr.slot().pmr("connections"), 0);
}

#[test]
fn the_inspect_flag_gives_each_worker_a_debugger_port_across_reloads() {
    in_private_network(|| {
        for line in [
            "pmr start server.js -i 2 --inspect",
            "NODE_OPTIONS=--inspect pmr start npm -i 2 -- start",
            "pmr start 'node --inspect=127.0.0.1:9400 server.js' -i 2",
        ] {
            let pmr = Sandbox::new();
            pmr.sh(line);
            pmr.ok("reload");
            pmr.wait_until_serving();

            let log = pmr.ok("logs --nostream --lines 1000 --err").stdout;
            assert!(log.matches("Debugger listening").count() >= 4, "{log}");
            assert_each_worker_has_a_debugger(&pmr);
        }
    });
}

#[test]
fn in_fork_mode_the_debuggers_port_is_not_listed_as_the_apps_port() {
    in_private_network(|| {
        let pmr = Sandbox::new();
        pmr.write_file("late.js", "setTimeout(require('./web.js').serve, 300)");
        pmr.start_server("late.js --inspect");
        assert_eq!(pmr.slot().pmr("addresses"), &json!([pmr.address]));
        assert_eq!(inspect(&pmr, 0).1, ipv4(9229));
    });
}

#[test]
fn a_worker_in_a_busy_loop_is_debugged_on_the_default_port() {
    in_private_network(|| {
        let pmr = Sandbox::new();
        pmr.write_file("spin.js", "console.log('spinning'); for (;;);");
        pmr.ok("start spin.js --kill-timeout 100");
        pmr.wait_for_log("spin-out.log", "spinning");
        assert_eq!(inspect(&pmr, 0), (pmr.slot().process, ipv4(9229)));
    });
}

#[test]
fn sigusr1_opens_the_default_port_which_is_not_shared() {
    in_private_network(|| {
        let pmr = Sandbox::new();
        pmr.start_server("npm -i 2 -- start");
        responding_workers(pmr.address, 2).first().unwrap().signal(Signal::SIGUSR1);
        wait_until("the debugger listens", || !is_refused(ipv4(9229)));
        assert_each_worker_has_a_debugger(&pmr);

        pmr.ok("reload");
        assert!(is_refused(ipv4(9229)));
    });
}

#[test]
fn a_resized_terminal_opens_no_debugger() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "resized.js",
        "process.on('SIGWINCH', () => console.log('debugger:', require('inspector').url()));
        process.kill(process.pid, 'SIGWINCH');
        setInterval(() => {}, 60_000);",
    );
    pmr.write_file("in-terminal.py", "import pty\npty.spawn(['node', 'resized.js'])");
    pmr.ok("start in-terminal.py");
    assert_not_contains(&pmr.wait_for_log("in-terminal-out.log", "undefined"), "ws://");
}

#[test]
fn inspect_refuses_a_target_that_cannot_be_debugged_and_leaves_it_running() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh -i 2");
    let workers = pmr.workers();
    assert_contains(&pmr.fails("inspect idle").stderr, "Name one by its id: 0, 1");
    assert_contains(&pmr.fails("inspect 0").stderr, "does not run Node");
    assert_eq!(pmr.workers(), workers);

    pmr.ok("stop 1");
    assert_contains(&pmr.fails("inspect 1").stderr, "not running");
}
