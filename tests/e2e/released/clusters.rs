//! Clusters serve every request through an update from the release, even in the middle of a reload.

use std::collections::BTreeSet;

use serde_json::json;

use super::upgrade::{released_sandbox, update, update_under_load};
use crate::harness::{
    HttpConnection, LoadGenerator, Process, SampleServer, Sandbox, http_get, responding_workers,
    wait_until,
};

/// Makes three second-tier tests of each `fn(Server)`, one for each way of passing sockets.
macro_rules! second_tier_for_each_server {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::harness::SampleServer;

            #[test]
            #[ignore = "second tier"]
            fn node_cluster() {
                super::$test(SampleServer::NODE_CLUSTER);
            }

            #[test]
            #[ignore = "second tier"]
            fn intercept() {
                super::$test(SampleServer::INTERCEPT);
            }

            #[test]
            #[ignore = "second tier"]
            fn activation() {
                super::$test(SampleServer::ACTIVATION);
            }
        }
    )+};
}

second_tier_for_each_server!(
    a_cluster_keeps_its_workers_and_reloads_afterwards,
    a_reload_that_waits_for_new_workers_finishes,
    a_reload_that_drains_old_workers_finishes,
);

/// Only the Node server gets keep-alive clients, because the Python server closes each connection.
#[track_caller]
fn start_load(pmr: &Sandbox, server: SampleServer) -> LoadGenerator {
    let load = LoadGenerator::start(pmr.address);
    if server.extension == "js" { load.with_keep_alive() } else { load }
}

/// Asserts that two workers answer requests, and that all of `old_workers` have exited.
#[track_caller]
fn assert_replaced(pmr: &Sandbox, old_workers: &BTreeSet<Process>) {
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
    assert!(old_workers.iter().all(|worker| !worker.is_alive()), "{old_workers:?}");
}

fn a_cluster_keeps_its_workers_and_reloads_afterwards(server: SampleServer) {
    let pmr = released_sandbox();
    pmr.start_server(&server.cluster_args(2));
    // The reload leaves restart counts, past exits and spare sockets to be taken over.
    pmr.ok("reload");
    let old_workers = pmr.workers();
    let load = start_load(&pmr, server);

    update(&pmr, &[]);

    assert_eq!(responding_workers(pmr.address, 2), old_workers);
    // The next daemon reads a journal to which both versions have contributed.
    pmr.kill_daemon();
    assert_eq!(pmr.workers(), old_workers);

    pmr.ok("reload");
    assert_replaced(&pmr, &old_workers);
    assert_eq!(pmr.restart_counts(), [2, 2]);
    load.assert_none_failed();
}

fn a_reload_that_waits_for_new_workers_finishes(server: SampleServer) {
    let pmr = released_sandbox();
    pmr.start_server(&format!("{} --listen-timeout 1h --surge 2", server.cluster_args(2)));
    let old_workers = pmr.workers();
    let load = start_load(&pmr, server);

    // The new workers do not listen while the file `pause` exists.
    pmr.sh("touch pause");
    let events = pmr.events();
    let mut reload = pmr.spawn("reload");
    let launches = events.wait_for_n("launched", 2);
    let pids = launches.iter().map(|event| event["pid"].as_u64().unwrap());
    let new_workers: BTreeSet<Process> = pids.map(|pid| Process(pid as u32)).collect();

    update(&pmr, &[]);

    assert!(reload.is_running(), "{}", reload.stderr());
    pmr.sh("rm pause");
    reload.succeeds();
    assert_replaced(&pmr, &old_workers);
    assert_eq!(pmr.workers(), new_workers);
    assert_eq!(pmr.restart_counts(), [1, 1]);
    load.assert_none_failed();
}

fn a_reload_that_drains_old_workers_finishes(server: SampleServer) {
    let pmr = released_sandbox();
    pmr.start_server(&format!("{} --drain-timeout 1h --surge 2", server.cluster_args(2)));
    let old_workers = pmr.workers();

    // This request keeps one old worker draining until the file `release` exists.
    let mut held = HttpConnection::open(pmr.address).unwrap();
    held.send_request("/hold").unwrap();
    pmr.wait_for_log("server-out.log", "holding");
    let events = pmr.events();
    let mut reload = pmr.spawn("reload");
    events.wait_for("exited");
    let load = start_load(&pmr, server);

    update(&pmr, &[]);

    assert!(reload.is_running(), "{}", reload.stderr());
    pmr.sh("touch release");
    assert!(old_workers.contains(&held.read_response().unwrap().process));
    drop(held);
    reload.succeeds();
    assert_replaced(&pmr, &old_workers);
    assert_eq!(pmr.restart_counts(), [1, 1]);
    load.assert_none_failed();
}

#[test]
#[ignore = "second tier"]
fn an_unhealthy_worker_stays_out_of_service_until_it_recovers() {
    let pmr = released_sandbox();
    let check = json!({
        "http": "/health", "interval": 100, "timeout": "20s", "grace_period": "30s",
        "unhealthy_threshold": 9999,
    });
    pmr.start_server(&format!("fails-on-demand.js -i 2 --health-check '{check}'"));
    let workers = pmr.workers();
    let unhealthy = pmr.slots()[0].process;
    let healthy = pmr.slots()[1].process;
    pmr.sh(&format!("touch unhealthy-{}", unhealthy.0));
    wait_until("the check fails", || pmr.slots()[0].pmr("health").to_string().contains("503"));

    update_under_load(&pmr, &[]);

    for _ in 0..40 {
        assert_eq!(http_get(pmr.address, "/").unwrap(), healthy);
    }
    pmr.sh("rm unhealthy-*");
    assert_eq!(responding_workers(pmr.address, 2), workers);
}
