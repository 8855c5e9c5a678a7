//! A sample app that prints, runs a command or exits when a test tells it to.

use std::fs;
use std::path::PathBuf;

use super::{Sandbox, wait_until};

/// Controls one instance of `tests/apps/scripted.py`, including the workers that later replace it.
///
/// Each method returns once pmr has read the worker's output from the pipe. pmr therefore captures
/// output in the order of the calls, even across workers. The log files may be written later.
pub(crate) struct ScriptedApp {
    /// The file that the worker polls for its next command, and removes when the command is done.
    command_file: PathBuf,
}

impl Sandbox {
    /// Starts `scripted.py` as the app `name` with additional `flags`, and returns instance 0.
    #[track_caller]
    pub(crate) fn start_scripted(&self, name: &str, flags: &str) -> ScriptedApp {
        self.ok(&format!("start scripted.py --name {name} --settle-time 0 {flags}"));
        self.scripted_instance(name, 0)
    }

    /// Returns an instance of a scripted app that is already started, once that instance responds.
    #[track_caller]
    pub(crate) fn scripted_instance(&self, name: &str, instance: u32) -> ScriptedApp {
        let command_file = self.folder().join(format!("{name}-{instance}.command"));
        let app = ScriptedApp { command_file };
        app.print("");
        app
    }
}

impl ScriptedApp {
    /// Makes the worker write `bytes` to stdout, in a single write if the pipe has room.
    #[track_caller]
    pub(crate) fn print(&self, bytes: impl AsRef<[u8]>) {
        self.send_command("out", bytes.as_ref());
    }

    /// Makes the worker write `bytes` to stderr, in a single write if the pipe has room.
    #[track_caller]
    pub(crate) fn eprint(&self, bytes: impl AsRef<[u8]>) {
        self.send_command("err", bytes.as_ref());
    }

    /// Makes the worker run a shell line, which inherits the worker's stdout and stderr.
    #[track_caller]
    pub(crate) fn run(&self, line: &str) {
        self.send_command("run", line.as_bytes());
    }

    /// Makes the worker exit with `code`.
    #[track_caller]
    pub(crate) fn exit(&self, code: u8) {
        self.send_command("exit", code.to_string().as_bytes());
    }

    #[track_caller]
    fn send_command(&self, command: &str, argument: &[u8]) {
        // The rename keeps the worker from reading a half-written file.
        let temp_file = self.command_file.with_extension("tmp");
        fs::write(&temp_file, [command.as_bytes(), b"\n", argument].concat()).unwrap();
        fs::rename(temp_file, &self.command_file).unwrap();

        wait_until(&format!("the app has finished its `{command}`"), || {
            !self.command_file.exists()
        });
    }
}
