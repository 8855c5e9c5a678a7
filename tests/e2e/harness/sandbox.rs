//! The isolated environment of one test, and the ways to run commands in it.
//!
//! A sandbox is a temporary folder, which is also `$HOME`:
//!
//! ```text
//! apps/     a copy of tests/apps, and the working directory of every command
//! bin/pmr   the binary under test, first on the PATH
//! home/     $PMR_HOME, which pmr creates when it needs it
//! ```
//!
//! Other files of the harness add methods to [`Sandbox`] for files, logs, slots and events.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, thread};

use nix::sys::signal::Signal;
use nix::unistd::geteuid;
use serde_json::Value;
use tempfile::TempDir;

use super::command::{CommandOutput, RunningCommand};
use super::wait::poll;
use super::{Process, free_port, ipv4, wait_until};

/// The uid and gid of the user `nobody`.
pub(crate) const NOBODY: u32 = 65534;

const PMR_BINARY: &str = env!("CARGO_BIN_EXE_pmr");
const SAMPLE_APPS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/apps");

/// A scratch folder, a private `PMR_HOME` and a reserved port for one test.
///
/// Commands are shell lines. They inherit none of the test runner's environment except its PATH.
///
/// | | Waits and asserts the exit code | Runs in the background |
/// |---|---|---|
/// | `pmr ARGS` | [`Self::ok`], [`Self::fails`] | [`Self::spawn`] |
/// | Any shell line | [`Self::sh`] | [`Self::spawn_shell`] |
///
/// Dropping a sandbox kills every process that was started from it. If the test has failed, the
/// end of each log is printed first.
pub(crate) struct Sandbox {
    /// A reserved loopback address. The sample servers listen on `$LISTEN`, which is this address
    /// unless the test calls [`Self::listen_on`].
    pub(crate) address: SocketAddr,
    env: BTreeMap<String, OsString>,
    /// The uid and gid that commands run as, or `None` for the user who runs the tests.
    user: Option<u32>,
    foreground_daemon: Option<RunningCommand>,
    /// The process that keeps the sandbox's mount namespace alive, if the sandbox has one.
    mount_holder: Option<RunningCommand>,
    /// The canonical path of the temporary folder.
    root: PathBuf,
    _temp_dir: TempDir,
}

impl Sandbox {
    /// Creates a sandbox whose commands run as the user who runs the tests.
    pub(crate) fn new() -> Self {
        Self::for_user(None)
    }

    /// Creates a sandbox whose commands have no privileges. Under root, they run as `nobody`.
    pub(crate) fn unprivileged() -> Self {
        let user = if geteuid().is_root() { Some(NOBODY) } else { None };
        Self::for_user(user)
    }

    fn for_user(user: Option<u32>) -> Self {
        let temp_dir = TempDir::with_prefix("pmr-e2e-").unwrap();
        let root = temp_dir.path().canonicalize().unwrap();
        fs::set_permissions(&root, Permissions::from_mode(0o755)).unwrap();
        copy_apps_and_binary(&root, user);

        let address = ipv4(free_port());
        let mut sandbox = Self {
            address,
            env: BTreeMap::new(),
            user,
            foreground_daemon: None,
            mount_holder: None,
            root: root.clone(),
            _temp_dir: temp_dir,
        };
        sandbox.set_env("PATH", search_path(&root.join("bin")));
        sandbox.set_env("HOME", &root);
        sandbox.set_env("PMR_HOME", root.join("home"));
        // Every reload goes through a probation, but only the tests of that need it to be long.
        sandbox.set_env("PMR_PROBATION", "50ms");
        sandbox.set_env("npm_config_update_notifier", "false");
        sandbox.listen_on(&[address]);
        sandbox
    }

    /// Starts a daemon with no apps, for a test that must subscribe to events before any app starts.
    ///
    /// Other tests do not need this, because `pmr start` starts a daemon.
    pub(crate) fn with_daemon(self) -> Self {
        self.with_daemon_command("exec pmr daemon")
    }

    /// Starts a daemon with a shell line that ends in `exec pmr daemon`, and waits until the daemon
    /// is ready. The line can give the daemon its own limits, environment or namespaces.
    pub(crate) fn with_daemon_command(mut self, line: &str) -> Self {
        let mut daemon = self.spawn_shell(line);
        wait_until("the daemon is ready", || {
            assert!(daemon.is_running(), "the daemon ended: {}", daemon.stderr());
            daemon.stdout() == "ready\n"
        });
        self.foreground_daemon = Some(daemon);
        self
    }

