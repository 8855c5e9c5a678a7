//! Commands that a test has started, and their output.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use serde_json::Value;
use tempfile::NamedTempFile;

use super::Process;
use super::wait::poll;

/// A command that runs in the background. Dropping this value kills the command with `SIGKILL`.
///
/// The output goes to files, which can be read at any time and do not fill up as a pipe would.
pub(crate) struct RunningCommand {
    /// The shell line, for failure messages.
    line: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// The exit status and the output of a command that has ended.
#[derive(Debug)]
pub(crate) struct CommandOutput {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl RunningCommand {
    /// Starts `command`, with its output in temporary files in `output_folder`.
    pub(super) fn spawn(mut command: Command, line: &str, output_folder: &Path) -> Self {
        let stdout = NamedTempFile::new_in(output_folder).unwrap();
        let stderr = NamedTempFile::new_in(output_folder).unwrap();
        command.stdin(Stdio::null());
        command.stdout(stdout.reopen().unwrap());
        command.stderr(stderr.reopen().unwrap());

        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run `{line}`: {error}"));
        Self { line: line.to_owned(), child, stdout, stderr }
    }

    /// Returns what the command has written to stdout so far.
    pub(crate) fn stdout(&self) -> String {
        read_lossy(&self.stdout)
    }

    /// Returns what the command has written to stderr so far.
    pub(crate) fn stderr(&self) -> String {
        read_lossy(&self.stderr)
    }

    /// Waits until stdout contains `text`, and returns all of stdout.
    #[track_caller]
    pub(crate) fn wait_for(&self, text: &str) -> String {
        let Some(stdout) = poll(|| Some(self.stdout()).filter(|stdout| stdout.contains(text)))
        else {
            panic!("`{}` does not print {text:?}:\n{}{}", self.line, self.stdout(), self.stderr());
        };
        stdout
    }

    /// Waits until the command has printed `text` to its standard error.
    #[track_caller]
    pub(crate) fn wait_for_stderr(&self, text: &str) {
        if poll(|| self.stderr().contains(text).then_some(())).is_none() {
            panic!("`{}` does not print {text:?}:\n{}{}", self.line, self.stdout(), self.stderr());
        }
    }

    /// Returns the shell's process, which is the command's own if the line starts with `exec`.
    pub(crate) fn process(&self) -> Process {
        Process(self.child.id())
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for the command to end with any status. Returns `None` on a timeout.
    pub(crate) fn try_finish(&mut self) -> Option<CommandOutput> {
        let status = poll(|| self.child.try_wait().ok().flatten())?;
        Some(CommandOutput { status, stdout: self.stdout(), stderr: self.stderr() })
    }

    /// Waits for the command to end, and asserts that its exit code is 0.
    #[track_caller]
    pub(crate) fn succeeds(self) -> CommandOutput {
        self.exits_with(0)
    }

    /// Waits for the command to end, and asserts that its exit code is 1.
    #[track_caller]
    pub(crate) fn fails(self) -> CommandOutput {
        self.exits_with(1)
    }

    /// Waits for the command to end, and asserts that its exit code is `code`.
    #[track_caller]
    pub(crate) fn exits_with(mut self, code: i32) -> CommandOutput {
        let Some(output) = self.try_finish() else {
            panic!("`{}` does not end:\n{}{}", self.line, self.stdout(), self.stderr());
        };
        let CommandOutput { status, stdout, stderr } = &output;
        assert!(status.code() == Some(code), "`{}`: {status}\n{stdout}{stderr}", self.line);
        output
    }
}

impl Drop for RunningCommand {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl CommandOutput {
    /// Parses stdout, which must be one JSON value and nothing else.
    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(json) => json,
            Err(error) => panic!("stdout is not JSON ({error}):\n{}", self.stdout),
        }
    }
}

fn read_lossy(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}
