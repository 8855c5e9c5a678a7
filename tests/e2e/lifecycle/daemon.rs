//! Starting and stopping the daemon, its home, and its control socket.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;

use nix::unistd::{Pid, getsid};
use pmr_core::protocol::{MAX_REQUEST_BYTES, VERSION};
use serde_json::{Value, json};

use crate::harness::{
    NOBODY, Sandbox, WAIT_TIMEOUT, assert_contains, is_refused, is_root_or_skip,
    responding_workers, wait_until,
};

fn connect(pmr: &Sandbox) -> UnixStream {
    let stream = UnixStream::connect(pmr.home().join("pmr.sock")).unwrap();
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    stream.set_write_timeout(Some(WAIT_TIMEOUT)).unwrap();
    stream
}

fn ping_request(protocol: u32) -> Value {
    json!({ "protocol": protocol, "request": "ping" })
}

#[test]
fn only_start_spawns_a_daemon() {
    let pmr = Sandbox::new();
    for command in ["list", "jlist", "pid", "kill"] {
        pmr.ok(command);
    }
    for command in ["ping", "events", "describe app", "restart app"] {
        pmr.fails(command);
    }
    pmr.sh("pmr logs --nostream; pmr stop all; pmr delete all; pmr reload; true");
    assert_eq!(pmr.ok("jlist").json(), json!([]));
    assert_eq!(pmr.processes(), []);
    assert!(!pmr.home().exists());
}

#[test]
fn the_daemon_is_detached_from_its_caller() {
    let pmr = Sandbox::new();
    // `cat` ends only if the daemon has kept no copy of the pipe.
    pmr.sh("pmr start idle.sh --settle-time 0 2>&1 7>&1 | cat");
    let daemon = pmr.daemon();
    assert_ne!(getsid(Some(Pid::from_raw(daemon.0 as i32))), getsid(None));
    assert_eq!(pmr.slot().process.parent(), Some(daemon));
    assert_contains(&pmr.ok("ping --json").json().to_string(), &daemon.0.to_string());
}

#[test]
fn the_home_is_private_and_defaults_to_dot_pmr_in_the_users_home() {
    let pmr = Sandbox::new();
    pmr.sh("unset PMR_HOME; umask 0; pmr start idle.sh --settle-time 0");
    let home = pmr.home().with_file_name(".pmr");
    assert_eq!(fs::metadata(&home).unwrap().mode() & 0o7777, 0o700);
    for file in ["pmr.pid", "pmr.sock", "pmr.log", "logs"] {
        assert!(home.join(file).exists(), "{file}");
    }
}

#[test]
fn the_homes_path_may_be_longer_than_a_socket_address() {
    let mut pmr = Sandbox::new();
    pmr.set_env("PMR_HOME", pmr.home().join("deep".repeat(40)));
    pmr.ok("start idle.sh --settle-time 0");
    assert_eq!(pmr.slot().status, "online");
}

#[test]
fn twenty_concurrent_commands_start_one_daemon() {
    let pmr = Sandbox::new();
    let mut commands = Vec::new();
    for n in 0..20 {
        commands.push(pmr.spawn(&format!("start idle.sh --name app{n} --settle-time 0")));
    }
    for command in commands {
        command.succeeds();
    }

    let workers = pmr.workers();
    assert_eq!(workers.len(), 20);
    assert!(workers.iter().all(|worker| worker.parent() == Some(pmr.daemon())));
    wait_until("no other daemon or keeper is left", || pmr.processes().len() == 22);
}

#[test]
fn a_second_daemon_refuses_to_start() {
    let pmr = Sandbox::new().with_daemon();
    let first = pmr.daemon();
    assert_contains(&pmr.fails("daemon").stderr, "already");
    assert_eq!(pmr.daemon(), first);
    pmr.ok("ping");
}

#[test]
fn kill_stops_the_apps_and_the_daemon() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let workers = pmr.workers();
    pmr.ok("kill");
    assert!(workers.iter().all(|worker| worker.is_gone()));
    assert!(is_refused(pmr.address));
    pmr.fails("ping");
    wait_until("the daemon is gone", || pmr.processes().is_empty());
}

