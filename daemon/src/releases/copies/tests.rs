//! Makes, checks and prunes copies of a temporary project.

use std::cell::RefCell;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};

use pmr_core::Result;
use pmr_core::plan::Plan;
use pmr_core::spec::{CallerContext, Settings, Spec};
use pmr_core::store::home::Home;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::CopyStore;
use super::record::CopyRecord;

/// A working folder, with pmr's home inside it.
struct TestProject {
    working: PathBuf,
    store: CopyStore,
    progress: RefCell<Vec<String>>,
    _root: TempDir,
}

impl TestProject {
    fn new() -> Self {
        let root = TempDir::new().unwrap();
        let working = root.path().canonicalize().unwrap().join("site");
        let home = Home::at(&working.join(".pmr")).unwrap();
        home.prepare().unwrap();
        write(&working, "app.js", "one");
        Self { working, store: CopyStore::new(home), progress: RefCell::default(), _root: root }
    }

    fn try_copy(&self, settings: Value) -> Result<PathBuf> {
        let mut settings = parse(settings);
        settings.script = Some("/bin/sh".into());
        settings.cwd.get_or_insert(self.working.display().to_string());
        let mut caller = CallerContext::plain();
        caller.env.set("HOME", self.working.parent().unwrap());
        let spec = Spec { name: "app".into(), settings, caller, file: None, env_name: None };

        let plan = Plan::resolve(&spec, &self.store.home, None)?;
        let lease =
            self.store.create(&spec, &plan, None, &|line| self.progress.borrow_mut().push(line))?;
        Ok(lease.folder().to_owned())
    }

    fn copy(&self) -> PathBuf {
        self.try_copy(json!({})).unwrap()
    }

    fn check(&self, copy: &Path, settings: Value) -> Result<(), String> {
        self.store.check_nothing_is_lost(copy, &parse(settings)).map_err(|error| error.to_string())
    }

    fn prune(&self, copy: &Path) -> Vec<String> {
        let notices = self.store.prune(&[copy.to_owned()], None, Instant::now());
        self.store.remove_unfinished();
        notices
    }

    fn stored_file_count(&self) -> usize {
        fs::read_dir(self.store.home.frozen_copies()).unwrap().count()
    }
}

fn parse(settings: Value) -> Settings {
    serde_json::from_value(settings).unwrap()
}

fn write(folder: &Path, name: &str, text: &str) {
    let path = folder.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, text).unwrap();
}

fn read(folder: &Path, name: &str) -> String {
    fs::read_to_string(folder.join(name)).unwrap()
}

fn inode(folder: &Path, name: &str) -> u64 {
    folder.join(name).metadata().unwrap().ino()
}

/// Gives a file a fixed mtime, as npm and reproducible builds do.
fn set_old_mtime(path: &Path) {
    File::open(path).unwrap().set_modified(UNIX_EPOCH + Duration::new(499_162_500, 5)).unwrap();
}

