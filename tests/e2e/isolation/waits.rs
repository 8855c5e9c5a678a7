//! The other things that an app can wait for: its files, its socket's folder, a name or a disk.

use nix::sys::signal::Signal;

use super::bystander::{assert_bystander_is_unaffected, start_bystander, wait_for_stall};
use crate::harness::{HttpConnection, Sandbox, assert_contains, is_root_or_skip, wait_until};

#[test]
fn stuck_look_ups_of_many_apps_files_hold_up_no_other_app() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    start_bystander(&pmr);
    // Every app gets an env file, which only the daemon reads.
    let mut apps = Vec::new();
    for name in (0..48).map(|number| format!("stuck{number}")).chain(["stuck".to_owned()]) {
        apps.push(serde_json::json!({"name": name, "script": "idle.sh", "env_file": "mnt/env"}));
    }
    pmr.write_file("real/env", "A=1\n");
    pmr.write_file("apps.json", serde_json::json!({ "apps": apps }).to_string());
    pmr.ok("start apps.json");

    pmr.stall_mount();
    let _restart = pmr.spawn("restart /^stuck/");
    wait_for_stall(&pmr, "a look-up of its files");
    assert_bystander_is_unaffected(&pmr);

    pmr.ok("delete stuck");
    pmr.ok("kill");
}

#[test]
fn a_stuck_pid_file_watch_and_socket_hold_up_no_other_app_and_no_takeover() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    start_bystander(&pmr);
    pmr.write_file("real/src/file", "");
    pmr.ok(r#"start idle.sh --name stuck --pid mnt/app.pid --watch mnt/src --poll 50 \
        --restart-delay 1 --cluster -i 2 --listen "unix:$PWD/mnt/app.sock" --no-wait"#);
    wait_until("it runs", || pmr.slot_of("stuck").process.0 != 0);
    let worker = pmr.slot_of("stuck").process;
    let pid_file = pmr.slot_of("stuck").pm2_env("pm_pid_path").as_str().unwrap().to_owned();
    let pid_file = pid_file.replace("/mnt/", "/real/");
    wait_until("it has a pid file", || pmr.read(&pid_file) == worker.0.to_string());

    pmr.stall_mount();
    worker.signal(Signal::SIGKILL);
    for text in ["its pid file", "its watched files", "the folder of its socket"] {
        wait_for_stall(&pmr, text);
    }
    assert_bystander_is_unaffected(&pmr);
    pmr.kill_daemon();
    let daemon = pmr.responding_daemon();
    assert_bystander_is_unaffected(&pmr);
    assert_eq!(pmr.responding_daemon(), daemon);

    pmr.resume_mount();
    wait_until("it runs again, and has its pid file", || {
        let slot = pmr.slot_of("stuck");
        pmr.read(&pid_file) == slot.process.0.to_string() && slot.pmr("stalls").get(0).is_none()
    });
    let holder = pmr.mount_holder().unwrap().0;
    let socket = format!("/proc/{holder}/root{}", pmr.absolute_path("mnt/app.sock"));
    HttpConnection::open_unix(socket.as_ref()).unwrap();
}

#[test]
#[ignore = "second tier"]
fn a_daemon_with_a_thread_that_cannot_be_killed_is_still_replaced() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new().with_fuse_mount();
    start_bystander(&pmr);
    pmr.write_file("real/env", "A=1\n");
    pmr.ok("start idle.sh --name stuck --env-file mnt/env");
    pmr.hang_mount();
    let _restart = pmr.spawn("restart stuck");
    wait_for_stall(&pmr, "a look-up of its files");

    pmr.kill_daemon();
    assert_bystander_is_unaffected(&pmr);
    assert_contains(&pmr.fails("update").stderr, "waiting for a mount that does not answer");
    assert_bystander_is_unaffected(&pmr);

    pmr.ok("kill");
    pmr.ok("start idle.sh");
}

#[test]
fn a_resolver_that_hangs_fails_only_the_checks_that_use_it() {
    let pmr = Sandbox::new();
    pmr.write_file("hangs.c", "#include <unistd.h>\nint getaddrinfo() { for (;;) pause(); }\n");
    pmr.sh("cc -shared -fPIC -o hangs.so hangs.c");
    let pmr = pmr.with_daemon_command(r#"LD_PRELOAD="$PWD/hangs.so" exec pmr daemon"#);
    start_bystander(&pmr);

    let check = r#"{tcp:"db.invalid:1",interval:"50ms",timeout:"50ms"}"#;
    pmr.ok(&format!("start idle.sh --name stuck -x -i 8 --no-wait --health-check '{check}'"));
    assert_eq!(wait_for_stall(&pmr, "DNS"), "a DNS look-up of db.invalid");
    assert_bystander_is_unaffected(&pmr);

    // By now there have been hundreds of probes.
    let daemon = pmr.responding_daemon();
    wait_until("the daemon has few threads", || {
        daemon.status("Threads").unwrap().parse::<u32>().unwrap() < 16
    });
}

#[test]
fn a_pid_file_is_written_once_a_full_disk_has_room() {
    let pmr = Sandbox::new().with_small_disk("1m");
    pmr.ok("start idle.sh --restart-delay 1");
    let first = pmr.slot().process;
    let pid_file = pmr.home().join("pids/idle-0.pid");
    wait_until("there is a pid file", || pmr.read(&pid_file) == first.0.to_string());

    // The link keeps the old file's block in use.
    pmr.sh(r#"ln "$PMR_HOME/pids/idle-0.pid" "$DISK/link"; ! cat /dev/zero > "$DISK/filler""#);
    first.signal(Signal::SIGKILL);
    let second = pmr
        .wait_for_slot("it has respawned", |slot| slot.process != first && slot.status == "online");
    assert_eq!(pmr.read(&pid_file), "");

    pmr.sh(r#"rm "$DISK/filler""#);
    wait_until("the pid file is back", || pmr.read(&pid_file) == second.process.0.to_string());
}
