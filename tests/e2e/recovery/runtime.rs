//! `pmr runtime`, mostly as PID 1 of a private namespace, as in a container.

use nix::sys::signal::Signal;

use crate::harness::{
    HttpConnection, LoadGenerator, Sandbox, assert_contains, assert_not_contains,
    assert_same_bytes, children_of, container_init, field_values, http_get, is_root_or_skip,
    json_lines, numbered_lines, spawn_in_container, wait_until,
};

fn wait_until_serving(pmr: &Sandbox, count: usize) {
    wait_until("the workers are there", || pmr.slots().len() == count);
    pmr.wait_until_serving();
}

#[test]
fn runtime_shows_the_output_and_exits_with_the_apps_status() {
    let pmr = Sandbox::new();
    pmr.write_file("app.sh", "seq 100000; echo oops >&2; printf last; exit 7");
    let output = spawn_in_container(&pmr, "pmr runtime app.sh --no-autorestart").exits_with(7);
    assert_same_bytes(output.stdout, numbered_lines(1..=100_000) + "last");
    assert_contains(&output.stderr, "oops\n");
    assert_contains(&output.stderr, "exited with code 7");
    assert_eq!(std::fs::read_dir(pmr.home().join("logs")).unwrap().count(), 0);

    spawn_in_container(&pmr, "pmr runtime exits.sh --stop-exit-codes 0 -- 0").succeeds();
    spawn_in_container(&pmr, "pmr runtime exits.sh --max-restarts 2 -- 3").exits_with(3);
    spawn_in_container(&pmr, "pmr runtime 'kill -KILL $$' --no-autorestart").exits_with(137);
}

#[test]
fn runtime_waits_for_a_slow_reader_but_not_for_a_reader_that_has_exited() {
    let pmr = Sandbox::new();
    // The output is more than the reader's pipe holds, but not so much that the app blocks.
    let slow_pipeline = "pmr runtime 'seq 20000' --no-autorestart | { sleep 6; cat; }";
    assert_same_bytes(pmr.sh(slow_pipeline).stdout, numbered_lines(1..=20_000));
    assert_eq!(pmr.sh("pmr runtime 'seq 200000' --no-autorestart | head -1").stdout, "1\n");
}

#[test]
fn runtime_shares_an_output_file_with_the_script_that_runs_it() {
    let pmr = Sandbox::new();
    pmr.sh("{ echo 0; pmr runtime 'seq 3' --no-autorestart; echo 4; } >shared");
    assert_eq!(pmr.read("shared"), numbered_lines(0..=4));
}

#[test]
fn a_signal_ends_the_start_delay_of_pid_1() {
    let pmr = Sandbox::new();
    let container = spawn_in_container(&pmr, "pmr runtime 'touch ran' --delay 600");
    let init = container_init(&container);

    // The mask shows that pmr has blocked SIGINT, SIGQUIT and SIGTERM in order to wait for them.
    wait_until("it waits", || {
        init.read("comm") == "pmr\n"
            && init.status("SigBlk").is_some_and(|mask| mask.ends_with("4006"))
    });

    init.signal(Signal::SIGTERM);
    container.succeeds();
    assert!(!pmr.folder().join("ran").exists());
}

#[test]
fn runtime_exits_when_its_terminal_closes() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "terminal.py",
        "import os, pty, signal
pid, terminal = pty.fork()
if pid == 0:
    os.execlp('pmr', 'pmr', 'runtime', 'idle.sh', '--settle-time', '0')
signal.pause()",
    );
    let terminal = pmr.spawn_shell("exec python3 terminal.py");
    wait_until("the app runs", || pmr.statuses() == ["online"]);
    drop(terminal);
    wait_until("nothing is left", || pmr.processes().is_empty());
}

#[test]
fn update_is_refused_while_apps_are_still_waiting_to_start() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "Procfile",
        "release: until test -e release; do sleep 0.01; done\nweb: touch ran; sleep 600",
    );
    let _runtime = pmr.spawn("runtime Procfile");
    wait_until("the first one runs", || pmr.names() == ["release"]);

    assert_contains(&pmr.fails("update").stderr, "still starting");
    pmr.sh("touch release");
    wait_until("the second one runs", || pmr.folder().join("ran").exists());
}

