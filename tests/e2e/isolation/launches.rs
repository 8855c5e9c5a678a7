//! A launch that hangs in `execve` or `chdir`, on a mount that does not answer.

use nix::sys::signal::Signal;

use super::bystander::{assert_bystander_is_unaffected, start_bystander, wait_for_stall};
use crate::harness::{Sandbox, assert_contains, assert_has_line, is_root_or_skip, wait_until};

/// Starts the app `stuck`, stalls the mount, and has the app respawn.
fn respawn_on_stalled_mount(pmr: &Sandbox, args: &str) {
    pmr.sh("cp /bin/sleep real");
    pmr.ok(&format!("start --name stuck --restart-delay 1 {args} -- 600"));
    let worker = pmr.slot_of("stuck").process;
    pmr.stall_mount();
    worker.signal(Signal::SIGKILL);
}

#[test]
fn a_stuck_launch_is_visible_and_holds_up_no_other_app() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    start_bystander(&pmr);
    let events = pmr.events_of("");
    respawn_on_stalled_mount(&pmr, "mnt/sleep");

    let waits_for = wait_for_stall(&pmr, "its program");
    assert_eq!(waits_for, format!("its program {}", pmr.absolute_path("mnt/sleep")));
    let doctor = pmr.spawn("doctor");
    assert_bystander_is_unaffected(&pmr);

    assert_eq!(pmr.slot_of("stuck").status, "launching");
    assert_has_line(&pmr.ok("list").stdout, &["stuck", &waits_for]);
    assert_has_line(&pmr.ok("describe stuck").stdout, &["stalled", &waits_for]);
    assert_has_line(&pmr.ok("metrics").stdout, &["pmr_app_stall_start_time_seconds", &waits_for]);
    assert_has_line(&doctor.fails().stdout, &["fault", "stuck has been waiting", &waits_for]);
    assert_eq!(events.wait_for("stalled")["waits_for"], waits_for);

    pmr.resume_mount();
    assert_eq!(events.wait_for("stall_ended")["app"], "stuck");
    wait_until("it is online", || pmr.slot_of("stuck").status == "online");
    assert_eq!(pmr.slot_of("stuck").pmr("stalls").as_array().unwrap().len(), 0);
}

#[test]
fn a_stuck_launch_can_be_stopped_and_leaves_no_process() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    pmr.sh("mkdir real/folder");
    respawn_on_stalled_mount(&pmr, "/bin/sleep --cwd mnt/folder");
    wait_for_stall(&pmr, "its folder");

    pmr.ok("stop stuck");
    assert_eq!(pmr.statuses(), ["stopped"]);
    wait_until("only pmr and the mount's server are left", || pmr.processes().len() == 3);
    pmr.ok("delete stuck");
    pmr.ok("kill");
}

#[test]
fn a_stuck_launch_survives_an_update_and_a_crash_and_runs_once() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    respawn_on_stalled_mount(&pmr, "mnt/sleep");
    wait_for_stall(&pmr, "its program");

    pmr.ok("update");
    wait_for_stall(&pmr, "its program");
    pmr.kill_daemon();
    wait_for_stall(&pmr, "its program");

    pmr.resume_mount();
    let worker = pmr.wait_for_status("online").process;
    let mut expected = Vec::from(pmr.supervisors());
    expected.extend([worker, pmr.mount_holder().unwrap()]);
    expected.sort();
    assert_eq!(pmr.processes(), expected);
}

#[test]
#[ignore = "second tier"]
fn kill_fails_if_a_process_outlives_sigkill() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    // Not even SIGKILL ends the wait for a file to be closed.
    pmr.write_script("stuck.sh", "exec sleep 600 3> mnt/file");
    pmr.ok("start stuck.sh --kill-timeout 100");
    let worker = pmr.slot().process;
    wait_until("the file is open", || worker.read("comm") == "sleep\n");

    pmr.stall_mount();
    assert_contains(&pmr.fails("kill").stderr, "a process of stuck has outlived SIGKILL");
}
