//! Asking the keep-alive clients of a server that is not Node to reconnect, while it drains.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use nix::sys::signal::Signal;

use crate::harness::{
    HttpConnection, LoadGenerator, Process, RunningCommand, Sandbox, WAIT_TIMEOUT, assert_contains,
    assert_has_line, assert_not_contains, wait_until,
};

const REQUEST: &str = "GET / HTTP/1.1\r\nHost: test\r\n\r\n";
/// The body that several pages of `keep-alive.py` send.
const IMITATION: &str = "HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n7";
const SWITCHING: &str = "HTTP/1.1 101 Switching Protocols\r\n\r\n";

fn start(pmr: &Sandbox, flags: &str) -> Process {
    pmr.start_server(&format!("keep-alive.py --name server --cluster --settle-time 0 {flags}"));
    pmr.slot().process
}

/// Returns the `TracerPid` of each of the process's threads.
fn tracers(process: Process) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", process.0)).unwrap().flatten();
    let ids = threads.map(|thread| thread.file_name().to_str().unwrap().parse().unwrap());
    ids.filter_map(|id| Process(id).status("TracerPid")).collect()
}

fn is_traced(process: Process) -> bool {
    tracers(process).iter().all(|tracer| tracer != "0")
}

fn is_untraced(process: Process) -> bool {
    tracers(process).iter().all(|tracer| tracer == "0")
}

/// Starts a reload, and returns once the old worker is being watched.
fn reload_until_traced(pmr: &Sandbox, old: Process) -> RunningCommand {
    let reload = pmr.spawn("reload");
    // A thread shows its tracer a moment before its system calls are followed. This message comes later.
    reload.wait_for_stderr("waiting for");
    wait_until("the old worker is traced", || is_traced(old));
    reload
}

fn open_used_connection(pmr: &Sandbox) -> HttpConnection {
    let mut connection = HttpConnection::open(pmr.address).unwrap();
    assert!(!connection.get("/").unwrap().is_closing);
    connection
}

/// A connection on which a test sends and expects exact bytes.
struct RawConnection(TcpStream);