    /// Puts `PMR_HOME` on a tmpfs of `size`, such as `2m`, so that a test can fill the disk.
    ///
    /// The tmpfs is mounted at `$DISK`, in a mount namespace that only this sandbox uses.
    pub(crate) fn with_small_disk(mut self, size: &str) -> Self {
        self.set_env("DISK", self.root.join("disk"));
        self.set_env("PMR_HOME", self.root.join("disk/home"));

        let map_root = if geteuid().is_root() { "" } else { "--map-root-user" };
        self.with_mount_holder(&format!(
            r#"mkdir "$DISK" && exec unshare --mount {map_root} sh -c \
            'mount -n -t tmpfs -o size={size} tmpfs "$DISK" && echo mounted && exec sleep 86400'"#
        ))
    }

    /// Runs all later commands in the mount namespace of a shell line, once it has printed `mounted`.
    pub(super) fn with_mount_holder(mut self, line: &str) -> Self {
        let holder = self.spawn_shell(line);
        holder.wait_for("mounted");
        self.mount_holder = Some(holder);
        self
    }

    /// Returns the process that keeps the sandbox's mount namespace alive.
    pub(crate) fn mount_holder(&self) -> Option<Process> {
        self.mount_holder.as_ref().map(RunningCommand::process)
    }

    /// Sets an environment variable for all later commands.
    pub(crate) fn set_env(&mut self, name: &str, value: impl Into<OsString>) {
        self.env.insert(name.to_owned(), value.into());
    }

    /// Sets `$LISTEN` to all of `addresses`, and `$PORT` to the port of the first address.
    pub(crate) fn listen_on(&mut self, addresses: &[SocketAddr]) {
        let texts: Vec<String> = addresses.iter().map(SocketAddr::to_string).collect();
        self.set_env("LISTEN", texts.join(","));
        self.set_env("PORT", addresses[0].port().to_string());
    }

    /// Starts a shell line in the background.
    pub(crate) fn spawn_shell(&self, line: &str) -> RunningCommand {
        let mut command = self.shell_command();
        command.args(["-c", line]).current_dir(self.folder()).env_clear().envs(&self.env);
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        RunningCommand::spawn(command, line, &self.root)
    }

    /// Returns a command that runs `/bin/sh`, inside the sandbox's mount namespace if it has one.
    fn shell_command(&self) -> Command {
        let Some(holder) = self.mount_holder() else {
            return Command::new("/bin/sh");
        };

        let mut command = Command::new("nsenter");
        command.args(["--target", &holder.0.to_string(), "--mount", "--wd"]);
        if !geteuid().is_root() {
            command.args(["--user", "--preserve-credentials"]);
        }
        command.arg("/bin/sh");
        command
    }

    /// Runs a shell line, and asserts that it exits with 0.
    #[track_caller]
    pub(crate) fn sh(&self, line: &str) -> CommandOutput {
        self.spawn_shell(line).succeeds()
    }

    /// Starts `pmr ARGS` in the background. The shell splits and expands `args`.
    pub(crate) fn spawn(&self, args: &str) -> RunningCommand {
        self.spawn_shell(&format!("exec pmr {args}"))
    }

    /// Runs `pmr ARGS`, and asserts that it exits with 0.
    #[track_caller]
    pub(crate) fn ok(&self, args: &str) -> CommandOutput {
        self.spawn(args).succeeds()
    }

    /// Runs `pmr ARGS`, and asserts that it exits with 1.
    #[track_caller]
    pub(crate) fn fails(&self, args: &str) -> CommandOutput {
        self.spawn(args).fails()
    }

    /// Returns the apps that `pmr check ARGS --json` resolves.
    #[track_caller]
    pub(crate) fn checked_apps(&self, args: &str) -> Vec<Value> {
        let report = self.ok(&format!("check {args} --json")).json();
        report["apps"].as_array().expect("apps").clone()
    }

    /// Compiles the sample program `NAME.c` into the executable `NAME`.
    #[track_caller]
    pub(crate) fn compile(&self, name: &str) {
        self.sh(&format!("cc -pthread -o {name} {name}.c"));
    }

