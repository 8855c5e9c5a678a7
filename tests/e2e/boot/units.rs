//! Installing and removing units.

use std::os::unix::fs::MetadataExt;

use super::{Machine, WEB_UNIT};
use crate::harness::{Sandbox, assert_contains, assert_not_contains};

#[test]
fn root_installs_a_unit_for_a_user_and_removes_it() {
    let Some(machine) = Machine::new() else { return };
    let said = machine.run("root", "pmr startup ubuntu -u web").succeeds().stdout;
    assert_contains(&said, "\nsystemctl start pmr-web.service\n");
    assert_eq!(machine.calls(), ["systemctl enable pmr-web.service"]);
    let (unit, home) = (machine.read(WEB_UNIT), machine.path("web/.pmr"));
    assert_contains(&unit, &format!("\nUser=web\nEnvironment=PMR_HOME={home}\n"));
    for made in ["", "/bin", "/bin/pmr"] {
        assert_eq!(std::fs::metadata(format!("{home}{made}")).unwrap().uid(), 61001);
    }

    machine.run("root", "pmr startup -u web --wait-ip").succeeds();
    assert_contains(&machine.read(WEB_UNIT), "\nWants=network-online.target\n");

    machine.calls();
    machine.run("root", "pmr unstartup -u web").succeeds();
    let calls = ["stop pmr-web.service", "disable pmr-web.service", "daemon-reload"];
    assert_eq!(machine.calls(), calls.map(|call| format!("systemctl {call}")));
    assert!(!machine.has(WEB_UNIT) && !machine.has("web/.pmr/bin/pmr"));
    assert_contains(&machine.run("root", "pmr unstartup -u web").succeeds().stdout, "No unit");
}

#[test]
fn the_sudo_command_installs_what_was_asked_for() {
    let Some(machine) = Machine::new() else { return };
    for home in [
        "",
        r#"PMR_HOME="$HOME/it's \"100%\" \$x"'\n;
User=root'"#,
    ] {
        let startup = format!("{home} pmr startup --service-name shop --wait-ip");
        let printed = machine.run("web", &format!("{startup} --print")).succeeds().stdout;
        machine.with_sudo("web", &startup);
        assert_eq!(machine.read("etc/systemd/system/shop.service"), printed);
        assert_not_contains(&printed, "\nUser=root");

        machine.with_sudo("web", &format!("{home} pmr unstartup"));
        assert!(!machine.has("etc/systemd/system/shop.service"));
    }
}

#[test]
fn a_user_unit_lingers_and_needs_no_root() {
    const UNIT: &str = "web/.config/systemd/user/pmr.service";
    let Some(machine) = Machine::new() else { return };
    let said = machine.run("web", "pmr startup --user-unit").succeeds().stdout;
    assert_contains(&said, "\nsystemctl --user start pmr.service\n");
    assert_eq!(
        machine.calls(),
        ["loginctl enable-linger web", "systemctl --user enable pmr.service"]
    );
    assert_contains(&machine.read(UNIT), "\nWantedBy=default.target\n");
    assert_not_contains(&machine.read(UNIT), "User=");
    machine.run("web", "pmr unstartup").succeeds();
    assert!(!machine.has(UNIT));

    let refused = machine.run("db", "pmr startup --user-unit").fails();
    assert_eq!(refused.stdout, "sudo loginctl enable-linger db\n");
}

#[test]
fn an_installed_binary_is_named_where_it_is() {
    let Some(machine) = Machine::new() else { return };
    machine.run("web", r#"install -D "$(command -v pmr)" ~/.local/bin/pmr"#).succeeds();
    machine.with_sudo("web", "~/.local/bin/pmr startup");
    let program = machine.path("web/.local/bin/pmr");
    assert_contains(&machine.read(WEB_UNIT), &format!("\nExecStart={program} daemon --restore\n"));
    assert!(!machine.has("web/.pmr/bin"));

    // web could replace it, and so become root.
    let link = format!("mkdir -p ~/.local/bin && ln -s {program} ~/.local/bin/pmr");
    let roots = machine.run("root", &format!("{link} && {program} startup --print")).succeeds();
    assert_contains(&roots.stdout, &machine.path("root/.pmr/bin/pmr"));
}

#[test]
fn the_unit_outlives_the_node_version_that_pmr_was_installed_under() {
    let Some(machine) = Machine::new() else { return };
    let install = r#"real=~/.nvm/versions/node/v20.1.0/lib/node_modules/pmr-supervisor/bin/pmr
        install -D "$(command -v pmr)" $real && mkdir -p ~/.local/bin && ln -s $real ~/.local/bin"#;
    machine.run("web", install).succeeds();
    machine.with_sudo("web", "~/.local/bin/pmr startup");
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
    let Some(machine) = Machine::new() else { return };
    machine.0.write_file(
        &format!("machine/{TEMPLATE}"),
        include_str!("../../../packaging/pmr@.service"),
    );
    machine.run("root", "systemctl enable pmr@web.service").succeeds();
    assert_contains(&machine.run("web", "pmr startup").fails().stderr, "pmr@web.service already");

    machine.calls();
    machine.with_sudo("web", "pmr unstartup");
    assert_eq!(
        machine.calls(),
        ["systemctl stop pmr@web.service", "systemctl disable pmr@web.service"]
    );
    assert!(machine.has(TEMPLATE));
}

#[test]
fn printing_changes_nothing() {
    let pmr = Sandbox::new();
    let unit = pmr.ok("startup --print").stdout;
    for line in ["Type=notify", "OOMPolicy=continue", "KillMode=mixed", "Restart=on-failure"] {
        assert_contains(&unit, &format!("\n{line}\n"));
    }
    assert!(!pmr.home().exists());
}
