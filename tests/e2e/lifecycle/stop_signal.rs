//! Which of a worker's processes get the stop signal, and how often.

use nix::sys::signal::Signal;

use crate::harness::{Sandbox, assert_contains, assert_has_line, assert_not_contains, wait_until};

const APP: &str = "python3 counts-signals.py";
const LOG: &str = "app-out.log";

/// Starts `args` as the app `app`, and waits until each of the named programs runs.
fn start(pmr: &Sandbox, args: &str, programs: &[&str]) {
    pmr.ok(&format!("start --name app --settle-time 0 --kill-timeout 40s {args}"));
    for program in programs {
        pmr.wait_for_log(LOG, &format!("{program} up"));
    }
}

/// Stops the app, and returns the lines that it printed meanwhile.
fn stop(pmr: &Sandbox) -> Vec<String> {
    stop_with(pmr, || {})
}

/// Like [`stop`], and calls `during_clean_up` once the program `app` has had its signal.
fn stop_with(pmr: &Sandbox, during_clean_up: impl FnOnce()) -> Vec<String> {
    let stopping = pmr.spawn("stop app");
    pmr.wait_for_log(LOG, "app SIG");
    during_clean_up();
    // This command takes long enough for a launcher to pass on a signal.
    assert_eq!(pmr.slot().status, "stopping");
    pmr.write_file("release", "");
    stopping.succeeds();

    assert_eq!(pmr.slot().last_exit()["forced"], false);
    let log = pmr.wait_for_log(LOG, "app done");
    log.lines().filter(|line| !line.ends_with(" up")).map(str::to_owned).collect()
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

#[test]
fn the_app_gets_one_signal_whatever_its_launcher_does_with_signals() {
    for launcher in [
        "python3 runs-command.py forward",
        "python3 runs-command.py forward-and-exit",
        "python3 runs-command.py swallow",
        "python3 runs-command.py die",
        "python3 runs-command.py stay",
        "timeout 600 env A=1 flock lock python3 runs-command.py forward",
    ] {
        let pmr = Sandbox::unprivileged();
        start(&pmr, &format!("'{launcher} {APP}'"), &["app"]);
        assert_eq!(stop(&pmr), ["app SIGINT", "app done"], "{launcher}");
    }
}

#[test]
fn the_app_gets_one_signal_behind_npm_and_its_shell() {
    let pmr = Sandbox::new();
    pmr.write_file("package.json", format!(r#"{{"scripts": {{"start": "{APP}; true"}}}}"#));
    // npm inherits the port, which must not make it look like a server.
    start(&pmr, "npm --listen $LISTEN --no-wait -- start -s", &["app"]);
    assert_eq!(stop(&pmr), ["app SIGINT", "app done"]);
}

#[test]
fn a_script_runs_its_trap_once_after_the_app_has_exited() {
    let trap = "trap 'kill $! 2>/dev/null; echo trap; exit' INT TERM";
    for shell in ["sh", "bash"] {
        // A background job ignores SIGINT.
        for (command, signal) in [("", "app SIGINT"), ("& wait", "app SIGTERM")] {
            let pmr = Sandbox::new();
            pmr.write_file("run", format!("{trap}\n{APP} {command}\necho next command\n"));
            start(&pmr, &format!("run --interpreter {shell}"), &["app"]);
            let lines = stop(&pmr);
            pmr.wait_for_log(LOG, "trap");
            assert_eq!(lines[..2], [signal, "app done"], "{shell} {command}");
            assert!(pmr.log(LOG).ends_with("app done\ntrap\n"), "{shell} {command}");
        }
    }
}

#[test]
fn a_script_that_is_the_app_runs_its_trap_without_waiting_for_its_sleep() {
    for pause in ["sleep 600", "sleep 600 & wait", "read line"] {
        let pmr = Sandbox::new();
        let script = format!("trap 'echo saved; exit 0' INT\necho script up\n{pause}\nexit 1");
        pmr.write_script("run", &script);
        start(&pmr, "run", &["script"]);
        let shell = pmr.slot().process;
        wait_until("the script waits", || shell.status("State").unwrap().starts_with('S'));
        if pause.starts_with("sleep") {
            wait_until("it sleeps", || pmr.ok("describe app").stdout.contains(" to sleep ("));
        }

        pmr.ok("stop app");
        pmr.wait_for_exact_log(LOG, "script up\nsaved\n");
        assert_eq!(pmr.slot().last_exit()["code"], 0, "{pause}");
    }
}

#[test]
fn a_restart_loop_ends_with_its_app() {
    let pmr = Sandbox::new();
    start(&pmr, &format!("'while true; do {APP}; done'"), &["app"]);
    assert_eq!(stop(&pmr)[..2], ["app SIGINT", "app done"]);
}

#[test]
fn each_program_of_a_script_gets_one_signal() {
    let pmr = Sandbox::new();
    pmr.write_script("run", &format!("{APP} other &\npython3 runs-command.py forward {APP}"));
    start(&pmr, "run", &["app", "other"]);
    let lines = stop_with(&pmr, || _ = pmr.wait_for_log(LOG, "other SIG"));
    assert_eq!(sorted(lines), ["app SIGINT", "app done", "other SIGTERM", "other done"]);
}

#[test]
fn the_reader_of_a_pipeline_outlasts_the_app() {
    for line in [format!("{APP} | cat"), format!("exec > >(cat); {APP}; true")] {
        let pmr = Sandbox::new();
        start(&pmr, &format!("'{line}'"), &["app"]);
        assert_eq!(stop(&pmr), ["app SIGINT", "app done"], "{line}");
    }
}

#[test]
fn an_app_with_a_single_child_gets_the_signal_alone() {
    for (child, programs) in
        [("fork", &["app", "child"][..]), ("helper", &["app", "child"]), ("job", &["app"])]
    {
        let pmr = Sandbox::unprivileged();
        start(&pmr, &format!("'python3 runs-command.py swallow {APP} app {child}'"), programs);
        assert_eq!(stop(&pmr), ["app SIGINT", "app done"], "{child}");
    }
}

#[test]
fn a_node_app_with_a_single_child_is_not_taken_for_a_launcher() {
    for start_child in [
        "fork('graceful-stop.js', ['0'])",
        "spawn('node', ['graceful-stop.js', '0'], {stdio: 'inherit'}); \
         require('net').createServer().listen(process.env.PORT, '127.0.0.1')",
        "spawn('node', ['graceful-stop.js', '0'], {stdio: 'inherit'}); \
         require('net').createServer().listen('app.sock')",
    ] {
        let pmr = Sandbox::new();
        pmr.write_file("primary.js", format!("require('child_process').{start_child}"));
        start(&pmr, "primary.js", &[]);
        pmr.wait_for_log(LOG, "started");
        let expected = format!("SIGINT to node ({})", pmr.slot().process.0);
        assert_has_line(&pmr.ok("describe app").stdout, &["stop signal", &expected]);

        // The child gets its signal once the primary has exited.
        pmr.ok("stop app");
        pmr.wait_for_exact_log(LOG, "started\nsaved after SIGINT\n");
    }
}

#[test]
fn a_master_gets_one_signal_alone_after_its_launcher_has_crashed() {
    let pmr = Sandbox::new();
    let line =
        format!("python3 runs-command.py die python3 runs-command.py forward {APP} app fork");
    start(&pmr, &format!("'{line}' --no-autorestart"), &["app", "child"]);
    pmr.slot().process.signal(Signal::SIGKILL);
    pmr.wait_for_log(LOG, "app SIGINT");
    pmr.write_file("release", "");
    pmr.wait_for_status("stopped");
    assert!(pmr.wait_for_log(LOG, "app done").ends_with(" up\napp SIGINT\napp done\n"));
}

#[test]
fn kill_mode_all_signals_every_process_also_after_a_takeover() {
    let pmr = Sandbox::new();
    start(&pmr, &format!("'{APP} app fork' --kill-mode all"), &["app", "child"]);
    pmr.kill_daemon();
    let lines = stop_with(&pmr, || _ = pmr.wait_for_log(LOG, "child SIGINT"));
    assert_eq!(sorted(lines[..2].to_vec()), ["app SIGINT", "child SIGINT"]);
}

#[test]
fn a_new_daemon_finishes_a_stop_without_a_second_signal() {
    let pmr = Sandbox::new();
    pmr.write_script("run", &format!("trap 'echo trap; exit' INT\n{APP}"));
    start(&pmr, "run", &["app"]);
    stop_with(&pmr, || {
        pmr.ok("list");
        pmr.kill_daemon();
    });
    pmr.wait_for_exact_log(LOG, "app up\napp SIGINT\napp done\ntrap\n");
}

#[test]
fn a_second_interrupt_of_pmr_dev_kills_the_app_behind_its_launcher() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "app.json",
        format!(r#"{{"script": "timeout 600 {APP}", "name": "app", "kill_timeout": "10m"}}"#),
    );
    let mut dev = pmr.spawn("dev app.json");
    dev.wait_for("app up");
    dev.process().signal(Signal::SIGINT);
    dev.wait_for("app SIGINT");

    // Interrupts that follow the first at once count as one.
    wait_until("`pmr dev` has ended", || {
        dev.process().signal(Signal::SIGINT);
        !dev.is_running()
    });
    wait_until("no process is left", || pmr.processes().is_empty());
}

#[test]
fn a_known_server_gets_its_graceful_signal_unless_one_is_set() {
    for (flags, signal) in [("", "SIGTERM"), ("--kill-signal INT", "SIGINT")] {
        let pmr = Sandbox::new();
        pmr.sh("cp counts-signals.py gunicorn");
        start(&pmr, &format!("'timeout 600 python3 gunicorn' {flags}"), &["app"]);
        pmr.kill_daemon();

        let choice = format!("{signal} to gunicorn (");
        assert_has_line(&pmr.ok("describe app").stdout, &["stop signal", &choice]);
        assert_eq!(stop(&pmr), [format!("app {signal}"), "app done".to_owned()]);
    }
}

#[test]
fn a_program_that_daemonises_gets_a_message_that_says_so() {
    let pmr = Sandbox::new();
    pmr.write_file("forks.py", "import os, time\nif os.fork() == 0:\n    time.sleep(600)\n");
    let output = pmr.fails("start forks.py --settle-time 30s --max-restarts 0");
    assert_has_line(&output.stderr, &["forks.py has daemonised", "foreground"]);

    let output = pmr.fails("start 'sleep 600 &' --name job --settle-time 30s --max-restarts 0");
    assert_contains(&output.stderr, "has daemonised");

    let output = pmr.fails("start 'sleep 600 & exit 3' --name bad --settle-time 30s");
    assert_not_contains(&output.stderr, "daemonised");
}

#[test]
fn a_start_fails_if_the_server_listens_first_and_daemonises_afterwards() {
    for mode in ["-x", "--cluster"] {
        let pmr = Sandbox::new();
        pmr.write_file(
            "forks.py",
            "import os, socket, time
listener = socket.create_server(('127.0.0.1', int(os.environ['PORT'])))
while time.process_time() < 0.3:
    pass
if os.fork() == 0:
    time.sleep(600)",
        );
        let output = pmr.fails(&format!("start forks.py {mode} --max-restarts 0"));
        assert_contains(&output.stderr, "forks.py has daemonised");
        assert_contains(&pmr.timeline("forks --level debug"), "listening on");
    }
}
