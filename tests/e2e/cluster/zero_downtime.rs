//! The main promise: any server runs as a cluster, and reloads without losing a request.

use crate::harness::{Load, Sandbox, Server, assert_contains, for_each_server, who_answers};

fn five_reloads(pmr: &Sandbox, args: &str, load: fn(&Sandbox) -> Load) {
    pmr.serve(&format!("{args} -i 4"));
    let mut serving = who_answers(pmr.address, 4);
    let load = load(pmr);
    for _ in 0..5 {
        pmr.ok("reload");
        assert!(serving.iter().all(|old| old.is_gone()), "one of {serving:?} is left");
        serving = who_answers(pmr.address, 4);
    }
    load.assert_none_failed();
}

fn new_connections(pmr: &Sandbox) -> Load {
    Load::on(pmr.address)
}

fn keep_alive_too(pmr: &Sandbox) -> Load {
    Load::on(pmr.address).with_keep_alive()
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
            use crate::harness::{Sandbox, running_as_root};

            #[test]
            fn as_an_ordinary_user() {
                super::$test(Sandbox::unprivileged());
            }

            #[test]
            fn as_root() {
                if running_as_root() {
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
    pmr.serve("python3 -i 4 -- -m http.server --bind 127.0.0.1 $PORT");
    let load = Load::on(pmr.address);
    pmr.ok("reload");
    load.assert_none_failed();
}

for_each_server!(code_that_throws, code_that_never_listens, code_that_dies_after_listening);

fn code_that_throws(server: Server) {
    is_rejected(server, "throws", "");
}

fn code_that_never_listens(server: Server) {
    is_rejected(server, "never-listens", "--listen-timeout 2s");
}

fn code_that_dies_after_listening(server: Server) {
    // The failure ends the wait. With the default, a starved worker might outlive it.
    is_rejected(server, "dies-after-listening", "--settle-time 20s");
}

fn is_rejected(server: Server, release: &str, flags: &str) {
    let pmr = Sandbox::new();
    pmr.serve(&server.times(2));
    let (workers, processes) = (pmr.workers(), pmr.processes());
    let load = Load::on(pmr.address);

    pmr.sh(&format!("cp broken/{release}.{0} server.{0}", server.extension));
    assert_contains(&pmr.fails(&format!("reload {flags}")).stderr, "this release is broken");

    load.assert_none_failed();
    assert_eq!(who_answers(pmr.address, 2), workers);
    assert_eq!(pmr.processes(), processes, "the rejected workers are gone");
    assert!(pmr.slots().iter().all(|slot| slot.status == "online" && slot.restarts == 0));
}
