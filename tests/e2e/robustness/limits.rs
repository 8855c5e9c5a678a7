//! Each documented limit, tested at the limit and just above it, while pmr's memory is capped.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Barrier};
use std::thread;

use serde_json::{Value, json};

use crate::harness::{
    Process, RunningCommand, Sandbox, assert_contains, assert_same_bytes, wait_until,
};

const MIB: usize = 1 << 20;

/// A sandbox in which the daemon and each command may use 256 MiB of data. Dropping it asserts that
/// the daemon has not been replaced.
struct MemoryCappedSandbox {
    sandbox: Sandbox,
    original_daemon_and_keeper: (Process, Process),
}

impl MemoryCappedSandbox {
    fn new() -> Self {
        let sandbox = Sandbox::new().with_daemon_command("ulimit -d 262144; exec pmr daemon");
        let original_daemon_and_keeper = sandbox.daemon_and_keeper();
        Self { sandbox, original_daemon_and_keeper }
    }

    fn spawn(&self, args: &str) -> RunningCommand {
        self.sandbox.spawn_shell(&format!("ulimit -d 262144; exec pmr {args}"))
    }

    /// Asserts that a size of `limit + 1` fails with `expected_error`, and that `limit` succeeds.
    /// `args` returns pmr's arguments for a size.
    #[track_caller]
    fn check_limit(&self, limit: usize, expected_error: &str, args: impl Fn(usize) -> String) {
        assert_contains(&self.spawn(&args(limit + 1)).fails().stderr, expected_error);
        self.spawn(&args(limit)).succeeds();
    }

    fn connect(&self) -> UnixStream {
        UnixStream::connect(self.sandbox.home().join("pmr.sock")).unwrap()
    }
}

impl Drop for MemoryCappedSandbox {
    fn drop(&mut self) {
        assert!(
            thread::panicking()
                || self.sandbox.daemon_and_keeper() == self.original_daemon_and_keeper,
            "the daemon was replaced"
        );
    }
}

/// Sends `line`, and returns the first line of the response.
fn send_request(mut socket: &UnixStream, line: &str) -> String {
    // The daemon may refuse the request and close the socket before all of it is written.
    let _ = socket.write_all(line.as_bytes());
    BufReader::new(socket).lines().next().unwrap().unwrap()
}

#[test]
fn settings_are_limited_in_size_and_number() {
    let pmr = MemoryCappedSandbox::new();
    let start = |flags: String| format!("-s start idle.sh --no-autostart --force {flags}");
    pmr.check_limit(200, "200 bytes", |n| start(format!("--name {}", "n".repeat(n))));
    pmr.check_limit(200, "200 bytes", |n| start(format!("--log-date-format {}", "Y".repeat(n))));
    pmr.check_limit(512, "512", |n| start(format!("-i {n}")));
    pmr.check_limit(32, "32", |n| {
        start((0..n).map(|n| format!(" --transport file:$PWD/{n}")).collect())
    });
    pmr.check_limit(MIB, "1 MiB", |n| start(format!("--env-command 'yes \"#\" | head -c {n}'")));
}

#[test]
fn process_files_and_env_files_are_limited_in_size_and_depth() {
    let pmr = MemoryCappedSandbox::new();
    let start_file = |name: &str, text: String| {
        pmr.sandbox.write_file(name, text);
        format!("-s start {name} --no-autostart")
    };
    pmr.check_limit(4 * MIB, "4 MiB", |n| {
        let app = r#"{"script": "idle.sh"}"#;
        start_file("large.json", app.to_owned() + &" ".repeat(n - app.len()))
    });
    pmr.check_limit(32, "32 levels", |n| {
        let nested = (1..n).fold(json!(0), |inner, _| json!([inner]));
        start_file("deep.json", json!({"script": "idle.sh", "unknown": nested}).to_string())
    });
    pmr.check_limit(4 * MIB, "4 MiB", |n| {
        let mut text: String = (0..n / 16).map(|number| format!("V{number:013}=\n")).collect();
        text += &"\n".repeat(n - text.len());
        pmr.sandbox.write_file("many.env", text);
        "-s start idle.sh --name env --no-autostart --env-file many.env".to_owned()
    });
}

#[test]
fn the_number_of_apps_is_limited() {
    let pmr = MemoryCappedSandbox::new();
    pmr.check_limit(4096, "4096", |n| {
        let app = |n| json!({"name": format!("app{n}"), "script": "idle.sh", "autostart": false});
        pmr.sandbox.write_file("many.json", Value::from_iter((0..n).map(app)).to_string());
        "-s start many.json".to_owned()
    });
    assert_contains(&pmr.spawn("start idle.sh").fails().stderr, "at most 4096 apps");
    assert_eq!(pmr.spawn("jlist").succeeds().json().as_array().unwrap().len(), 4096);
}

