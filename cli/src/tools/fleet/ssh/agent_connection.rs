//! The agent's end of an ssh connection.
//!
//! Every wait in this file also watches for a disconnect, so the agent never blocks on a peer that
//! is gone.

use std::io::{self, BufReader, PipeReader, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::{Context, Error, Result};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process_group, pidfd_open};
use serde::Serialize;

use crate::tools::fleet::protocol::{
    AgentRequest, GREETING, IDLE_TIMEOUT, LineTag, MAX_LINE_BYTES, PROTOCOL_VERSION, read_line,
};

/// How long a program has between SIGTERM and SIGKILL when the connection ends.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);

/// `PIPE_BUF`. A write of this size does not block on a pipe that `poll` reports as writable.
const MAX_WRITE_BYTES: usize = 4096;

/// Receives requests on standard input, and sends output and replies on standard output.
pub(crate) struct AgentConnection {
    /// The lines from standard input, without the heartbeats.
    requests: Receiver<Vec<u8>>,
    /// Becomes readable when the peer disconnects, or sends nothing for [`IDLE_TIMEOUT`].
    disconnected: PipeReader,
}

impl AgentConnection {
    /// Starts reading requests, and sends the greeting.
    pub(crate) fn open() -> Result<Self> {
        let (disconnected, connected) = io::pipe().cannot("make a pipe")?;
        let (sender, requests) = mpsc::sync_channel(1);
        thread::spawn(move || {
            read_requests(&sender);
            // Closing the pipe's write end makes `disconnected` readable.
            drop(connected);
        });

        let connection = Self { requests, disconnected };
        connection.write(format!("{GREETING}{PROTOCOL_VERSION}\n").as_bytes());
        Ok(connection)
    }

    /// Waits for a request. Returns `None` once the connection has ended.
    pub(crate) fn next_request(&self) -> Option<Result<AgentRequest>> {
        let line = self.requests.recv().ok()?;
        let request = serde_json::from_slice(&line).map_err(|_| {
            Error::new(concat!("pmr ", env!("CARGO_PKG_VERSION"), " does not know this order"))
                .next("Install the same version on both machines")
        });
        Some(request)
    }

    pub(crate) fn send_reply(&self, reply: &Result<impl Serialize>) {
        let json = serde_json::to_vec(reply).unwrap_or_default();
        self.write(&LineTag::Reply.encode_line(&json));
    }

    pub(crate) fn send_progress(&self, text: &str) {
        for line in text.lines() {
            self.write(&LineTag::Progress.encode_line(line.as_bytes()));
        }
    }

    /// Runs a program and forwards its output to the peer.
    ///
    /// If the peer disconnects, the program's whole process group is killed. This function does not
    /// wait for processes that the program leaves in the background.
    pub(crate) fn run_command(&self, mut command: Command) -> Result<ExitStatus> {
        let action = format!("run {}", command.get_program().display());
        let (stdout_reader, stdout_writer) = io::pipe().cannot(&action)?;
        let (stderr_reader, stderr_writer) = io::pipe().cannot(&action)?;

        // `command` keeps the write ends open until this function returns. The pipes therefore
        // never reach end-of-file, and are readable only when they hold data.
        command.stdout(stdout_writer).stderr(stderr_writer).process_group(0);
        let mut child = command.spawn().cannot(&action)?;
        let pidfd = pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).cannot(&action)?;
        let mut stdout = ChildStream::new(stdout_reader, LineTag::Stdout);
        let mut stderr = ChildStream::new(stderr_reader, LineTag::Stderr);

        loop {
            let fds = [
                readable(&stdout.pipe),
                readable(&stderr.pipe),
                readable(&pidfd),
                readable(&self.disconnected),
            ];
            let [has_stdout, has_stderr, has_exited, is_disconnected] = wait_for_any(fds, None);

            if is_disconnected {
                terminate_group(&mut child, &pidfd);
                return Err(Error::new("the connection has ended"));
            }
            if has_exited {
                self.write(&stdout.take_remaining());
                self.write(&stderr.take_remaining());
                return child.wait().cannot(&action);
            }
            if has_stdout {
                self.write(&stdout.take_complete_lines());
            }
            if has_stderr {
                self.write(&stderr.take_complete_lines());
            }
        }
    }

    /// Writes to standard output, and gives up silently if the peer disconnects.
    fn write(&self, bytes: &[u8]) {
        let stdout = io::stdout();
        let mut remaining = bytes;

        while !remaining.is_empty() {
            let writable = PollFd::new(stdout.as_fd(), PollFlags::POLLOUT);
            let [_, is_disconnected] = wait_for_any([writable, readable(&self.disconnected)], None);
            if is_disconnected {
                return;
            }

            let chunk = &remaining[..remaining.len().min(MAX_WRITE_BYTES)];
            match rustix::io::write(&stdout, chunk) {
                Ok(written) => remaining = &remaining[written..],
                Err(rustix::io::Errno::INTR | rustix::io::Errno::AGAIN) => {}
                Err(_) => return,
            }
        }
    }
}

