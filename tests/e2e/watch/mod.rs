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

/// An app named `app` in the folder `site`, and the count of changes that it should have seen.
struct Site {
    pmr: Sandbox,
    expected: Cell<usize>,
    edits: Cell<usize>,
}

impl Site {
    /// With these further files, which are empty.
    fn with(files: &[&str]) -> Self {
        let pmr = Sandbox::new();
        pmr.write_file("site/app.sh", "echo started; exec sleep 600");
        files.iter().for_each(|file| pmr.write_file(&format!("site/{file}"), ""));
        Self { pmr, expected: Cell::new(0), edits: Cell::new(0) }
    }

    /// Returns what `start` said on stderr.
    #[track_caller]
    fn start(&self, args: &str) -> String {
        self.pmr.sh(&format!("cd site && pmr start --settle-time 0 {args}")).stderr
    }

    /// Gives a file, which may be new, content of a length that it has not had.
    fn edit(&self, file: &str) {
        self.edits.set(self.edits.get() + 1);
        self.pmr.write_file(&format!("site/{file}"), "#".repeat(self.edits.get()));
    }

    /// An app's events of one kind, since the daemon began.
    fn events(&self, app: &str, kind: &str) -> Vec<Value> {
        let log = self.pmr.read(self.pmr.home().join("events.log"));
        let events = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        events.filter(|event| event["app"] == app && event["event"] == kind).collect()
    }

    /// Waits for one more restart, which must name `file`.
    #[track_caller]
    fn expect_restart(&self, file: &str) {
        let count = self.expected.get() + 1;
        self.expected.set(count);
        wait_until(&format!("{file} has caused a restart"), || {
            self.events("app", "file_changed").len() >= count
                && self.events("app", "online").len() > count
        });
        let changes = self.events("app", "file_changed");
        assert_eq!(changes.len(), count, "{changes:?}");
        let path = changes[count - 1]["path"].as_str().unwrap();
        assert!(path.contains(file), "the change is in {path}, not in {file}");
    }

    #[track_caller]
    fn assert_restarts_for(&self, file: &str) {
        self.edit(file);
        self.expect_restart(file);
    }

    /// Checks that what has happened so far causes no further restart. To know when one would
    /// have come, this waits until a slower app of the same daemon has noticed a later change.
    #[track_caller]
    fn expect_calm(&self) {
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
        assert_eq!(changes.len(), self.expected.get(), "{changes:?}");
    }

    #[track_caller]
    fn assert_ignores(&self, files: &[&str]) {
        files.iter().for_each(|file| self.edit(file));
        self.expect_calm();
    }

    /// Whether the daemon has an inotify watch on a folder.
    fn has_watch_on(&self, folder: &str) -> bool {
        let daemon = self.pmr.daemon();
        let info = daemon.open_fds().into_iter().map(|fd| daemon.read(&format!("fdinfo/{fd}")));
        let info: String = info.filter(|info| info.contains("inotify wd:")).collect();
        let inodes: BTreeSet<&str> =
            info.split(' ').filter_map(|w| w.strip_prefix("ino:")).collect();
        let inode = self.pmr.folder().join("site").join(folder).metadata().unwrap().ino();
        inodes.contains(format!("{inode:x}").as_str())
    }
}
