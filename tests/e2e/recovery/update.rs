//! `pmr update`, which moves the daemon and its keeper to a new binary while the apps keep running.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;
use serde_json::json;

use super::sandbox_with_fault_injection;
use crate::harness::{
    LoadGenerator, Process, Sandbox, assert_contains, assert_not_contains, assert_same_bytes,
    field_values, json_lines, numbered_lines, wait_until,
};

fn binary_inode(process: Process) -> u64 {
    std::fs::metadata(format!("/proc/{}/exe", process.0)).unwrap().ino()
}

fn file_inode(pmr: &Sandbox, path: &str) -> u64 {
    pmr.folder().join(path).metadata().unwrap().ino()
}

/// Sends the update request that the binary at `binary` would send, and returns the response. The
/// protocol version is unknown to the daemon, which must accept an update from any version.
fn request_update(pmr: &Sandbox, binary: &str) -> String {
    let update = json!({"update": {"binary": pmr.absolute_path(binary)}});
    let request = json!({"protocol": 99, "ticket": 1, "request": update});
    let mut stream = UnixStream::connect(pmr.home().join("pmr.sock")).unwrap();
    stream.write_all(format!("{request}\n").as_bytes()).unwrap();
    BufReader::new(stream).lines().next().unwrap().unwrap()
}

#[test]
fn daemon_and_keeper_move_to_the_installed_binary_and_no_worker_restarts() {
    let pmr = Sandbox::new();
    pmr.sh("mkdir usr && cp ../bin/pmr usr/pmr && PMR_HOME=../home usr/pmr start server.js -i 2");
    pmr.wait_until_serving();
    let workers = pmr.workers();
    let keeper = pmr.keeper();
    let load = LoadGenerator::start(pmr.address).with_keep_alive();

    pmr.sh("cp ../bin/pmr usr/new && mv usr/new usr/pmr");
    assert_contains(&pmr.ok("list").stderr, "`pmr update`");

    pmr.sh("usr/pmr update");
    assert_eq!(pmr.keeper(), keeper);
    assert_eq!([keeper, pmr.daemon()].map(binary_inode), [file_inode(&pmr, "usr/pmr"); 2]);
    assert_eq!((pmr.workers(), pmr.restart_counts()), (workers, vec![0, 0]));
    assert_not_contains(&pmr.ok("list").stderr, "update");
    pmr.ok("reload");
    load.assert_none_failed();
}

#[test]
fn update_does_nothing_without_a_daemon() {
    let pmr = Sandbox::new();
    assert_eq!(pmr.ok("update --json").json()["pid"], json!(null));
    assert_eq!(pmr.processes(), []);
}

#[test]
fn updates_lose_and_split_no_log_line() {
    let pmr = Sandbox::new();
    pmr.ok(
        "start numbered-lines.py --settle-time 0 --log-max-size 200K --log-retain 1000 --no-wait -- 600000",
    );
    let worker = pmr.slot().process;
    pmr.sh(
        "for n in 1 2 3 4 5; do pmr update || exit; done; touch release; pmr update; pmr update",
    );

    pmr.wait_for_log("numbered-lines-error.log", "done");
    let expected: String = (1..=600_000).map(|n| format!("{} {n}\n", worker.0)).collect();
    pmr.wait_for_exact_history("numbered-lines-out.log", expected);
}

#[test]
fn an_unfinished_line_and_a_transports_queue_are_handed_over() {
    let pmr = Sandbox::new();
    let mut hook = pmr.web_hook("");
    hook.stop();
    let app = pmr.start_scripted(
        "app",
        &format!("--log both.log --transport 'http://127.0.0.1:{}/?only=output'", hook.port),
    );

    // The update comes in the middle of the line `1001`.
    app.print(numbered_lines(1..=1000) + "10");
    pmr.ok("update");
    app.print("01\n");

    hook.start();
    pmr.wait_for_sent(0, 1001);
    assert_same_bytes(
        field_values(&hook.records(), "message").join("\n") + "\n",
        numbered_lines(1..=1001),
    );
    pmr.wait_for_exact_log("app-out.log", numbered_lines(1..=1001));
}

#[test]
fn a_transport_whose_program_is_missing_after_an_update_reports_it_and_catches_up() {
    let pmr = Sandbox::new();
    pmr.sh(r#"cp "$(command -v tee)" ship"#);
    let app = pmr.start_scripted("app", "--transport 'command:./ship -a shipped?only=output'");
    pmr.sh("mv ship away");
    app.print("before\n");
    pmr.wait_for_transport_error(0);
    pmr.ok("update");
    app.print("after\n");
    assert_contains(&pmr.wait_for_transport_error(0)["fault"].to_string(), "not on PATH");

    pmr.sh("mv away ship");
    pmr.wait_for_sent(0, 2);
    wait_until("both have arrived", || pmr.read("shipped").lines().count() == 2);
    assert_eq!(field_values(&json_lines(&pmr.read("shipped")), "message"), ["before", "after"]);
}

#[test]
fn a_partly_written_line_is_finished_after_an_update() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    app.print("start-");
    pmr.wait_for_exact_log("app-out.log", "start-");
    pmr.ok("update");
    app.print("end\n");
    pmr.wait_for_exact_log("app-out.log", "start-end\n");
}

