//! A command that needs a daemon, on a machine with systemd.

use super::Machine;
use crate::harness::{Process, assert_contains, assert_not_contains};

/// The stand-in for systemctl gives its daemons this variable.
fn unit_of_daemon(machine: &Machine, user: &str) -> Option<String> {
    let pid = machine.read(&format!("{user}/.pmr/pmr.pid"));
    Process(pid.trim().parse().unwrap()).env().remove("UNIT")
}

#[test]
fn the_daemon_is_started_through_its_unit_from_a_fresh_copy() {
    let Some(machine) = Machine::new() else { return };
    machine.run("web", "pmr startup --user-unit && echo stale >~/.pmr/bin/pmr").succeeds();
    machine.run("web", "pmr start idle.sh").succeeds();
    assert_eq!(unit_of_daemon(&machine, "web").unwrap(), "pmr.service");
    machine.run("web", r#"cmp "$(command -v pmr)" ~/.pmr/bin/pmr"#).succeeds();

    machine.calls();
    machine.run("web", "PMR_HOME=~/other pmr start idle.sh").succeeds();
    assert!(machine.calls().is_empty());
}

#[test]
fn without_the_right_to_start_the_unit_the_daemon_is_started_by_hand() {
    let Some(machine) = Machine::new() else { return };
    machine.with_sudo("web", "pmr startup");
    let said = machine.run("web", "pmr start idle.sh").succeeds().stderr;
    assert_contains(&said, "`pmr kill && sudo systemctl start pmr-web.service`");
    assert_eq!(unit_of_daemon(&machine, "web"), None);
    assert_contains(&machine.read("calls"), "systemctl --no-ask-password start pmr-web.service");
}

#[test]
fn startup_says_how_to_move_a_daemon_under_the_unit() {
    let Some(machine) = Machine::new() else { return };
    let said = machine.run("root", "pmr start idle.sh && pmr startup").succeeds().stdout;
    assert_contains(&said, "started by hand");
    machine.run("root", said.lines().last().unwrap()).succeeds();
    assert_eq!(unit_of_daemon(&machine, "root").unwrap(), "pmr-root.service");
    assert_contains(&machine.run("root", "pmr list").succeeds().stdout, "idle");
}

#[test]
fn a_daemon_that_a_logout_would_end_comes_with_a_warning() {
    let Some(machine) = Machine::new() else { return };
    let start_in = |group: &str| {
        machine.0.write_file("cgroup", format!("0::/user.slice/{group}\n"));
        let line = "mount -n --bind cgroup /proc/$$/cgroup && exec pmr start idle.sh";
        let said = machine.run("root", line).succeeds().stderr;
        machine.run("root", "pmr kill").succeeds();
        said
    };
    let configure =
        |file: &str, text: &str| machine.0.write_file(&format!("machine/etc/systemd/{file}"), text);
    configure("logind.conf", "[Login]\n#KillUserProcesses=yes\nKillExcludeUsers=db\n");
    assert_contains(&start_in("session-4.scope"), "when you log out");
    assert_not_contains(&start_in("tmux.scope"), "log out");
    configure("logind.conf.d/zz.conf", "[Login]\nKillUserProcesses=no\n");
    assert_not_contains(&start_in("session-4.scope"), "log out");
}
