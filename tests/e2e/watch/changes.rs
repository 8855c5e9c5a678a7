//! How a watched app reacts to changed files.

use std::fs;

use nix::sys::signal::Signal;

use super::WatchedSite;
use crate::harness::{assert_contains, wait_until};

#[test]
fn each_way_to_save_a_file_causes_one_restart_that_names_the_file() {
    let site = WatchedSite::with_files(&["page.txt"]);
    site.start("app.sh --watch --watch-delay 0.3");
    let path = |file: &str| site.pmr.folder().join("site").join(file);
    let rename = |from: &str, to: &str| fs::rename(path(from), path(to)).unwrap();
    let remove = |file: &str| fs::remove_file(path(file)).unwrap();

    site.assert_restarts_for("page.txt");

    site.edit("page.txt.tmp81");
    rename("page.txt.tmp81", "page.txt");
    site.wait_for_restart("page.txt");

    // Vim writes a swap file, tests the folder with a file named `4913`, and makes a backup.
    site.edit(".page.txt.swp");
    site.edit("4913");
    remove("4913");
    rename("page.txt", "page.txt~");
    site.edit("page.txt");
    remove("page.txt~");
    site.wait_for_restart("page.txt");

    remove("page.txt");
    site.wait_for_restart("page.txt");

    site.assert_no_further_restart();
    let changes = site.events("app", "file_changed");
    assert!(changes.iter().all(|change| change["path"].as_str().unwrap().ends_with("page.txt")));
    let slot = site.pmr.slot_of("app");
    assert_eq!(slot.restarts, 4);
    assert_eq!(slot.last_exit()["reason"], "watch");
    assert_contains(&site.pmr.ok("logs app --nostream").stdout, "page.txt");
}

#[test]
fn a_checkout_of_many_files_causes_one_restart() {
    let site = WatchedSite::with_files(&[]);
    site.start("app.sh --watch --watch-delay 1");
    for number in 0..600 {
        site.edit(&format!("src/{}/{}/file{number}", number % 7, number % 5));
    }
    site.wait_for_restart("src/");
    site.assert_restarts_for("src/6/4/last");
    assert_eq!(site.pmr.restart_counts(), [2]);
}

#[test]
fn new_moved_and_recreated_folders_are_watched() {
    let site = WatchedSite::with_files(&[]);
    site.start("app.sh --watch --watch-delay 0.3");
    site.assert_restarts_for("new/deep/one");
    site.assert_restarts_for("new/deep/two");

    let folder = site.pmr.folder().join("site");
    fs::rename(folder.join("new"), folder.join("moved")).unwrap();
    site.wait_for_restart("");
    site.assert_restarts_for("moved/deep/one");

    fs::remove_dir_all(folder.join("moved")).unwrap();
    site.edit("moved/deep/one");
    site.wait_for_restart("moved/deep");
    site.assert_restarts_for("moved/deep/one");
}

#[test]
fn an_errored_app_starts_again_at_the_next_change() {
    let site = WatchedSite::with_files(&[]);
    site.pmr.write_file("site/app.sh", "exit 1");
    site.start("app.sh --watch --max-restarts 0 --no-wait");
    site.pmr.wait_for_status("errored");

    site.pmr.write_file("site/app.sh", "echo mended; exec sleep 600");
    site.pmr.wait_for_log("app-out.log", "mended");
    site.pmr.wait_for_status("online");
}

