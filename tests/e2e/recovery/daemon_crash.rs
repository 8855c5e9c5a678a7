//! The daemon is killed, and its keeper starts another.

use nix::sys::signal::Signal;

use super::sandbox_with_fault_injection;
use crate::harness::{
    LoadGenerator, Process, SampleServer, Sandbox, assert_contains, assert_same_bytes,
    for_each_server, http_get, is_refused, numbered_lines, responding_workers, wait_until,
};

for_each_server!(
    workers_keep_their_pids_and_their_clients,
    a_worker_that_dies_between_daemons_is_replaced_and_its_exit_status_is_kept,
    a_reload_in_progress_finishes_and_its_client_gets_the_result,
    a_reload_in_progress_still_rejects_a_bad_release,
);

fn workers_keep_their_pids_and_their_clients(server: SampleServer) {
    let pmr = Sandbox::unprivileged();
    pmr.start_server(&server.cluster_args(2));
    pmr.ok("reload");
    let workers = pmr.workers();
    let slots = pmr.slots();
    let load = LoadGenerator::start(pmr.address);

    pmr.kill_daemon();
    pmr.kill_daemon();

    for (before, after) in slots.iter().zip(pmr.slots()) {
        assert_eq!((after.process, after.restarts, &*after.status), (before.process, 1, "online"));
        assert_eq!(after.pm2_env("pm_uptime"), before.pm2_env("pm_uptime"));
        assert_eq!(after.pmr("exits"), before.pmr("exits"));
    }
    assert_eq!(responding_workers(pmr.address, 2), workers);

    pmr.ok("reload");
    assert!(workers.iter().all(|worker| worker.is_gone()));
    load.assert_none_failed();

    pmr.ok("delete all");
    assert!(is_refused(pmr.address));
}

fn a_worker_that_dies_between_daemons_is_replaced_and_its_exit_status_is_kept(
    server: SampleServer,
) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(1));
    let worker = pmr.slot().process;
    let mut client = None;

    pmr.while_daemon_is_down(|| {
        worker.signal(Signal::SIGVTALRM);
        wait_until("it is dead", || !worker.is_alive());
        let address = pmr.address;
        client = Some(std::thread::spawn(move || http_get(address, "/")));
    });

    let responder = client.unwrap().join().unwrap().unwrap();
    let slot = pmr.wait_for_slot("it is replaced", |slot| slot.process == responder);
    assert_eq!((slot.restarts, &slot.last_exit()["signal"]), (1, &"SIGVTALRM".into()));
}

fn a_reload_in_progress_finishes_and_its_client_gets_the_result(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(2));
    let old = pmr.workers();
    let events = pmr.events();
    let load = LoadGenerator::start(pmr.address);

    pmr.sh("touch pause");
    let reload = pmr.spawn("reload");
    events.wait_for_n("launched", 2);
    pmr.while_daemon_is_down(|| {
        pmr.sh("rm pause");
    });

    reload.succeeds();
    assert!(responding_workers(pmr.address, 2).is_disjoint(&old));
    assert_eq!(pmr.restart_counts(), [1, 1]);
    load.assert_none_failed();
}

fn a_reload_in_progress_still_rejects_a_bad_release(server: SampleServer) {
    let pmr = Sandbox::new();
    pmr.start_server(&server.cluster_args(1));
    let old = pmr.workers();
    let events = pmr.events();
    let load = LoadGenerator::start(pmr.address);

    let reload = pmr.spawn("reload --settle-time 1h");
    let candidate = Process::from_json(&events.wait_for("listening")["pid"]);
    pmr.while_daemon_is_down(|| candidate.signal(Signal::SIGKILL));

    assert_contains(&reload.fails().stderr, "SIGKILL");
    assert_eq!(pmr.workers(), old);
    load.assert_none_failed();
}

#[test]
fn an_adopted_worker_is_supervised_like_any_other() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    pmr.ok("start tree.sh --settle-time 0");
    wait_until("the tree has grown", || pmr.log("tree-out.log").lines().count() == 4);
    pmr.kill_daemon();

    app.exit(7);
    wait_until("it is replaced", || pmr.slot_of("app").restarts == 1);
    assert_eq!(pmr.slot_of("app").last_exit()["code"], 7);

    pmr.ok("stop tree");
    assert!(pmr.log("tree-out.log").lines().all(|pid| !Process(pid.parse().unwrap()).is_alive()));
    assert_contains(&pmr.timeline("app"), "the daemon was ended by SIGKILL");
}