    /// Returns the folder in which commands run, which is a copy of `tests/apps`.
    pub(crate) fn folder(&self) -> PathBuf {
        self.root.join("apps")
    }

    /// Returns a path by which the test process can reach `PMR_HOME`.
    pub(crate) fn home(&self) -> PathBuf {
        let mut home = OsString::new();
        if let Some(holder) = self.mount_holder() {
            // The test process is outside the mount namespace, and looks in through `/proc`.
            home.push(format!("/proc/{}/root", holder.0));
        }
        home.push(&self.env["PMR_HOME"]);
        home.into()
    }

    /// Returns every live process that was started from this sandbox, in order of pid.
    ///
    /// A process counts if its working directory, executable or `$HOME` is in the sandbox. That
    /// also finds processes that have been reparented or have started a new session.
    pub(crate) fn processes(&self) -> Vec<Process> {
        let is_inside = |path: &Path| path.starts_with(&self.root);
        let belongs_here = |process: &Process| {
            [process.cwd(), process.binary()].iter().flatten().any(|path| is_inside(path))
                || process.env().get("HOME").is_some_and(|home| is_inside(home.as_ref()))
        };
        Process::all().filter(belongs_here).collect()
    }

    /// Prints the end of each current log file, to help explain a failed test.
    fn print_logs(&self) {
        const MAX_FILE_SIZE: u64 = 16 << 20;
        const MAX_LINES: usize = 40;

        let entries = fs::read_dir(self.home().join("logs")).into_iter().flatten().flatten();
        let is_archive = |path: &Path| path.to_string_lossy().contains("__2");
        let is_small = |path: &Path| path.metadata().is_ok_and(|file| file.len() < MAX_FILE_SIZE);
        let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
        paths.retain(|path| !is_archive(path) && is_small(path));
        paths.push(self.home().join("pmr.log"));

        for path in paths {
            let text = self.read(&path);
            let lines: Vec<String> = text.lines().map(|line| format!("{line:.300}")).collect();
            let tail = lines[lines.len().saturating_sub(MAX_LINES)..].join("\n");
            eprintln!("--- {}\n{tail}", path.display());
        }
        if let Some(daemon) = &self.foreground_daemon {
            eprintln!("--- the daemon's stderr\n{}", daemon.stderr());
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if thread::panicking() {
            self.print_logs();
        }

        // A FUSE server is killed first, because that fails the calls that are waiting for it.
        self.mount_holder = None;

        // The clean-up does not use `pmr kill`, because that command may be what is broken.
        let all_ended = poll(|| {
            let remaining = self.processes();
            for process in &remaining {
                process.signal(Signal::SIGKILL);
            }
            remaining.is_empty().then_some(())
        });
        assert!(all_ended.is_some() || thread::panicking(), "left running: {:?}", self.processes());
    }
}

/// Copies the sample apps and the binary into the sandbox, because another user may be unable to
/// reach the checkout.
///
/// A child process does the copying. If this process had a file open for writing, another test's
/// fork could inherit it, and executing the file would fail with `ETXTBSY`.
fn copy_apps_and_binary(root: &Path, user: Option<u32>) {
    let mut script = r#"cp -R "$0" apps && mkdir bin && chmod -R a+rX apps bin"#.to_owned();
    if let Some(user) = user {
        script += &format!(" && chown -R {user}:{user} .");
    }
    script += r#" && { ln "$1" bin/pmr 2>/dev/null || install "$1" bin/pmr; }"#;

    let mut command = Command::new("/bin/sh");
    command.args(["-c", &script, SAMPLE_APPS, PMR_BINARY]).current_dir(root);
    assert!(command.status().unwrap().success(), "cannot set up {}", root.display());
}

/// Returns a PATH that has `first`, followed by the folders on the test runner's PATH.
///
/// Folders that every user can reach come before the others, so that all users run the same tools.
fn search_path(first: &Path) -> OsString {
    let is_public = |folder: &Path| folder.metadata().is_ok_and(|meta| meta.mode() & 0o001 != 0);

    let mut folders: Vec<PathBuf> = env::split_paths(&env::var_os("PATH").unwrap()).collect();
    folders.sort_by_key(|folder| !folder.ancestors().all(is_public));
    folders.insert(0, first.to_owned());
    env::join_paths(folders).unwrap()
}