#[test]
fn runtime_fails_if_an_app_cannot_start() {
    let pmr = Sandbox::new();
    let output = spawn_in_container(&pmr, "pmr runtime missing.js").fails();
    assert_contains(&output.stderr, "missing.js");
    let output = spawn_in_container(&pmr, "pmr runtime idle.sh --env-command false").fails();
    assert_contains(&output.stderr, "env_command");
    pmr.write_file("Procfile", "release: exit 4\nweb: touch ran");
    spawn_in_container(&pmr, "pmr runtime Procfile").exits_with(4);
    assert!(!pmr.folder().join("ran").exists());
}

#[test]
fn with_json_every_line_is_an_object_and_a_named_file_is_written_too() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "ecosystem.config.js",
        "module.exports = {apps: [
        {name: 'a', script: 'echo one; echo two >&2', autorestart: false, out_file: 'a.log'}]}",
    );
    pmr.sh("ln -s pmr ../bin/pm2-runtime");

    let output =
        spawn_in_container(&pmr, "pm2-runtime start ecosystem.config.js --json").succeeds();
    assert_eq!(field_values(&json_lines(&output.stdout), "message"), ["one"]);
    assert_eq!(field_values(&json_lines(&output.stderr), "message"), ["two"]);
    assert!(field_values(&json_lines(&output.stderr), "event").contains(&"exited"));
    assert_contains(&pmr.read("a.log"), "one");
}

#[test]
fn runtime_reaps_orphans_even_of_processes_that_it_did_not_start() {
    let pmr = Sandbox::new();
    let container =
        spawn_in_container(&pmr, "sh -c '(sleep 600 &); exec pmr runtime idle.sh --settle-time 0'");
    wait_until("the app runs", || pmr.statuses() == ["online"]);

    let init = container_init(&container);
    let orphan =
        children_of(init).into_iter().find(|child| child.read("comm") == "sleep\n").unwrap();
    orphan.signal(Signal::SIGKILL);
    wait_until("it is reaped", || orphan.is_gone());

    init.signal(Signal::SIGINT);
    container.succeeds();
}

#[test]
fn node_runs_without_the_preload_if_the_preload_is_unreadable() {
    let pmr = Sandbox::new();
    pmr.write_file("app.js", "console.log('ran')");
    let mut cases = vec![("mkdir -p $PMR_HOME/preload.cjs", "")];
    if is_root_or_skip() {
        cases.push(("rmdir $PMR_HOME/preload.cjs", "--user nobody"));
    }
    for (preparation, flags) in cases {
        pmr.sh(preparation);
        let run = format!("exec pmr runtime app.js --no-autorestart {flags}");
        let line = format!("sh -c 'mount -n -t tmpfs -o ro tmpfs /run && {run}'");
        let output = spawn_in_container(&pmr, &line).succeeds();
        assert_eq!(output.stdout, "ran\n");
        assert_contains(&output.stderr, "Without pmr's preload");
    }
}

#[test]
fn runtime_prints_the_warnings_of_start_and_reload() {
    let pmr = Sandbox::new();
    let runtime = pmr.spawn("runtime idle.sh --auto-exit --env production --env-file no.env");
    wait_until("it has started", || runtime.stderr().contains("no.env does not exist"));
    assert_contains(&runtime.stderr(), "does nothing for a script");

    runtime.process().signal(Signal::SIGHUP);
    wait_until("it has reloaded", || runtime.stderr().contains("the reload was a restart"));
    assert_eq!(runtime.stderr().matches("no.env").count(), 1);
}

#[test]
fn logs_as_pid_1_suggests_runtime() {
    let pmr = Sandbox::new();
    let container =
        spawn_in_container(&pmr, "sh -c 'pmr start idle.sh --no-wait && exec pmr logs'");
    wait_until("it has said so", || container.stderr().contains("Run them with `pmr runtime`"));
}

#[test]
fn runtime_starts_one_worker_for_each_cpu_of_its_quota() {
    let pmr = Sandbox::new();
    // These files imitate a cgroup with one CPU. Only the container sees them.
    pmr.write_file(
        "limited.sh",
        "set -e
        echo 0::/ >cgroup && mount -n --bind cgroup /proc/1/cgroup
        mount -n -t tmpfs tmpfs /sys/fs/cgroup
        echo cpu >/sys/fs/cgroup/cgroup.controllers
        echo 100000 100000 >/sys/fs/cgroup/cpu.max
        exec pmr runtime 'echo worker' -i 0 --no-autorestart",
    );
    assert_eq!(spawn_in_container(&pmr, "sh limited.sh").succeeds().stdout, "worker\n");
}

