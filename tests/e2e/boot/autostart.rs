//! How a command starts the daemon on a machine with systemd.

use super::SimulatedMachine;
use crate::harness::{Process, assert_contains, assert_not_contains};

/// Returns the unit that started the user's daemon, or `None` if no unit did.
///
/// The stand-in for `systemctl` sets `$UNIT` in each daemon that it starts.
fn unit_of_daemon(machine: &SimulatedMachine, user: &str) -> Option<String> {
    let pid = machine.read(&format!("{user}/.pmr/pmr.pid"));
    Process(pid.trim().parse().unwrap()).env().remove("UNIT")
}

#[test]
fn the_daemon_is_started_through_its_unit_from_a_fresh_copy_of_the_binary() {
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    machine.run("web", "pmr startup --user-unit && echo stale >~/.pmr/bin/pmr").succeeds();

    machine.run("web", "pmr start idle.sh").succeeds();
    assert_eq!(unit_of_daemon(&machine, "web").unwrap(), "pmr.service");
    machine.run("web", r#"cmp "$(command -v pmr)" ~/.pmr/bin/pmr"#).succeeds();

    machine.take_calls();
    machine.run("web", "PMR_HOME=~/other pmr start idle.sh").succeeds();
    assert!(machine.take_calls().is_empty());
}

#[test]
fn without_permission_to_start_the_unit_the_daemon_is_started_directly() {
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    machine.run_with_sudo("web", "pmr startup");

    let stderr = machine.run("web", "pmr start idle.sh").succeeds().stderr;
    assert_contains(&stderr, "`pmr kill && sudo systemctl start pmr-web.service`");
    assert_eq!(unit_of_daemon(&machine, "web"), None);
    assert_contains(&machine.read("calls"), "systemctl --no-ask-password start pmr-web.service");
}

#[test]
fn startup_says_how_to_move_a_daemon_under_the_unit() {
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    let stdout = machine.run("root", "pmr start idle.sh && pmr startup").succeeds().stdout;
    assert_contains(&stdout, "started by hand");

    let suggested_command = stdout.lines().last().unwrap();
    machine.run("root", suggested_command).succeeds();
    assert_eq!(unit_of_daemon(&machine, "root").unwrap(), "pmr-root.service");
    assert_contains(&machine.run("root", "pmr list").succeeds().stdout, "idle");
}

#[test]
fn starting_a_daemon_that_a_logout_would_kill_prints_a_warning() {
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    let start_in_cgroup = |group: &str| {
        machine.sandbox.write_file("cgroup", format!("0::/user.slice/{group}\n"));
        let line = "mount -n --bind cgroup /proc/$$/cgroup && exec pmr start idle.sh";
        let stderr = machine.run("root", line).succeeds().stderr;
        machine.run("root", "pmr kill").succeeds();
        stderr
    };
    let configure = |file: &str, text: &str| {
        machine.sandbox.write_file(&format!("machine/etc/systemd/{file}"), text);
    };

    configure("logind.conf", "[Login]\n#KillUserProcesses=yes\nKillExcludeUsers=db\n");
    assert_contains(&start_in_cgroup("session-4.scope"), "when you log out");
    assert_not_contains(&start_in_cgroup("tmux.scope"), "log out");

    configure("logind.conf.d/zz.conf", "[Login]\nKillUserProcesses=no\n");
    assert_not_contains(&start_in_cgroup("session-4.scope"), "log out");
}