#[test]
fn a_change_interrupts_a_backoff_and_a_restart_that_hangs() {
    let site = WatchedSite::with_files(&[]);
    let pmr = &site.pmr;
    pmr.write_file("site/app.sh", "exit 1");
    site.start("app.sh --watch --restart-delay 1h --wait-ready --listen-timeout 1h --no-wait");
    pmr.wait_for_status("waiting restart");

    pmr.write_file("site/app.sh", "echo never ready; exec sleep 600");
    pmr.wait_for_log("app-out.log", "never ready");

    pmr.write_file("site/app.sh", r#"echo '"ready"' >&"$NODE_CHANNEL_FD"; exec sleep 600"#);
    pmr.wait_for_status("online");
}

#[test]
fn a_stopped_app_stays_stopped_and_is_watched_again_once_started() {
    let site = WatchedSite::with_files(&[]);
    site.start("app.sh --watch");
    site.pmr.ok("stop app");
    site.assert_ignores(&["a"]);
    assert_eq!(site.pmr.slot_of("app").status, "stopped");

    site.pmr.ok("start app");
    site.assert_restarts_for("b");

    site.pmr.ok("delete app");
    wait_until("its watches are given back", || !site.has_watch_on(""));
}

#[test]
fn a_process_file_turns_watching_on_and_off() {
    let site = WatchedSite::with_files(&[]);
    site.pmr.write_file("app.yml", "{ script: app.sh, watch: true }");
    site.start("../app.yml");
    site.assert_restarts_for("a");

    site.pmr.write_file("app.yml", "{ script: app.sh }");
    site.start("../app.yml");
    site.assert_ignores(&["b"]);
}

#[test]
fn a_changed_env_file_is_read_even_if_git_ignores_it() {
    let site = WatchedSite::with_files(&[".env"]);
    site.pmr.write_file("site/.gitignore", ".env\n");
    site.start("app.sh --watch --env-file .env");

    site.pmr.write_file("site/.env", "SHADE=teal\n");
    site.wait_for_restart(".env");
    site.pmr.slot().assert_env(&["SHADE=teal"]);
}

#[test]
fn an_app_that_triggers_its_own_restarts_gets_a_notice_that_names_the_file() {
    let site = WatchedSite::with_files(&[]);
    site.pmr.write_file("site/app.sh", "echo $$ >> visits.txt; exec sleep 600");
    site.start("app.sh --watch");
    // The app's first write may have happened before the watch was set up.
    site.edit("page");
    wait_until("a notice names the file", || {
        site.events("app", "notice").iter().any(|notice| notice.to_string().contains("visits.txt"))
    });
}

#[test]
fn watching_the_root_folder_is_refused() {
    let site = WatchedSite::with_files(&[]);
    let lines = ["app=$PWD/idle.sh; cd / && pmr start $app --watch", "pmr start idle.sh --watch /"];
    for line in lines {
        assert_contains(&site.pmr.spawn_shell(line).fails().stderr, "watch");
        assert!(site.pmr.workers().is_empty());
    }
}

#[test]
fn a_change_between_two_daemons_causes_one_restart() {
    let site = WatchedSite::with_files(&["config", "unwanted"]);
    site.start("app.sh --watch");
    for change in ["echo >>site/config", "rm site/unwanted"] {
        site.assert_no_further_restart();
        let daemon = site.pmr.daemon();
        daemon.signal(Signal::SIGSTOP);
        site.pmr.sh(change);
        daemon.signal(Signal::SIGKILL);
        site.wait_for_restart("config");
    }

    site.pmr.ok("update");
    site.assert_no_further_restart();
}

#[test]
fn an_update_causes_no_restart_for_changes_that_the_previous_daemon_handled() {
    let site = WatchedSite::with_files(&[]);
    site.pmr.write_file("site/app.sh", "trap '' INT; touch ../deaf; exec sleep 600");
    site.start("app.sh --watch --kill-timeout 1h");
    site.start("'seq 3' --name neighbour --no-autorestart --output neighbour.out");
    site.pmr.ok("delete neighbour");
    site.assert_no_further_restart();

    site.pmr.ok("update");
    site.assert_no_further_restart();

    // An update in the middle of a restart must not cause a second restart either.
    wait_until("it ignores SIGINT", || site.pmr.folder().join("deaf").exists());
    let worker = site.pmr.slot_of("app").process;
    site.pmr.write_file("site/app.sh", "exec sleep 600");
    wait_until("it is told to stop", || !site.events("app", "stopping").is_empty());
    site.pmr.ok("update");
    worker.signal(Signal::SIGKILL);
    site.wait_for_restart("app.sh");
    site.assert_no_further_restart();
}
