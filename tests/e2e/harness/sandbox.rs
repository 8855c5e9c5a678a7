//! One test's world: a scratch folder with the sample apps, a private `PMR_HOME` and a port.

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
use tempfile::TempDir;

use super::running::{Output, Running};
use super::wait::poll;
use super::{Process, free_port, ipv4, until};

pub(crate) const NOBODY: u32 = 65534;

const BINARY: &str = env!("CARGO_BIN_EXE_pmr");
const APPS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/apps");

/// Commands are shell lines, run in a copy of `tests/apps` with `pmr` on the PATH. The sample
/// servers listen on `$LISTEN`, which is [`Self::address`] unless the test changes it.
///
/// Dropping it ends every process that came from it.
pub(crate) struct Sandbox {
    pub(crate) address: SocketAddr,
    env: BTreeMap<String, OsString>,
    user: Option<u32>,
    foreground_daemon: Option<Running>,
    /// Holds the mount namespace that commands run in, if they have one.
    mounts: Option<Running>,
    root: PathBuf,
    _scratch: TempDir,
}

impl Sandbox {
    /// For the user who runs the tests.
    pub(crate) fn new() -> Self {
        Self::for_user(None)
    }

    /// For a user with no privileges, whoever runs the tests.
    pub(crate) fn unprivileged() -> Self {
        Self::for_user(geteuid().is_root().then_some(NOBODY))
    }

    fn for_user(user: Option<u32>) -> Self {
        let scratch = TempDir::with_prefix("pmr-e2e-").unwrap();
        let root = scratch.path().canonicalize().unwrap();
        fs::set_permissions(&root, Permissions::from_mode(0o755)).unwrap();
        furnish(&root, user);

        let address = ipv4(free_port());
        let mut sandbox = Self {
            address,
            env: BTreeMap::new(),
            user,
            foreground_daemon: None,
            mounts: None,
            root: root.clone(),
            _scratch: scratch,
        };
        sandbox.set_env("PATH", search_path(&root.join("bin")));
        sandbox.set_env("HOME", &root);
        sandbox.set_env("PMR_HOME", root.join("home"));
        sandbox.set_env("npm_config_update_notifier", "false");
        sandbox.listen_on(&[address]);
        sandbox
    }

    /// Runs an empty daemon, for a test that must see events from the very first.
    pub(crate) fn with_daemon(self) -> Self {
        self.with_daemon_from("exec pmr daemon")
    }

    /// The same, where the daemon needs surroundings of its own.
    pub(crate) fn with_daemon_from(mut self, line: &str) -> Self {
        let mut daemon = self.shell(line);
        until("the daemon is ready", || {
            assert!(daemon.is_running(), "the daemon ended: {}", daemon.stderr());
            daemon.stdout() == "ready\n"
        });
        self.foreground_daemon = Some(daemon);
        self
    }

    /// Puts the home on a filesystem of `size` at `$DISK`, which only this sandbox can see.
    pub(crate) fn with_small_disk(mut self, size: &str) -> Self {
        self.set_env("DISK", self.root.join("disk"));
        self.set_env("PMR_HOME", self.root.join("disk/home"));
        let as_root = if geteuid().is_root() { "" } else { "--map-root-user" };
        let holder = self.shell(&format!(
            r#"mkdir "$DISK" && exec unshare --mount {as_root} sh -c \
            'mount -n -t tmpfs -o size={size} tmpfs "$DISK" && echo mounted && exec sleep 86400'"#
        ));
        holder.wait_for("mounted");
        self.mounts = Some(holder);
        self
    }

    /// The process that keeps a small disk mounted.
    pub(crate) fn disk_holder(&self) -> Option<Process> {
        self.mounts.as_ref().map(Running::process)
    }

    /// Changes the environment of later commands.
    pub(crate) fn set_env(&mut self, name: &str, value: impl Into<OsString>) {
        self.env.insert(name.to_owned(), value.into());
    }

    /// Sets `$LISTEN` to all of `addresses`, and `$PORT` to the port of the first.
    pub(crate) fn listen_on(&mut self, addresses: &[SocketAddr]) {
        let texts: Vec<String> = addresses.iter().map(SocketAddr::to_string).collect();
        self.set_env("LISTEN", texts.join(","));
        self.set_env("PORT", addresses[0].port().to_string());
    }

    /// Starts a shell line.
    pub(crate) fn shell(&self, line: &str) -> Running {
        let mut command = Command::new("/bin/sh");
        if let Some(holder) = &self.mounts {
            command = Command::new("nsenter");
            command.args(["--target", &holder.process().0.to_string(), "--mount", "--wd"]);
            if !geteuid().is_root() {
                command.args(["--user", "--preserve-credentials"]);
            }
            command.arg("/bin/sh");
        }
        command.args(["-c", line]).current_dir(self.folder()).env_clear().envs(&self.env);
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        Running::spawn(command, line, &self.root)
    }

    /// Runs a shell line that must succeed.
    #[track_caller]
    pub(crate) fn sh(&self, line: &str) -> Output {
        self.shell(line).succeeds()
    }

