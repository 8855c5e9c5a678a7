//! Evaluates a JavaScript process file with the user's Node.
//!
//! Such a file can run any code, so only Node can tell what it exports. Node runs `evaluate.cjs`,
//! which loads the file and prints the result as one line of JSON.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde::Deserialize;
use serde_json::Value;

use super::format::FileParseError;
use crate::plan::find_on_path;
use crate::spec::{Environment, Variables};
use crate::text;

const EVALUATION_TIMEOUT: Duration = Duration::from_secs(10);

/// The result of running a JavaScript process file.
#[derive(Deserialize)]
pub(super) struct EvaluatedFile {
    /// This is null if JSON cannot represent the export, which is the case for a function.
    #[serde(default)]
    pub(super) exports: Value,
    /// The variables that the file added to `process.env` or changed there.
    pub(super) variables: Variables,
}

/// The line that `evaluate.cjs` prints.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum EvaluatorOutput {
    Success(EvaluatedFile),
    Error { line: Option<usize>, message: String },
}

/// Runs the file at `path`. Node is searched for in the `PATH` of `env`.
pub(super) fn evaluate(path: &Path, env: &Environment) -> Result<EvaluatedFile, FileParseError> {
    let node = ["node", "nodejs"].iter().find_map(|name| find_on_path(name, ".".as_ref(), env));
    let Some(node) = node else {
        return Err(FileParseError::without_line(
            "reading JavaScript needs node, which is not on PATH; TOML, JSON and YAML do not",
        ));
    };

    let mut child = spawn_evaluator(&node, path)
        .map_err(|error| FileParseError::without_line(format!("cannot run node: {error}")))?;
    let output = child.stdout.take().and_then(read_line_with_timeout);

    // Killing the process group also ends any process that the file has started.
    let _ = killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL);
    let _ = child.wait();

    match output {
        Some(output) => parse_output(&output),
        None => Err(FileParseError::without_line(format!(
            "node did not finish with it within {} s",
            EVALUATION_TIMEOUT.as_secs()
        ))),
    }
}

/// Starts Node in a new process group. The child's `stdout` pipe carries only the result.
fn spawn_evaluator(node: &Path, path: &Path) -> io::Result<Child> {
    // The shell moves the pipe to descriptor 3, where `evaluate.cjs` writes the result. Anything
    // that the file itself prints goes to pmr's standard error.
    Command::new("/bin/sh")
        .args(["-c", "exec \"$@\" 3>&1 >&2", "sh"])
        .arg(node)
        .args(["--no-warnings", "-e", include_str!("evaluate.cjs"), "--"])
        .arg(path)
        // Some files look for `--env` in `process.argv`, so pass on pmr's own arguments.
        .args(std::env::args_os().skip(1))
        .env_remove("NODE_CHANNEL_FD")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .process_group(0)
        .spawn()
}

/// Reads up to a newline, the end of the pipe or the size limit. Returns `None` after a timeout.
fn read_line_with_timeout(pipe: ChildStdout) -> Option<Vec<u8>> {
    let (sender, receiver) = mpsc::channel();
    let reader_thread = std::thread::spawn(move || {
        let mut line = Vec::new();
        // A read error leaves the line incomplete, which `parse_output` reports.
        let _ = BufReader::new(pipe.take(text::MAX_FILE_BYTES)).read_until(b'\n', &mut line);
        let _ = sender.send(line);
    });

    let line = receiver.recv_timeout(EVALUATION_TIMEOUT).ok()?;
    // `pmr runtime` forks after it has read the file, and must have only one thread by then.
    let _ = reader_thread.join();
    Some(line)
}

fn parse_output(output: &[u8]) -> Result<EvaluatedFile, FileParseError> {
    if output.is_empty() {
        return Err(FileParseError::without_line(
            "node ended before the file had exported anything",
        ));
    }
    match serde_json::from_slice(output) {
        Ok(EvaluatorOutput::Success(evaluated)) => Ok(evaluated),
        Ok(EvaluatorOutput::Error { line, message }) => Err(FileParseError { line, message }),
        // The line was cut off at the size limit, or exceeds the JSON parser's recursion limit.
        Err(_) => Err(FileParseError::without_line(
            "what it exports is larger than 4 MiB, or nests more than 32 levels deep",
        )),
    }
}
