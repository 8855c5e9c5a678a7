//! Polling, for the cases in which inotify is unavailable or misses changes.

use std::fs;

use super::WatchedSite;
use crate::harness::{assert_contains, is_root_or_skip, wait_until};

#[test]
fn polling_sees_changes_that_raise_no_events_and_ignores_the_same_files() {
    for args in ["app.sh --watch --poll 100ms --ignore-watch tmp", "../app.yml"] {
        let site = WatchedSite::with_files(&["src/page"]);
        site.pmr.write_file(
            "app.yml",
            "{ script: app.sh, watch: true, ignore_watch: [tmp],
               watch_options: { usePolling: true, interval: 100 } }",
        );
        // A write through a hard link in another folder raises no event in the watched folder. The
        // same is true of a write on a container's host.
        let folder = site.pmr.folder();
        fs::hard_link(folder.join("site/src/page"), folder.join("on-the-host")).unwrap();
        site.start(args);

        site.edit("../on-the-host");
        site.wait_for_restart("src/page");
        site.assert_ignores(&["tmp/a", "node_modules/a", ".git/a"]);
        site.assert_restarts_for("new/page");
    }
}

/// Creates a site whose daemon runs in its own user namespace, which allows `limit` watches.
fn site_with_watch_limit(limit: usize, files: &[&str]) -> WatchedSite {
    let mut site = WatchedSite::with_files(files);
    site.pmr = site.pmr.with_daemon_command(&format!(
        "exec unshare --user --map-current-user --keep-caps sh -ec \
        'echo {limit} > /proc/sys/user/max_inotify_watches; exec pmr daemon'"
    ));
    site
}

fn has_notice_about_polling(site: &WatchedSite) -> bool {
    let mut notices = site.events("app", "notice").into_iter().map(|notice| notice.to_string());
    notices.any(|notice| notice.contains("max_user_watches") && notice.contains("poll"))
}

#[test]
fn ignored_folders_do_not_count_against_the_watch_limit() {
    let site = site_with_watch_limit(10, &["packages/api/src/page"]);
    for number in 0..40 {
        site.edit(&format!("packages/api/cache/{number}/entry"));
    }
    site.start("app.sh --watch --ignore-watch cache");
    site.assert_restarts_for("packages/api/src/page");
    assert!(site.has_watch_on("packages/api/src") && !has_notice_about_polling(&site));
}

#[test]
fn when_inotify_watches_run_out_pmr_explains_why_and_polls() {
    for before_start in [true, false] {
        let site = site_with_watch_limit(10, &[]);
        let add_folders = || {
            for number in 0..40 {
                site.edit(&format!("src/{number}/page"));
            }
        };

        if before_start {
            add_folders();
            site.start("app.sh --watch");
        } else {
            site.start("app.sh --watch --watch-delay 0.5");
            add_folders();
            site.wait_for_restart("src/");
        }

        wait_until("it has explained", || has_notice_about_polling(&site));
        site.assert_restarts_for("src/39/page");
    }
}

#[test]
fn polling_is_suggested_on_a_file_system_that_may_lose_events() {
    if !is_root_or_skip() {
        return;
    }

    let mut site = WatchedSite::with_files(&[]);
    site.pmr = site.pmr.with_daemon_command(
        "mkdir site/mounted && exec unshare --mount --propagation private sh -ec '
        exec 3<>/dev/fuse
        mount -n -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 none site/mounted
        python3 empty-fuse.py <&3 &
        exec pmr daemon 3<&-'",
    );

    site.start("app.sh --watch mounted");
    wait_until("there is a notice", || !site.events("app", "notice").is_empty());
    assert_contains(&site.events("app", "notice")[0].to_string(), "--poll");
}
