//! Each stated limit from both sides, with pmr's memory capped.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::thread;

use serde_json::{Value, json};

use crate::harness::{
    Process, RunningCommand, Sandbox, assert_contains, assert_same_bytes, wait_until,
};

const MIB: usize = 1 << 20;

/// A sandbox whose daemon and commands have 256 MiB of data each. Dropping it checks that the daemon
/// has lasted.
struct Capped(Sandbox, (Process, Process));

impl Capped {
    fn new() -> Self {
        let pmr = Sandbox::new().with_daemon_command("ulimit -d 262144; exec pmr daemon");
        let pair = pmr.daemon_and_keeper();
        Self(pmr, pair)
    }

    fn spawn(&self, args: &str) -> RunningCommand {
        self.0.spawn_shell(&format!("ulimit -d 262144; exec pmr {args}"))
    }

    /// `args` makes the command for a size.
    #[track_caller]
    fn holds(&self, limit: usize, refusal: &str, args: impl Fn(usize) -> String) {
        assert_contains(&self.spawn(&args(limit + 1)).fails().stderr, refusal);
        self.spawn(&args(limit)).succeeds();
    }

    fn connect(&self) -> UnixStream {
        UnixStream::connect(self.0.home().join("pmr.sock")).unwrap()
    }
}

impl Drop for Capped {
    fn drop(&mut self) {
        assert!(
            thread::panicking() || self.0.daemon_and_keeper() == self.1,
            "the daemon was replaced"
        );
    }
}

fn ask(mut socket: &UnixStream, line: &str) -> String {
    // A refusal may come before the end.
    let _ = socket.write_all(line.as_bytes());
    BufReader::new(socket).lines().next().unwrap().unwrap()
}

#[test]
fn of_settings() {
    let pmr = Capped::new();
    let start = |flags: String| format!("-s start idle.sh --no-autostart --force {flags}");
    pmr.holds(200, "200 bytes", |n| start(format!("--name {}", "n".repeat(n))));
    pmr.holds(200, "200 bytes", |n| start(format!("--log-date-format {}", "Y".repeat(n))));
    pmr.holds(512, "512", |n| start(format!("-i {n}")));
    pmr.holds(32, "32", |n| start((0..n).map(|n| format!(" --transport file:$PWD/{n}")).collect()));
    pmr.holds(MIB, "1 MiB", |n| start(format!("--env-command 'yes \"#\" | head -c {n}'")));
}

#[test]
fn of_files() {
    let pmr = Capped::new();
    let with = |name: &str, text: String| {
        pmr.0.write_file(name, text);
        format!("-s start {name} --no-autostart")
    };
    pmr.holds(4 * MIB, "4 MiB", |n| {
        let app = r#"{"script": "idle.sh"}"#;
        with("large.json", app.to_owned() + &" ".repeat(n - app.len()))
    });
    pmr.holds(32, "32 levels", |n| {
        let nest = (1..n).fold(json!(0), |inner, _| json!([inner]));
        with("deep.json", json!({"script": "idle.sh", "unknown": nest}).to_string())
    });
    pmr.holds(4 * MIB, "4 MiB", |n| {
        let mut text: String = (0..n / 16).map(|number| format!("V{number:013}=\n")).collect();
        text += &"\n".repeat(n - text.len());
        pmr.0.write_file("many.env", text);
        "-s start idle.sh --name env --no-autostart --env-file many.env".to_owned()
    });
}

#[test]
fn of_apps() {
    let pmr = Capped::new();
    pmr.holds(4096, "4096", |n| {
        let app = |n| json!({"name": format!("app{n}"), "script": "idle.sh", "autostart": false});
        pmr.0.write_file("many.json", Value::from_iter((0..n).map(app)).to_string());
        "-s start many.json".to_owned()
    });
    assert_contains(&pmr.spawn("start idle.sh").fails().stderr, "at most 4096 apps");
    assert_eq!(pmr.spawn("jlist").succeeds().json().as_array().unwrap().len(), 4096);
}

#[test]
fn of_a_request() {
    let pmr = Capped::new();
    let ping = r#"{"protocol":1,"request":"ping"}"#;
    let of_size = |size: usize| format!("{ping}{}\n", " ".repeat(size - ping.len() - 1));
    assert_contains(&ask(&pmr.connect(), &of_size(8 * MIB)), "pong");
    assert_contains(&ask(&pmr.connect(), &of_size(8 * MIB + 1)), "longer than 8 MiB");

    // Together these would take twice the cap.
    let unfinished = " ".repeat(8 * MIB - ping.len() - 1);
    thread::scope(|threads| {
        let gate = std::sync::Arc::new(std::sync::Barrier::new(64));
        for _ in 0..64 {
            let (mut socket, gate, unfinished) = (pmr.connect(), gate.clone(), &unfinished);
            threads.spawn(move || {
                let _ = socket.write_all(unfinished.as_bytes());
                gate.wait();
                let answer = ask(&socket, &format!("{ping}\n"));
                assert!(answer.contains("pong") || answer.contains("Try again"), "{answer}");
            });
        }
    });
}

#[test]
fn of_clients() {
    let pmr = Capped::new();
    let follow = r#"{"protocol":1,"request":{"events":{"apps":[],"slots":[]}}}"#.to_owned() + "\n";
    let mut clients = Vec::new();
    // The one that asked for the daemon's pid may not be gone yet.
    wait_until("512 follow", || {
        let wanted = (clients.len()..512).map(|_| pmr.connect());
        clients.extend(wanted.filter(|it| ask(it, &follow).contains("following")));
        clients.len() == 512
    });
    assert_contains(&pmr.spawn("list").fails().stderr, "512 clients");
    clients.clear();
    wait_until("there is room again", || pmr.spawn("list").try_finish().unwrap().status.success());
}

#[test]
fn of_waiting_commands() {
    let pmr = Capped::new();
    pmr.0.ok("start idle.sh --wait-ready --listen-timeout 1h --no-wait");
    (1..32).for_each(|_| drop(pmr.spawn("-s restart idle --no-wait").succeeds()));
    assert_contains(&pmr.spawn("restart idle --no-wait").fails().stderr, "32 commands");
    pmr.spawn("stop idle").succeeds();
}

#[test]
fn of_lines() {
    let pmr = Capped::new();
    pmr.0.ok("start cat --interpreter none --settle-time 0");
    pmr.holds(4095, "4095", |n| format!("send cat {}", "x".repeat(n)));
    pmr.0.wait_for_exact_log("cat-out.log", "x".repeat(4095) + "\n");

    // Together they would take more than the cap, if all were held until their ends.
    pmr.0.write_file(
        "long.sh",
        "head -c 15000000 /dev/zero | tr '\\0' x; touch printed-$pm_id; exec sleep 600",
    );
    pmr.0.ok("start long.sh -x -i 20 --log-max-size 0 --settle-time 0");
    wait_until("all have printed", || {
        (1..=20).all(|id| pmr.0.folder().join(format!("printed-{id}")).exists())
    });
    pmr.0.ok("stop long");
    assert_eq!(pmr.0.sh("tr -cd x <$PMR_HOME/logs/long-out.log | wc -c").stdout, "300000000\n");
}

#[test]
fn of_a_workers_channel_and_addresses() {
    let pmr = Capped::new();
    pmr.0.write_file("asks.js", "let listening = 0;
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
    pmr.0.ok("start asks.js -i 1");
    assert_same_bytes(pmr.0.wait_for_log("asks-out.log", "\n"), "256 EMFILE\n");
    wait_until("it has registered", || {
        pmr.0.fails("trigger asks none").stderr.contains("but fits, last")
    });
}