#[test]
fn start_works_straight_after_kill() {
    let pmr = Sandbox::new();
    pmr.sh("for n in 1 2 3; do pmr kill && pmr start idle.sh --settle-time 0 || exit; done");
    assert_eq!(pmr.slot().status, "online");
}

#[test]
fn the_files_of_a_dead_daemon_do_not_prevent_a_new_daemon() {
    let pmr = Sandbox::new().with_daemon();
    let dead = pmr.daemon();
    pmr.kill_daemon_and_keeper();

    pmr.fails("ping");
    pmr.ok("start idle.sh --settle-time 0");
    assert_ne!(pmr.daemon(), dead);
}

#[test]
fn a_newer_command_is_told_to_update_the_daemon() {
    let pmr = Sandbox::new().with_daemon();
    let newer = VERSION + 1;
    for (protocol, request, expected) in [
        (newer, "ping", r#"{"pong":"#),
        (newer, "reload_logs", "`pmr update`"),
        (VERSION, "reload_logs", r#"{"done":"#),
        (VERSION, "dance", "`pmr update`"),
    ] {
        let mut stream = connect(&pmr);
        let line = format!("{}\n", json!({ "protocol": protocol, "request": request }));
        stream.write_all(line.as_bytes()).unwrap();
        let response = BufReader::new(stream).lines().next().unwrap().unwrap();
        assert_contains(&response, expected);
    }
}

#[test]
fn another_user_is_refused_even_if_the_files_let_them_in() {
    if !is_root_or_skip() {
        return;
    }

    let pmr = Sandbox::new().with_daemon();
    pmr.sh("chmod 711 $PMR_HOME && chmod 666 $PMR_HOME/pmr.sock");
    let answer =
        pmr.sh(&format!("python3 request-as-user.py {NOBODY} '{}'", ping_request(VERSION))).json();
    assert!(answer["refused"].is_object(), "{answer}");
}

#[test]
fn clients_that_stall_or_send_garbage_harm_nothing() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0");
    let daemon = pmr.daemon();
    let worker = pmr.slot().process;

    let mut stalled: Vec<_> = (0..20).map(|_| connect(&pmr)).collect();
    stalled[0].write_all(br#"{"protocol":"#).unwrap();
    let unknown = format!("{}\n", json!({ "protocol": VERSION, "request": "dance" }));
    let oversized = vec![b'['; MAX_REQUEST_BYTES + 1];
    for garbage in [b"", &b"\n"[..], b"\xff\x00\xfe\n", b"[]\n", unknown.as_bytes(), &oversized] {
        // The daemon may close the connection before it has read everything.
        let _ = connect(&pmr).write_all(garbage);
    }

    assert_eq!(pmr.slot().process, worker);
    pmr.ok("restart idle");
    assert_eq!(pmr.daemon(), daemon);
    pmr.ok("kill");
}

#[test]
fn a_reload_continues_when_its_client_dies() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let old = pmr.workers();
    let events = pmr.events();
    pmr.sh("touch pause");
    let reload = pmr.spawn("reload");
    events.wait_for("launched");
    drop(reload);

    pmr.sh("rm pause");
    events.wait_for("rollout_finished");
    assert!(responding_workers(pmr.address, 2).is_disjoint(&old));
}

#[test]
fn the_daemon_leaks_no_descriptors() {
    let pmr = Sandbox::new().with_daemon();
    pmr.compile("server");
    let start_reload_delete = || {
        pmr.start_server("./server -i 3 --settle-time 50");
        pmr.ok("reload");
        pmr.ok("delete all");
    };

    // The first cycle is not counted, because some descriptors are opened on first use and kept.
    start_reload_delete();
    let fd_count = || pmr.daemon().open_fds().len();
    let before = fd_count();

    for _ in 0..3 {
        start_reload_delete();
    }
    wait_until("it holds no more than before", || fd_count() <= before);
}
