//! The `health_check` setting, and workers that stop accepting connections.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::block_event_loop;
use crate::harness::{
    HttpConnection, LoadGenerator, Process, SampleServer, Sandbox, assert_contains,
    for_each_server, free_port, http_get, ipv6, responding_workers, wait_until,
};

/// Returns a `--health-check` flag. The defaults notice a failure quickly, and their long timeouts
/// allow for a busy machine. `overrides` adds keys or replaces them.
fn health_flag(overrides: Value) -> String {
    let mut check = json!({"interval": 100, "timeout": "20s", "grace_period": "30s"});
    check.as_object_mut().unwrap().extend(overrides.as_object().unwrap().clone());
    format!("--health-check '{check}'")
}

fn event_process(event: &Value) -> Process {
    Process::from_json(&event["pid"])
}

for_each_server!(a_cluster_with_a_health_check_starts_and_reloads);

fn a_cluster_with_a_health_check_starts_and_reloads(server: SampleServer) {
    for short_form in ["/", "tcp", "http://localhost:$PORT/"] {
        let pmr = Sandbox::unprivileged();
        pmr.ok(&format!("start {} --health-check {short_form}", server.cluster_args(2)));
        let load = LoadGenerator::start(pmr.address);
        pmr.ok("reload");
        assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
        load.assert_none_failed();
    }
}

#[test]
fn a_hung_worker_is_replaced_and_the_others_keep_their_pids() {
    let pmr = Sandbox::new();
    pmr.start_server(&format!(
        "fails-on-demand.js -i 4 {}",
        health_flag(json!({"http": "/health", "timeout": "2s", "unhealthy_threshold": 2}))
    ));
    let mut others = pmr.workers();
    let events = pmr.events();

    let hung = others.pop_last().unwrap();
    block_event_loop(&pmr, hung);
    // Connections that queue on the hung worker's socket are answered by its replacement.
    let load = LoadGenerator::start(pmr.address);

    let exit = events.wait_for("exited");
    assert_eq!((event_process(&exit), &exit["reason"]), (hung, &"health".into()));
    assert_contains(&pmr.timeline("fails-on-demand"), "is unhealthy");
    events.wait_for("rollout_finished");
    assert_eq!(responding_workers(pmr.address, 4), pmr.workers());
    assert!(others.is_subset(&pmr.workers()));
    load.assert_none_failed();
}

#[test]
fn a_release_that_answers_500_gets_no_traffic() {
    let pmr = Sandbox::new();
    pmr.start_server(&format!(
        "server.js -i 2 {}",
        health_flag(json!({"http": "/", "grace_period": "1s"}))
    ));
    let old = pmr.workers();
    let load = LoadGenerator::start(pmr.address).with_keep_alive();

    pmr.sh("cp server.js good.js && cp broken/answers-500.js server.js");
    assert_contains(&pmr.fails("reload").stderr, "fails its health check: it answered 500");
    assert_eq!(pmr.workers(), old);
    load.assert_none_failed();

    // After a restart no old worker is left, so a client waits until a healthy worker exists.
    assert_contains(&pmr.fails("restart server").stderr, "it answered 500");
    let address = pmr.address;
    let client = std::thread::spawn(move || http_get(address, "/"));
    pmr.sh("cp good.js server.js && pmr restart server");
    assert!(pmr.workers().contains(&client.join().unwrap().unwrap()));
}

#[test]
fn a_healthy_secondary_port_that_opens_first_does_not_pass_a_bad_release() {
    for mode in ["-i 1", "-x"] {
        let pmr = Sandbox::new();

        // The secondary port opens at once and answers 200. The main port opens later, and answers
        // with the status in the app's argument.
        pmr.write_file(
            "two.js",
            format!(
                "const serve = (port, status) => require('http').createServer((_, response) =>
                response.writeHead(status).end()).listen(port, '127.0.0.1');
            serve({}, 200);
            setTimeout(serve, 700, process.env.PORT, process.argv[2]);",
                free_port()
            ),
        );

        let check = health_flag(json!({"http": "/", "grace_period": "1s"}));
        pmr.ok(&format!("start two.js {mode} {check} -- 200"));
        assert_contains(&pmr.fails("reload two -- 500").stderr, "it answered 500");
    }
}