impl RawConnection {
    fn open(pmr: &Sandbox) -> Self {
        let stream = TcpStream::connect(pmr.address).unwrap();
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    #[track_caller]
    fn exchange(&mut self, sent: &str, expected: &str) {
        self.0.write_all(sent.as_bytes()).unwrap();
        let mut received = vec![0; expected.len()];
        self.0.read_exact(&mut received).unwrap();
        assert_eq!(String::from_utf8_lossy(&received), expected);
    }
}

fn get(path: &str) -> String {
    REQUEST.replace("GET /", &format!("GET {path}"))
}

/// A message of the protocol that `/frames` upgrades to.
fn frame(payload: &str) -> String {
    format!("{}{payload}", payload.len() as u8 as char)
}

fn response_head(length: usize) -> String {
    format!("HTTP/1.1 200 Fine, thanks\r\nContent-Length: {length}\r\n\r\n")
}

fn with_close(response: &str) -> String {
    format!("HTTP/1.1 200 Fine, thanks\r\nConnection: close\r\nX-Pmr-Drain: {response}")
}

#[test]
fn the_next_response_says_close_however_the_server_writes_it() {
    let pmr = Sandbox::unprivileged();
    let old = start(&pmr, "--drain-timeout 1h");
    let pid = old.0.to_string();
    let response = response_head(pid.len()) + &pid;
    let mut connections =
        ["/", "/writev", "/sendmsg"].map(|path| (path, RawConnection::open(&pmr)));
    for (path, connection) in &mut connections {
        connection.exchange(&get(path), &response);
    }
    assert!(is_untraced(old), "a worker that serves is not traced");

    let reload = reload_until_traced(&pmr, old);
    for (path, mut connection) in connections {
        connection.exchange(&get(path), &with_close(&response));
    }
    assert_not_contains(&reload.succeeds().stderr, "still open");
    assert!(is_untraced(pmr.slot().process));
}

#[test]
fn busy_clients_that_never_retry_lose_no_request_in_reloads_before_and_after_an_update() {
    let pmr = Sandbox::new();
    pmr.start_server("keep-alive.py -i 2 --settle-time 0 --drain-timeout 1h");
    let load = LoadGenerator::start(pmr.address).with_keep_alive();
    for command in ["reload", "update", "reload", "scale keep-alive 1"] {
        pmr.ok(command);
    }
    load.assert_none_failed();
}

#[test]
fn a_node_server_whose_command_line_drops_the_preload_is_covered_too() {
    let pmr = Sandbox::new();
    pmr.start_server("'NODE_OPTIONS= node server.js' --cluster --settle-time 0 --drain-timeout 1h");
    let mut busy = open_used_connection(&pmr);
    let old = busy.get("/").unwrap().process;
    let reload = reload_until_traced(&pmr, old);

    busy.send_request("/").unwrap();
    for line in ["HTTP/1.1 200 OK", "Connection: close", "X-Pmr-Drain: HTTP/1.1 200 OK"] {
        assert_eq!(busy.next_line().unwrap(), line);
    }
    drop(busy);
    reload.succeeds();
}

#[test]
fn bodies_that_imitate_requests_and_status_lines_are_never_changed() {
    let pmr = Sandbox::new();
    let old = start(&pmr, "--drain-timeout 1h");
    let pieces = [REQUEST, IMITATION, REQUEST, IMITATION];
    let length = pieces.concat().len();
    let start_echo = format!("POST /echo HTTP/1.1\r\nContent-Length: {length}\r\n\r\n");

    // Two transfers begin before the drain, and two during it.
    let mut early_download = RawConnection::open(&pmr);
    early_download.exchange(&get("/imitate"), &response_head(2 * IMITATION.len()));
    let mut early_echo = RawConnection::open(&pmr);
    early_echo.exchange(&start_echo, &response_head(length));
    let pid = old.0.to_string();
    let [mut late_download, mut late_echo] = [(); 2].map(|()| {
        let mut connection = RawConnection::open(&pmr);
        connection.exchange(REQUEST, &(response_head(pid.len()) + &pid));
        connection
    });

    let reload = reload_until_traced(&pmr, old);
    late_download.exchange(&get("/imitate"), &with_close(&response_head(2 * IMITATION.len())));
    late_echo.exchange(&start_echo, &with_close(&response_head(length)));
    pmr.sh("touch release");
    for mut download in [early_download, late_download] {
        download.exchange("", &IMITATION.repeat(2));
    }
    for mut echo in [early_echo, late_echo] {
        for piece in pieces {
            echo.exchange(piece, piece);
        }
    }
    reload.succeeds();
}

#[test]
fn upgraded_connections_are_never_touched_even_if_they_carry_http() {
    let pmr = Sandbox::new();
    let old = start(&pmr, "--drain-timeout 1h");
    let mut framed = RawConnection::open(&pmr);
    framed.exchange(&get("/frames"), SWITCHING);
    let mut upgraded_late = RawConnection::open(&pmr);
    let pid = old.0.to_string();
    upgraded_late.exchange(REQUEST, &(response_head(pid.len()) + &pid));

    let reload = reload_until_traced(&pmr, old);
    upgraded_late.exchange(&get("/upgrade"), SWITCHING);
    for _ in 0..3 {
        framed.exchange(&frame(REQUEST), &frame(IMITATION));
        upgraded_late.exchange(REQUEST, IMITATION);
    }
    drop((framed, upgraded_late));
    reload.succeeds();
}

#[test]
#[ignore = "second tier"]
fn tls_is_never_touched_and_the_notice_says_why_it_stayed_open() {
    let mut pmr = Sandbox::new();
    pmr.sh("openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout tls.pem -out tls.pem");
    pmr.set_env("CERTIFICATE", "tls.pem");
    start(&pmr, "--drain-timeout 3s");
    pmr.write_file(
        "client.py",
        r#"
import http.client, os, ssl, time
connection = http.client.HTTPSConnection(os.environ["LISTEN"], context=ssl._create_unverified_context())
while True:
    connection.request("GET", "/")
    response = connection.getresponse()
    print(response.read().decode(), response.getheader("Connection"), flush=True)
    time.sleep(0.05)
"#,
    );
    let client = pmr.spawn_shell("exec python3 client.py");
    client.wait_for("None");

    assert_contains(&pmr.ok("reload").stderr, "1 connection still open: 1 not plain HTTP/1.1");
    let output = client.fails();
    assert_not_contains(&output.stdout, "close");
    assert_not_contains(&output.stderr, "BAD_RECORD");
}

#[test]
fn a_client_that_ignores_the_header_gets_no_second_response() {
    let pmr = Sandbox::new();
    let old = start(&pmr, "--drain-timeout 1h");
    let mut stubborn = open_used_connection(&pmr);
    let reload = reload_until_traced(&pmr, old);

    assert!(stubborn.get("/").unwrap().is_closing);
    assert_eq!(stubborn.get("/").unwrap_err().kind(), ErrorKind::UnexpectedEof);
    reload.succeeds();
}

#[test]
fn signals_and_job_control_reach_a_traced_worker_as_usual() {
    let pmr = Sandbox::new();
    let old = start(&pmr, "--drain-timeout 1h");
    let mut connection = open_used_connection(&pmr);
    let reload = reload_until_traced(&pmr, old);

    old.signal(Signal::SIGUSR1);
    pmr.wait_for_log("server-out.log", "got SIGUSR1");
    old.signal(Signal::SIGSTOP);
    let is_stopped = || old.status("State").unwrap().to_lowercase().starts_with('t');
    wait_until("the worker has stopped", is_stopped);
    connection.send_request("/").unwrap();
    pmr.ok("list");
    assert!(is_stopped());

    old.signal(Signal::SIGCONT);
    assert_eq!(connection.read_response().unwrap().process, old);
    old.signal(Signal::SIGTERM);
    reload.succeeds();
    assert_eq!(pmr.slot().last_exit()["signal"], "SIGTERM");
}

#[test]
fn the_exit_status_of_a_traced_worker_that_the_keeper_has_inherited_is_kept() {
    let pmr = Sandbox::new();
    let old = start(&pmr, "--drain-timeout 1h");
    pmr.ok("update");
    let _connection = open_used_connection(&pmr);
    let reload = reload_until_traced(&pmr, old);

    old.signal(Signal::SIGTERM);
    reload.succeeds();
    assert_eq!(pmr.slot().last_exit()["signal"], "SIGTERM");
}

#[test]
fn killing_the_daemon_or_the_keeper_during_a_drain_harms_no_worker_and_the_drain_goes_on() {
    for victim in 0..2 {
        let pmr = Sandbox::new();
        let old = start(&pmr, "--drain-timeout 1h");
        let mut held = open_used_connection(&pmr);
        held.send_request("/hold").unwrap();
        pmr.wait_for_log("server-out.log", "holding");
        let mut idle = open_used_connection(&pmr);
        let reload = reload_until_traced(&pmr, old);
        let first_tracer = tracers(old).remove(0);

        pmr.supervisors()[victim].signal(Signal::SIGKILL);
        wait_until("a new tracer watches the worker", || {
            is_traced(old) && !tracers(old).contains(&first_tracer)
        });
        pmr.sh("touch release");
        assert_eq!(held.read_response().unwrap().process, old);
        wait_until("the client is asked to close", || idle.get("/").unwrap().is_closing);
        drop((held, idle));
        reload.succeeds();
    }
}

#[test]
fn a_drain_that_runs_out_says_how_many_connections_were_open_and_why() {
    let pmr = Sandbox::new();
    start(&pmr, "--drain-timeout 2500");
    let _idle = [open_used_connection(&pmr), open_used_connection(&pmr)];

    let stderr = pmr.ok("reload").stderr;
    let notice = "stopping with 2 connections still open: 2 idle, or busy with an earlier request";
    assert_has_line(&stderr, &["server", "waiting for 2 connections to end"]);
    assert_has_line(&stderr, &["server", notice]);
    let timeline = pmr.timeline("server");
    assert_contains(&timeline, notice);
    assert_not_contains(&timeline, "waiting for");
}

#[test]
fn close_keep_alive_false_leaves_the_worker_alone() {
    let pmr = Sandbox::new();
    let old = start(&pmr, "--drain-timeout 1h --no-close-keep-alive");
    let mut connection = open_used_connection(&pmr);
    let reload = pmr.spawn("reload");
    reload.wait_for_stderr("waiting for 1 connection to end");
    assert!(is_untraced(old));
    assert!(!connection.get("/").unwrap().is_closing);
    drop(connection);
    reload.succeeds();
}

#[test]
fn a_worker_under_a_debugger_drains_as_it_can_and_the_notice_says_so() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "debugger.py",
        r#"
import ctypes, os, sys
child = os.fork()
if child == 0:
    os.execvp("python3", ["python3", "keep-alive.py"])
PTRACE_SEIZE, PTRACE_CONT = 0x4206, 7
ptrace = ctypes.CDLL(None).ptrace
ptrace(PTRACE_SEIZE, child, 0, 0)
while os.WIFSTOPPED(status := os.waitpid(child, 0)[1]):
    ptrace(PTRACE_CONT, child, 0, os.WSTOPSIG(status))
"#,
    );
    pmr.start_server("debugger.py --cluster --settle-time 0 --drain-timeout 1500");
    let _idle = open_used_connection(&pmr);
    let stderr = pmr.ok("reload").stderr;
    assert_contains(&stderr, "were not asked to reconnect, as a debugger is attached to it");
}

