//! Sharing and reloading a Unix socket, for programs other than Node.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, thread};

use serde_json::json;

use crate::harness::{
    Process, Sandbox, WAIT_TIMEOUT, assert_contains, is_root_or_skip, wait_until,
};

const REQUEST_INTERVAL: Duration = Duration::from_millis(2);

pub(super) fn socket_path(pmr: &Sandbox) -> PathBuf {
    pmr.folder().join("app.sock")
}

fn socket_mode(pmr: &Sandbox) -> u32 {
    fs::metadata(socket_path(pmr)).unwrap().mode() & 0o777
}

/// Starts two workers of `unix-server.py`, with the mode 660.
fn start(pmr: Sandbox, flags: &str) -> Sandbox {
    pmr.write_file("mode", "660");
    pmr.ok(&format!("start unix-server.py -i 2 {flags} -- app.sock"));
    assert_every_worker_answers(&pmr);
    pmr
}

/// Makes one request, and returns the process that has answered it.
pub(super) fn ask(path: &Path) -> io::Result<Process> {
    let mut stream = UnixStream::connect(path)?;
    stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
    stream.write_all(b"?")?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    answer.parse().map(Process).map_err(|_| io::Error::other(format!("the answer is {answer:?}")))
}

fn assert_every_worker_answers(pmr: &Sandbox) {
    let workers = pmr.workers();
    let mut answered = BTreeSet::new();
    wait_until("every worker has answered", || {
        answered.extend(ask(&socket_path(pmr)));
        answered == workers
    });
}

fn assert_no_request_fails(pmr: &Sandbox, action: impl FnOnce()) {
    assert_all_succeed(pmr, ask, action);
}

/// Makes requests while `action` runs, and fails if any of them does.
pub(super) fn assert_all_succeed(
    pmr: &Sandbox,
    request: fn(&Path) -> io::Result<Process>,
    action: impl FnOnce(),
) {
    let path = socket_path(pmr);
    let (running, stopped) = mpsc::channel::<()>();
    let client = thread::spawn(move || -> io::Result<()> {
        while stopped.recv_timeout(REQUEST_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            request(&path)?;
        }
        Ok(())
    });
    action();
    drop(running);
    client.join().unwrap().unwrap();
}

#[test]
fn a_socket_that_is_bound_in_a_frozen_copy_is_reloaded_in_the_working_folder() {
    let pmr = start(Sandbox::unprivileged(), "--keep-releases 1 --probation 0");
    assert_eq!(socket_mode(&pmr), 0o660);

    pmr.write_file("mode", "666");
    assert_no_request_fails(&pmr, || {
        pmr.ok("reload");
    });
    assert_every_worker_answers(&pmr);
    assert_eq!(socket_mode(&pmr), 0o666);
}

#[test]
fn reloads_lose_no_request_and_apply_the_mode_that_the_new_release_sets() {
    let pmr = start(Sandbox::unprivileged(), "");
    assert_eq!(socket_mode(&pmr), 0o660);

    pmr.write_file("mode", "666");
    assert_no_request_fails(&pmr, || {
        pmr.ok("reload");
        pmr.kill_daemon();
        pmr.ok("reload --surge 1");
    });
    assert_every_worker_answers(&pmr);
    assert_eq!(socket_mode(&pmr), 0o666);

    pmr.ok("stop all");
    wait_until("the socket's files are gone", || !pmr.sh("ls -A").stdout.contains("app.sock"));
}

#[test]
fn a_rejected_release_gets_no_request_and_does_not_change_the_file() {
    let pmr = start(Sandbox::new(), "--settle-time 2s");
    pmr.write_file("mode", "600");
    pmr.write_file("bad-release", "");
    assert_no_request_fails(&pmr, || {
        pmr.fails("reload");
    });
    assert_eq!(socket_mode(&pmr), 0o660);
    assert_every_worker_answers(&pmr);
}

#[test]
fn every_worker_answers_after_one_is_reloaded_and_after_a_restart() {
    let pmr = start(Sandbox::new(), "");
    assert_no_request_fails(&pmr, || {
        pmr.ok("reload 0");
    });
    assert_every_worker_answers(&pmr);

    pmr.ok("restart all");
    assert_every_worker_answers(&pmr);
}

#[test]
fn listen_passes_a_unix_socket_whose_file_is_put_back_and_keeps_its_mode() {
    let pmr = start(Sandbox::unprivileged(), "--listen app.sock");
    assert_eq!(socket_mode(&pmr), 0o666);

    pmr.sh("chmod 600 app.sock && rm app.sock");
    wait_until("the file is back", || socket_path(&pmr).exists());
    assert_no_request_fails(&pmr, || {
        pmr.ok("reload");
    });
    assert_every_worker_answers(&pmr);
    assert_eq!(socket_mode(&pmr), 0o600);
}

#[test]
fn a_node_script_gets_the_declared_socket_when_it_listens_on_its_path() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "unix.js",
        "require('net')
            .createServer((client) => client.once('data', () => client.end(`${process.pid}`)))
            .listen('app.sock');",
    );
    pmr.ok("start unix.js -i 2 --listen app.sock");
    assert_no_request_fails(&pmr, || {
        pmr.ok("reload");
    });
    assert_every_worker_answers(&pmr);
}

