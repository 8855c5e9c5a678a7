//! Installs the released binary in a sandbox, and upgrades that sandbox to the current binary.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{env, fs};

use serde_json::{Value, json};

use crate::harness::{LoadGenerator, Sandbox, assert_json_includes, assert_not_contains};

/// A sandbox in which `pmr` is the released binary, until [`install_current`] is called.
pub(super) fn released_sandbox() -> Sandbox {
    let released = env::var("PMR_RELEASED_BINARY").unwrap_or_default();
    assert!(
        Path::new(&released).is_file(),
        "PMR_RELEASED_BINARY does not name a file ({released:?}). \
         Run `tests/second-tier released`, which builds the released binary"
    );

    let pmr = Sandbox::new();
    let released = shlex::try_quote(&released).unwrap();
    // `bin/pmr` may be a hard link to the build's own binary, so it must not be written to.
    pmr.sh(&format!("mv ../bin/pmr ../pmr-current && install {released} ../bin/pmr"));
    pmr
}

/// A [`released_sandbox`] with the Node cluster `server` running, for [`update_under_load`].
pub(super) fn released_sandbox_with_cluster() -> Sandbox {
    let pmr = released_sandbox();
    pmr.start_server("server.js -i 2");
    pmr
}

/// Replaces the released binary with the current binary, as a package manager would.
#[track_caller]
pub(super) fn install_current(pmr: &Sandbox) {
    pmr.sh("mv ../pmr-current ../bin/pmr");
}

/// Installs the current binary and runs `pmr update`. Asserts that the keeper and the daemon both
/// move to that binary, and that no worker's pid, status, counters or past exits change.
///
/// The apps named in `changing_apps` start and exit by themselves, so they are not compared.
#[track_caller]
pub(super) fn update(pmr: &Sandbox, changing_apps: &[&str]) {
    let slots_before = stable_slot_reports(pmr, changing_apps);
    let (_, keeper_before) = pmr.daemon_and_keeper();
    assert_runs_installed_binary(pmr);

    install_current(pmr);
    assert_ne!(inode(format!("/proc/{}/exe", keeper_before.0)), installed_inode(pmr));
    let updated = pmr.ok("update --json").json();

    let (daemon, keeper) = pmr.daemon_and_keeper();
    assert_json_includes(&updated, &json!({"pid": daemon.0, "version": env!("CARGO_PKG_VERSION")}));
    assert_eq!(keeper, keeper_before);
    assert_runs_installed_binary(pmr);
    assert_not_contains(&pmr.ok("list").stderr, "pmr update");
    assert_json_includes(&stable_slot_reports(pmr, changing_apps), &slots_before);
}

/// Runs [`update`] while clients send requests to the sandbox's address. No request may fail.
#[track_caller]
pub(super) fn update_under_load(pmr: &Sandbox, changing_apps: &[&str]) {
    let load = LoadGenerator::start(pmr.address).with_keep_alive();
    update(pmr, changing_apps);
    load.assert_none_failed();
}

/// The output of `pmr jlist`, without `changing_apps` and without the fields that vary from one
/// call to the next.
#[track_caller]
fn stable_slot_reports(pmr: &Sandbox, changing_apps: &[&str]) -> Value {
    let mut reports = Vec::new();
    for slot in pmr.slots() {
        if changing_apps.contains(&slot.name.as_str()) {
            continue;
        }

        let mut report = slot.json;
        report.as_object_mut().unwrap().remove("monit");
        let details = report["pmr"].as_object_mut().unwrap();
        for field in ["connections", "cpu_seconds", "history", "logs", "next_launch_at"] {
            details.remove(field);
        }
        reports.push(report);
    }
    reports.into()
}

/// Compares inodes, because the two binaries may have the same path and the same version.
#[track_caller]
fn assert_runs_installed_binary(pmr: &Sandbox) {
    let (daemon, keeper) = pmr.daemon_and_keeper();
    for (role, process) in [("daemon", daemon), ("keeper", keeper)] {
        let running = inode(format!("/proc/{}/exe", process.0));
        assert_eq!(running, installed_inode(pmr), "the {role} does not run the installed binary");
    }
}

fn installed_inode(pmr: &Sandbox) -> u64 {
    inode(pmr.folder().join("../bin/pmr"))
}

fn inode(path: impl AsRef<Path>) -> u64 {
    fs::metadata(path).unwrap().ino()
}
