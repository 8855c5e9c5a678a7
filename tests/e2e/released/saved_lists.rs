//! The current binary restores the live list and the snapshot that the release has written.

use nix::sys::signal::Signal;
use serde_json::Value;

use super::upgrade::{install_current, released_sandbox};
use crate::harness::{Sandbox, assert_json_includes, responding_workers, wait_until};

/// The apps in `file`, which is one of the saved lists in the home.
#[track_caller]
pub(super) fn saved_apps(pmr: &Sandbox, file: &str) -> Value {
    let mut list: Value = serde_json::from_str(&pmr.read(pmr.home().join(file))).unwrap();
    list["apps"].take()
}

/// Stops the daemon and the apps as an init system would, which leaves the live list as it is.
#[track_caller]
pub(super) fn shut_down(pmr: &Sandbox) {
    let (_, keeper) = pmr.daemon_and_keeper();
    keeper.signal(Signal::SIGTERM);
    wait_until("every process has exited", || pmr.processes().is_empty());
}

/// A sandbox with the current binary installed, and two different lists from the release. Both
/// have `server`, `half-stopped` and `stopped`. Only the live list has `unsaved`.
fn sandbox_with_released_lists() -> Sandbox {
    let pmr = released_sandbox();
    pmr.sh("GREETING='héllo wörld' pmr start server.js -i 2 --namespace shop");
    pmr.wait_until_serving();
    pmr.ok("start idle.sh --name half-stopped -i 2 --settle-time 0");
    pmr.ok(&format!("stop {}", pmr.slot_of("half-stopped").id));
    pmr.ok("start idle.sh --name stopped --settle-time 0");
    pmr.ok("stop stopped");
    pmr.ok("save");
    pmr.ok("start idle.sh --name unsaved --settle-time 0");
    shut_down(&pmr);

    install_current(&pmr);
    pmr
}

/// Waits until the slots have these names and statuses, and checks that the cluster serves.
#[track_caller]
fn assert_restored(pmr: &Sandbox, expected: &[(&str, &str)]) {
    wait_until(&format!("the slots are {expected:?}"), || {
        let slots = pmr.slots();
        let found = slots.iter().map(|slot| (slot.name.as_str(), slot.status.as_str()));
        found.eq(expected.iter().copied())
    });

    let server = pmr.slot_of("server");
    assert_eq!(server.pm2_env("namespace"), "shop");
    server.assert_env(&["GREETING=héllo wörld"]);
    // Two of the lines come from the workers that the release ran.
    wait_until("the cluster listens", || pmr.log("server-out.log").lines().count() >= 4);
    assert!(responding_workers(pmr.address, 2).contains(&server.process));
}

/// The name and status of each slot in the snapshot.
const SNAPSHOT_SLOTS: [(&str, &str); 5] = [
    ("server", "online"),
    ("server", "online"),
    ("half-stopped", "stopped"),
    ("half-stopped", "online"),
    ("stopped", "stopped"),
];

#[test]
#[ignore = "second tier"]
fn a_boot_restores_the_releases_live_list() {
    let pmr = sandbox_with_released_lists();
    let released_apps = saved_apps(&pmr, "state.json");

    let keeper = pmr.spawn("daemon --restore");
    keeper.wait_for("ready");

    let mut expected = SNAPSHOT_SLOTS.to_vec();
    expected.push(("unsaved", "online"));
    assert_restored(&pmr, &expected);
    pmr.ok("save");
    assert_json_includes(&saved_apps(&pmr, "snapshot.json"), &released_apps);
}

#[test]
#[ignore = "second tier"]
fn resurrect_restores_the_releases_snapshot() {
    let pmr = sandbox_with_released_lists();
    let released_apps = saved_apps(&pmr, "snapshot.json");

    pmr.ok("resurrect");

    assert_restored(&pmr, &SNAPSHOT_SLOTS);
    assert_json_includes(&saved_apps(&pmr, "state.json"), &released_apps);
}
