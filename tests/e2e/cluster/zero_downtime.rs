//! The main guarantee: any server runs as a cluster, and reloads without losing a request.

use crate::harness::{
    LoadGenerator, SampleServer, Sandbox, assert_contains, for_each_server, responding_workers,
};

/// Reloads a cluster of four workers five times under load. No request may fail.
fn check_five_reloads(pmr: &Sandbox, args: &str, start_load: fn(&Sandbox) -> LoadGenerator) {
    pmr.start_server(&format!("{args} -i 4"));
    let mut serving = responding_workers(pmr.address, 4);
    let load = start_load(pmr);

    for _ in 0..5 {
        pmr.ok("reload");
        assert!(serving.iter().all(|old| old.is_gone()), "one of {serving:?} is left");
        serving = responding_workers(pmr.address, 4);
    }
    load.assert_none_failed();
}

fn start_plain_load(pmr: &Sandbox) -> LoadGenerator {
    LoadGenerator::start(pmr.address)
}

fn start_keep_alive_load(pmr: &Sandbox) -> LoadGenerator {
    LoadGenerator::start(pmr.address).with_keep_alive()
}

fn node_reloads_without_a_failed_request(pmr: Sandbox) {
    check_five_reloads(&pmr, "server.js", start_keep_alive_load);
}

fn npm_start_reloads_without_a_failed_request(pmr: Sandbox) {
    check_five_reloads(&pmr, "'npm start'", start_keep_alive_load);
}

fn python_reloads_without_a_failed_request(pmr: Sandbox) {
    check_five_reloads(&pmr, "server.py", start_plain_load);
}

fn a_compiled_server_reloads_without_a_failed_request(pmr: Sandbox) {
    pmr.compile("server");
    check_five_reloads(&pmr, "./server", start_plain_load);
}

/// Turns each named `fn(Sandbox)` into two tests, one as an ordinary user and one as root.
macro_rules! for_each_user {
    ($($test:ident),+) => {$(
        mod $test {
            use crate::harness::{Sandbox, is_root_or_skip};

            #[test]
            fn as_an_ordinary_user() {
                super::$test(Sandbox::unprivileged());
            }

            #[test]
            fn as_root() {
                if is_root_or_skip() {
                    super::$test(Sandbox::new());
                }
            }
        }
    )+};
}

for_each_user!(
    node_reloads_without_a_failed_request,
    npm_start_reloads_without_a_failed_request,
    python_reloads_without_a_failed_request,
    a_compiled_server_reloads_without_a_failed_request
);

#[test]
fn the_stock_python_file_server_reloads_without_a_failed_request() {
    let pmr = Sandbox::unprivileged();

    // The load generator requests `/` and `/slow`, and expects a number in each response.
    pmr.sh("echo 1 | tee index.html slow");
    pmr.start_server("python3 -i 4 -- -m http.server --bind 127.0.0.1 $PORT");
    let load = LoadGenerator::start(pmr.address);
    pmr.ok("reload");
    load.assert_none_failed();
}

for_each_server!(
    a_release_that_throws_is_rejected,
    a_release_that_never_listens_is_rejected,
    a_release_that_dies_after_listening_is_rejected
);

fn a_release_that_throws_is_rejected(server: SampleServer) {
    check_release_is_rejected(server, "throws", "");
}

fn a_release_that_never_listens_is_rejected(server: SampleServer) {
    check_release_is_rejected(server, "never-listens", "--listen-timeout 2s");
}

fn a_release_that_dies_after_listening_is_rejected(server: SampleServer) {
    // On a busy machine, the default settle time could end before the worker dies. The long settle
    // time costs nothing, because the worker's exit ends the wait.
    check_release_is_rejected(server, "dies-after-listening", "--settle-time 20s");
}

/// Reloads to `release`, a script in `tests/apps/broken`. The old workers must keep serving.
fn check_release_is_rejected(server: SampleServer, release: &str, flags: &str) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(2));
    let workers = pmr.workers();
    let processes = pmr.processes();
    let load = LoadGenerator::start(pmr.address);

    pmr.sh(&format!("cp broken/{release}.{0} server.{0}", server.extension));
    assert_contains(&pmr.fails(&format!("reload {flags}")).stderr, "this release is broken");

    load.assert_none_failed();
    assert_eq!(responding_workers(pmr.address, 2), workers);
    assert_eq!(pmr.processes(), processes, "the rejected workers are gone");
    assert!(pmr.slots().iter().all(|slot| slot.status == "online" && slot.restarts == 0));
}
