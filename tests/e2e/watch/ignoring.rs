//! Which files are watched, and which are ignored.

use super::WatchedSite;

#[test]
fn files_that_are_ignored_by_default_use_no_inotify_watches() {
    let ignored = [
        "node_modules/dep/index.js",
        "src/node_modules/index.js",
        ".git/HEAD",
        "src/.cache/entry",
        "dist/out.js",
        "src/made/out.js",
        "uploads/photo",
    ];
    let site = WatchedSite::with_files(&ignored);
    site.pmr.write_file("site/.gitignore", "/dist\n*.log\n!kept.log\n");
    site.pmr.write_file("site/src/.gitignore", "made/\n");
    site.pmr.write_file("site/.nodemonignore", "uploads\n");
    site.start("app.sh --watch");

    site.assert_ignores(&ignored);
    site.assert_ignores(&["src/debug.log", ".a.js.swp", "a.js~", "#a.js#", "lib/node_modules/a"]);
    for file in ignored {
        assert!(!site.has_watch_on(file.rsplit_once('/').unwrap().0), "{file}");
    }
    assert!(site.has_watch_on("src"));
    site.assert_restarts_for("kept.log");
    site.assert_restarts_for("src/dist/a.js");
}

#[test]
fn a_script_that_pre_start_builds_can_be_ignored() {
    let site = WatchedSite::with_files(&["dist/app.sh"]);
    site.pmr.write_file("site/.gitignore", "dist\n");
    site.start("dist/app.sh --watch --pre-start 'cp app.sh dist/app.sh'");
    site.assert_restarts_for("source");
    site.assert_no_further_restart();
}

#[test]
fn pmrs_own_files_are_ignored() {
    let mut site = WatchedSite::with_files(&[]);
    site.pmr.set_env("PMR_HOME", site.pmr.absolute_path("site/state"));
    site.pmr.write_file("site/app.sh", "seq 2000; echo oops >&2; exec sleep 600");
    site.start("app.sh --watch -o out.txt -l logs/all.txt --pid app.pid --log-max-size 4K");
    site.assert_restarts_for("page");
    site.assert_no_further_restart();
    assert_eq!(site.pmr.slot_of("app").restarts, 1);
}

#[test]
fn the_log_of_another_app_is_ignored() {
    let site = WatchedSite::with_files(&[]);
    site.pmr.write_file("talk.sh", "while read -r line; do echo \"$line\"; done");
    site.start("app.sh --watch");
    site.pmr.sh("pmr start talk.sh -o site/talk.txt --settle-time 0");
    site.assert_ignores(&["talk.txt"]);
    assert_eq!(site.pmr.slot_of("app").restarts, 0);
}

#[test]
fn ignore_watch_adds_bare_names_globs_and_regular_expressions() {
    let ignored = ["a/b/cache/x", "a.bak", "themes/dark/out/x", "a/draft-12.js", "node_modules/x"];
    let site = WatchedSite::with_files(&ignored);
    site.pmr.write_file(
        "app.config.js",
        r"module.exports = { script: 'app.sh', watch: true,
            ignore_watch: ['cache', '*.bak', 'themes/*/out', /draft-\d+/] };",
    );
    site.start("../app.config.js");
    site.assert_ignores(&ignored);
    assert!(!site.has_watch_on("a/b/cache"));
    site.assert_restarts_for("themes/dark/cached");
}

#[test]
fn the_flags_ext_and_ignore_watch_select_the_watched_files() {
    let site = WatchedSite::with_files(&[]);
    site.start("app.sh --watch --ext js,json --ignore-watch 'tmp data'");
    site.assert_ignores(&["a.txt", "js", "tmp/a.js", "data/a.json"]);
    site.assert_restarts_for("src/a.json");
}

#[test]
fn named_paths_and_the_script_are_watched_and_nothing_else() {
    let site =
        WatchedSite::with_files(&["src/a/b.js", "one.conf", "node_modules/mine/a", "../common/a"]);
    site.start(
        "app.sh --watch 'src/**/*.js' --watch one.conf --watch node_modules/mine --watch ../common",
    );
    site.assert_ignores(&["other.conf", "src/a/b.txt", "node_modules/theirs/a"]);
    for file in ["src/a/b.js", "one.conf", "node_modules/mine/a"] {
        site.assert_restarts_for(file);
    }
    site.edit("../common/a");
    site.wait_for_restart("common/a");
    site.pmr.write_file("site/app.sh", "exec sleep 600");
    site.wait_for_restart("app.sh");
}
