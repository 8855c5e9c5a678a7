//! Installing and removing units.

use std::os::unix::fs::MetadataExt;

use super::{SimulatedMachine, WEB_UNIT};
use crate::harness::{Sandbox, assert_contains, assert_not_contains};

/// The uid that `tests/apps/machine/enter.sh` gives to the user `web`.
const WEB_UID: u32 = 61001;

#[test]
fn root_installs_a_unit_for_a_user_and_removes_it() {
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    let stdout = machine.run("root", "pmr startup ubuntu -u web").succeeds().stdout;
    assert_contains(&stdout, "\nsystemctl start pmr-web.service\n");
    assert_eq!(machine.take_calls(), ["systemctl enable pmr-web.service"]);

    let unit = machine.read(WEB_UNIT);
    let home = machine.path("web/.pmr");
    assert_contains(&unit, &format!("\nUser=web\nEnvironment=PMR_HOME={home}\n"));
    for created in ["", "/bin", "/bin/pmr"] {
        assert_eq!(std::fs::metadata(format!("{home}{created}")).unwrap().uid(), WEB_UID);
    }

    machine.run("root", "pmr startup -u web --wait-ip").succeeds();
    assert_contains(&machine.read(WEB_UNIT), "\nWants=network-online.target\n");

    machine.take_calls();
    machine.run("root", "pmr unstartup -u web").succeeds();
    let calls = ["stop pmr-web.service", "disable pmr-web.service", "daemon-reload"];
    assert_eq!(machine.take_calls(), calls.map(|call| format!("systemctl {call}")));
    assert!(!machine.exists(WEB_UNIT) && !machine.exists("web/.pmr/bin/pmr"));

    assert_contains(&machine.run("root", "pmr unstartup -u web").succeeds().stdout, "No unit");
}

#[test]
fn the_sudo_command_installs_what_was_asked_for() {
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    let awkward_home = r#"PMR_HOME="$HOME/it's \"100%\" \$x"'\n;
User=root'"#;

    for home in ["", awkward_home] {
        let startup = format!("{home} pmr startup --service-name shop --wait-ip");
        let printed = machine.run("web", &format!("{startup} --print")).succeeds().stdout;
        machine.run_with_sudo("web", &startup);
        assert_eq!(machine.read("etc/systemd/system/shop.service"), printed);
        assert_not_contains(&printed, "\nUser=root");

        machine.run_with_sudo("web", &format!("{home} pmr unstartup"));
        assert!(!machine.exists("etc/systemd/system/shop.service"));
    }
}

#[test]
fn a_user_unit_enables_lingering_and_needs_no_root() {
    const UNIT: &str = "web/.config/systemd/user/pmr.service";
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };

    let stdout = machine.run("web", "pmr startup --user-unit").succeeds().stdout;
    assert_contains(&stdout, "\nsystemctl --user start pmr.service\n");
    assert_eq!(
        machine.take_calls(),
        ["loginctl enable-linger web", "systemctl --user enable pmr.service"]
    );
    assert_contains(&machine.read(UNIT), "\nWantedBy=default.target\n");
    assert_not_contains(&machine.read(UNIT), "User=");

    machine.run("web", "pmr unstartup").succeeds();
    assert!(!machine.exists(UNIT));

    let refused = machine.run("db", "pmr startup --user-unit").fails();
    assert_eq!(refused.stdout, "sudo loginctl enable-linger db\n");
}

#[test]
fn the_unit_runs_an_installed_binary_in_place_unless_another_user_could_replace_it() {
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    machine.run("web", r#"install -D "$(command -v pmr)" ~/.local/bin/pmr"#).succeeds();
    machine.run_with_sudo("web", "~/.local/bin/pmr startup");

    let program = machine.path("web/.local/bin/pmr");
    assert_contains(&machine.read(WEB_UNIT), &format!("\nExecStart={program} daemon --restore\n"));
    assert!(!machine.exists("web/.pmr/bin"));

    // Root's unit must use a copy, because `web` could replace this binary and so become root.
    let link = format!("mkdir -p ~/.local/bin && ln -s {program} ~/.local/bin/pmr");
    let root_unit = machine.run("root", &format!("{link} && {program} startup --print")).succeeds();
    assert_contains(&root_unit.stdout, &machine.path("root/.pmr/bin/pmr"));
}

#[test]
fn the_unit_outlives_the_node_version_that_pmr_was_installed_under() {
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    let install = r#"real=~/.nvm/versions/node/v20.1.0/lib/node_modules/pmr-supervisor/bin/pmr
        install -D "$(command -v pmr)" $real && mkdir -p ~/.local/bin && ln -s $real ~/.local/bin"#;
    machine.run("web", install).succeeds();
    machine.run_with_sudo("web", "~/.local/bin/pmr startup");
    machine.run("web", "rm -r ~/.nvm").succeeds();

    let unit = machine.read(WEB_UNIT);
    assert_not_contains(&unit, "node");
    let start = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let version = machine.run("web", &start.replace("daemon --restore", "--version")).succeeds();
    assert_contains(&version.stdout, env!("CARGO_PKG_VERSION"));
}

#[test]
fn an_instance_of_the_template_is_found_and_only_disabled() {
    const TEMPLATE: &str = "etc/systemd/system/pmr@.service";
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    let template = include_str!("../../../packaging/pmr@.service");
    machine.sandbox.write_file(&format!("machine/{TEMPLATE}"), template);
    machine.run("root", "systemctl enable pmr@web.service").succeeds();
    assert_contains(&machine.run("web", "pmr startup").fails().stderr, "pmr@web.service already");

    machine.take_calls();
    machine.run_with_sudo("web", "pmr unstartup");
    assert_eq!(
        machine.take_calls(),
        ["systemctl stop pmr@web.service", "systemctl disable pmr@web.service"]
    );
    assert!(machine.exists(TEMPLATE));
}

#[test]
fn startup_with_print_changes_nothing() {
    let pmr = Sandbox::new();
    let unit = pmr.ok("startup --print").stdout;
    for line in ["Type=notify", "OOMPolicy=continue", "KillMode=mixed", "Restart=on-failure"] {
        assert_contains(&unit, &format!("\n{line}\n"));
    }
    assert!(!pmr.home().exists());
}
