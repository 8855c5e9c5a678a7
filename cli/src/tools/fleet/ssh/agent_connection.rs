//! The agent's end of a connection. It never waits for a peer that is gone.

use std::io::{
    BufReader, PipeReader, Read, {self},
};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};
use std::sync::mpsc::{
    Receiver, {self},
};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pmr_core::{Context, Error, Result};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process_group, pidfd_open};
use serde::Serialize;

use crate::tools::fleet::protocol::{
    AgentRequest, GREETING, IDLE_TIMEOUT, LineTag, MAX_LINE_BYTES, PROTOCOL_VERSION, read_line,
};

/// How long a program that is cut off may take to end.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);

/// A pipe that has room takes so much without waiting.
const PIPE_BUF: usize = 4096;

pub(crate) struct AgentConnection {
    orders: Receiver<Vec<u8>>,
    /// Ends when the peer has hung up, or fallen silent.
    hang_up: PipeReader,
}

/// Standard input, which ends after too long a silence.
struct TimeoutStdin;

impl Read for TimeoutStdin {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match ready([(io::stdin().as_fd(), PollFlags::POLLIN)], Some(IDLE_TIMEOUT)) {
            [true] => Ok(rustix::io::read(io::stdin(), buffer)?),
            [false] => Ok(0),
        }
    }
}

/// One stream of a program, cut into lines.
struct ChildStream {
    pipe: PipeReader,
    tag: LineTag,
    unfinished: Vec<u8>,
}

impl AgentConnection {
    pub(crate) fn open() -> Result<Self> {
        let (hang_up, is_there) = io::pipe().cannot("make a pipe")?;
        let (sender, orders) = mpsc::sync_channel(1);
        std::thread::spawn(move || {
            let mut stdin = BufReader::new(TimeoutStdin);
            let lines = std::iter::from_fn(|| read_line(&mut stdin));
            let _ = lines.filter(|line| !line.is_empty()).try_for_each(|line| sender.send(line));
            drop(is_there);
        });
        let link = Self { orders, hang_up };
        link.write(format!("{GREETING}{PROTOCOL_VERSION}\n").as_bytes());
        Ok(link)
    }

    pub(crate) fn next_request(&self) -> Option<Result<AgentRequest>> {
        let unknown = || {
            Error::new(concat!("pmr ", env!("CARGO_PKG_VERSION"), " does not know this order"))
                .next("Install the same version on both machines")
        };
        Some(serde_json::from_slice(&self.orders.recv().ok()?).map_err(|_| unknown()))
    }

    pub(crate) fn send_reply(&self, answer: &Result<impl Serialize>) {
        self.write(&LineTag::Answer.encode_line(&serde_json::to_vec(answer).unwrap_or_default()));
    }

    pub(crate) fn send_progress(&self, text: &str) {
        text.lines().for_each(|line| self.write(&LineTag::Progress.encode_line(line.as_bytes())));
    }

    fn write(&self, bytes: &[u8]) {
        let stdout = io::stdout();
        let mut rest = bytes;
        while !rest.is_empty() {
            let room = (stdout.as_fd(), PollFlags::POLLOUT);
            if ready([room, (self.hang_up.as_fd(), PollFlags::POLLIN)], None)[1] {
                return;
            }
            match rustix::io::write(&stdout, &rest[..rest.len().min(PIPE_BUF)]) {
                Ok(count) => rest = &rest[count..],
                Err(rustix::io::Errno::INTR | rustix::io::Errno::AGAIN) => {}
                Err(_) => return,
            }
        }
    }

    /// Runs a program and passes on its output. If the peer goes, the program is ended with all that
    /// it has started. What it leaves in the background is not waited for.
    pub(crate) fn run_command(&self, mut command: Command) -> Result<ExitStatus> {
        let act = format!("run {}", command.get_program().display());
        let ((out, stdout), (err, stderr)) = (io::pipe().cannot(&act)?, io::pipe().cannot(&act)?);
        // Our copies stay open, so a tap is ready only when it has something.
        command.stdout(stdout).stderr(stderr).process_group(0);
        let mut child = command.spawn().cannot(&act)?;
        let pid = Pid::from_child(&child);
        let exit = pidfd_open(pid, PidfdFlags::empty()).cannot(&act)?;
        let mut taps = [(out, LineTag::Stdout), (err, LineTag::Stderr)]
            .map(|(pipe, tag)| ChildStream { pipe, tag, unfinished: Vec::new() });
        loop {
            let watched =
                [taps[0].pipe.as_fd(), taps[1].pipe.as_fd(), exit.as_fd(), self.hang_up.as_fd()];
            let [out, err, has_exited, is_cut_off] =
                ready(watched.map(|fd| (fd, PollFlags::POLLIN)), None);
            if is_cut_off {
                let _ = kill_process_group(pid, Signal::TERM);
                ready([(exit.as_fd(), PollFlags::POLLIN)], Some(KILL_TIMEOUT));
                let _ = (kill_process_group(pid, Signal::KILL), child.wait());
                return Err(Error::new("the connection has ended"));
            }
            for (tap, is_ready) in taps.iter_mut().zip([out, err]) {
                if is_ready || has_exited {
                    self.write(&tap.take_lines(has_exited));
                }
            }
            if has_exited {
                return child.wait().cannot(&act);
            }
        }
    }
}

impl ChildStream {
    /// Frames the lines that are whole, or at the `end` all there is.
    fn take_lines(&mut self, end: bool) -> Vec<u8> {
        let (known, waiting) = (self.unfinished.len(), rustix::io::ioctl_fionread(&self.pipe));
        let _ = (&self.pipe).take(waiting.unwrap_or(0)).read_to_end(&mut self.unfinished);
        let last_newline = self.unfinished[known..].iter().rposition(|&byte| byte == b'\n');
        let whole = match last_newline {
            _ if end || self.unfinished.len() > MAX_LINE_BYTES => self.unfinished.len(),
            last => last.map_or(0, |at| known + at + 1),
        };
        let text = Vec::from_iter(self.unfinished.drain(..whole));
        let lines = text.split_inclusive(|&byte| byte == b'\n');
        lines
            .flat_map(|line| self.tag.encode_line(line.strip_suffix(b"\n").unwrap_or(line)))
            .collect()
    }
}

/// Waits for any of them, and says which are ready.
fn ready<const N: usize>(
    watched: [(BorrowedFd, PollFlags); N],
    patience: Option<Duration>,
) -> [bool; N] {
    let mut fds = watched.map(|(fd, flags)| PollFd::new(fd, flags));
    let timeout = patience.and_then(|span| span.try_into().ok()).unwrap_or(PollTimeout::NONE);
    while poll(&mut fds, timeout) == Err(Errno::EINTR) {}
    fds.map(|fd| fd.any().unwrap_or(true))
}
