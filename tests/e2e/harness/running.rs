//! A command that a test has started.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use serde_json::Value;
use tempfile::NamedTempFile;

use super::Process;
use super::wait::poll;

/// Its output goes to files, which can be read at any time and never fill up as a pipe would.
/// Dropping it kills it.
pub(crate) struct Running {
    line: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// What a command left behind.
#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Running {
    pub(super) fn spawn(mut command: Command, line: &str, folder: &Path) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new_in(folder).unwrap());
        command.stdin(Stdio::null());
        command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let child = command.spawn().unwrap_or_else(|e| panic!("cannot run `{line}`: {e}"));
        Self { line: line.to_owned(), child, stdout, stderr }
    }

    pub(crate) fn stdout(&self) -> String {
        read(&self.stdout)
    }

    pub(crate) fn stderr(&self) -> String {
        read(&self.stderr)
    }

    /// Waits until its stdout holds `text`, and returns all of it.
    #[track_caller]
    pub(crate) fn wait_for(&self, text: &str) -> String {
        let Some(stdout) = poll(|| Some(self.stdout()).filter(|all| all.contains(text))) else {
            panic!("`{}` does not print {text:?}:\n{}{}", self.line, self.stdout(), self.stderr());
        };
        stdout
    }

    pub(crate) fn process(&self) -> Process {
        Process(self.child.id())
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for the end, and gives `None` if it does not come.
    pub(crate) fn try_finish(&mut self) -> Option<Output> {
        let status = poll(|| self.child.try_wait().ok()?)?;
        Some(Output { status, stdout: self.stdout(), stderr: self.stderr() })
    }

    #[track_caller]
    pub(crate) fn succeeds(self) -> Output {
        self.exits_with(0)
    }

    #[track_caller]
    pub(crate) fn fails(self) -> Output {
        self.exits_with(1)
    }

    #[track_caller]
    pub(crate) fn exits_with(mut self, code: i32) -> Output {
        let Some(output) = self.try_finish() else {
            panic!("`{}` does not end:\n{}{}", self.line, self.stdout(), self.stderr());
        };
        let Output { status, stdout, stderr } = &output;
        assert!(status.code() == Some(code), "`{}`: {status}\n{stdout}{stderr}", self.line);
        output
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Output {
    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(json) => json,
            Err(e) => panic!("stdout is not JSON ({e}):\n{}", self.stdout),
        }
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}
