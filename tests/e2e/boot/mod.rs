//! `startup`, `unstartup` and the units that they write. No test reaches the machine's own systemd:
//! `tests/vm` has those that need a real one.

mod autostart;
mod refusals;
mod systemd_analyze;
mod units;

use crate::harness::{RunningCommand, Sandbox, is_root_or_skip};

const WEB_UNIT: &str = "etc/systemd/system/pmr-web.service";

/// See `tests/apps/machine/enter.sh`.
struct Machine(Sandbox);

impl Machine {
    fn new() -> Option<Self> {
        let machine = is_root_or_skip().then(|| Self(Sandbox::new()))?;
        machine.run("root", "true").succeeds();
        Some(machine)
    }

    fn run(&self, user: &str, line: &str) -> RunningCommand {
        let line = shlex::try_quote(line).unwrap();
        self.0.spawn_shell(&format!("exec sh machine/enter.sh {user} sh -c {line}"))
    }

    fn read(&self, path: &str) -> String {
        self.0.read(format!("machine/{path}"))
    }

    fn path(&self, path: &str) -> String {
        self.0.absolute_path(&format!("machine/{path}"))
    }

    fn has(&self, path: &str) -> bool {
        std::fs::symlink_metadata(self.path(path)).is_ok()
    }

    /// What systemctl and loginctl have been asked since the last time.
    fn calls(&self) -> Vec<String> {
        let calls = self.read("calls").replace(" --no-ask-password", "");
        self.0.write_file("machine/calls", "");
        calls.lines().map(str::to_owned).collect()
    }

    /// Runs a line that must end by naming a `sudo` command, and then that command as sudo would.
    #[track_caller]
    fn with_sudo(&self, user: &str, line: &str) -> String {
        let stdout = self.run(user, line).fails().stdout;
        let command = stdout.lines().last().and_then(|last| last.strip_prefix("sudo "));
        self.run("root", command.unwrap_or_else(|| panic!("no sudo in {stdout:?}")))
            .succeeds()
            .stdout
    }
}
