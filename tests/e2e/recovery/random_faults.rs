//! Killing and updating the daemon at random moments, under load and during reloads.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::harness::{LoadGenerator, Sandbox, free_port, ipv4, wait_until};

const KILLS: u32 = 50;
const KILLS_PER_UPDATE: u32 = 5;

#[test]
fn fifty_kills_and_ten_updates_fail_no_request_and_lose_no_worker() {
    let mut pmr = Sandbox::unprivileged();
    pmr.compile("server");
    let mut loads = Vec::new();
    let apps = [
        ("node", "server.js"),
        ("c", "./server"),
        ("activated", r#"server.py --listen "$LISTEN""#),
    ];
    for (name, args) in apps {
        let address = ipv4(free_port());
        pmr.listen_on(&[address]);
        pmr.start_server(&format!("{args} --name {name} -i 2 --settle-time 100"));
        let mut load = LoadGenerator::start(address);
        if name == "node" {
            load = load.with_keep_alive();
        }
        loads.push(load);
    }

    // Each app is reloaded again and again until the file `calm` exists.
    let reloads = ["node", "c", "activated"].map(|name| {
        pmr.spawn_shell(&format!(
            "until [ -e calm ]; do pmr -s reload {name} || exit; echo reloaded; done"
        ))
    });

    let mut rng = fastrand::Rng::with_seed(5);
    for kill in 1..=KILLS {
        // The short delays make half of the kills hit a daemon that is still taking over.
        let max_delay_us = if kill % 2 == 0 { 30_000 } else { 600_000 };
        sleep(Duration::from_micros(rng.u64(..max_delay_us)));

        let daemon = pmr.daemon();
        daemon.signal(Signal::SIGKILL);
        wait_until("another daemon has started", || pmr.daemon() != daemon);
        if kill % KILLS_PER_UPDATE == 0 {
            pmr.ok("update");
        }
    }

    pmr.sh("touch calm");
    let rounds = reloads.map(|reload| reload.succeeds().stdout.lines().count() as u64);
    for load in loads {
        load.assert_none_failed();
    }

    assert!(rounds.iter().all(|&count| count > 1), "{rounds:?}");
    assert_eq!(pmr.restart_counts(), rounds.map(|count| [count; 2]).as_flattened());
    assert_eq!(pmr.statuses(), ["online"; 6]);
    let mut expected_processes = pmr.workers();
    expected_processes.extend(pmr.supervisors());
    assert_eq!(BTreeSet::from_iter(pmr.processes()), expected_processes);
}