#[test]
fn a_path_on_which_another_program_listens_is_left_alone() {
    let pmr = Sandbox::new();
    let _other = UnixListener::bind(socket_path(&pmr)).unwrap();
    let stderr = pmr.fails("start unix-server.py --listen app.sock").stderr;
    assert_contains(&stderr, "cannot listen on app.sock");
}

#[test]
fn a_socket_that_is_named_after_its_process_is_not_an_address_of_the_app() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "private.py",
        "import os, socket
private = socket.socket(socket.AF_UNIX)
private.bind(f'{os.getpid()}.pipe')
private.listen()
import server",
    );
    pmr.start_server("private.py --cluster");
    pmr.ok("reload");
    assert_eq!(*pmr.slot().pmr("addresses"), json!([pmr.address.to_string()]));
}

#[test]
fn a_path_is_guarded_even_if_its_address_is_as_long_as_an_ip_address() {
    let pmr = Sandbox::new();
    pmr.write_file("mode", "660");
    pmr.ok("start unix-server.py -i 2 -- 13-bytes.sock");
    pmr.ok("reload");
    assert!(pmr.workers().contains(&ask(&pmr.folder().join("13-bytes.sock")).unwrap()));
}

#[test]
fn a_socket_with_a_random_looking_name_is_shared_if_a_script_names_it() {
    let pmr = Sandbox::new();
    pmr.write_file("mode", "660");
    pmr.write_file(
        "dated.py",
        "import runpy, sys
sys.argv.append('20240131.sock')
runpy.run_module('unix-server')",
    );
    pmr.ok("start dated.py -i 2");
    pmr.ok("reload");
    assert!(pmr.workers().contains(&ask(&pmr.folder().join("20240131.sock")).unwrap()));
}

#[test]
fn a_release_whose_socket_cannot_be_reached_is_rejected() {
    let pmr = start(Sandbox::new(), "");
    pmr.write_file("shut-down-at-once", "");
    assert_no_request_fails(&pmr, || {
        assert_contains(&pmr.fails("reload --listen-timeout 2s").stderr, "did not listen on unix:");
    });
}

#[track_caller]
fn assert_reload_cannot_move_the_path(pmr: &Sandbox, flags: &str, cause: &str) {
    let old_workers = pmr.workers();
    assert_no_request_fails(pmr, || {
        let stderr = pmr.fails(&format!("reload all {flags}")).stderr;
        assert_contains(&stderr, "app.sock to a new worker");
        assert_contains(&stderr, cause);
    });
    assert_eq!(pmr.workers(), old_workers);
    assert_every_worker_answers(pmr);
    assert!(!pmr.folder().join(".app.sock.pmr1").exists());
}

#[test]
fn a_reload_fails_if_the_path_cannot_be_moved() {
    for flags in ["", "--listen app.sock"] {
        let pmr = start(Sandbox::new(), flags);
        pmr.sh("mkdir .app.sock.pmr-new");
        assert_reload_cannot_move_the_path(&pmr, "", ".app.sock.pmr-new: File exists");
    }
}

#[test]
fn a_reload_fails_if_the_new_user_may_not_replace_the_old_users_file() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = start(Sandbox::new(), "");
    pmr.sh("chmod 1777 .");
    assert_reload_cannot_move_the_path(&pmr, "--user nobody", "sticky bit");

    pmr.sh("chmod -t .");
    assert_no_request_fails(&pmr, || {
        pmr.ok("reload all --user nobody");
    });
    assert_every_worker_answers(&pmr);
}

#[test]
fn a_worker_is_replaced_if_its_sibling_shuts_down_their_socket() {
    for flags in ["", "--listen app.sock"] {
        let pmr = start(Sandbox::new(), flags);
        pmr.write_file("shut-down-on-stop", "");
        let sibling = pmr.slots()[0].process;
        pmr.ok("scale unix-server 1");

        wait_until("the other worker is replaced", || sibling.is_gone());
        assert_every_worker_answers(&pmr);
        assert_contains(&pmr.timeline("unix-server"), "has shut down the Unix socket of worker 0");
        assert_no_request_fails(&pmr, || {
            pmr.ok("reload");
        });
    }
}

#[test]
fn the_path_leaves_a_socket_that_one_of_its_workers_has_shut_down() {
    let pmr = start(Sandbox::new(), "");
    pmr.write_file("shut-down-on-stop", "");
    let sibling = pmr.slots()[1].process;
    pmr.ok("restart 0");

    // The other worker still runs, so only the socket's state can keep the path from alternating.
    wait_until("the new worker answers", || ask(&socket_path(&pmr)).is_ok());
    assert_no_request_fails(&pmr, || {
        wait_until("the other worker is replaced", || sibling.is_gone());
    });
    assert_every_worker_answers(&pmr);
}

/// gunicorn skips `listen` if the socket listens already, which it may do only since its `bind`.
#[test]
fn a_worker_that_leaves_listening_to_its_sibling_counts_as_listening() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "server.py",
        r#"
import os, socket
from web import until
listener = socket.socket(socket.AF_UNIX)
listener.bind("app.sock")
if os.environ["NODE_APP_INSTANCE"] == "0":
    open("has-bound", "w").close()
    until(lambda: listener.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN))
else:
    until(lambda: os.path.exists("has-bound"))
    listener.listen()
while True:
    listener.accept()[0].close()
"#,
    );
    pmr.ok("start server.py -i 2 -- app.sock");
    pmr.wait_until_serving();
}
