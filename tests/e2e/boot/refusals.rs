//! When `startup` and `unstartup` must not act.

use super::{Machine, WEB_UNIT};
use crate::harness::assert_contains;

#[test]
fn a_unit_runs_as_the_owner_of_its_home() {
    let Some(machine) = Machine::new() else { return };
    let refuses = |flags: &str, why: &str| {
        assert_contains(&machine.run("root", &format!("pmr startup {flags}")).fails().stderr, why);
    };
    refuses("--hp machine/web", "web belongs to web, and the unit would run as root");
    machine.run("web", "mkdir ~/.pmr").succeeds();
    refuses("--hp machine/web", ".pmr belongs to web");
    refuses("-u db --hp machine/web --print", "Pass `-u web`");
    refuses("-u absent", "there is no user");

    // Root's rights must not make a folder for a user who could not.
    refuses("-u db --hp machine/etc", "Permission denied");
    assert!(machine.calls().is_empty() && !machine.has("etc/.pmr"));
}

#[test]
fn other_units_are_left_alone() {
    const OTHER: &str = "[Service]\nExecStart=/bin/true\n";
    let Some(machine) = Machine::new() else { return };
    let refuses = |line: &str, why: &str| {
        assert_contains(&machine.run("root", &format!("pmr {line}")).fails().stderr, why);
    };
    machine.0.write_file("machine/etc/systemd/system/shop.service", OTHER);
    refuses("startup --service-name shop", "did not write it");
    refuses("unstartup --service-name shop", "does not run pmr");
    refuses("startup --service-name ../shop", "cannot be the name");
    assert_eq!(machine.read("etc/systemd/system/shop.service"), OTHER);
    assert!(machine.calls().is_empty());

    machine.run("root", "pmr startup -u web").succeeds();
    let unit = machine.read(WEB_UNIT);
    refuses("startup -u web --hp machine/web/second", "--service-name");
    refuses("startup -u web --service-name twin", "pmr-web.service already starts");
    assert_eq!(machine.read(WEB_UNIT), unit);
}

#[test]
fn without_systemd_the_command_for_another_init_is_named() {
    let Some(machine) = Machine::new() else { return };
    let names_it = |line: &str| {
        let said = machine.run("web", line).fails().stdout;
        assert!(
            said.starts_with(&format!("env PMR_HOME={} /", machine.path("web/.pmr"))),
            "{said}"
        );
        assert!(said.ends_with("/pmr daemon --restore\n"), "{said}");
    };
    names_it("pmr startup openrc");
    machine.run("root", "rmdir /run/systemd/system").succeeds();
    names_it("pmr startup");
    assert!(machine.calls().is_empty());

    machine.with_sudo("web", "pmr startup systemd");
    assert!(machine.has(WEB_UNIT));
}
