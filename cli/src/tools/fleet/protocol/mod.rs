//! The messages between a local pmr and the agent on a remote host. This is a released wire format.
//!
//! Each request is one line of JSON, and an empty line is a heartbeat. The agent first prints
//! [`GREETING`] and [`PROTOCOL_VERSION`]. Every later line from the agent begins with a
//! [`LineTag`].

mod deploy;
#[cfg(test)]
mod format_tests;

use std::io::{
    BufRead, Read, {self},
};
use std::time::Duration;

pub(crate) use deploy::{DeployRelease, DeployStep, GitCommit, HostStatus};
use serde::{Deserialize, Serialize};

/// A login script may print before it.
pub(crate) const GREETING: &str = "pmr agent, protocol ";

pub(crate) const PROTOCOL_VERSION: u32 = 1;

pub(crate) const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);

/// A connection that a network has swallowed must not hold a deploy's lock for hours.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// `jlist` is one line.
pub(crate) const MAX_LINE_BYTES: usize = 64 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AgentRequest {
    /// Runs `pmr WORDS`. The answer is whether it succeeded.
    Run {
        words: Vec<String>,
    },
    /// The answer is the rows of the table of workers.
    List {
        targets: Vec<String>,
    },
    Deploy(DeployStep),
}

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub(crate) enum LineTag {
    /// A line that a program has printed, with its bytes as they were.
    Stdout = b'1',
    Stderr = b'2',
    /// What the agent is about to do.
    Progress = b'.',
    /// A `Result` in JSON, which ends the order.
    Answer = b'=',
}

impl LineTag {
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        let all = [Self::Stdout, Self::Stderr, Self::Progress, Self::Answer];
        all.into_iter().find(|&tag| tag as u8 == byte)
    }

    pub(crate) fn encode_line(self, line: &[u8]) -> Vec<u8> {
        [&[self as u8], line, b"\n"].concat()
    }
}

/// Without its newline. `None` at the end, on an error, and for a line past the limit.
pub(crate) fn read_line(reader: &mut impl BufRead) -> Option<Vec<u8>> {
    let mut line = Vec::new();
    let read: io::Result<usize> =
        reader.take(2 * MAX_LINE_BYTES as u64).read_until(b'\n', &mut line);
    (read.is_ok() && line.pop() == Some(b'\n')).then_some(line)
}