#[test]
fn a_copy_keeps_modes_and_mtimes_and_shares_no_file_with_the_working_folder() {
    let project = TestProject::new();
    let working = &project.working;
    write(working, "bin/run", "run");
    for (name, mode) in [("bin/run", 0o750), ("bin", 0o555)] {
        set_old_mtime(&working.join(name));
        fs::set_permissions(working.join(name), Permissions::from_mode(mode)).unwrap();
    }

    let copy = project.copy();
    for name in ["bin/run", "bin", "app.js"] {
        let [original, copied] = [working, &copy].map(|top| top.join(name).metadata().unwrap());
        assert_eq!(copied.mode(), original.mode());
        assert_eq!(copied.modified().unwrap(), original.modified().unwrap());
    }
    write(working, "app.js", "two");
    assert_eq!(read(&copy, "app.js"), "one");
    assert!(project.progress.borrow()[0].starts_with("making a frozen copy of 2 files"));

    assert_eq!(project.prune(&copy), [""; 0]);
    assert_eq!(project.stored_file_count(), 0);
    fs::set_permissions(working.join("bin"), Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn only_unchanged_files_are_linked_to_the_previous_copy() {
    let project = TestProject::new();
    let working = &project.working;
    let changed =
        ["same-size-and-mtime", "new-mode", "written", "tmp/x", ".next/server/app/a.html"];
    for name in changed {
        write(working, name, "old");
        set_old_mtime(&working.join(name));
    }
    let first = project.copy();

    write(working, "same-size-and-mtime", "new");
    set_old_mtime(&working.join("same-size-and-mtime"));
    fs::set_permissions(working.join("new-mode"), Permissions::from_mode(0o700)).unwrap();
    write(&first, "written", "app");
    let second = project.try_copy(json!({"disposable": ["tmp"]})).unwrap();

    assert_eq!(inode(&first, "app.js"), inode(&second, "app.js"));
    for name in changed {
        assert_ne!(inode(&first, name), inode(&second, name), "{name}");
        assert_eq!(read(&second, name), read(working, name), "{name}");
    }
}

#[test]
fn symlinks_lead_to_the_copy_or_to_where_they_led_before() {
    let project = TestProject::new();
    let working = &project.working;
    write(working, "../outside", "outside");
    write(working, "../node_modules/hoisted.js", "hoisted");
    symlink("app.js", working.join("relative")).unwrap();
    symlink(working.join("app.js"), working.join("absolute")).unwrap();
    symlink("../outside", working.join("leaving")).unwrap();
    symlink("nowhere", working.join("dangling")).unwrap();

    let copy = project.copy();
    write(working, "app.js", "two");
    let names = ["relative", "absolute", "leaving", "../node_modules/hoisted.js"];
    assert_eq!(names.map(|name| read(&copy, name)), ["one", "one", "outside", "hoisted"]);
    assert_eq!(copy.join("dangling").read_link().unwrap(), Path::new("nowhere"));
    assert_eq!(project.check(&copy, json!({})), Ok(()));
}

#[test]
fn shared_paths_logs_env_files_and_special_files_stay_in_the_working_folder() {
    let project = TestProject::new();
    let working = &project.working;
    for name in ["a.db", ".env", "out.log", "out__2026-01-01.log.gz", ".git/HEAD"] {
        write(working, name, "");
    }
    let _listener = UnixListener::bind(working.join("socket")).unwrap();
    nix::unistd::mkfifo(&working.join("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();

    let settings = json!({
        "shared": ["uploads", "*.db", "data/new.json"], "env_file": [".env"], "out_file": "out.log",
    });
    let copy = project.try_copy(settings).unwrap();
    for name in ["a.db", ".env", "out.log", "out__2026-01-01.log.gz", "socket", "fifo"] {
        assert_eq!(copy.join(name).read_link().unwrap(), working.join(name));
    }
    for name in ["uploads/photo", "data/new.json"] {
        fs::write(copy.join(name), "data").unwrap();
        assert_eq!(read(working, name), "data");
    }
    assert!(!copy.join(".git").exists() && !copy.join(".pmr").exists());
    assert_eq!(project.check(&copy, json!({})), Ok(()));
}

#[test]
fn written_files_are_named_unless_they_are_caches_or_disposable() {
    let project = TestProject::new();
    let copy = project.copy();
    for name in ["lib/__pycache__/a.pyc", ".next/cache/images/a", "node_modules/.cache/a"] {
        write(&copy, name, "cache");
    }
    assert_eq!(project.check(&copy, json!({})), Ok(()));

    write(&copy, "app.js", "two");
    write(&copy, "uploads/2026/photo", "data");
    let refusal = project.check(&copy, json!({})).unwrap_err();
    assert!(refusal.contains("\n  app.js\n  uploads/2026/photo"), "{refusal}");
    assert!(refusal.contains("`--shared app.js --shared uploads/`"), "{refusal}");
    assert_eq!(project.check(&copy, json!({"disposable": ["*.js", "uploads/"]})), Ok(()));

    assert!(project.prune(&copy)[0].contains("app.js, uploads/2026/photo"));
    assert_eq!(read(&copy, "uploads/2026/photo"), "data");
}

#[test]
fn sharing_a_written_file_moves_it_while_the_app_has_it_open() {
    let project = TestProject::new();
    let working = &project.working;
    write(working, "data/seeded", "seed");
    let copy = project.copy();
    write(&copy, "data/seeded", "changed");
    write(&copy, "data/sub/new", "first");
    let mut open_file = File::options().append(true).open(copy.join("data/sub/new")).unwrap();

    assert_eq!(project.check(&copy, json!({"shared": ["data"]})), Ok(()));
    open_file.write_all(b" second").unwrap();
    for folder in [working, &copy] {
        assert_eq!(read(folder, "data/seeded"), "changed");
        assert_eq!(read(folder, "data/sub/new"), "first second");
    }
    assert_eq!(project.prune(&copy), [""; 0]);
}

#[test]
fn a_shared_file_that_has_changed_in_both_places_is_not_overwritten() {
    let project = TestProject::new();
    let copy = project.copy();
    write(&copy, "db", "from the app");
    write(&project.working, "db", "from the user");

    let refusal = project.check(&copy, json!({"shared": ["db"]})).unwrap_err();
    assert!(refusal.contains("has changed too"), "{refusal}");
    assert_eq!(read(&project.working, "db"), "from the user");

    write(&project.working, "db", "from the app");
    assert_eq!(project.check(&copy, json!({})), Ok(()));
}

#[test]
fn a_write_to_a_linked_file_stays_in_the_last_copy_that_has_it() {
    let project = TestProject::new();
    let (first, second) = (project.copy(), project.copy());
    write(&second, "app.js", "written in place");

    assert!(project.check(&second, json!({})).is_err());
    assert_eq!(project.prune(&first), [""; 0]);
    assert_eq!(project.prune(&second).len(), 1);
    assert!(!first.exists());
    assert_eq!(read(&second, "app.js"), "written in place");
}

#[test]
fn a_write_to_a_linked_file_is_kept_when_all_copies_are_pruned_together() {
    let project = TestProject::new();
    let copies = [project.copy(), project.copy()];
    write(&copies[1], "app.js", "written in place");

    assert_eq!(project.store.prune(&copies, None, Instant::now()).len(), 1);
    project.store.remove_unfinished();
    assert_eq!(read(&copies[1], "app.js"), "written in place");
}

#[test]
fn a_file_that_is_written_above_the_copy_is_not_lost() {
    let project = TestProject::new();
    let copy = project.copy();
    write(&copy, "../uploads/photo", "data");

    let refusal = project.check(&copy, json!({})).unwrap_err();
    assert!(refusal.contains("../uploads/photo (cannot save it: it is outside"), "{refusal}");
    assert_eq!(project.prune(&copy).len(), 1);
    assert_eq!(read(&copy, "../uploads/photo"), "data");
}

#[test]
fn a_shared_file_can_be_saved_by_a_rename_again_and_again() {
    let project = TestProject::new();
    let copy = project.copy();

    for version in ["one", "two", "three"] {
        write(&copy, "db.new", version);
        fs::rename(copy.join("db.new"), copy.join("db")).unwrap();
        assert_eq!(project.check(&copy, json!({"shared": ["db"]})), Ok(()));
        assert_eq!(read(&project.working, "db"), version);
    }
}

#[test]
fn the_advice_for_a_written_file_keeps_the_entries_that_are_shared_already() {
    let project = TestProject::new();
    let settings = json!({"shared": ["uploads/"]});
    let copy = project.try_copy(settings.clone()).unwrap();
    write(&copy, "more/file", "data");

    let refusal = project.check(&copy, settings).unwrap_err();
    assert!(refusal.contains("`--shared uploads/ --shared more/`"), "{refusal}");
}

#[test]
fn a_copy_that_is_in_use_is_not_pruned() {
    let project = TestProject::new();
    let copy = project.copy();

    let lease = project.store.lease(&copy);
    project.prune(&copy);
    let decided_at = Instant::now();
    drop(lease);
    project.store.prune(std::slice::from_ref(&copy), None, decided_at);
    let mut process =
        std::process::Command::new("sleep").arg("60").current_dir(&copy).spawn().unwrap();
    project.prune(&copy);
    process.kill().unwrap();
    process.wait().unwrap();
    assert!(copy.exists());

    project.prune(&copy);
    assert!(!copy.exists());
}

#[test]
fn an_unfinished_copy_is_removed_and_a_lost_manifest_loses_nothing() {
    let project = TestProject::new();
    let (_, finished) = (project.copy(), project.copy());
    let [unfinished, record]: [CopyRecord; 2] = project.store.records().try_into().unwrap();
    fs::rename(unfinished.container(), unfinished.partial_container()).unwrap();

    project.store.remove_unfinished();
    assert_eq!(project.store.list("app"), [finished.as_path()]);
    assert_eq!(project.stored_file_count(), 3);

    fs::write(record.path.with_extension("files"), "damaged").unwrap();
    write(&finished, "data", "data");
    assert!(project.check(&finished, json!({})).unwrap_err().contains("1 file in"));
}

#[test]
fn a_folder_that_is_not_a_project_is_refused() {
    let mut project = TestProject::new();
    let cause = |project: &TestProject, settings| project.try_copy(settings).unwrap_err().cause;
    assert!(cause(&project, json!({"cwd": "/"})).ends_with("the whole file system"));
    let home = project.working.parent();
    assert!(cause(&project, json!({"cwd": home})).ends_with("your home folder"));

    File::create(project.working.join("huge")).unwrap().set_len(21 << 30).unwrap();
    assert!(cause(&project, json!({})).ends_with("more than 20 GiB"));
    project.store.limits.max_entries = 2;
    assert!(cause(&project, json!({"shared": ["huge"]})).ends_with("more than 2 files"));
    assert_eq!(project.stored_file_count(), 0);
}

#[test]
fn the_stored_record_is_read_and_written_back() {
    let sample = include_str!("../../../../tests/fixtures/0.3/frozen-copy.json");
    let record: CopyRecord = serde_json::from_str(sample).unwrap();
    assert_eq!(serde_json::to_string(&record).unwrap(), sample.trim());
}