#[test]
fn output_from_between_two_daemons_reaches_the_files_and_a_follower() {
    let pmr = Sandbox::new();

    // For each line of input, the app prints that range of numbers and then creates a file.
    pmr.write_file(
        "app.sh",
        "echo 1; while read -r first last; do seq $first $last; touch wrote-$last; done",
    );
    pmr.ok("start app.sh --settle-time 0");
    let follower = pmr.follow_logs("--raw", "1\n");
    let worker = pmr.slot().process;

    pmr.while_daemon_is_down(|| {
        pmr.sh(&format!("echo 2 5000 >/proc/{}/fd/0", worker.0));
        wait_until("it has written", || pmr.folder().join("wrote-5000").exists());
    });

    pmr.ok("send app '5001 6000'");
    pmr.wait_for_exact_log("app-out.log", numbered_lines(1..=6000));
    assert_same_bytes(follower.wait_for("6000\n"), numbered_lines(1..=6000));
}

#[test]
fn a_kill_loses_at_most_one_read_and_the_unfinished_line() {
    const KILLS: usize = 5;
    let pmr = Sandbox::new();
    pmr.ok("start 'seq -w 99999999' --name app --log-max-size 0 --no-wait");
    for _ in 0..KILLS {
        pmr.kill_daemon();
    }
    pmr.ok("stop app");

    let log = pmr.log("app-out.log");
    let complete_lines = log.lines().filter(|line| line.len() == 8);
    let numbers: Vec<usize> = complete_lines.map(|line| line.parse().unwrap()).collect();
    let gaps: Vec<usize> =
        numbers.windows(2).map(|pair| pair[1] - pair[0] - 1).filter(|&gap| gap > 0).collect();

    // A line has 9 bytes. A kill may lose one read of 64 KiB, and a partial line at each end.
    let max_lost_bytes = (64 << 10) + 2 * 9;
    assert!(
        gaps.len() <= KILLS && gaps.iter().all(|lines| lines * 9 <= max_lost_bytes),
        "{gaps:?}"
    );
}

#[test]
fn an_interrupted_rotation_is_finished() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    app.print("1\n");
    pmr.wait_for_exact_timeline("--raw", "1\n");

    // This is what a daemon leaves behind if it dies just after it has renamed the log.
    pmr.while_daemon_is_down(|| {
        pmr.sh("cd $PMR_HOME/logs && mv app-out.log app-out__2030-01-02_03-04-05-006.log");
    });
    app.print("2\n");
    pmr.wait_for_exact_timeline("--raw", "1\n2\n");
}

#[test]
fn a_fifo_keeps_its_unread_output() {
    let pmr = Sandbox::new();
    pmr.sh("mkfifo unread");
    let app = pmr.start_scripted("app", "-o unread");
    app.print("1\n");

    // `update` returns only after the log thread has finished all earlier work.
    pmr.ok("update");
    pmr.kill_daemon();
    app.print("2\n");
    assert_eq!(pmr.sh("head -n 2 unread").stdout, "1\n2\n");
}

#[test]
fn no_system_call_is_left_waiting_for_a_dead_daemon() {
    let pmr = Sandbox::new();
    pmr.ok("start binds-in-loop.py --cluster");
    let worker = pmr.slot().process;
    for _ in 0..5 {
        pmr.kill_daemon();
        let before = pmr.read("rounds");
        wait_until("it binds again", || pmr.read("rounds") != before);
    }
    assert_eq!(pmr.slot().process, worker);
}

#[test]
fn a_stop_in_progress_signals_once_and_still_ends_with_a_forced_kill() {
    let pmr = Sandbox::new();
    pmr.write_file("app.sh", "trap 'echo asked' INT; echo started; while :; do read -r line; done");
    pmr.ok("start app.sh --kill-timeout 2s --settle-time 0");
    pmr.wait_for_log("app-out.log", "started");

    let stop = pmr.spawn("stop app");
    pmr.wait_for_log("app-out.log", "asked");
    pmr.kill_daemon();

    stop.succeeds();
    assert_eq!(pmr.slot().last_exit()["forced"], true);
    assert_eq!(pmr.log("app-out.log"), "started\nasked\n");
}