#[test]
fn output_that_a_slow_reader_has_not_read_is_handed_over() {
    let pmr = Sandbox::new();
    pmr.sh("mkfifo slow");
    pmr.write_file("app.sh", "seq 20000; touch wrote; exec sleep 600");
    pmr.ok("start app.sh -o slow --settle-time 0");
    wait_until("it has written more than the FIFO holds", || pmr.folder().join("wrote").exists());
    pmr.ok("update");
    assert_same_bytes(pmr.sh("head -n 20000 slow").stdout, numbered_lines(1..=20_000));
}

#[test]
fn a_binary_that_fails_verification_changes_nothing() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --settle-time 0");
    let before = (pmr.daemon_and_keeper(), pmr.workers());
    pmr.write_script("fails", "echo 'no such library' >&2; exit 127");
    pmr.write_script("stranger", "echo hello");
    pmr.sh("head -c 100000 ../bin/pmr >cut && chmod +x cut");

    for (binary, cause) in [
        ("fails", "no such library"),
        ("stranger", "does not answer as pmr"),
        ("cut", "cut"),
        ("missing", "No such file"),
    ] {
        let response = request_update(&pmr, binary);
        assert_contains(&response, "the new binary has not taken over");
        assert_contains(&response, cause);
    }
    assert_eq!((pmr.daemon_and_keeper(), pmr.workers()), before);
}

#[test]
fn the_verified_binary_takes_over_even_if_its_file_is_replaced() {
    let pmr = sandbox_with_fault_injection();
    pmr.ok("start idle.sh --settle-time 0");
    pmr.write_script("newer", "exit 1");
    pmr.sh("cp ../bin/pmr new && mkfifo gate");
    let workers = pmr.workers();
    let verified_inode = file_inode(&pmr, "new");

    let update = pmr.spawn_shell("./new update");

    // Opening the FIFO `gate` waits until verification has begun. Verification continues once `mv`
    // has replaced the file and closed the FIFO.
    pmr.sh("mv newer new >gate");
    update.succeeds();
    assert_eq!((binary_inode(pmr.daemon()), pmr.workers()), (verified_inode, workers));
}

#[test]
fn update_recovers_the_workers_of_a_daemon_that_crashes_at_every_start() {
    let pmr = sandbox_with_fault_injection();
    pmr.start_server("server.js -i 2");
    let workers = pmr.workers();
    let load = LoadGenerator::start(pmr.address);
    let (daemon, keeper) = pmr.daemon_and_keeper();

    pmr.sh("cp ../bin/pmr new && ln -s ../bin/pmr crashing");
    daemon.signal(Signal::SIGKILL);
    assert_contains(&pmr.fails("list").stderr, "`pmr update`");
    assert_contains(&pmr.fails("update").stderr, "no daemon gets as far");
    assert_contains(&request_update(&pmr, "/bin/true"), "does not answer as pmr");

    pmr.sh("./new update");
    assert_eq!([keeper, pmr.daemon()].map(binary_inode), [file_inode(&pmr, "new"); 2]);
    assert_eq!(pmr.workers(), workers);
    pmr.ok("reload");
    load.assert_none_failed();
}

#[test]
fn if_the_new_daemon_crashes_the_old_binary_continues_and_the_command_fails() {
    let pmr = sandbox_with_fault_injection();
    pmr.start_server("server.js -i 2");
    let workers = pmr.workers();
    let load = LoadGenerator::start(pmr.address);
    let keeper = pmr.keeper();

    let stderr =
        pmr.spawn_shell("cp ../bin/pmr new && ln -s new crashing && ./new update").fails().stderr;
    assert_contains(&stderr, "has not taken over: the daemon was ended by SIGABRT");
    assert_eq!([keeper, pmr.daemon()].map(binary_inode), [file_inode(&pmr, "../bin/pmr"); 2]);
    assert_eq!(pmr.workers(), workers);

    pmr.sh("rm crashing && ./new update");
    load.assert_none_failed();
}

#[test]
fn commands_explain_how_to_replace_a_daemon_that_is_too_old_to_update() {
    let pmr = Sandbox::new();
    pmr.write_file("old.py", r#"
import os, socket
os.mkdir(os.environ["PMR_HOME"])
server = socket.socket(socket.AF_UNIX)
server.bind(os.environ["PMR_HOME"] + "/pmr.sock")
server.listen()
print("ready", flush=True)
while True:
    client = server.accept()[0].makefile("rw")
    if '"ping"' in client.readline():
        client.write('{"pong":{"pid":1,"version":"0.1.0"}}\n')
    else:
        client.write('{"refused":{"cause":"cannot understand the request: unknown variant `update`"}}\n')
    client.close()
"#);
    let old_daemon = pmr.spawn_shell("exec python3 old.py");
    old_daemon.wait_for("ready");

    for stderr in [pmr.ok("ping").stderr, pmr.fails("update").stderr] {
        assert_contains(&stderr, "`pmr save && pmr kill && pmr resurrect`");
    }
}
