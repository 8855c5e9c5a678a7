//! `pmr doctor`.

use crate::harness::{Sandbox, assert_contains, assert_has_line, assert_not_contains, wait_until};

#[test]
fn a_healthy_machine_passes_and_is_not_changed() {
    let pmr = Sandbox::unprivileged();
    let text = pmr.ok("doctor").stdout;
    assert_has_line(&text, &["ok", "hand-overs", "--listen"]);
    assert_has_line(&text, &["ok", "hand-overs", "interception"]);
    assert!(!pmr.home().exists());
    assert_eq!(pmr.processes(), []);

    pmr.start_server("server.py -i 2");
    let findings = pmr.ok("report --json").json();
    let verdict = |check: &str| {
        let mut entries = findings.as_array().unwrap().iter();
        &entries.find(|finding| finding["check"] == check).unwrap()["verdict"]
    };
    for check in ["daemon", "home", "programs", "workers", "logs"] {
        assert_eq!(verdict(check), "ok", "{findings:#}");
    }
    assert_eq!(verdict("boot"), "warning");
}

#[test]
fn blocked_interception_is_a_warning_until_an_app_needs_it_and_then_a_fault() {
    let pmr = Sandbox::new();
    pmr.compile("deny-syscall");
    let doctor = || pmr.spawn_shell("./deny-syscall seccomp pmr doctor");

    assert_has_line(
        &doctor().succeeds().stdout,
        &["warning", "interception fails", "not permitted"],
    );

    pmr.ok("start idle.sh -i 2");
    assert_has_line(&doctor().fails().stdout, &["fault", "interception fails"]);
}

#[test]
fn a_crash_loop_is_a_fault_until_it_is_stopped() {
    let pmr = Sandbox::new();
    pmr.ok("start broken/throws.py --no-wait");
    pmr.wait_for_slot("it loops", |slot| slot.pm2_env("unstable_restarts").as_u64() >= Some(3));

    let text = pmr.fails("doctor").stdout;
    assert_has_line(&text, &["fault", "throws worker 0", "crash loop"]);
    assert_contains(&text, "pmr logs 0");

    pmr.ok("stop all");
    pmr.ok("doctor");
}

#[test]
fn a_missing_interpreter_is_found_with_or_without_a_daemon() {
    let pmr = Sandbox::new();
    pmr.write_script("shell", r#"exec sh "$@""#);
    pmr.ok("start idle.sh --interpreter ./shell");
    pmr.sh("rm shell");
    assert_has_line(&pmr.fails("doctor").stdout, &["fault", "idle cannot start again", "shell"]);

    pmr.ok("kill");
    assert_has_line(&pmr.fails("doctor").stdout, &["fault", "idle cannot start again", "shell"]);
    pmr.fails("ping");
}

#[test]
fn a_world_readable_home_and_a_damaged_list_are_reported_and_not_changed() {
    let pmr = Sandbox::new();
    pmr.sh(r#"mkdir -m 755 "$PMR_HOME" && echo '{"apps": "hunter2"}' > "$PMR_HOME/state.json""#);
    let listing = || pmr.sh(r#"ls -l "$PMR_HOME" && ls -ld "$PMR_HOME""#).stdout;
    let before = listing();

    let text = pmr.fails("doctor").stdout;
    assert_contains(&text, "chmod 700");
    assert_has_line(&text, &["fault", "state.json", "damaged"]);
    assert_not_contains(&text, "hunter2");
    assert_eq!(listing(), before);
}

#[test]
fn an_outdated_daemon_and_a_worker_near_its_open_file_limit_are_warnings() {
    let pmr = Sandbox::new();
    pmr.write_file("hoards.py", "import os, signal\nfor _ in range(85): os.dup(0)\nsignal.pause()");

    // The sandbox's binary starts as a hard link to the build's binary. The first copy breaks that
    // link, and the second copy replaces the binary that the daemon runs.
    let replace_binary = || pmr.sh(r#"cd "$HOME/bin" && cp pmr new && mv new pmr"#);
    replace_binary();
    pmr.sh("ulimit -n 100 && pmr start hoards.py");
    replace_binary();
    wait_until("it has its files", || pmr.slot().process.open_fds().len() > 85);

    let text = pmr.sh("ulimit -n 1024 && pmr doctor").stdout;
    assert_has_line(&text, &["warning", "hoards worker 0", "of the 100"]);
    assert_has_line(&text, &["warning", "no more than 1024"]);
    assert_has_line(&text, &["warning", "binary has been replaced"]);
    assert_contains(&text, "`pmr update`");
}

#[test]
fn a_full_disk_is_a_fault() {
    let pmr = Sandbox::new().with_small_disk("4m");
    assert_has_line(&pmr.ok("doctor").stdout, &["ok", "disk", "4.0mb free"]);
    pmr.sh(r#"head -c 4000000 /dev/zero > "$DISK/filler""#);
    assert_has_line(&pmr.fails("doctor").stdout, &["fault", "disk", "kb free"]);
}
