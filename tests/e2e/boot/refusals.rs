//! The cases in which `pmr startup` and `pmr unstartup` refuse to act.

use super::{SimulatedMachine, WEB_UNIT};
use crate::harness::assert_contains;

#[test]
fn startup_refuses_a_home_that_does_not_belong_to_the_units_user() {
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    let assert_refused = |flags: &str, expected_error: &str| {
        assert_contains(
            &machine.run("root", &format!("pmr startup {flags}")).fails().stderr,
            expected_error,
        );
    };

    assert_refused("--hp machine/web", "web belongs to web, and the unit would run as root");
    machine.run("web", "mkdir ~/.pmr").succeeds();
    assert_refused("--hp machine/web", ".pmr belongs to web");
    assert_refused("-u db --hp machine/web --print", "Pass `-u web`");
    assert_refused("-u absent", "there is no user");

    // pmr must not use root's privileges to create a folder where the user could not.
    assert_refused("-u db --hp machine/etc", "Permission denied");
    assert!(machine.take_calls().is_empty() && !machine.exists("etc/.pmr"));
}

#[test]
fn other_units_are_left_alone() {
    const OTHER_UNIT: &str = "[Service]\nExecStart=/bin/true\n";

    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    let assert_refused = |line: &str, expected_error: &str| {
        assert_contains(
            &machine.run("root", &format!("pmr {line}")).fails().stderr,
            expected_error,
        );
    };

    machine.sandbox.write_file("machine/etc/systemd/system/shop.service", OTHER_UNIT);
    assert_refused("startup --service-name shop", "did not write it");
    assert_refused("unstartup --service-name shop", "does not run pmr");
    assert_refused("startup --service-name ../shop", "cannot be the name");
    assert_eq!(machine.read("etc/systemd/system/shop.service"), OTHER_UNIT);
    assert!(machine.take_calls().is_empty());

    machine.run("root", "pmr startup -u web").succeeds();
    let unit = machine.read(WEB_UNIT);
    assert_refused("startup -u web --hp machine/web/second", "--service-name");
    assert_refused("startup -u web --service-name twin", "pmr-web.service already starts");
    assert_eq!(machine.read(WEB_UNIT), unit);
}

#[test]
fn without_systemd_startup_prints_the_command_for_another_init_system() {
    let Some(machine) = SimulatedMachine::new_or_skip() else { return };
    let assert_suggests_command = |line: &str| {
        let stdout = machine.run("web", line).fails().stdout;
        let prefix = format!("env PMR_HOME={} /", machine.path("web/.pmr"));
        assert!(stdout.starts_with(&prefix), "{stdout}");
        assert!(stdout.ends_with("/pmr daemon --restore\n"), "{stdout}");
    };

    assert_suggests_command("pmr startup openrc");

    machine.run("root", "rmdir /run/systemd/system").succeeds();
    assert_suggests_command("pmr startup");
    assert!(machine.take_calls().is_empty());

    machine.run_with_sudo("web", "pmr startup systemd");
    assert!(machine.exists(WEB_UNIT));
}
