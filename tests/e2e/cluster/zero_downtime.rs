//! The main promise: any server runs as a cluster, and reloads without losing a request.

use crate::harness::{
    LoadGenerator, SampleServer, Sandbox, assert_contains, for_each_server, responding_workers,
};

fn five_reloads(pmr: &Sandbox, args: &str, load: fn(&Sandbox) -> LoadGenerator) {
    pmr.start_server(&format!("{args} -i 4"));
    let mut serving = responding_workers(pmr.address, 4);
    let load = load(pmr);
    for _ in 0..5 {
        pmr.ok("reload");
        assert!(serving.iter().all(|old| old.is_gone()), "one of {serving:?} is left");
        serving = responding_workers(pmr.address, 4);
    }
    load.assert_none_failed();
}

fn new_connections(pmr: &Sandbox) -> LoadGenerator {
    LoadGenerator::start(pmr.address)
}

fn keep_alive_too(pmr: &Sandbox) -> LoadGenerator {
    LoadGenerator::start(pmr.address).with_keep_alive()
}

fn node(pmr: Sandbox) {
    five_reloads(&pmr, "server.js", keep_alive_too);
}

fn npm_start(pmr: Sandbox) {
    five_reloads(&pmr, "'npm start'", keep_alive_too);
}

fn python(pmr: Sandbox) {
    five_reloads(&pmr, "server.py", new_connections);
}

fn compiled(pmr: Sandbox) {
    pmr.compile("server");
    five_reloads(&pmr, "./server", new_connections);
}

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

for_each_user!(node, npm_start, python, compiled);

#[test]
fn the_stock_python_file_server() {
    let pmr = Sandbox::unprivileged();
    pmr.sh("echo 1 | tee index.html slow");
    pmr.start_server("python3 -i 4 -- -m http.server --bind 127.0.0.1 $PORT");
    let load = LoadGenerator::start(pmr.address);
    pmr.ok("reload");
    load.assert_none_failed();
}

for_each_server!(code_that_throws, code_that_never_listens, code_that_dies_after_listening);

fn code_that_throws(server: SampleServer) {
    is_rejected(server, "throws", "");
}

fn code_that_never_listens(server: SampleServer) {
    is_rejected(server, "never-listens", "--listen-timeout 2s");
}

fn code_that_dies_after_listening(server: SampleServer) {
    // The failure ends the wait. With the default, a starved worker might outlive it.
    is_rejected(server, "dies-after-listening", "--settle-time 20s");
}

fn is_rejected(server: SampleServer, release: &str, flags: &str) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(2));
    let (workers, processes) = (pmr.workers(), pmr.processes());
    let load = LoadGenerator::start(pmr.address);

    pmr.sh(&format!("cp broken/{release}.{0} server.{0}", server.extension));
    assert_contains(&pmr.fails(&format!("reload {flags}")).stderr, "this release is broken");

    load.assert_none_failed();
    assert_eq!(responding_workers(pmr.address, 2), workers);
    assert_eq!(pmr.processes(), processes, "the rejected workers are gone");
    assert!(pmr.slots().iter().all(|slot| slot.status == "online" && slot.restarts == 0));
}
