//! Runs `pmr logs` or `pmr events` on every host, and prints the lines as one stream.
//!
//! Each host has a thread. For `pmr logs`, the threads first send their past lines to the main
//! thread, which merges them by stamp. After that, each thread prints its host's new lines itself.

use std::io::{self, Write};
use std::iter::Peekable;
use std::sync::OnceLock;
use std::sync::mpsc::{self, SyncSender};
use std::thread;

use pmr_core::Result;
use pmr_core::process_file::deploy::SshOptions;

use super::add_host_field;
use super::plan::FollowPlan;
use crate::tools::fleet::protocol::{AgentRequest, LineTag};
use crate::tools::fleet::ssh::{RemoteHost, SshSession};
use crate::view::{self, EarlyExit, Output};

/// How many past lines of one host can wait to be merged.
const HISTORY_QUEUE_LEN: usize = 256;

/// A past log line.
struct StampedLine {
    stamp: u64,
    text: Vec<u8>,
}

/// The past lines of one host that are still to be printed, oldest first.
struct HostHistory<'a> {
    host: &'a RemoteHost,
    lines: Peekable<mpsc::IntoIter<StampedLine>>,
}

/// Streams until the command has ended on every host, and fails if it failed on any of them.
pub(super) fn run(
    output: &Output,
    hosts: &[RemoteHost],
    plan: &FollowPlan,
) -> Result<(), EarlyExit> {
    view::exit_when_stdout_closes();
    let history_printed = OnceLock::new();

    thread::scope(|scope| {
        let mut histories = Vec::new();
        let mut threads = Vec::new();
        for host in hosts {
            let mut follower =
                HostFollower { output, host, history: None, history_printed: &history_printed };
            if plan.has_history {
                let (sender, receiver) = mpsc::sync_channel(HISTORY_QUEUE_LEN);
                follower.history = Some(sender);
                histories.push(HostHistory { host, lines: receiver.into_iter().peekable() });
            }
            threads.push(scope.spawn(move || follower.run(&plan.args)));
        }

        print_merged_history(output, histories);
        let _ = history_printed.set(());

        let mut result = Ok(());
        for thread in threads {
            let succeeded = thread.join().unwrap_or(false);
            if !succeeded {
                result = Err(EarlyExit::Reported);
            }
        }
        result
    })
}

/// Receives the output of one host, on that host's thread.
struct HostFollower<'a> {
    output: &'a Output,
    host: &'a RemoteHost,
    /// Takes the host's past lines to the main thread. `None` after the last of them.
    history: Option<SyncSender<StampedLine>>,
    /// Set once the past lines of all hosts are printed. New lines wait for it.
    history_printed: &'a OnceLock<()>,
}

impl HostFollower<'_> {
    /// Runs pmr with `args` on the host. Returns whether the command succeeded.
    fn run(mut self, args: &[String]) -> bool {
        match self.send_request(args) {
            Ok(succeeded) => succeeded,
            Err(error) => {
                self.host.print_error(&error);
                false
            }
        }
    }

    fn send_request(&mut self, args: &[String]) -> Result<bool> {
        let mut session = SshSession::open(self.host, &SshOptions::default())?;
        let request = AgentRequest::Run { args: args.to_vec() };
        session.request(&request, |tag, line| self.handle_line(tag, line))
    }

    fn handle_line(&mut self, tag: LineTag, line: &[u8]) {
        if tag != LineTag::Stdout {
            let _ = self.host.print_line(tag, line);
            return;
        }

        let Some(history) = &self.history else {
            self.history_printed.wait();
            print_line(self.output, self.host, line);
            return;
        };
        match view::split_stamp(line) {
            Some((stamp, text)) => {
                let _ = history.send(StampedLine { stamp, text: text.to_vec() });
            }
            // A line without a stamp marks the end of the past lines, and is not printed.
            None => self.history = None,
        }
    }
}

/// Prints the past lines of all hosts in the order of their stamps.
fn print_merged_history(output: &Output, mut histories: Vec<HostHistory>) {
    while let Some((host, line)) = take_oldest_line(&mut histories) {
        print_line(output, host, &line.text);
    }
}

/// Waits until each host has sent a line or ended its history, and then takes the oldest line.
fn take_oldest_line<'a>(
    histories: &mut [HostHistory<'a>],
) -> Option<(&'a RemoteHost, StampedLine)> {
    let (_, oldest) = histories
        .iter_mut()
        .filter_map(|history| Some((history.lines.peek()?.stamp, history)))
        .min_by_key(|(stamp, _)| *stamp)?;
    Some((oldest.host, oldest.lines.next()?))
}

/// Prints a line of a host's standard output. Write errors are ignored, because
/// [`view::exit_when_stdout_closes`] ends the process when the reader is gone.
fn print_line(output: &Output, host: &RemoteHost, line: &[u8]) {
    if output.json
        && let Ok(item) = serde_json::from_slice(line)
    {
        let text = format!("{}\n", add_host_field(host, item));
        let _ = io::stdout().write_all(text.as_bytes());
    } else {
        let _ = host.print_line(LineTag::Stdout, line);
    }
}
