//! The messages between a local pmr and the agent on a remote host.
//!
//! Each request is one line of JSON, and an empty line is a heartbeat. The agent first prints
//! [`GREETING`] and [`PROTOCOL_VERSION`]. Every later line from the agent begins with a
//! [`LineTag`].
//!
//! The two ends may be different versions of pmr, so this is a released wire format. The tests in
//! `format_tests.rs` pin it.

mod deploy;
#[cfg(test)]
mod format_tests;

use std::io::{BufRead, Read};
use std::time::Duration;

pub(crate) use deploy::{DeployRelease, DeployStep, GitCommit, HostStatus};
use serde::{Deserialize, Serialize};

/// The start of the agent's first line. The remote user's login scripts may print text before it.
pub(crate) const GREETING: &str = "pmr agent, protocol ";

pub(crate) const PROTOCOL_VERSION: u32 = 1;

/// How often the local pmr sends a heartbeat while it has no request to send.
pub(crate) const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);

/// How long the agent waits for input before it treats the connection as closed. Without this
/// timeout, a connection that the network dropped silently would hold a deploy's lock for hours.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// The length above which the agent splits a line of a program's output. It is large because
/// `pmr jlist` prints everything on one line.
pub(crate) const MAX_LINE_BYTES: usize = 64 << 20;

/// The longest line that [`read_line`] accepts. The agent splits a line only after the line has
/// passed [`MAX_LINE_BYTES`], so the reader needs a margin.
const MAX_READ_BYTES: u64 = 2 * MAX_LINE_BYTES as u64;

/// A request from the local pmr to the agent.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AgentRequest {
    /// Runs `pmr` with these arguments. The reply is whether the command succeeded.
    Run {
        #[serde(rename = "words")]
        args: Vec<String>,
    },
    /// Lists workers. The reply is the rows of the `pmr list` table.
    List {
        targets: Vec<String>,
    },
    Deploy(DeployStep),
}

/// The first byte of a line from the agent, which says what the rest of the line is.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub(crate) enum LineTag {
    /// A line that a program wrote to its standard output, with its bytes unchanged.
    Stdout = b'1',
    /// A line that a program wrote to its standard error, with its bytes unchanged.
    Stderr = b'2',
    /// A message that says what the agent is about to do.
    Progress = b'.',
    /// The reply that ends a request, as a `Result` in JSON.
    Reply = b'=',
}

impl LineTag {
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        let tags = [Self::Stdout, Self::Stderr, Self::Progress, Self::Reply];
        tags.into_iter().find(|&tag| tag as u8 == byte)
    }

    /// Returns `line` with this tag before it and a newline after it.
    pub(crate) fn encode_line(self, line: &[u8]) -> Vec<u8> {
        [&[self as u8], line, b"\n"].concat()
    }
}

/// Reads one line and removes its newline.
///
/// Returns `None` at the end of the input, after an error, and for a line that is too long.
pub(crate) fn read_line(reader: &mut impl BufRead) -> Option<Vec<u8>> {
    let mut line = Vec::new();
    reader.take(MAX_READ_BYTES).read_until(b'\n', &mut line).ok()?;

    let last_byte = line.pop();
    if last_byte == Some(b'\n') { Some(line) } else { None }
}
