//! `pmr startup`, `pmr unstartup` and the systemd units that they manage.
//!
//! No test here uses the real machine's systemd. The checks that need a real systemd are in
//! `tests/vm`.

mod autostart;
mod refusals;
mod systemd_analyze;
mod units;

use crate::harness::{RunningCommand, Sandbox, is_root_or_skip};

const WEB_UNIT: &str = "etc/systemd/system/pmr-web.service";

/// A sandbox whose commands see a machine that was booted with systemd, and that has the users
/// `root`, `web` and `db`. `tests/apps/machine/enter.sh` sets it up.
///
/// The methods take paths relative to the folder `machine`, which holds `etc` and each user's home.
struct SimulatedMachine {
    sandbox: Sandbox,
}

impl SimulatedMachine {
    /// Creates the machine. Without root, reports the test as skipped and returns `None`.
    fn new_or_skip() -> Option<Self> {
        if !is_root_or_skip() {
            return None;
        }

        let machine = Self { sandbox: Sandbox::new() };
        // The first command creates the machine's files.
        machine.run("root", "true").succeeds();
        Some(machine)
    }

    /// Starts a shell line as `user`.
    fn run(&self, user: &str, line: &str) -> RunningCommand {
        let line = shlex::try_quote(line).unwrap();
        self.sandbox.spawn_shell(&format!("exec sh machine/enter.sh {user} sh -c {line}"))
    }

    fn read(&self, path: &str) -> String {
        self.sandbox.read(format!("machine/{path}"))
    }

    fn path(&self, path: &str) -> String {
        self.sandbox.absolute_path(&format!("machine/{path}"))
    }

    fn exists(&self, path: &str) -> bool {
        std::fs::symlink_metadata(self.path(path)).is_ok()
    }

    /// Returns the calls of `systemctl` and `loginctl` so far, and clears the record of them.
    fn take_calls(&self) -> Vec<String> {
        let calls = self.read("calls").replace(" --no-ask-password", "");
        self.sandbox.write_file("machine/calls", "");
        calls.lines().map(str::to_owned).collect()
    }

    /// Runs a shell line that must fail and suggest a `sudo` command in its last line of output.
    /// Then runs the suggested command as root, and returns that command's stdout.
    #[track_caller]
    fn run_with_sudo(&self, user: &str, line: &str) -> String {
        let stdout = self.run(user, line).fails().stdout;
        let Some(command) = stdout.lines().last().and_then(|last| last.strip_prefix("sudo "))
        else {
            panic!("no sudo in {stdout:?}");
        };
        self.run("root", command).succeeds().stdout
    }
}
