//! `pmr save` and `pmr resurrect`.

use super::sandbox_with_three_apps;
use crate::harness::{Sandbox, assert_contains};

#[test]
fn resurrect_starts_only_the_saved_apps_that_are_missing() {
    let pmr = sandbox_with_three_apps();
    pmr.ok("stop web-b");
    pmr.ok("save");
    pmr.ok("kill");

    pmr.ok("resurrect");
    assert_eq!(pmr.names(), ["web-a", "web-a", "web-b", "mail"]);
    assert_eq!(pmr.statuses(), ["online", "online", "stopped", "online"]);
    assert_eq!(pmr.slot_of("mail").pm2_env("namespace"), "jobs");

    let kept = pmr.slot_of("web-a").process;
    pmr.ok("delete mail");
    pmr.ok("resurrect");
    assert!(kept.is_alive() && pmr.slot_of("mail").process.is_alive());
}

#[test]
fn an_empty_list_is_saved_only_by_force() {
    let pmr = Sandbox::new();
    pmr.sh("pmr start idle.sh --settle-time 0 && pmr save && pmr delete all");

    assert_contains(&pmr.ok("save").stderr, "--force");
    pmr.ok("resurrect");
    assert_eq!(pmr.names(), ["idle"]);

    pmr.sh("pmr delete all && pmr save --force && pmr resurrect");
    assert_eq!(pmr.names(), [""; 0]);
}