/// Sends each request line from standard input to `requests`, until the input ends or times out.
fn read_requests(requests: &SyncSender<Vec<u8>>) {
    let mut stdin = BufReader::new(TimeoutStdin);
    while let Some(line) = read_line(&mut stdin) {
        let is_heartbeat = line.is_empty();
        if is_heartbeat {
            continue;
        }
        if requests.send(line).is_err() {
            return;
        }
    }
}

/// Sends SIGTERM and then SIGKILL to the child's process group, and reaps the child.
fn terminate_group(child: &mut Child, pidfd: &OwnedFd) {
    let group = Pid::from_child(child);
    let _ = kill_process_group(group, Signal::TERM);
    wait_for_any([readable(pidfd)], Some(KILL_TIMEOUT));
    let _ = kill_process_group(group, Signal::KILL);
    let _ = child.wait();
}

/// Standard input, which reports end-of-file when nothing arrives for [`IDLE_TIMEOUT`].
struct TimeoutStdin;

impl Read for TimeoutStdin {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let stdin = io::stdin();
        let [has_input] = wait_for_any([readable(&stdin)], Some(IDLE_TIMEOUT));
        if !has_input {
            return Ok(0);
        }
        Ok(rustix::io::read(&stdin, buffer)?)
    }
}

/// Splits a child's standard output or standard error into tagged lines.
struct ChildStream {
    pipe: PipeReader,
    tag: LineTag,
    /// The bytes that have been read and not yet sent.
    buffer: Vec<u8>,
}

impl ChildStream {
    fn new(pipe: PipeReader, tag: LineTag) -> Self {
        Self { pipe, tag, buffer: Vec::new() }
    }

    /// Returns the complete lines, encoded. An incomplete line stays in the buffer unless it has
    /// grown too long.
    fn take_complete_lines(&mut self) -> Vec<u8> {
        let old_len = self.buffer.len();
        self.read_available();
        if self.buffer.len() > MAX_LINE_BYTES {
            return self.take_encoded(self.buffer.len());
        }

        // The old bytes contain no newline, so only the new ones are searched.
        match self.buffer[old_len..].iter().rposition(|&byte| byte == b'\n') {
            Some(offset) => self.take_encoded(old_len + offset + 1),
            None => Vec::new(),
        }
    }

    /// Returns all remaining output, encoded, including a last line that has no newline.
    fn take_remaining(&mut self) -> Vec<u8> {
        self.read_available();
        self.take_encoded(self.buffer.len())
    }

    /// Reads only as many bytes as the pipe holds now, so that it never blocks.
    fn read_available(&mut self) {
        let available = rustix::io::ioctl_fionread(&self.pipe).unwrap_or(0);
        let _ = (&self.pipe).take(available).read_to_end(&mut self.buffer);
    }

    /// Removes the first `len` bytes from the buffer, and returns them as tagged lines.
    fn take_encoded(&mut self, len: usize) -> Vec<u8> {
        let mut encoded = Vec::new();
        for line in self.buffer[..len].split_inclusive(|&byte| byte == b'\n') {
            let text = line.strip_suffix(b"\n").unwrap_or(line);
            encoded.extend(self.tag.encode_line(text));
        }
        self.buffer.drain(..len);
        encoded
    }
}

fn readable(fd: &impl AsFd) -> PollFd<'_> {
    PollFd::new(fd.as_fd(), PollFlags::POLLIN)
}

/// Waits until a descriptor is ready or the timeout passes. Returns whether each one is ready.
fn wait_for_any<const N: usize>(mut fds: [PollFd; N], timeout: Option<Duration>) -> [bool; N] {
    let timeout = timeout.and_then(|timeout| timeout.try_into().ok()).unwrap_or(PollTimeout::NONE);
    while poll(&mut fds, timeout) == Err(Errno::EINTR) {}
    fds.map(|fd| fd.any().unwrap_or(true))
}