#[test]
fn a_serving_worker_whose_check_hangs_stays_until_a_replacement_is_healthy() {
    let pmr = Sandbox::new();
    pmr.write_file("waits.js", "const web = require('./web.js');
        web.serve((request, response) => request.url === '/health' && require('fs').existsSync('unhealthy') || web.answer(request, response));");
    let check = health_flag(
        json!({"http": "/health", "timeout": 500, "unhealthy_threshold": 2, "grace_period": "1s"}),
    );
    pmr.start_server(&format!("waits.js -i 1 {check}"));
    let workers = pmr.workers();
    let events = pmr.events();
    let load = LoadGenerator::start(pmr.address);

    pmr.sh("touch unhealthy");
    events.wait_for("rollout_failed");
    assert_eq!(pmr.workers(), workers);
    load.assert_none_failed();
}

#[test]
fn a_failing_worker_is_out_of_service_until_it_recovers_even_across_a_daemon_crash() {
    for use_ipv6 in [false, true] {
        let mut pmr = Sandbox::new();
        if use_ipv6 {
            pmr.address = ipv6(free_port());
            pmr.listen_on(&[pmr.address]);
        }
        pmr.start_server(&format!(
            "fails-on-demand.js -i 2 {}",
            health_flag(json!({"http": "/health", "unhealthy_threshold": 9999}))
        ));
        let workers = pmr.workers();
        let events = pmr.events();
        let [failing, healthy] = Vec::from_iter(workers.clone()).try_into().unwrap();

        pmr.sh(&format!("touch unhealthy-{}", failing.0));
        let event = events.wait_for("unhealthy");
        assert_eq!((event_process(&event), &event["cause"]), (failing, &"it answered 503".into()));

        pmr.kill_daemon();
        assert!((0..40).all(|_| http_get(pmr.address, "/").unwrap() == healthy));

        pmr.sh("rm unhealthy-*");
        assert_eq!(responding_workers(pmr.address, 2), workers);
    }
}

#[test]
fn a_worker_that_stays_unhealthy_is_replaced_without_a_failed_request() {
    let pmr = Sandbox::new();
    pmr.start_server(&format!(
        "fails-on-demand.js -i 2 {}",
        health_flag(json!({"http": "/health"}))
    ));
    let failing = pmr.slots()[1].process;
    let load = LoadGenerator::start(pmr.address).with_keep_alive();

    pmr.sh(&format!("touch unhealthy-{}", failing.0));
    wait_until("it is gone", || failing.is_gone());
    load.assert_none_failed();
    assert_eq!(pmr.restart_counts(), [0, 1]);
}

#[test]
fn if_all_workers_fail_they_all_stay_in_service() {
    let pmr = Sandbox::new();
    pmr.start_server(&format!(
        "fails-on-demand.js -i 3 {}",
        health_flag(json!({"http": "/health", "unhealthy_threshold": 10}))
    ));
    let workers = pmr.workers();
    let events = pmr.events();
    let load = LoadGenerator::start(pmr.address);

    pmr.sh("touch unhealthy");
    assert_contains(events.wait_for("notice")["message"].as_str().unwrap(), "all stay in service");
    assert_eq!(responding_workers(pmr.address, 3), workers);

    pmr.sh("rm unhealthy");
    events.wait_for_n("healthy", 3);
    assert_eq!(pmr.workers(), workers);
    load.assert_none_failed();
}

#[test]
fn in_fork_mode_a_worker_is_probed_on_the_port_that_it_has_bound() {
    let pmr = Sandbox::new();
    pmr.sh("touch pause");
    let start = pmr.spawn(&format!(
        "start fails-on-demand.js --settle-time 0 {}",
        health_flag(json!({"http": "/health"}))
    ));
    wait_until("it runs", || pmr.workers().len() == 1);
    assert_eq!(pmr.statuses(), ["launching"]);

    pmr.sh("rm pause");
    start.succeeds();

    pmr.sh(&format!("touch unhealthy-{}", pmr.slot().process.0));
    let slot =
        pmr.wait_for_slot("it is replaced", |slot| slot.restarts == 1 && slot.status == "online");
    assert_eq!(slot.last_exit()["reason"], "health");
}

#[test]
fn a_check_command_runs_in_each_workers_environment_and_its_output_is_the_cause() {
    let pmr = Sandbox::new();
    let line = "echo $NODE_APP_INSTANCE $PMR_WORKER_PID >>asked; ls fine-$NODE_APP_INSTANCE";
    pmr.sh("touch fine-0 fine-1");
    pmr.ok(&format!(
        "start idle.sh -i 2 --settle-time 0 {}",
        health_flag(json!({"command": line}))
    ));
    let expected = pmr.slots().into_iter().map(|slot| format!("{} {}", slot.id, slot.process.0));
    assert_eq!(
        BTreeSet::from_iter(pmr.read("asked").lines().map(str::to_owned)),
        expected.collect()
    );

    let events = pmr.events();
    pmr.sh("rm fine-1");
    let event = events.wait_for("unhealthy");
    assert_eq!(event["id"], 1);
    assert_contains(event["cause"].as_str().unwrap(), "No such file");
    drop(events);

    let slow = health_flag(json!({"command": "sleep 600", "timeout": 100, "grace_period": 0}));
    assert_contains(
        &pmr.fails(&format!("start idle.sh --name slow {slow}")).stderr,
        "did not finish within 100ms",
    );
    pmr.ok("delete all");
    wait_until("no probe is left", || pmr.processes() == pmr.supervisors());
}

#[test]
#[ignore = "second tier"]
fn https_probes_accept_any_certificate() {
    let pmr = Sandbox::new();
    pmr.sh("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=shop.example -keyout key -out cert");
    pmr.write_file("tls.js", "const read = require('fs').readFileSync;
        require('https').createServer({key: read('key'), cert: read('cert')}, (request, response) => {
            response.writeHead(request.url === '/up' ? 200 : 404).end('x'.repeat(200000));
        }).listen(process.env.PORT, '127.0.0.1');");

    pmr.ok("start tls.js -i 2 --health-check 'https://localhost:${PORT}/up'");
    let wrong = health_flag(json!({"http": "https://localhost:${PORT}/down", "grace_period": 0}));
    assert_contains(&pmr.fails(&format!("reload {wrong}")).stderr, "it answered 404");
    pmr.ok("reload --health-check none");
}

#[test]
fn an_invalid_check_starts_nothing() {
    let pmr = Sandbox::new();
    for (given, expected_error) in [
        ("health", "such as /health"),
        ("'{http: \"/\", retries: 3}'", "no key retries"),
        ("'/${NOT_SET}'", "NOT_SET is not set"),
    ] {
        assert_contains(
            &pmr.fails(&format!("start server.js --health-check {given}")).stderr,
            expected_error,
        );
    }
    assert_eq!(pmr.processes(), []);
}

#[test]
fn without_a_check_a_worker_that_stops_accepting_gets_no_traffic_until_it_recovers() {
    let pmr = Sandbox::new();
    pmr.start_server("fails-on-demand.js -i 8");
    let workers = pmr.workers();
    let events = pmr.events_of("0");
    let hung = pmr.slots()[0].process;

    block_event_loop(&pmr, hung);
    let mut connections: Vec<HttpConnection> =
        (0..200).map(|_| HttpConnection::open(pmr.address).unwrap()).collect();
    assert_eq!(event_process(&events.wait_for("unhealthy")), hung);
    assert!((0..100).all(|_| http_get(pmr.address, "/").unwrap() != hung));

    pmr.sh("rm spin");
    for connection in &mut connections {
        connection.get("/").unwrap();
    }
    events.wait_for("healthy");
    assert_eq!(responding_workers(pmr.address, 8), workers);
}
