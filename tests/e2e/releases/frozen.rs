//! Apps with `keep_releases` run from frozen copies of their folders.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use nix::sys::signal::Signal;

use crate::harness::{
    HttpConnection, LoadGenerator, NOBODY, Sandbox, assert_contains, http_get, is_root_or_skip,
    responding_workers, wait_until,
};

const IDLE: &str = "start idle.sh --settle-time 0";

fn copy_in_use(pmr: &Sandbox) -> PathBuf {
    pmr.slots()[0].pm2_env("pm_cwd").as_str().unwrap().into()
}

/// Returns the names in the folder of copies, which include their records.
fn stored_names(pmr: &Sandbox) -> BTreeSet<String> {
    let entries = fs::read_dir(pmr.home().join("copies")).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

/// Asserts that each worker runs in a folder whose file `version` holds `expected`.
#[track_caller]
fn assert_runs_version(pmr: &Sandbox, expected: &str) {
    for slot in pmr.slots() {
        assert_eq!(pmr.read(slot.process.cwd().unwrap().join("version")), expected);
    }
}

fn kill_workers_and_wait_for_new(pmr: &Sandbox) {
    let killed = pmr.workers();
    for worker in &killed {
        worker.signal(Signal::SIGKILL);
    }
    wait_until("the workers are replaced", || {
        let workers = pmr.workers();
        workers.len() == killed.len() && workers.is_disjoint(&killed)
    });
    pmr.wait_until_serving();
}

#[test]
fn a_rejected_release_is_loaded_by_no_respawn_and_no_boot() {
    let pmr = Sandbox::unprivileged();
    pmr.write_file("version", "1");
    pmr.start_server("server.js -i 2 --keep-releases 2");
    let copy = copy_in_use(&pmr);
    let described = pmr.ok("describe server").stdout;
    assert_contains(&described, copy.to_str().unwrap());
    assert_contains(&described, &pmr.absolute_path(""));

    let load = LoadGenerator::start(pmr.address);
    pmr.write_file("version", "2");
    pmr.write_file("server.js", "throw new Error('broken')");
    pmr.fails("reload");
    load.assert_none_failed();

    kill_workers_and_wait_for_new(&pmr);
    assert_eq!(responding_workers(pmr.address, 2), pmr.workers());
    assert_runs_version(&pmr, "1");

    pmr.kill_daemon_and_keeper();
    pmr.ok("resurrect");
    pmr.wait_until_serving();
    assert_eq!(copy_in_use(&pmr), copy);
}

#[test]
fn a_rollback_brings_the_code_back_without_a_failed_request() {
    let pmr = Sandbox::new();
    pmr.write_file("version", "1");
    pmr.start_server("server.py -i 2 --keep-releases 2 --probation 0");

    let load = LoadGenerator::start(pmr.address);
    pmr.write_file("version", "2");
    pmr.ok("reload");
    assert_runs_version(&pmr, "2");
    pmr.ok("rollback server");
    assert_runs_version(&pmr, "1");
    load.assert_none_failed();
}

#[test]
fn a_rollback_keeps_paths_shared_and_says_when_it_leaves_the_copies() {
    let pmr = Sandbox::new();
    pmr.ok(IDLE);
    pmr.ok("restart idle --keep-releases 3");
    pmr.sh("pmr restart idle --shared data && pmr rollback idle && pmr restart idle");
    assert!(copy_in_use(&pmr).join("data").is_symlink());

    assert_contains(&pmr.ok("rollback idle 1").stderr, "only the settings of generation 1 go back");
    assert_eq!(copy_in_use(&pmr), pmr.folder());
}

#[test]
fn a_failed_reload_in_fork_mode_rolls_back_by_itself() {
    let pmr = Sandbox::new();
    pmr.write_file("version", "1");
    pmr.start_server("server.js --keep-releases 1");

    pmr.write_file("version", "2");
    pmr.write_file("server.js", "throw new Error('broken')");
    pmr.fails("reload");
    pmr.wait_until_serving();
    assert_eq!(http_get(pmr.address, "/").unwrap(), pmr.slot().process);
    assert_runs_version(&pmr, "1");
}

#[test]
fn the_last_copies_are_kept_through_a_rename_and_go_with_the_app() {
    let pmr = Sandbox::new();
    pmr.ok(&format!("{IDLE} --keep-releases 2"));
    let mut copies = vec![copy_in_use(&pmr)];
    for command in ["restart idle", "restart idle --name renamed", "reload renamed"] {
        pmr.ok(command);
        copies.push(copy_in_use(&pmr));
    }
    wait_until("the old copies are pruned", || !copies[0].exists() && !copies[1].exists());
    assert!(copies[2].exists() && copies[3].exists());
    assert_contains(&pmr.fails("rollback renamed 1").stderr, "has been pruned");

    pmr.ok("delete renamed");
    wait_until("every copy is removed", || stored_names(&pmr).is_empty());
}

#[test]
fn copies_outlive_a_shutdown() {
    let pmr = Sandbox::new();
    pmr.ok(&format!("{IDLE} --keep-releases 1"));
    let copy = copy_in_use(&pmr);
    pmr.sh("pmr save && pmr kill && rm idle.sh && pmr resurrect");
    assert_eq!(pmr.wait_for_status("online").process.cwd(), Some(copy));
}

#[test]
fn written_files_stop_a_reload_before_its_build_until_they_are_shared() {
    let pmr = Sandbox::unprivileged();
    let script = "mkdir -p uploads; echo data >uploads/$$; echo written; exec sleep 600";
    pmr.write_file("app.sh", script);
    pmr.ok("start app.sh --keep-releases 1 --settle-time 0");
    pmr.wait_for_log("app-out.log", "written");
    let (first, copy) = (pmr.slot().process, copy_in_use(&pmr));

    for command in ["reload app --pre-start 'touch built'", "restart app --keep-releases 0"] {
        let stderr = pmr.fails(command).stderr;
        assert_contains(&stderr, &format!("uploads/{}", first.0));
        assert_contains(&stderr, "--shared uploads/");
    }
    assert!(first.is_alive() && !pmr.folder().join("built").exists());

    pmr.ok("reload app --shared uploads/");
    for worker in [first, pmr.slot().process] {
        wait_until("the upload is shared", || {
            pmr.read(format!("uploads/{}", worker.0)) == "data\n"
        });
    }
    wait_until("the first copy is pruned", || !copy.exists());
}

#[test]
fn a_start_after_a_shutdown_gets_the_shared_files_and_names_the_others() {
    let pmr = Sandbox::new();
    pmr.ok(&format!("{IDLE} --keep-releases 1"));
    let copy = copy_in_use(&pmr);
    for name in ["app.db", "other.db"] {
        fs::write(copy.join(name), "data").unwrap();
    }
    pmr.ok("kill");

    let stderr = pmr.ok(&format!("{IDLE} --keep-releases 1 --shared app.db")).stderr;
    assert_contains(&stderr, "has written there: other.db.");
    assert_eq!([pmr.read("app.db"), pmr.read(copy.join("other.db"))], ["data"; 2]);
}

#[test]
fn a_copy_that_is_written_as_its_worker_stops_is_kept() {
    let pmr = Sandbox::new();
    let script = "trap 'echo data >last-words; exit' INT; echo up $$; while :; do sleep 0.05; done";
    pmr.write_file("app.sh", script);
    pmr.ok("start app.sh --keep-releases 1 --settle-time 0");

    for command in ["restart app", "delete app"] {
        pmr.wait_for_log("app-out.log", &format!("up {}", pmr.slot().process.0));
        let copy = copy_in_use(&pmr);
        let notice = format!("{} is kept, because the app has written", copy.display());
        assert_contains(&pmr.ok(command).stderr, &notice);
        assert_eq!(pmr.read(copy.join("last-words")), "data\n");
    }
}

#[test]
fn a_full_disk_fails_the_reload_and_leaves_nothing_behind() {
    let pmr = Sandbox::new().with_small_disk("2m");
    assert_contains(&pmr.ok(&format!("{IDLE} --keep-releases 2")).stderr, "making a frozen copy");
    let (worker, names) = (pmr.slot().process, stored_names(&pmr));

    for number in 0..8 {
        pmr.write_file(&format!("assets/{number}"), vec![1; 400_000]);
    }
    assert_contains(&pmr.fails("reload").stderr, "No space left");
    assert_eq!((pmr.slot().process, stored_names(&pmr)), (worker, names));

    pmr.ok("reload --shared assets");
}

#[test]
fn a_daemon_that_is_killed_while_it_copies_leaves_nothing_half_made() {
    let pmr = Sandbox::new().with_daemon();
    pmr.sh("mkdir many && cd many && seq 4000 | xargs touch");
    let daemon = pmr.daemon();

    let start = pmr.spawn(&format!("{IDLE} --keep-releases 2"));
    let is_copying = || stored_names(&pmr).iter().any(|name| name.ends_with(".partial"));
    wait_until("the copy has begun", || pmr.home().join("copies").exists() && is_copying());
    daemon.signal(Signal::SIGKILL);

    start.succeeds();
    assert_eq!(fs::read_dir(copy_in_use(&pmr).join("many")).unwrap().count(), 4000);
    wait_until("one copy and its records are left", || stored_names(&pmr).len() == 3);
}

#[test]
fn another_user_can_read_its_copy_and_gains_nothing_from_symlinks() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new();
    pmr.write_file("site/app.sh", "cat data; cat link || echo denied; exec sleep 600");
    pmr.write_file("site/data", "readable\n");
    pmr.write_file("private/secret", "secret\n");
    pmr.sh("chmod 700 private && ln -s ../private/secret site/link && chown -Rh nobody site");
    pmr.ok("start app.sh --cwd site --user nobody --keep-releases 1 --settle-time 0");
    pmr.wait_for_exact_log("app-out.log", "readable\ndenied\n");
    let copy = copy_in_use(&pmr);
    assert_eq!(copy.join("data").metadata().unwrap().uid(), NOBODY);

    // The user could make this link, which pruning must not follow.
    std::os::unix::fs::symlink(pmr.folder().join("private"), copy.join(".cache")).unwrap();
    pmr.ok("restart app");
    wait_until("the first copy is pruned", || !copy.exists());
    assert_eq!(pmr.read("private/secret"), "secret\n");

    pmr.sh("mkdir private/inner && touch private/inner/app.sh");
    let stderr = pmr.fails("restart app --cwd private/inner").stderr;
    assert_contains(&stderr, "Permission denied");
}

