//! What systemd's own parser makes of our units.

use crate::harness::{Sandbox, assert_contains};

/// Checks that systemd has no complaint, and returns its account of the unit.
#[track_caller]
fn verify(pmr: &Sandbox, arguments: &str) -> String {
    let analyze = format!("XDG_RUNTIME_DIR=$PWD systemd-analyze verify --man=no {arguments}");
    // It also reads the machine's units, whose faults are not ours.
    let said = pmr.sh(&analyze).stderr;
    assert!(!said.contains("pmr"), "{said}");
    pmr.sh(&format!("SYSTEMD_LOG_LEVEL=debug {analyze}")).stdout
}

#[test]
#[ignore = "second tier"]
fn every_kind_of_unit_passes() {
    let pmr = Sandbox::new();
    pmr.sh(r#"install -D /bin/true "$PMR_HOME/bin/pmr""#);
    for (flags, manager) in [("", "--system"), ("--wait-ip", "--system"), ("--user-unit", "--user")]
    {
        pmr.ok(&format!("startup --print {flags} >pmr.service"));
        assert_contains(&verify(&pmr, &format!("{manager} ./pmr.service")), "OOMPolicy: continue");
    }
    let template = include_str!("../../../packaging/pmr@.service");
    pmr.write_file("pmr@.service", template.replace("/usr/bin/pmr", "/bin/true"));
    assert_contains(&verify(&pmr, "./pmr@daemon.service"), "User: daemon");
}

#[test]
#[ignore = "second tier"]
fn any_path_stays_text() {
    let mut pmr = Sandbox::new();
    for name in ["a b", "%h 100%", "é;#", "$HOME ${x}", r#"it's "so" \"#, "a\nUser=nobody\n#"] {
        let home = pmr.absolute_path(name);
        pmr.set_env("PMR_HOME", &home);
        pmr.sh(r#"install -D /bin/true "$PMR_HOME/bin/pmr" && pmr startup --print >pmr.service"#);
        assert_contains(&verify(&pmr, "./pmr.service"), &format!("Environment: PMR_HOME={home}\n"));
    }
}
