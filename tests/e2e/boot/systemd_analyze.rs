//! Checks pmr's units with systemd's own parser, `systemd-analyze verify`.

use crate::harness::{Sandbox, assert_contains};

/// Asserts that systemd reports no problem with a unit, and returns systemd's dump of that unit.
#[track_caller]
fn verify(pmr: &Sandbox, arguments: &str) -> String {
    let analyze = format!("XDG_RUNTIME_DIR=$PWD systemd-analyze verify --man=no {arguments}");
    // `systemd-analyze` also loads the machine's own units, and may report problems with those.
    let stderr = pmr.sh(&analyze).stderr;
    assert!(!stderr.contains("pmr"), "{stderr}");
    pmr.sh(&format!("SYSTEMD_LOG_LEVEL=debug {analyze}")).stdout
}

#[test]
#[ignore = "second tier"]
fn every_kind_of_unit_passes_verification() {
    let pmr = Sandbox::new();
    pmr.sh(r#"install -D /bin/true "$PMR_HOME/bin/pmr""#);

    let cases = [("", "--system"), ("--wait-ip", "--system"), ("--user-unit", "--user")];
    for (flags, manager) in cases {
        pmr.ok(&format!("startup --print {flags} >pmr.service"));
        assert_contains(&verify(&pmr, &format!("{manager} ./pmr.service")), "OOMPolicy: continue");
    }

    let template = include_str!("../../../packaging/pmr@.service");
    pmr.write_file("pmr@.service", template.replace("/usr/bin/pmr", "/bin/true"));
    assert_contains(&verify(&pmr, "./pmr@daemon.service"), "User: daemon");
}

#[test]
#[ignore = "second tier"]
fn special_characters_in_the_home_path_are_escaped() {
    let mut pmr = Sandbox::new();
    for name in ["a b", "%h 100%", "é;#", "$HOME ${x}", r#"it's "so" \"#, "a\nUser=nobody\n#"] {
        let home = pmr.absolute_path(name);
        pmr.set_env("PMR_HOME", &home);
        pmr.sh(r#"install -D /bin/true "$PMR_HOME/bin/pmr" && pmr startup --print >pmr.service"#);
        assert_contains(&verify(&pmr, "./pmr.service"), &format!("Environment: PMR_HOME={home}\n"));
    }
}