#[test]
fn runtime_hides_flags_that_need_a_separate_daemon_but_accepts_them() {
    let pmr = Sandbox::new();
    let help = pmr.sh("ln -s pmr ../bin/pm2-runtime && pm2-runtime --help").stdout;
    assert_contains(&help, "Usage: pmr runtime [OPTIONS]");
    assert_contains(&help, "--no-auto-exit");
    for flag in ["--no-wait", "--update-env", "--attach", "--force", "--prune", "--no-daemon"] {
        assert_not_contains(&help, flag);
        assert_contains(&pmr.ok("start --help").stdout, flag);
        pmr.ok(&format!("runtime true --no-autorestart {flag}"));
    }
}

#[test]
fn sigterm_lets_requests_finish_in_either_mode() {
    for (args, count) in [("server.py -i 2", 2), ("server.js", 1)] {
        let pmr = Sandbox::new();
        let container = spawn_in_container(&pmr, &format!("pmr runtime {args} --drain-timeout 1m"));
        wait_until("it serves", || {
            http_get(pmr.address, "/").is_ok() && pmr.statuses() == vec!["online"; count]
        });

        let mut connection = HttpConnection::open(pmr.address).unwrap();
        connection.send_request("/hold").unwrap();
        container.wait_for("holding");

        container_init(&container).signal(Signal::SIGTERM);
        wait_until("it drains", || pmr.statuses().contains(&"stopping".into()));
        pmr.sh("touch release");
        connection.read_response().unwrap();
        drop(connection);
        container.succeeds();
    }
}

#[test]
fn new_clients_do_not_prolong_the_drain_of_a_cluster() {
    let pmr = Sandbox::new();
    let container = spawn_in_container(&pmr, "pmr runtime server.js -i 2 --drain-timeout 1h");
    wait_until_serving(&pmr, 2);
    let _load = LoadGenerator::start(pmr.address).with_keep_alive();
    container_init(&container).signal(Signal::SIGTERM);
    container.succeeds();
}

#[test]
fn runtime_reloads_on_sighup_and_on_command_and_survives_its_daemon_without_pidfd_getfd() {
    let pmr = Sandbox::new();
    pmr.compile("deny-syscall");
    let container =
        spawn_in_container(&pmr, "./deny-syscall pidfd_getfd pmr runtime server.py -i 2");
    wait_until_serving(&pmr, 2);
    let init = container_init(&container);
    let load = LoadGenerator::start(pmr.address);

    init.signal(Signal::SIGHUP);
    wait_until("it has reloaded", || pmr.restart_counts() == [1, 1]);

    // PID 1 is the keeper, and its child is the daemon.
    children_of(init).pop().unwrap().signal(Signal::SIGKILL);
    pmr.ok("reload");
    assert_eq!(pmr.restart_counts(), [2, 2]);
    load.assert_none_failed();

    init.signal(Signal::SIGTERM);
    container.succeeds();
}

#[test]
fn runtime_neither_saves_nor_restores_the_list() {
    let pmr = Sandbox::new();
    pmr.sh("pmr start idle.sh --name saved -i 2 --settle-time 0 && pmr stop 1");
    pmr.kill_daemon_and_keeper();
    let saved_list = pmr.read(pmr.home().join("state.json"));

    let runtime = pmr.spawn("start idle.sh --no-daemon --settle-time 0");
    // Read-only commands start no daemon, so they do not race the runtime for the home.
    wait_until("the app runs", || pmr.statuses() == ["online"]);
    assert_eq!((pmr.names(), pmr.keeper()), (vec!["idle".into()], runtime.process()));
    assert_contains(&pmr.fails("runtime idle.sh").stderr, "already runs");

    pmr.ok("stop idle");
    assert_not_contains(&runtime.succeeds().stderr, "saved");
    assert_eq!(pmr.read(pmr.home().join("state.json")), saved_list);

    let _resurrected = pmr.spawn("resurrect --no-daemon");
    wait_until("the saved app runs as it did", || pmr.statuses() == ["online", "stopped"]);
}

#[test]
fn with_no_auto_exit_runtime_keeps_running_and_its_apps_do_not_outlive_it() {
    let pmr = Sandbox::new();
    let runtime = pmr.spawn("runtime idle.sh --no-auto-exit --settle-time 0");
    wait_until("the app runs", || pmr.statuses() == ["online"]);
    pmr.sh("pmr stop idle && pmr start idle");
    runtime.process().signal(Signal::SIGKILL);
    wait_until("nothing is left", || pmr.processes().is_empty());
}
