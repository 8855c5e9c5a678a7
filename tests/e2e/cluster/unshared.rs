//! What pmr says and does when a worker of a cluster binds a socket that pmr cannot share.

use super::unix_sockets::ask;
use crate::harness::{
    Sandbox, assert_contains, assert_not_contains, responding_workers, wait_until,
};

/// Binds a UDP port, with `SO_REUSEPORT` if it has an argument, unless `bad-release` exists.
const UDP_SERVER: &str = "import os, signal, socket, sys
signal.signal(signal.SIGINT, signal.SIG_DFL)
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, len(sys.argv) > 1)
if not os.path.exists('bad-release'):
    udp.bind(('127.0.0.1', int(os.environ['PORT'])))
signal.pause()";

#[test]
fn a_udp_server_that_cannot_start_is_told_why() {
    let pmr = Sandbox::new();
    pmr.write_file("udp.py", UDP_SERVER);
    let stderr = pmr.fails("start udp.py -i 2 --wait-ready").stderr;
    assert_contains(&stderr, &format!("pmr cannot share udp:{}", pmr.address));
}

#[test]
fn a_reload_is_rejected_if_the_new_workers_lack_a_port_that_the_old_have_bound() {
    let pmr = Sandbox::new();
    pmr.write_file("udp.py", UDP_SERVER);
    pmr.ok("start udp.py -i 2 -- reuse");
    pmr.wait_until_serving();
    pmr.ok("reload");

    pmr.write_file("bad-release", "");
    let stderr = pmr.fails("reload --listen-timeout 1s").stderr;
    assert_contains(&stderr, &format!("did not listen on udp:{}", pmr.address));
}

#[test]
fn an_exclusive_listener_in_node_is_reported() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "exclusive.js",
        "require('net').createServer()
            .listen({host: '127.0.0.1', port: process.env.PORT, exclusive: true});",
    );
    let stderr = pmr.ok("start exclusive.js -i 1 --settle-time 20s").stderr;
    assert_contains(&stderr, &format!("pmr cannot share {}", pmr.address));
}

/// Serves a shared port, and binds a Unix socket by itself. Closing that socket removes its path.
const OWN_UNIX_SOCKET: &str = "const fs = require('fs');
if (!fs.existsSync('keep-file')) fs.rmSync('own.sock', {force: true});
const server = require('net')
    .createServer((client) => client.once('data', () => client.end(`${process.pid}`)))
    .on('error', console.error)
    .listen({path: 'own.sock', exclusive: true});
if (fs.existsSync('bad-release')) process.exit(1);
process.on('SIGINT', () => server.close(() => process.exit()));
require('./web.js').serve();";

fn start_with_own_unix_socket() -> Sandbox {
    let pmr = Sandbox::new();
    pmr.write_file("own.js", OWN_UNIX_SOCKET);
    pmr.start_server("own.js -i 1");
    wait_until("pmr has seen the socket", || pmr.slot().pmr("addresses")[1] == "unix:own.sock");
    pmr
}

#[track_caller]
fn assert_own_socket_answers(pmr: &Sandbox) {
    assert_eq!(ask(&pmr.folder().join("own.sock")).unwrap(), pmr.slot().process);
    assert_not_contains(&pmr.sh("ls -A").stdout, ".own.sock");
}

#[test]
fn a_unix_socket_that_is_not_shared_outlasts_a_reload_and_a_rejected_release() {
    let pmr = start_with_own_unix_socket();
    pmr.ok("reload");
    assert_own_socket_answers(&pmr);

    pmr.write_file("bad-release", "");
    pmr.fails("reload");
    assert_own_socket_answers(&pmr);

    pmr.ok("stop all");
    assert_not_contains(&pmr.sh("ls -A").stdout, "own.sock");
}

#[test]
fn a_reload_fails_if_the_new_worker_goes_on_without_the_unix_socket() {
    let pmr = start_with_own_unix_socket();
    pmr.write_file("keep-file", "");
    let stderr = pmr.fails("reload --listen-timeout 2s").stderr;
    assert_contains(&stderr, "did not listen on unix:own.sock");
    assert_own_socket_answers(&pmr);
}

#[test]
fn a_server_that_adds_its_socket_to_epoll_before_bind_is_shared() {
    let pmr = Sandbox::unprivileged();
    pmr.start_server("epoll-first.py -i 2");
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
    pmr.ok("reload");
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
}

#[test]
fn without_pidfd_getfd_such_a_server_keeps_its_own_socket_and_the_user_is_told() {
    let pmr = Sandbox::unprivileged();
    pmr.compile("deny-syscall");
    let pmr = pmr.with_daemon_command("exec ./deny-syscall pidfd_getfd pmr daemon");
    let stderr = pmr.ok("start epoll-first.py --cluster --settle-time 20s").stderr;
    assert_contains(&stderr, "added it to epoll before binding it");
    assert_eq!(responding_workers(pmr.address, 1), pmr.workers());
}
