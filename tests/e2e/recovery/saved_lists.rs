//! The live list (`state.json`) and the snapshot (`snapshot.json`), and how a new daemon restores
//! them.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::{RunningCommand, Sandbox, assert_contains, assert_not_contains, wait_until};

fn sandbox_with_apps(names: &[&str]) -> Sandbox {
    let pmr = Sandbox::new();
    for name in names {
        pmr.ok(&format!("start idle.sh --name {name} --settle-time 0"));
    }
    pmr
}

/// Returns the names of the apps in a saved list. `file` is relative to `PMR_HOME`.
fn saved_names(pmr: &Sandbox, file: &str) -> Vec<String> {
    let list: Value = serde_json::from_str(&pmr.read(pmr.home().join(file))).unwrap();
    let apps = list["apps"].as_array().unwrap();
    apps.iter().map(|app| app["spec"]["name"].as_str().unwrap().into()).collect()
}

/// Stops the keeper with `SIGTERM`, as systemd does when the machine shuts down.
fn shut_down(pmr: &Sandbox) {
    pmr.keeper().signal(Signal::SIGTERM);
    wait_until("everything has ended", || pmr.processes().is_empty());
}

/// Starts a keeper as systemd does at boot, and waits until the restored apps have started.
fn boot(pmr: &Sandbox) -> RunningCommand {
    let keeper = pmr.spawn("daemon --restore");
    keeper.wait_for("ready");
    wait_until("the apps have started", || !pmr.statuses().contains(&"launching".into()));
    keeper
}

/// Returns the text of each damaged list that pmr has set aside.
fn damaged_file_contents(pmr: &Sandbox) -> Vec<String> {
    let paths = fs::read_dir(pmr.home()).unwrap().map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.to_str().unwrap().contains(".damaged-"))
        .map(|path| pmr.read(path))
        .collect()
}

#[test]
fn every_change_is_on_the_disk_when_its_command_returns() {
    let pmr = sandbox_with_apps(&["a", "b"]);
    let current = saved_names(&pmr, "state.json");
    let backup = saved_names(&pmr, "state.json.bak");
    assert_eq!((current, backup), (vec!["a".into(), "b".into()], vec!["a".into()]));
    for file in ["state.json", "state.json.bak"] {
        assert_eq!(pmr.home().join(file).metadata().unwrap().mode() & 0o777, 0o600);
    }

    pmr.ok("restart a --name c");
    pmr.fails("start idle.sh --name d --env-command false");
    assert_eq!(saved_names(&pmr, "state.json"), ["c", "b"]);
    pmr.ok("delete all");
    assert_eq!(saved_names(&pmr, "state.json"), [""; 0]);
}

#[test]
fn values_from_an_env_file_are_not_stored() {
    let pmr = Sandbox::new();
    pmr.write_file("secrets.env", "TOKEN=hunter2");
    pmr.sh("pmr start idle.sh --env-file secrets.env --settle-time 0 && pmr save");
    assert_not_contains(&pmr.sh("cat $PMR_HOME/*.json").stdout, "hunter2");
}

#[test]
fn a_boot_restores_the_apps_and_stopped_apps_stay_stopped() {
    let pmr = sandbox_with_apps(&["web", "off"]);
    pmr.sh("pmr scale web 3 && pmr stop 2 && pmr stop off");
    pmr.ok("start 'echo ran' --name done --no-autorestart");
    pmr.ok("start 'echo ran' --name held --no-autorestart --cron-restart '* * * * * *'");
    pmr.ok("stop held");
    pmr.ok("start 'echo ran' --name cron --no-autorestart --cron-restart '* * * * * *'");
    shut_down(&pmr);
    let runs = |name: &str| pmr.log(&format!("{name}-out.log")).lines().count();
    let before = ["done", "held", "cron"].map(runs);

    let _keeper = boot(&pmr);
    assert_eq!(pmr.names(), ["web", "web", "web", "off", "done", "held", "cron"]);
    assert_eq!(
        pmr.statuses()[..6],
        ["online", "stopped", "online", "stopped", "stopped", "stopped"]
    );
    wait_until("the schedule has run twice", || runs("cron") >= before[2] + 2);
    assert_eq!(["done", "held"].map(runs), before[..2]);
    pmr.ok("start off");
}

#[test]
fn after_kill_a_command_starts_with_an_empty_list_and_a_boot_restores_the_list() {
    let pmr = sandbox_with_apps(&["a"]);
    pmr.ok("kill");
    pmr.fails("start idle.sh --name typo --env-command false");
    assert_eq!(pmr.names(), [""; 0]);
    pmr.kill_daemon();
    pmr.ok("kill");

    let keeper = boot(&pmr);
    assert_eq!(pmr.names(), ["a"]);
    pmr.ok("kill");
    keeper.succeeds();
    pmr.ok("start idle.sh --name b --settle-time 0");
    assert_eq!(pmr.names(), ["b"]);
}

