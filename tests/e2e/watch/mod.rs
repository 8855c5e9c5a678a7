//! Watch mode, and `pmr dev`.

mod changes;
mod dev;
mod ignoring;
mod nodemon;
mod polling;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;

use serde_json::Value;

use crate::harness::{Sandbox, wait_until};

/// A sandbox with a folder `site`, in which a test runs an app named `app`.
///
/// The methods take paths relative to that folder.
struct WatchedSite {
    pmr: Sandbox,
    /// How many restarts the test has waited for so far.
    expected_restarts: Cell<usize>,
    edit_count: Cell<usize>,
}

impl WatchedSite {
    /// Creates the folder, with the script `app.sh` and with `files`, which are empty.
    fn with_files(files: &[&str]) -> Self {
        let pmr = Sandbox::new();
        pmr.write_file("site/app.sh", "echo started; exec sleep 600");
        for file in files {
            pmr.write_file(&format!("site/{file}"), "");
        }
        Self { pmr, expected_restarts: Cell::new(0), edit_count: Cell::new(0) }
    }

    /// Runs `pmr start ARGS` in the folder, and returns its stderr.
    #[track_caller]
    fn start(&self, args: &str) -> String {
        self.pmr.sh(&format!("cd site && pmr start --settle-time 0 {args}")).stderr
    }

    /// Creates or changes a file. Each edit gives the file a length that it has never had.
    fn edit(&self, file: &str) {
        self.edit_count.set(self.edit_count.get() + 1);
        self.pmr.write_file(&format!("site/{file}"), "#".repeat(self.edit_count.get()));
    }

    /// Returns an app's events of one kind, from the daemon's `events.log`.
    fn events(&self, app: &str, kind: &str) -> Vec<Value> {
        let log = self.pmr.read(self.pmr.home().join("events.log"));
        let events = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        events.filter(|event| event["app"] == app && event["event"] == kind).collect()
    }

    /// Waits for one more restart, and asserts that the path that caused it contains `file`.
    #[track_caller]
    fn wait_for_restart(&self, file: &str) {
        let count = self.expected_restarts.get() + 1;
        self.expected_restarts.set(count);
        wait_until(&format!("{file} has caused a restart"), || {
            self.events("app", "file_changed").len() >= count
                && self.events("app", "online").len() > count
        });

        let changes = self.events("app", "file_changed");
        assert_eq!(changes.len(), count, "{changes:?}");
        let path = changes[count - 1]["path"].as_str().unwrap();
        assert!(path.contains(file), "the change is in {path}, not in {file}");
    }

    /// Edits a file, and waits for the restart that this must cause.
    #[track_caller]
    fn assert_restarts_for(&self, file: &str) {
        self.edit(file);
        self.wait_for_restart(file);
    }

    /// Asserts that the changes so far cause no further restart.
    ///
    /// To know that such a restart would have happened by now, this method uses a second app,
    /// `witness`, with a long watch delay. It waits until that app has noticed a later change.
    #[track_caller]
    fn assert_no_further_restart(&self) {
        if self.events("witness", "launched").is_empty() {
            self.pmr.write_file("witness/witness.sh", "exec sleep 600");
            self.pmr.sh("cd witness && pmr start witness.sh --watch --watch-delay 0.6 --no-wait");
            wait_until("the witness is up", || !self.events("witness", "launched").is_empty());
        }

        let seen = self.events("witness", "file_changed").len();
        self.pmr.write_file(&format!("witness/{seen}"), "");
        wait_until("the witness has noticed", || {
            self.events("witness", "file_changed").len() > seen
        });

        let changes = self.events("app", "file_changed");
        assert_eq!(changes.len(), self.expected_restarts.get(), "{changes:?}");
    }

    /// Edits each file, and asserts that no restart follows.
    #[track_caller]
    fn assert_ignores(&self, files: &[&str]) {
        for file in files {
            self.edit(file);
        }
        self.assert_no_further_restart();
    }

    /// Returns whether the daemon has an inotify watch on a folder.
    fn has_watch_on(&self, folder: &str) -> bool {
        let daemon = self.pmr.daemon();
        let mut watched_inodes = BTreeSet::new();
        for fd in daemon.open_fds() {
            let info = daemon.read(&format!("fdinfo/{fd}"));
            if info.contains("inotify wd:") {
                let inodes = info.split(' ').filter_map(|field| field.strip_prefix("ino:"));
                watched_inodes.extend(inodes.map(str::to_owned));
            }
        }

        let inode = self.pmr.folder().join("site").join(folder).metadata().unwrap().ino();
        watched_inodes.contains(&format!("{inode:x}"))
    }
}