    /// Starts `pmr ARGS`.
    pub(crate) fn spawn(&self, args: &str) -> Running {
        self.shell(&format!("exec pmr {args}"))
    }

    #[track_caller]
    pub(crate) fn ok(&self, args: &str) -> Output {
        self.spawn(args).succeeds()
    }

    #[track_caller]
    pub(crate) fn fails(&self, args: &str) -> Output {
        self.spawn(args).fails()
    }

    /// Builds `NAME.c` into the executable `NAME`.
    #[track_caller]
    pub(crate) fn compile(&self, name: &str) {
        self.sh(&format!("cc -pthread -o {name} {name}.c"));
    }

    /// Where commands run.
    pub(crate) fn folder(&self) -> PathBuf {
        self.root.join("apps")
    }

    pub(crate) fn home(&self) -> PathBuf {
        let way_in = self.mounts.as_ref().map(|it| format!("/proc/{}/root", it.process().0));
        let mut home = OsString::from(way_in.unwrap_or_default());
        home.push(&self.env["PMR_HOME"]);
        home.into()
    }

    /// A file in [`Self::folder`]. One that does not exist yet is empty.
    pub(crate) fn read(&self, path: impl AsRef<Path>) -> String {
        String::from_utf8_lossy(&self.read_bytes(path)).into_owned()
    }

    pub(crate) fn read_bytes(&self, path: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.folder().join(path)).unwrap_or_default()
    }

    /// A file in the home's `logs`.
    pub(crate) fn log(&self, file: &str) -> String {
        self.read(self.home().join("logs").join(file))
    }

    /// Waits until a log holds `text`, and returns the whole log.
    #[track_caller]
    pub(crate) fn wait_for_log(&self, file: &str, text: &str) -> String {
        until(&format!("{file} holds {text:?}"), || self.log(file).contains(text));
        self.log(file)
    }

    pub(crate) fn daemon(&self) -> Process {
        Process(self.read(self.home().join("pmr.pid")).trim().parse().expect("a pid in pmr.pid"))
    }

    /// Every live process that came from here, however far it has strayed from its parent.
    pub(crate) fn processes(&self) -> Vec<Process> {
        let inside = |path: &Path| path.starts_with(&self.root);
        let ours = |process: &Process| {
            [process.cwd(), process.binary()].iter().flatten().any(|path| inside(path))
                || process.env().get("HOME").is_some_and(|home| inside(home.as_ref()))
        };
        Process::all().filter(ours).collect()
    }

    fn print_logs(&self) {
        let logs = fs::read_dir(self.home().join("logs")).into_iter().flatten().flatten();
        let is_small = |path: &PathBuf| path.metadata().is_ok_and(|it| it.len() < 16 << 20);
        let is_current = |path: &PathBuf| !path.to_string_lossy().contains("__2");
        let logs = logs.map(|entry| entry.path()).filter(is_current).filter(is_small);
        for path in logs.chain([self.home().join("pmr.log")]) {
            let text = self.read(&path);
            let lines: Vec<String> = text.lines().map(|line| format!("{line:.300}")).collect();
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- {}\n{tail}", path.display());
        }
        if let Some(daemon) = &self.foreground_daemon {
            eprintln!("--- the daemon's stderr\n{}", daemon.stderr());
        }
    }
}

impl Drop for Sandbox {
    /// Does not rely on `pmr kill`, which may be the very thing that is broken.
    fn drop(&mut self) {
        if thread::panicking() {
            self.print_logs();
        }
        let swept = poll(|| {
            let left = self.processes();
            left.iter().for_each(|process| process.signal(Signal::SIGKILL));
            left.is_empty().then_some(())
        });
        assert!(swept.is_some() || thread::panicking(), "left running: {:?}", self.processes());
    }
}

/// Brings in the apps and the binary, as another user may be unable to reach the checkout.
///
/// A child process copies them: a file that this process had open for writing could be inherited
/// by another test's fork, and fail to execute with `ETXTBSY`.
fn furnish(root: &Path, user: Option<u32>) {
    let mut script = r#"cp -R "$0" apps && mkdir bin && chmod -R a+rX apps bin"#.to_owned();
    if let Some(user) = user {
        script += &format!(" && chown -R {user}:{user} .");
    }
    script += r#" && { ln "$1" bin/pmr 2>/dev/null || install "$1" bin/pmr; }"#;
    let status =
        Command::new("/bin/sh").args(["-c", &script, APPS, BINARY]).current_dir(root).status();
    assert!(status.unwrap().success(), "cannot set up {}", root.display());
}

/// Our own PATH, with the folders that every user can reach first, so all run the same tools.
fn search_path(first: &Path) -> OsString {
    let is_public = |folder: &Path| folder.metadata().is_ok_and(|found| found.mode() & 1 != 0);
    let mut folders: Vec<PathBuf> = env::split_paths(&env::var_os("PATH").unwrap()).collect();
    folders.sort_by_key(|folder| !folder.ancestors().all(is_public));
    folders.insert(0, first.to_owned());
    env::join_paths(folders).unwrap()
}