#[test]
fn a_command_that_is_resent_to_the_next_daemon_runs_once() {
    let pmr = Sandbox::new();
    pmr.sh("touch release && pmr start sd-notify.py -x --wait-ready && rm release");
    let events = pmr.events();

    let scale = pmr.spawn("scale sd-notify +1");
    events.wait_for("rollout_started");
    pmr.kill_daemon();
    pmr.sh("touch release");
    scale.succeeds();
    assert_eq!(pmr.slots().len(), 2);
}

#[test]
fn schedules_watchers_and_actions_keep_working() {
    let pmr = Sandbox::new();
    pmr.write_file("watched/app.sh", "exec sleep 600");
    pmr.ok("start app.sh --cwd watched --watch --settle-time 0");
    pmr.ok("start 'echo ran' --name job --no-autorestart --cron-restart '* * * * * *'");
    pmr.write_file(
        "acts.js",
        "process.on('message', () => process.send({type: 'axm:reply', data: {return: 42}}));
        process.send({type: 'axm:action', data: {action_name: 'ask'}}); process.send('ready');",
    );
    pmr.ok("start acts.js --wait-ready");
    pmr.kill_daemon();

    assert_contains(&pmr.ok("trigger acts ask").stdout, "=42");
    let earlier_runs = pmr.log("job-out.log");
    wait_until("the job runs again", || pmr.log("job-out.log") != earlier_runs);
    wait_until("a change restarts the app", || {
        pmr.sh("echo >>watched/app.sh");
        pmr.slot_of("app").restarts > 0
    });
}

#[test]
fn an_invalid_config_does_not_prevent_recovery() {
    let pmr = Sandbox::new();
    let app = pmr.start_scripted("app", "");
    pmr.write_config("log_max_size = ");
    pmr.kill_daemon();
    app.print("still here\n");
    pmr.wait_for_exact_log("app-out.log", "still here\n");
}

#[test]
fn a_hung_daemon_is_replaced() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let workers = pmr.workers();
    let hung = pmr.daemon();

    hung.pause();
    assert_eq!(pmr.workers(), workers);
    assert!(hung.is_gone());
    assert_contains(&pmr.daemon_log(), "the daemon hung");
}

#[test]
fn a_daemon_that_crashes_at_every_start_backs_off_and_the_workers_stay_up() {
    let pmr = sandbox_with_fault_injection();
    pmr.start_server("server.js -i 2");
    let workers = pmr.workers();
    let load = LoadGenerator::start(pmr.address);
    let (daemon, keeper) = pmr.daemon_and_keeper();

    pmr.sh("ln -s ../bin/pmr crashing");
    daemon.signal(Signal::SIGKILL);
    assert_contains(&pmr.fails("list").stderr, &format!("`kill {}` stops everything", keeper.0));
    wait_until("it waits a while", || {
        pmr.daemon_log().contains("SIGABRT; the next daemon starts in 800 ms")
    });

    pmr.sh("rm crashing");
    wait_until("a daemon is back", || pmr.sh("pmr ping || true").stdout.contains("pong"));
    assert_eq!(pmr.workers(), workers);
    load.assert_none_failed();
}

#[test]
fn a_keeper_without_a_daemon_still_stops_the_apps() {
    let pmr = sandbox_with_fault_injection();
    pmr.start_server("server.js -i 2");
    let (daemon, keeper) = pmr.daemon_and_keeper();

    pmr.sh("ln -s ../bin/pmr crashing");
    daemon.signal(Signal::SIGKILL);
    pmr.fails("list");

    keeper.signal(Signal::SIGTERM);
    wait_until("nothing is left", || pmr.processes().is_empty());
}

#[test]
fn daemons_leave_no_descriptors_behind() {
    let pmr = Sandbox::new();
    pmr.start_server("server.py -i 2");
    pmr.kill_daemon();
    let fd_count = || pmr.daemon().open_fds().len();
    let before = fd_count();

    for _ in 0..4 {
        pmr.kill_daemon();
    }
    pmr.ok("update");
    // Either count may include a client's connection.
    wait_until("it holds no more than before", || fd_count() <= before + 1);

    pmr.ok("reload");
    assert!(pmr.slots().iter().all(|slot| slot.process.open_fds().len() <= 4));
}
