//! Running an app as another user or group, with the settings `user` and `group`.

use super::write_app_file;
use crate::harness::{NOBODY, Sandbox, Slot, assert_contains, is_root_or_skip, responding_workers};

/// Runs `pmr ARGS` with a private `/etc/passwd` and `/etc/group`, which only this command and the
/// daemon that it starts can see.
///
/// The user `clerk` (61001) is in the groups `clerks` (61002) and `scribes` (61003), but not in the
/// group `guests` (61004).
fn run_with_test_users(pmr: &Sandbox, args: &str) {
    let home = pmr.absolute_path("desk");
    pmr.write_file(
        "passwd",
        format!("root:x:0:0::/root:/bin/sh\nclerk:x:61001:61002::{home}:/bin/sh\n"),
    );
    pmr.write_file("group", "root:x:0:\nclerks:x:61002:\nscribes:x:61003:clerk\nguests:x:61004:\n");
    pmr.sh(&format!(
        "unshare --mount --propagation private sh -ec \
        'mount -n --bind passwd /etc/passwd; mount -n --bind group /etc/group; exec pmr {args}'"
    ));
}

/// Returns the numbers in a field of the worker's `/proc/PID/status`, such as `Uid` or `Groups`.
fn status_ids(slot: &Slot, field: &str) -> Vec<u32> {
    slot.process.status(field).unwrap().split_whitespace().map(|id| id.parse().unwrap()).collect()
}

#[test]
fn user_sets_uid_gid_groups_and_home() {
    if !is_root_or_skip() {
        return;
    }

    let pmr = Sandbox::new();
    write_app_file(&pmr, "user: clerk, env_command: 'echo ASKED_BY=$(id -u):$USER'");
    run_with_test_users(&pmr, "start app.yml");

    let slot = pmr.slot();
    assert_eq!(
        (status_ids(&slot, "Uid"), status_ids(&slot, "Gid")),
        (vec![61001; 4], vec![61002; 4])
    );
    assert_eq!(status_ids(&slot, "Groups"), [61002, 61003]);
    let home = format!("HOME={}", pmr.absolute_path("desk"));
    slot.assert_env(&[&home, "USER=clerk", "LOGNAME=clerk", "ASKED_BY=61001:clerk"]);
    assert_eq!(slot.pm2_env("username"), "clerk");
}

#[test]
fn with_uid_and_gid_the_app_keeps_its_supplementary_groups() {
    if !is_root_or_skip() {
        return;
    }

    let pmr = Sandbox::new();
    pmr.sh("mkdir -m 770 records && chgrp 61003 records");
    pmr.write_file("app.sh", "touch records/own && echo wrote; exec sleep 600");

    run_with_test_users(&pmr, "start app.sh --uid clerk --gid guests --settle-time 0");
    pmr.wait_for_log("app-out.log", "wrote");
    assert_eq!(pmr.sh("stat -c %u:%g records/own").stdout, "61001:61004\n");
    assert!(!status_ids(&pmr.slot(), "Groups").contains(&0));
}

#[test]
fn a_cluster_of_another_user_serves_and_reloads() {
    if !is_root_or_skip() {
        return;
    }

    for script in ["server.js", "server.py --interpreter python3"] {
        let pmr = Sandbox::new();
        pmr.start_server(&format!("{script} -i 2 --user {NOBODY}"));
        pmr.ok("reload server");
        assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
        assert!(pmr.slots().iter().all(|slot| status_ids(slot, "Uid") == [NOBODY; 4]));
    }
}

#[test]
fn the_start_fails_if_the_user_or_group_is_unknown_or_not_permitted() {
    let pmr = Sandbox::unprivileged();
    pmr.write_file("app.sh", "touch ran; exec sleep 600");

    let cases =
        [("user", "no-such-user"), ("group", "no-such-group"), ("user", "root"), ("group", "root")];
    for (flag, name) in cases {
        let output = pmr.fails(&format!("start app.sh --name {flag}-app --{flag} {name}"));
        assert_contains(&output.stderr, name);
        assert!(pmr.workers().is_empty());
        pmr.ok("delete all");
    }
    assert!(!pmr.folder().join("ran").exists());
}

#[test]
fn an_unprivileged_user_may_name_their_own_account() {
    let pmr = Sandbox::unprivileged();
    pmr.ok("start idle.sh --user $(id -un) --settle-time 0");
    assert!(pmr.slot().process.is_alive());
}

#[test]
fn root_starts_no_daemon_in_another_users_home() {
    if !is_root_or_skip() {
        return;
    }

    let pmr = Sandbox::new();
    pmr.sh(&format!("install -d -m 700 -o {NOBODY} $PMR_HOME"));
    assert_contains(&pmr.fails("start idle.sh").stderr, pmr.home().to_str().unwrap());
    assert_eq!(pmr.processes(), []);
    assert_eq!(pmr.sh("find $PMR_HOME -user 0").stdout, "");
}
