//! A worker is not trusted while it is loading, and clients do not wait for one that never comes up.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::harness::{Sandbox, assert_contains, assert_has_line, http_get, is_refused, wait_until};

/// The imports take several times as long as this.
const SETTLE_TIME: &str = "--settle-time 150";

fn sandbox(import_seconds: &str) -> Sandbox {
    let pmr = Sandbox::new();
    pmr.write_file("seconds", import_seconds);
    pmr
}

#[test]
fn imports_that_fail_late_fail_the_start_behind_a_launcher_too() {
    let pmr = sandbox("0.6");
    pmr.write_file("fail", "");
    let line = "'timeout 60 python3 slow-imports.py; exit 1' --name app --max-restarts 0";
    assert_contains(
        &pmr.fails(&format!("start {line} {SETTLE_TIME}")).stderr,
        "an import has failed",
    );
}

#[test]
fn a_queue_worker_whose_imports_fail_replaces_nothing_even_if_the_daemon_dies() {
    let pmr = sandbox("0");
    pmr.ok(&format!("start slow-imports.py --cluster {SETTLE_TIME}"));
    let workers = pmr.workers();

    pmr.write_file("seconds", "0.8");
    pmr.write_file("fail", "");
    let events = pmr.events();
    let reload = pmr.spawn("reload slow-imports");
    events.wait_for("launched");
    pmr.kill_daemon();
    assert_contains(&reload.fails().stderr, "exited with code 1");
    assert_eq!(pmr.workers(), workers);
}

#[test]
fn a_server_that_loads_slowly_answers_as_soon_as_start_returns() {
    let pmr = sandbox("0.6");
    pmr.ok("start slow-imports.py -- server.py");
    assert_eq!(http_get(pmr.address, "/").unwrap(), pmr.slot().process);
    wait_until("the port is listed", || pmr.slot().pmr("addresses")[0].is_string());
}

#[test]
fn a_program_that_is_always_busy_starts_after_the_listen_timeout() {
    let pmr = sandbox("600");
    assert_contains(
        &pmr.ok("start slow-imports.py --listen-timeout 1s").stderr,
        "still busy after 1s",
    );
    assert_eq!(pmr.statuses(), ["online"]);
}

#[test]
fn a_crash_loop_is_listed_while_a_worker_runs() {
    let pmr = Sandbox::new();
    pmr.ok("start 'echo >>runs; test $(wc -l <runs) -gt 3 && exec sleep 600' --name app --no-wait");
    let slot = pmr.wait_for_slot("the fourth run is online", |slot| {
        slot.pm2_env("restart_time") == 3 && slot.pm2_env("status") == "online"
    });
    assert_eq!(slot.pmr("crash_loop"), true);
    assert_has_line(&pmr.ok("list").stdout, &["app", "crash loop"]);
    assert_contains(&pmr.ok("list -m").stdout, "status : online");

    pmr.ok("reset app");
    assert_eq!(pmr.slot().pmr("crash_loop"), false);
}

#[test]
fn a_client_gets_an_error_within_five_seconds_if_no_worker_comes_up() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    pmr.sh("cp server.js good.js && cp broken/throws.js server.js");
    let events = pmr.events();
    for worker in pmr.workers() {
        worker.signal(Signal::SIGKILL);
    }
    events.wait_for_n("exited", 2);

    let started = Instant::now();
    assert!(http_get(pmr.address, "/").is_err());
    // The sockets are closed one after the other.
    wait_until("the port is closed", || is_refused(pmr.address));
    assert!(started.elapsed() < Duration::from_secs(5), "{:?}", started.elapsed());

    pmr.sh("cp good.js server.js");
    pmr.wait_until_serving();
}