#[test]
fn a_file_that_cannot_be_read_is_linked_and_a_read_only_folder_is_pruned() {
    let pmr = Sandbox::unprivileged();
    pmr.sh("mkdir closed fixed && touch key fixed/a && chmod 0 closed key && chmod 555 fixed");
    pmr.ok(&format!("{IDLE} --keep-releases 1"));
    for name in ["closed", "key"] {
        assert_eq!(copy_in_use(&pmr).join(name).read_link().unwrap(), pmr.folder().join(name));
    }
    pmr.ok("delete idle");
    wait_until("every copy is removed", || stored_names(&pmr).is_empty());
    pmr.sh("chmod 755 closed fixed");
}

#[test]
fn a_socket_that_node_binds_in_its_folder_is_in_the_working_folder() {
    let pmr = Sandbox::new();
    let script = "require('http').createServer((_, response) => response.end(`${process.pid}`))
        .listen('app.sock', () => require('fs').statSync('app.sock'))";
    pmr.write_file("app.js", script);
    pmr.start_server("app.js -i 1 --keep-releases 1 --probation 0");

    pmr.ok("reload");
    let mut connection = HttpConnection::open_unix(&pmr.folder().join("app.sock")).unwrap();
    assert_eq!(connection.get("/").unwrap().process, pmr.slot().process);
}

#[test]
fn a_socket_in_the_copy_is_refused_in_fork_mode() {
    let pmr = Sandbox::new();
    pmr.write_file("mode", "660");
    let stderr = pmr.fails("start unix-server.py --keep-releases 1 -- app.sock").stderr;
    assert_contains(&stderr, "a socket at app.sock would move with each frozen copy");

    pmr.ok("start unix-server.py --keep-releases 1 --shared run/ -- run/app.sock");
    wait_until("the socket exists", || pmr.folder().join("run/app.sock").exists());
}

#[test]
fn watch_sees_the_working_folder_and_logs_stay_there() {
    let pmr = Sandbox::new();
    pmr.write_file("site/app.sh", "echo one; exec sleep 600");
    pmr.ok("start app.sh --cwd site --watch -o out.log --keep-releases 1 --settle-time 0");
    wait_until("the app has printed", || pmr.read("site/out.log") == "one\n");

    pmr.write_file("site/app.sh", "echo two; exec sleep 600");
    wait_until("the new code runs", || pmr.read("site/out.log").ends_with("two\n"));
    assert!(copy_in_use(&pmr).starts_with(pmr.home()));
}