#[test]
fn doctor_says_that_the_machine_allows_it() {
    let pmr = Sandbox::unprivileged();
    assert_contains(&pmr.sh("pmr doctor || true").stdout, "keep-alive clients can be asked");
}

#[test]
fn a_write_that_is_blocked_when_the_drain_begins_is_not_cut_short() {
    const BODY_BYTES: usize = 20 << 20;
    let pmr = Sandbox::new();
    let old = start(&pmr, "--drain-timeout 1h");
    let mut download = RawConnection::open(&pmr);
    download.exchange(&get("/one-write"), &response_head(BODY_BYTES));
    let mut other = open_used_connection(&pmr);

    let reload = reload_until_traced(&pmr, old);
    wait_until("the other client is asked to close", || other.get("/").unwrap().is_closing);
    download.0.read_exact(&mut vec![0; BODY_BYTES]).unwrap();
    drop((download, other));
    reload.succeeds();
}

#[test]
fn tracing_ends_once_no_connection_is_plain_http() {
    let pmr = Sandbox::new();
    let old = start(&pmr, "--drain-timeout 1h");
    let mut framed = RawConnection::open(&pmr);
    framed.exchange(&get("/frames"), SWITCHING);

    let reload = reload_until_traced(&pmr, old);
    wait_until("the worker is no longer traced", || {
        framed.exchange(&frame(REQUEST), &frame(IMITATION));
        is_untraced(old)
    });
    drop(framed);
    reload.succeeds();
}
