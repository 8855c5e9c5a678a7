//! `pmr inspect` and `--inspect`. Node's own port is fixed, so tests of it have their own network.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{
    Process, Sandbox, assert_contains, assert_not_contains, in_private_network, ipv4, is_refused,
    responding_workers, wait_until,
};

/// The process that is debugged, and where.
#[track_caller]
fn inspect(pmr: &Sandbox, id: u32) -> (Process, SocketAddr) {
    let found = pmr.ok(&format!("inspect {id} --json")).json();
    let address: SocketAddr = found["address"].as_str().unwrap().parse().unwrap();
    assert!(address.ip().is_loopback());
    assert_contains(found["url"].as_str().unwrap(), &format!("ws://{address}/"));
    (Process(found["pid"].as_u64().unwrap() as u32), address)
}

/// Checks that both workers can be debugged at once, and that pmr has only the app's port.
#[track_caller]
fn assert_a_debugger_each(pmr: &Sandbox) {
    let [first, second] = [0, 1].map(|id| inspect(pmr, id));
    assert_ne!(first.1, second.1);
    assert_eq!(inspect(pmr, 0), first);
    assert_eq!(responding_workers(pmr.address, 2), BTreeSet::from([first.0, second.0]));
    for slot in pmr.slots() {
        assert_eq!(slot.pmr("addresses"), &json!([pmr.address]));
    }
}

#[test]
fn each_worker_gets_a_debugger_also_behind_npm() {
    for app in ["server.js -i 2", "npm -i 2 -- start"] {
        let pmr = Sandbox::new();
        pmr.start_server(app);
        assert_a_debugger_each(&pmr);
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
fn inspect_at_the_start_gives_each_worker_a_port_through_reloads() {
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
            assert_a_debugger_each(&pmr);
        }
    });
}

#[test]
fn in_fork_mode_the_debuggers_port_is_not_the_apps() {
    in_private_network(|| {
        let pmr = Sandbox::new();
        pmr.write_file("late.js", "setTimeout(require('./web.js').serve, 300)");
        pmr.start_server("late.js --inspect");
        assert_eq!(pmr.slot().pmr("addresses"), &json!([pmr.address]));
        assert_eq!(inspect(&pmr, 0).1, ipv4(9229));
    });
}

#[test]
fn a_worker_that_spins_is_reached_on_the_usual_port() {
    in_private_network(|| {
        let pmr = Sandbox::new();
        pmr.write_file("spin.js", "console.log('spinning'); for (;;);");
        pmr.ok("start spin.js --kill-timeout 100");
        pmr.wait_for_log("spin-out.log", "spinning");
        assert_eq!(inspect(&pmr, 0), (pmr.slot().process, ipv4(9229)));
    });
}

#[test]
fn sigusr1_opens_the_usual_port_which_is_not_shared() {
    in_private_network(|| {
        let pmr = Sandbox::new();
        pmr.start_server("npm -i 2 -- start");
        responding_workers(pmr.address, 2).first().unwrap().signal(Signal::SIGUSR1);
        wait_until("the debugger listens", || !is_refused(ipv4(9229)));
        assert_a_debugger_each(&pmr);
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
fn what_cannot_be_debugged_is_refused_and_left_alone() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh -i 2");
    let workers = pmr.workers();
    assert_contains(&pmr.fails("inspect idle").stderr, "Name one by its id: 0, 1");
    assert_contains(&pmr.fails("inspect 0").stderr, "does not run Node");
    assert_eq!(pmr.workers(), workers);
    pmr.ok("stop 1");
    assert_contains(&pmr.fails("inspect 1").stderr, "not running");
}
