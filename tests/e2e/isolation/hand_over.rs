//! Nothing falls between two daemons, or between a daemon and a keeper that is stopped.

use nix::sys::signal::Signal;

use crate::harness::{Process, Sandbox, assert_contains, wait_for_value, wait_until};

/// Waits until a command has written its pid to `file`, and removes the file.
fn take_pid(pmr: &Sandbox, file: &str) -> Process {
    let pid = wait_for_value("the command runs", || pmr.read(file).trim().parse().ok());
    std::fs::remove_file(pmr.folder().join(file)).unwrap();
    Process(pid)
}

#[test]
fn probe_commands_and_env_commands_end_with_their_daemon() {
    let pmr = Sandbox::new();
    pmr.write_script("hangs.sh", r#"sleep 600 & echo $! > "$1"; wait"#);
    let check = r#"{command:"./hangs.sh probe.pid",timeout:"10m",grace_period:"10m"}"#;
    pmr.ok(&format!("start idle.sh --no-wait --listen-timeout 10m --health-check '{check}'"));
    let _start = pmr.spawn("start idle.sh --name env --env-command './hangs.sh env.pid'");

    let endings: [&dyn Fn(); 3] =
        [&|| drop(pmr.ok("update")), &|| pmr.kill_daemon(), &|| drop(pmr.ok("kill"))];
    for end_daemon in endings {
        let commands = [take_pid(&pmr, "probe.pid"), take_pid(&pmr, "env.pid")];
        end_daemon();
        wait_until("the commands have ended", || !commands.iter().any(|it| it.is_alive()));
    }
}

#[test]
fn an_agent_that_an_env_command_has_left_survives_a_crash_of_the_daemon() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --env-command 'setsid sleep 600 > /dev/null & echo $! > agent.pid'");
    let agent = take_pid(&pmr, "agent.pid");
    pmr.kill_daemon();
    assert!(agent.is_alive());
}

#[test]
fn no_bind_fails_in_a_worker_that_is_launched_as_the_daemon_hands_over() {
    let pmr = Sandbox::new();
    pmr.compile("binds-once");
    pmr.ok("start ./binds-once --cluster -i 8 --restart-delay 1 --no-wait --merge-logs");
    for _ in 0..20 {
        pmr.ok("update");
    }
    pmr.wait_for_log("binds-once-out.log", "bound");
    pmr.ok("kill");
    assert_eq!(pmr.log("binds-once-error.log"), "");
}

#[test]
fn a_stopped_keeper_hides_no_exit_and_makes_no_command_hang() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --restart-delay 1");
    pmr.ok("update");
    let (first, keeper) = (pmr.slot().process, pmr.keeper());
    keeper.pause();

    first.signal(Signal::SIGKILL);
    let slot = pmr
        .wait_for_slot("it has respawned", |slot| slot.process != first && slot.status == "online");
    assert_eq!(slot.last_exit()["signal"], "SIGKILL");
    assert_contains(&pmr.fails("update").stderr, &format!("kill -CONT {}", keeper.0));

    pmr.ok("kill");
    assert!(!keeper.is_alive());
}
