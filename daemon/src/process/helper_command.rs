//! Runs a short-lived program and collects its output: an app's `env_command`, a health check's
//! command, or a new pmr binary that is being verified. Waiting for it takes no thread.

use std::fs::File;
use std::future::pending;
use std::io;
use std::io::PipeWriter;
use std::time::Duration;

use nix::errno::Errno;
use pmr_core::event::ExitKind;
use pmr_core::plan::HelperCommand;
use pmr_core::spec::Millis;
use pmr_core::{Context, Error, Result};
use tokio::net::unix::pipe;
use tokio::runtime::Handle;

use super::{Mark, ProcessService};
use crate::sys::spawn::SpawnSpec;

const ENV_COMMAND_TIMEOUT: Duration = Duration::from_secs(30);
/// The limit for standard output, and also for standard error.
const MAX_OUTPUT_BYTES: usize = 1 << 20;
const READ_BUFFER_BYTES: usize = 16 << 10;
/// How many of the last lines of standard error an error message quotes.
const MAX_QUOTED_LINES: usize = 5;

/// Runs an app's `env_command`, and returns its standard output. This blocks.
pub(crate) fn run_env_command(
    command: &HelperCommand,
    processes: &ProcessService,
) -> Result<String> {
    let name = "env_command";
    run_to_end(name, shell_spawn_spec(name, command)?, ENV_COMMAND_TIMEOUT, processes)
}

/// Prepares a command line for [`run`], with `/bin/sh` as the shell and `/dev/null` as the input.
pub(crate) fn shell_spawn_spec(name: &str, command: &HelperCommand) -> Result<SpawnSpec> {
    let &HelperCommand { line, cwd, env, caller, identity } = command;
    let action = format!("run {name}");
    let stdin = File::open("/dev/null").cannot(&action)?;
    let base = SpawnSpec::new(["/bin/sh", "-c", line], env, cwd, caller, Mark::unique().as_limit())
        .cannot(&action)?;
    Ok(SpawnSpec { descriptors: vec![stdin.into()], identity: identity.cloned(), ..base })
}

/// Works like [`run`], for a thread of the blocking pool.
pub(crate) fn run_to_end(
    name: &str,
    spawn_spec: SpawnSpec,
    timeout: Duration,
    processes: &ProcessService,
) -> Result<String> {
    let runtime = Handle::try_current().cannot(format_args!("run {name}"))?;
    runtime.block_on(run(name, spawn_spec, timeout, processes))
}

/// Runs a program, and returns its standard output. Error messages call the program `name`.
///
/// The first descriptor in `spawn_spec` becomes the standard input, and any others become 3, 4 and
/// so on. The program and its descendants are killed if it exceeds `timeout` or prints too much, if
/// the future is dropped, or if the daemon exits. In the last case the future never ends.
pub(crate) async fn run(
    name: &str,
    mut spawn_spec: SpawnSpec,
    timeout: Duration,
    processes: &ProcessService,
) -> Result<String> {
    let action = format!("run {name}");
    let (mut stdout, child_stdout) = CapturedPipe::open().cannot(&action)?;
    let (mut stderr, child_stderr) = CapturedPipe::open().cannot(&action)?;
    spawn_spec.descriptors.insert(1, child_stdout.into());
    spawn_spec.descriptors.insert(2, child_stderr.into());

    let too_much_output = || Err(Error::new(format!("{name} printed more than 1 MiB")));
    // Wait for the exit and not for the end of the pipes. The program may leave a background process,
    // such as an agent, that keeps them open.
    let exit = tokio::select! {
        biased;
        exit = processes.run_helper(spawn_spec) => exit,
        () = stdout.read_until_full() => return too_much_output(),
        () = stderr.read_until_full() => return too_much_output(),
        () = tokio::time::sleep(timeout) => {
            let timeout = Millis(timeout.as_millis() as u64);
            return Err(Error::new(format!("{name} did not finish within {timeout}")));
        }
    };

    stdout.read_available();
    stderr.read_available();
    match exit {
        // The program has not failed, and the next daemon runs it again.
        None => pending().await,
        Some(ExitKind::LaunchError(cause)) => Err(cause).cannot(&action),
        Some(_) if stdout.is_full() || stderr.is_full() => too_much_output(),
        Some(exit) => output_or_error(name, exit, stdout.bytes, &stderr.bytes),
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
    reader: pipe::Receiver,
    bytes: Vec<u8>,
    has_ended: bool,
}

impl CapturedPipe {
    /// Also returns the program's end of the pipe.
    fn open() -> io::Result<(Self, PipeWriter)> {
        let (reader, writer) = io::pipe()?;
        let reader = pipe::Receiver::from_owned_fd(reader.into())?;
        Ok((Self { reader, bytes: Vec::new(), has_ended: false }, writer))
    }

    fn is_full(&self) -> bool {
        self.bytes.len() > MAX_OUTPUT_BYTES
    }

    /// Collects the output as it comes. Returns only if there is too much.
    async fn read_until_full(&mut self) {
        while !self.is_full() {
            if self.has_ended || self.reader.readable().await.is_err() {
                return pending().await;
            }
            // Clear the readiness first, so that output which comes after the reads sets it again.
            let _ = self.reader.try_io(|| Err::<(), _>(io::ErrorKind::WouldBlock.into()));
            self.read_available();
        }
    }

    /// Reads what the pipe holds, whether or not the runtime has noticed it yet.
    fn read_available(&mut self) {
        let mut buffer = [0; READ_BUFFER_BYTES];
        while !self.has_ended && !self.is_full() {
            match nix::unistd::read(&self.reader, &mut buffer) {
                Err(Errno::EAGAIN) => return,
                Ok(0) | Err(_) => self.has_ended = true,
                Ok(count) => self.bytes.extend_from_slice(&buffer[..count]),
            }
        }
    }
}