#[test]
fn a_command_restores_the_list_after_a_power_cut_and_not_after_a_shutdown() {
    let pmr = sandbox_with_apps(&["a"]);
    shut_down(&pmr);
    pmr.ok("start idle.sh --name b --settle-time 0");
    assert_eq!(pmr.names(), ["b"]);

    // Simulate a power cut: every process dies, and the machine has a new boot id.
    let worker = pmr.slot().process;
    pmr.kill_daemon_and_keeper();
    worker.signal(Signal::SIGKILL);
    pmr.sh(r#"sed -i 's/"boot_id":"/&another/' $PMR_HOME/roster.json"#);
    let stderr = pmr.ok("start idle.sh --name c --settle-time 0 --silent").stderr;
    assert_contains(
        &stderr,
        "warning: the last daemon did not end in good order, so its list of 1 app was",
    );
    assert_eq!(pmr.names(), ["b", "c"]);
}

#[test]
fn a_command_restores_the_list_if_a_power_cut_left_the_worker_pid_file_empty() {
    let pmr = sandbox_with_apps(&["a"]);
    let worker = pmr.slot().process;
    pmr.kill_daemon_and_keeper();
    worker.signal(Signal::SIGKILL);
    pmr.sh(": >$PMR_HOME/roster.json");

    assert_contains(&pmr.fails("save").stderr, "`pmr resurrect`");
    pmr.ok("start idle.sh --name b --settle-time 0");
    assert_eq!(pmr.names(), ["a", "b"]);
}

#[test]
fn a_boot_reports_a_missing_env_file() {
    let pmr = Sandbox::new();
    pmr.sh("touch late.env && pmr start idle.sh --env-file late.env --settle-time 0");
    shut_down(&pmr);
    pmr.sh("rm late.env");

    let _keeper = boot(&pmr);
    wait_until("it is on the timeline", || {
        pmr.timeline("idle").contains("late.env does not exist")
    });
}

#[test]
fn a_daemon_whose_home_was_replaced_leaves_the_new_home_alone() {
    let pmr = sandbox_with_apps(&["old"]);
    let (daemon, keeper) = pmr.daemon_and_keeper();
    pmr.sh("rm -r $PMR_HOME && pmr start idle.sh --name new --settle-time 0");
    keeper.signal(Signal::SIGINT);
    wait_until("the old pair has ended", || !daemon.is_alive() && !keeper.is_alive());

    assert_eq!(
        (pmr.names(), saved_names(&pmr, "state.json")),
        (vec!["new".into()], vec!["new".into()])
    );
    assert!(pmr.home().join("roster.json").exists());
    assert_eq!(pmr.daemon(), pmr.responding_daemon());
}

#[test]
fn saving_over_a_damaged_list_sets_the_damaged_file_aside() {
    let pmr = sandbox_with_apps(&["a", "b"]);
    pmr.sh("echo '{' >$PMR_HOME/state.json && pmr stop a && pmr stop b");
    assert_eq!(damaged_file_contents(&pmr), ["{\n"]);
}

#[test]
fn resurrect_uses_the_snapshot_or_else_the_last_list() {
    let pmr = sandbox_with_apps(&["a"]);
    pmr.sh("pmr kill && pmr resurrect");
    assert_eq!(pmr.names(), ["a"]);
    pmr.sh("pmr save && pmr restart a --name b && pmr kill && pmr resurrect");
    assert_eq!(pmr.names(), ["a"]);
}

#[test]
fn an_app_that_cannot_start_at_boot_stays_in_the_list_and_says_why() {
    let pmr = sandbox_with_apps(&["other"]);
    pmr.sh("mkdir tools && ln -s /bin/sh tools/special && PATH=$PWD/tools:$PATH pmr start idle.sh --interpreter special");
    shut_down(&pmr);
    pmr.sh("mv tools away");
    pmr.write_config("not TOML");

    let _keeper = boot(&pmr);
    assert_eq!(pmr.statuses(), ["online", "errored"]);
    assert_contains(&pmr.timeline("idle"), "special");
    assert_contains(&pmr.daemon_log(), "config.toml");
    assert_eq!(saved_names(&pmr, "state.json"), ["other", "idle"]);
    pmr.sh("mv away tools && pmr restart idle");
}

#[test]
fn a_damaged_list_is_set_aside_and_its_backup_used() {
    for damage in [
        "",
        r#"{"version":1,"apps":[{"spec":"hunter2"#,
        "\0\0\0\0",
        r#"{"version":1,"apps":"hunter2"}"#,
    ] {
        let pmr = sandbox_with_apps(&["a", "b"]);
        shut_down(&pmr);
        fs::write(pmr.home().join("state.json"), damage).unwrap();

        let _keeper = boot(&pmr);
        assert_eq!(
            (pmr.names(), damaged_file_contents(&pmr)),
            (vec!["a".into()], vec![damage.into()])
        );
        let stderr = pmr.ok("restart a").stderr;
        assert_contains(&stderr, "state.json is damaged");
        assert_not_contains(&stderr, "hunter2");
    }
}

#[test]
fn a_damaged_snapshot_is_set_aside_and_its_backup_used() {
    let pmr = sandbox_with_apps(&["a"]);
    pmr.sh("pmr save && pmr restart a --name b && pmr save && pmr kill && echo '{' >$PMR_HOME/snapshot.json");
    assert_contains(&pmr.ok("resurrect").stderr, "its backup is used");
    assert_eq!((pmr.names(), damaged_file_contents(&pmr)), (vec!["a".into()], vec!["{\n".into()]));
    pmr.sh(
        "pmr kill && cd $PMR_HOME && rm snapshot.json.bak snapshot.json && echo '{' >snapshot.json",
    );
    assert_contains(&pmr.fails("resurrect --silent").stderr, "no sound backup");
}

#[test]
fn the_backup_survives_repeated_damage_to_the_list() {
    let pmr = sandbox_with_apps(&["a", "b"]);
    for _ in 0..2 {
        pmr.sh("pmr kill && : >$PMR_HOME/state.json && pmr resurrect");
        assert_eq!(pmr.names(), ["a"]);
    }
}

#[test]
fn a_list_from_a_newer_version_is_refused_untouched() {
    const NEWER: &str = r#"{"version":2,"things":{}}"#;
    let pmr = sandbox_with_apps(&["a"]);
    fs::write(pmr.home().join("snapshot.json"), NEWER).unwrap();
    for command in ["save", "resurrect"] {
        assert_contains(&pmr.fails(command).stderr, "snapshot.json is from a newer pmr");
    }

    pmr.ok("kill");
    fs::write(pmr.home().join("state.json"), NEWER).unwrap();
    for command in ["start idle.sh", "daemon --restore"] {
        assert_contains(&pmr.fails(command).stderr, "state.json is from a newer pmr");
    }

    assert_eq!(pmr.sh("cat $PMR_HOME/state.json $PMR_HOME/snapshot.json").stdout, NEWER.repeat(2));
    assert_eq!(pmr.processes(), []);
}

#[test]
fn a_full_disk_keeps_the_old_list_warns_the_user_and_does_not_block_recovery() {
    let pmr = Sandbox::new().with_small_disk("1m");
    pmr.sh("pmr start idle.sh --name a --settle-time 0 && pmr save");
    pmr.spawn_shell(r#"cat /dev/zero >>"$DISK/ballast""#).fails();

    let stderr = pmr.ok("start idle.sh --name b --settle-time 0").stderr;
    assert_contains(&stderr, "the list is not saved");
    assert_contains(&stderr, "No space left");
    assert_contains(&pmr.fails("save").stderr, "No space left");
    assert_eq!(["state.json", "snapshot.json"].map(|file| saved_names(&pmr, file)), [["a"], ["a"]]);

    pmr.kill_daemon();
    assert_eq!(pmr.daemon(), pmr.responding_daemon());
    pmr.sh(r#"rm "$DISK/ballast""#);
    wait_until("it is saved after all", || saved_names(&pmr, "state.json") == ["a", "b"]);
}

#[test]
fn a_daemon_that_starts_on_a_full_disk_warns_and_never_duplicates_workers() {
    let pmr = Sandbox::new().with_small_disk("1m");
    pmr.sh("pmr start idle.sh --settle-time 0 && pmr kill");
    pmr.spawn_shell(r#"cat /dev/zero >>"$DISK/ballast""#).fails();
    assert_contains(&pmr.ok("resurrect").stderr, "cannot write the roster: No space left");

    for _ in 0..2 {
        let survivor = pmr.slot().process;
        pmr.kill_daemon_and_keeper();
        assert_contains(&pmr.ok("resurrect").stderr, "stopped 1 worker that had outlived");
        assert!(!survivor.is_alive());
    }

    pmr.sh(r#"rm "$DISK/ballast""#);
    wait_until("it is written after all", || {
        pmr.read(pmr.home().join("roster.json")).contains("leader")
    });
}

#[test]
fn after_the_cpu_count_changes_restored_apps_get_the_current_cpus() {
    let pmr = Sandbox::new();
    let worker_cpus = || pmr.slot().process.status("Cpus_allowed_list").unwrap();
    let all_cpus =
        pmr.sh("sed -n 's/^Cpus_allowed_list:\t//p' /proc/self/status").stdout.trim().to_owned();
    let first = all_cpus.split(['-', ',']).next().unwrap();

    pmr.sh(&format!(
        "taskset -c {first} pmr start idle.sh --settle-time 0 && pmr kill && pmr resurrect"
    ));
    assert_eq!(worker_cpus(), first);

    // A different processor count in the saved list makes the machine look resized.
    pmr.sh(r#"pmr kill && sed -i 's/"processors":[0-9]*/"processors":9999/' $PMR_HOME/state.json && pmr resurrect"#);
    assert_eq!(worker_cpus(), all_cpus);
}
