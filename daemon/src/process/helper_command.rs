//! Runs a short-lived program and collects its output: an app's `env_command`, a health check's
//! command, or a new pmr binary that is being verified. These functions block.

use std::fs::File;
use std::io;
use std::io::{PipeReader, Read};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::event::ExitKind;
use pmr_core::plan::HelperCommand;
use pmr_core::spec::Millis;
use pmr_core::{Context, Error, Result};

use super::tree::EXIT_POLL_INTERVAL;
use super::{Mark, ProcessService, ProcessTree};
use crate::sys::spawn::SpawnSpec;

const ENV_COMMAND_TIMEOUT: Duration = Duration::from_secs(30);
/// The limit for standard output, and also for standard error.
const MAX_OUTPUT_BYTES: usize = 1 << 20;
const READ_BUFFER_BYTES: usize = 16 << 10;
/// How many of the last lines of standard error an error message quotes.
const MAX_QUOTED_LINES: usize = 5;

/// Runs an app's `env_command`, and returns its standard output.
pub(crate) fn run_env_command(
    command: &HelperCommand,
    processes: &ProcessService,
) -> Result<String> {
    let name = "env_command";
    let mark = Mark::unique();
    let spawn_spec = shell_spawn_spec(name, command, mark)?;
    run(name, spawn_spec, mark, ENV_COMMAND_TIMEOUT, processes)
}

/// Prepares a command line for [`run`], with `/bin/sh` as the shell and `/dev/null` as the input.
pub(crate) fn shell_spawn_spec(
    name: &str,
    command: &HelperCommand,
    mark: Mark,
) -> Result<SpawnSpec> {
    let &HelperCommand { line, cwd, env, caller, identity } = command;
    let action = format!("run {name}");
    let stdin = File::open("/dev/null").cannot(&action)?;
    let base = SpawnSpec::new(["/bin/sh", "-c", line], env, cwd, caller, mark.as_limit())
        .cannot(&action)?;
    Ok(SpawnSpec { descriptors: vec![stdin.into()], identity: identity.cloned(), ..base })
}

/// Runs a program, and returns its standard output. Error messages call the program `name`.
///
/// The first descriptor in `spawn_spec` becomes the standard input, and any others become 3, 4 and
/// so on. `mark` must be the mark in `spawn_spec`. The program and its descendants are killed if it
/// exceeds `timeout` or prints too much.
pub(crate) fn run(
    name: &str,
    mut spawn_spec: SpawnSpec,
    mark: Mark,
    timeout: Duration,
    processes: &ProcessService,
) -> Result<String> {
    let action = format!("run {name}");
    let (stdout, child_stdout) = io::pipe().cannot(&action)?;
    let (stderr, child_stderr) = io::pipe().cannot(&action)?;
    spawn_spec.descriptors.insert(1, child_stdout.into());
    spawn_spec.descriptors.insert(2, child_stderr.into());
    let exited = processes.spawn_helper(spawn_spec).cannot(&action)?;

    let kill_and_fail = |reason: &str| {
        ProcessTree::from_mark(mark).kill_after(Duration::ZERO);
        Err(Error::new(format!("{name} {reason}")))
    };
    let started = Instant::now();
    let mut stdout = CapturedPipe::new(stdout);
    let mut stderr = CapturedPipe::new(stderr);
    let mut exit = None;
    // Wait for the exit and not for the end of the pipes. The program may leave a background process,
    // such as an agent, that keeps them open.
    loop {
        let read_bytes = stdout.read_available() + stderr.read_available();
        if started.elapsed() > timeout {
            let timeout = Millis(timeout.as_millis() as u64);
            return kill_and_fail(&format!("did not finish within {timeout}"));
        }
        if stdout.bytes.len().max(stderr.bytes.len()) > MAX_OUTPUT_BYTES {
            return kill_and_fail("printed more than 1 MiB");
        }

        match exit {
            Some(exit) if read_bytes == 0 => {
                return output_or_error(name, exit, stdout.bytes, &stderr.bytes);
            }
            Some(_) => {}
            None => {
                let wait = if read_bytes > 0 { Duration::ZERO } else { EXIT_POLL_INTERVAL };
                exit = exited.recv_timeout(wait).ok();
            }
        }
    }
}

/// Returns a program's standard output if it succeeded. Otherwise returns an error that quotes the
/// end of its standard error.
pub(crate) fn output_or_error(
    name: &str,
    exit: ExitKind,
    stdout: Vec<u8>,
    stderr: &[u8],
) -> Result<String> {
    if matches!(exit, ExitKind::Code(0)) {
        return String::from_utf8(stdout).cannot(format_args!("read what {name} printed"));
    }

    let stderr = String::from_utf8_lossy(stderr);
    let skipped_lines = stderr.lines().count().saturating_sub(MAX_QUOTED_LINES);
    let mut message = format!("{name} {exit}");
    for line in stderr.lines().skip(skipped_lines) {
        message += &format!("\n{name} said: {line}");
    }
    Err(Error::new(message))
}

/// One of a program's output pipes, and the bytes that have been read from it.
struct CapturedPipe {
    /// `None` after the end of the output, or after an error.
    reader: Option<PipeReader>,
    bytes: Vec<u8>,
}

impl CapturedPipe {
    fn new(reader: PipeReader) -> Self {
        Self { reader: Some(reader), bytes: Vec::new() }
    }

    /// Reads once without blocking, and returns the number of bytes.
    fn read_available(&mut self) -> usize {
        let Some(reader) = &mut self.reader else { return 0 };
        let ready = poll(&mut [PollFd::new(reader.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO);
        if ready != Ok(1) {
            return 0;
        }

        let mut buffer = [0; READ_BUFFER_BYTES];
        let count = reader.read(&mut buffer).unwrap_or(0);
        self.bytes.extend_from_slice(&buffer[..count]);
        if count == 0 {
            self.reader = None;
        }
        count
    }
}