#[test]
fn requests_are_limited_in_size_and_in_total_memory() {
    let pmr = MemoryCappedSandbox::new();
    let ping = r#"{"protocol":1,"request":"ping"}"#;
    let padded_ping = |size: usize| format!("{ping}{}\n", " ".repeat(size - ping.len() - 1));
    assert_contains(&send_request(&pmr.connect(), &padded_ping(8 * MIB)), "pong");
    assert_contains(&send_request(&pmr.connect(), &padded_ping(8 * MIB + 1)), "longer than 8 MiB");

    // Buffering all 64 of these unfinished requests would take twice the memory cap.
    let unfinished = " ".repeat(8 * MIB - ping.len() - 1);
    thread::scope(|threads| {
        let barrier = Arc::new(Barrier::new(64));
        for _ in 0..64 {
            let mut socket = pmr.connect();
            let barrier = barrier.clone();
            let unfinished = &unfinished;
            threads.spawn(move || {
                let _ = socket.write_all(unfinished.as_bytes());
                barrier.wait();
                let response = send_request(&socket, &format!("{ping}\n"));
                assert!(response.contains("pong") || response.contains("Try again"), "{response}");
            });
        }
    });
}

#[test]
fn the_number_of_clients_is_limited() {
    let pmr = MemoryCappedSandbox::new();
    let follow = r#"{"protocol":1,"request":{"events":{"apps":[],"slots":[]}}}"#.to_owned() + "\n";
    let mut clients = Vec::new();
    // The client that asked for the daemon's pid may still be connected, so one of these may be
    // refused at first.
    wait_until("512 follow", || {
        for _ in clients.len()..512 {
            let client = pmr.connect();
            if send_request(&client, &follow).contains("following") {
                clients.push(client);
            }
        }

        clients.len() == 512
    });
    assert_contains(&pmr.spawn("list").fails().stderr, "512 clients");

    clients.clear();
    wait_until("there is room again", || pmr.spawn("list").try_finish().unwrap().status.success());
}

#[test]
fn the_number_of_queued_commands_is_limited() {
    let pmr = MemoryCappedSandbox::new();
    pmr.sandbox.ok("start idle.sh --wait-ready --listen-timeout 1h --no-wait");
    for _ in 1..32 {
        pmr.spawn("-s restart idle --no-wait").succeeds();
    }
    assert_contains(&pmr.spawn("restart idle --no-wait").fails().stderr, "32 commands");
    pmr.spawn("stop idle").succeeds();
}

#[test]
fn input_lines_and_buffered_output_lines_are_limited() {
    let pmr = MemoryCappedSandbox::new();
    pmr.sandbox.ok("start cat --interpreter none --settle-time 0");
    pmr.check_limit(4095, "4095", |n| format!("send cat {}", "x".repeat(n)));
    pmr.sandbox.wait_for_exact_log("cat-out.log", "x".repeat(4095) + "\n");

    // These 20 unfinished lines would exceed the memory cap if pmr buffered each until its end.
    pmr.sandbox.write_file(
        "long.sh",
        "head -c 15000000 /dev/zero | tr '\\0' x; touch printed-$pm_id; exec sleep 600",
    );
    pmr.sandbox.ok("start long.sh -x -i 20 --log-max-size 0 --settle-time 0");
    wait_until("all have printed", || {
        (1..=20).all(|id| pmr.sandbox.folder().join(format!("printed-{id}")).exists())
    });
    pmr.sandbox.ok("stop long");
    assert_eq!(
        pmr.sandbox.sh("tr -cd x <$PMR_HOME/logs/long-out.log | wc -c").stdout,
        "300000000\n"
    );
}

#[test]
fn a_workers_listeners_and_ipc_message_size_are_limited() {
    let pmr = MemoryCappedSandbox::new();
    pmr.sandbox.write_file("asks.js", "let listening = 0;
        const more = () => require('net').createServer().listen(0, '127.0.0.1', () => {
            listening++;
            more();
        }).on('error', (error) => {
            console.log(listening, error.code);
            for (const [size, name] of [[1 << 20, 'fits'], [(1 << 20) + 1, 'more'], [0, 'last']]) {
                process.send({type: 'axm:action', data: {action_name: name}, padding: ' '.repeat(Math.max(0, size - 65))});
            }
        });
        more();");

    pmr.sandbox.ok("start asks.js -i 1");
    assert_same_bytes(pmr.sandbox.wait_for_log("asks-out.log", "\n"), "256 EMFILE\n");
    wait_until("it has registered", || {
        pmr.sandbox.fails("trigger asks none").stderr.contains("but fits, last")
    });
}
