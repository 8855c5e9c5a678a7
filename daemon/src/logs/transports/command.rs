//! The sink for `command:`, which writes JSON lines to the standard input of a program.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, PipeWriter, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::spec::CallerContext;
use rustix::io::ioctl_fionread;

use super::batch::DeliveryReceipt;
use super::record::{RecordFormat, TransportRecord};
use super::sink::{Sink, SinkContext};
use super::target::TransportTarget;
use crate::process::{Mark, ProcessTree};
use crate::support::environment::daemon_environment;
use crate::sys::spawn::SpawnSpec;
use crate::sys::spawn_fds;

/// How long the program has to exit after its input is closed, before it is killed.
const EXIT_TIMEOUT: Duration = Duration::from_millis(500);
/// The longest pause between two checks of how much the program has read.
const MAX_POLL_MILLIS: u16 = 200;

struct CommandSink {
    program: PathBuf,
    args: Vec<String>,
    cwd: PathBuf,
    process: Option<SinkProcess>,
}

/// The running program. The daemon reaps it like any other child.
struct SinkProcess {
    /// Declared first, so that a drop closes the program's input before it waits for the exit.
    stdin: PipeWriter,
    _tree: SinkTreeGuard,
}

/// When dropped, kills the program and its descendants unless they exit within [`EXIT_TIMEOUT`].
struct SinkTreeGuard(ProcessTree);

impl Drop for SinkTreeGuard {
    fn drop(&mut self) {
        self.0.kill_after(EXIT_TIMEOUT);
    }
}

pub(super) fn build(target: &mut TransportTarget) -> Result<Box<dyn Sink>, String> {
    let words = target.command_words()?;
    let (name, args) = words.split_first().ok_or("its URL names no program")?;
    let program = target.find_program(name).ok_or("that program is not on PATH")?;
    Ok(Box::new(CommandSink {
        program,
        args: args.to_vec(),
        cwd: target.cwd().to_owned(),
        process: None,
    }))
}

impl Sink for CommandSink {
    /// A record counts as sent only when the program has read it. Records that a dying program
    /// leaves in the pipe are therefore sent again after the program is restarted.
    fn deliver(
        &mut self,
        batch: &[TransportRecord],
        context: &SinkContext,
    ) -> Result<DeliveryReceipt, String> {
        let reusable = self.process.take().filter(|process| !process.has_closed_stdin());
        let mut process = match reusable {
            Some(process) => process,
            None => self.spawn(context).map_err(|error| format!("cannot start it: {error}"))?,
        };

        let lines: Vec<String> =
            batch.iter().map(|record| record.to_line(RecordFormat::Json)).collect();
        let text = lines.concat();
        let bytes_read = process.write_and_wait(text.as_bytes(), context);
        if bytes_read == text.len() {
            self.process = Some(process);
        }

        match count_lines_within(&lines, bytes_read) {
            0 => Err("it ended without reading its input".to_owned()),
            sent => Ok(DeliveryReceipt::sent(sent)),
        }
    }
}

impl CommandSink {
    /// Starts the program with the app's environment and user, or with the daemon's if the
    /// transport is daemon-wide. The program's output is discarded.
    fn spawn(&self, context: &SinkContext) -> io::Result<SinkProcess> {
        let (env, caller) = match &context.owner {
            Some(owner) => (owner.plan.env.clone(), owner.spec.caller.clone()),
            None => (daemon_environment(), CallerContext::plain()),
        };
        let mark = Mark::unique();

        let (read_end, stdin) = io::pipe()?;
        fcntl(&stdin, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;

        let args = self.args.iter().map(OsStr::new);
        let argv = [self.program.as_os_str()].into_iter().chain(args);
        let spec = SpawnSpec {
            descriptors: vec![read_end.into(), open_dev_null()?, open_dev_null()?],
            identity: context.app_user().cloned(),
            ..SpawnSpec::new(argv, &env, &self.cwd, &caller, mark.as_limit())?
        };
        spawn_fds::spawn(spec).map_err(|(_, errno)| errno)?;
        Ok(SinkProcess { stdin, _tree: SinkTreeGuard(ProcessTree::from_mark(mark)) })
    }
}

impl SinkProcess {
    /// Whether the pipe has lost its reader, which usually means that the program has exited.
    fn has_closed_stdin(&self) -> bool {
        // `poll` reports an error condition even when no event is requested.
        poll(&mut [PollFd::new(self.stdin.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
    }

    /// Writes `text` and waits for the program to read it. Returns how many bytes the program has
    /// read, which is all of them unless the program ends or the closed queue runs out of time.
    fn write_and_wait(&mut self, text: &[u8], context: &SinkContext) -> usize {
        let mut written = 0;
        let mut poll_millis: u16 = 1;
        loop {
            // `poll` can wait for room in the pipe, but not for the pipe to be empty. Once
            // everything is written, it only sleeps until the next check.
            let events = if written < text.len() { PollFlags::POLLOUT } else { PollFlags::empty() };
            let _ = poll(&mut [PollFd::new(self.stdin.as_fd(), events)], poll_millis);
            poll_millis = (poll_millis * 2).min(MAX_POLL_MILLIS);

            written += self.stdin.write(&text[written..]).unwrap_or(0);

            // Check this before counting, so that the count is final if the program has ended.
            let must_stop = self.has_closed_stdin() || context.queue.is_past_flush_timeout();
            let still_in_pipe = ioctl_fionread(&self.stdin).unwrap_or(0) as usize;
            let bytes_read = written.saturating_sub(still_in_pipe);
            if bytes_read == text.len() || must_stop {
                return bytes_read;
            }
        }
    }
}

fn open_dev_null() -> io::Result<OwnedFd> {
    File::options().write(true).open("/dev/null").map(OwnedFd::from)
}

/// Counts the lines that lie wholly within the first `length` bytes.
fn count_lines_within(lines: &[String], length: usize) -> usize {
    let mut end = 0;
    for (index, line) in lines.iter().enumerate() {
        end += line.len();
        if end > length {
            return index;
        }
    }
    lines.len()
}
