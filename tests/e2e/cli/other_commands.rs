//! The commands `reset`, `sendSignal`, `send`, `attach`, `trigger`, `env`, `id` and `prettylist`,
//! as well as pid files and unhandled promise rejections.

use nix::sys::signal::Signal;

use super::sandbox_with_three_apps;
use crate::harness::{Sandbox, assert_contains, assert_has_line, wait_until};

#[test]
fn reset_zeroes_the_counts_and_restarts_nothing() {
    let pmr = sandbox_with_three_apps();
    pmr.ok("restart all");
    let workers = pmr.workers();

    pmr.ok("reset web-a 3");
    assert_eq!(pmr.restart_counts(), [0, 0, 1, 0]);
    assert_eq!(pmr.workers(), workers);
}

#[test]
fn id_env_and_prettylist_describe_the_apps() {
    let pmr = sandbox_with_three_apps();
    assert_eq!(pmr.ok("id web-a").stdout, "[ 0, 1 ]\n");
    assert_eq!(pmr.ok("id mail.sh").stdout, "[ 3 ]\n");

    let env = pmr.ok("env 1").stdout;
    assert_has_line(&env, &[&format!("LISTEN: {}", pmr.address)]);
    assert_has_line(&env, &["NODE_APP_INSTANCE: 1"]);

    let pretty = pmr.ok("prettylist");
    assert!(pretty.stdout.lines().count() > 20);
    assert_eq!(pretty.json()[3]["name"], "mail");
}

#[test]
fn send_signal_reaches_only_the_main_process() {
    let pmr = Sandbox::new();
    // If the child got SIGUSR1 too, it would die, and the loop would end.
    pmr.write_file(
        "app.sh",
        "trap 'echo got USR1' USR1; sleep 600 & echo $!; while kill -0 $!; do wait; done",
    );
    pmr.ok("start app.sh --settle-time 0");
    let child_pid_line = pmr.wait_for_log("app-out.log", "\n");

    for (count, args) in [(1, "SIGUSR1 app"), (2, "USR1 0"), (3, "10 all")] {
        pmr.ok(&format!("sendSignal {args}"));
        let expected = child_pid_line.clone() + &"got USR1\n".repeat(count);
        pmr.wait_for_log("app-out.log", &expected);
    }

    assert_contains(&pmr.fails("sendSignal SIGNOPE app").stderr, "SIGNOPE");
    assert_eq!(pmr.restart_counts(), [0]);
}

#[test]
fn send_and_attach_write_to_stdin() {
    let pmr = Sandbox::new();
    pmr.write_file("echo.sh", r#"while read -r line; do echo "$pm_id heard $line"; done"#);
    pmr.ok("start echo.sh -i 2 --settle-time 0");

    pmr.ok("send 1 'two words'");
    assert_eq!(pmr.wait_for_log("echo-out.log", "\n"), "1 heard two words\n");

    pmr.ok("send echo everyone");
    pmr.wait_for_log("echo-out.log", "0 heard everyone");
    pmr.wait_for_log("echo-out.log", "1 heard everyone");

    let attached = pmr.spawn_shell("{ echo typed; exec sleep 600; } | pmr attach 0");
    attached.wait_for("0 heard typed");
}

#[test]
fn trigger_prints_each_workers_reply() {
    let pmr = Sandbox::new();
    pmr.ok("start actions.js -i 2 --wait-ready --namespace shop");

    let replies = pmr.ok("trigger actions count").stdout;
    assert_has_line(&replies, &[r#"[actions:0:shop]={"instance":0}"#]);
    assert_has_line(&replies, &[r#"[actions:1:shop]={"instance":1}"#]);

    assert_eq!(pmr.ok("trigger 1 greet you").stdout, "[actions:1:shop]=\"hello you\"\n");
    assert_contains(&pmr.fails("trigger actions dance").stderr, "dance");
    assert_eq!(pmr.restart_counts(), [0, 0]);
}

#[test]
fn pid_files_follow_the_workers() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh -i 2 --settle-time 0");
    let pid_file = |id: u64| pmr.home().join(format!("pids/idle-{id}.pid"));
    let pid_files_match = || {
        let slots = pmr.slots();
        slots.iter().all(|slot| pmr.read(pid_file(slot.id)).trim() == slot.process.0.to_string())
    };
    assert!(pid_files_match());

    // In a reload, the old worker exits after the new worker's pid has been written.
    pmr.ok("reload idle");
    assert!(pid_files_match());

    pmr.slot_of("idle").process.signal(Signal::SIGKILL);
    wait_until("it has respawned", || pmr.restart_counts() == [2, 1] && pid_files_match());

    pmr.ok("stop 1");
    assert_eq!([pid_file(0).exists(), pid_file(1).exists()], [true, false]);

    pmr.ok("kill");
    assert!(!pid_file(0).exists());
}

#[test]
fn the_path_of_a_pid_file_can_be_chosen() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --pid run/one.pid --settle-time 0");
    assert_eq!(pmr.read("run/one-0.pid").trim(), pmr.slot().process.0.to_string());

    pmr.write_file("a.yml", "{ name: two, script: idle.sh, instances: 2, pid_file: run/two.pid }");
    pmr.ok("start a.yml --settle-time 0");
    let slot = pmr.slots().remove(2);
    assert_eq!(pmr.read("run/two-2.pid").trim(), slot.process.0.to_string());
    assert_eq!(slot.pm2_env("pm_pid_path"), &pmr.absolute_path("run/two-2.pid"));
}

#[test]
fn an_unhandled_rejection_is_logged_and_by_default_does_not_end_the_worker() {
    let pmr = Sandbox::new();
    for (name, flags) in [("fork", ""), ("cluster", "-i 1")] {
        pmr.ok(&format!("start unhandled-rejection.js -n {name} {flags} --settle-time 0"));
        pmr.wait_for_log(&format!("{name}-out.log"), "still here");
        pmr.wait_for_log(&format!("{name}-error.log"), "nobody caught this");
    }
    assert_eq!(pmr.restart_counts(), [0, 0]);

    let flags = "--unhandled-rejections exit --no-autorestart --settle-time 1h";
    let stderr = pmr.fails(&format!("start unhandled-rejection.js {flags}")).stderr;
    assert_contains(&stderr, "nobody caught this");
    assert_eq!(pmr.slot_of("unhandled-rejection").pm2_env("exit_code"), 1);
}
