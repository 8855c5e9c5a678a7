//! What crosses an SSH connection.
//!
//! Orders are lines of JSON, and an empty line shows that their sender is still there. The agent
//! first prints its [`GREETING`] and [`PROTOCOL`]. Then each line begins with a [`Tag`].

use std::io::{self, BufRead, Read};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::deploy::Step;

/// A login script may print before it.
pub(super) const GREETING: &str = "pmr agent, protocol ";
pub(super) const PROTOCOL: u32 = 1;
pub(super) const PULSE: Duration = Duration::from_secs(5);
/// A connection that a network has swallowed must not hold a deploy's lock for hours.
pub(super) const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// `jlist` is one line.
pub(super) const LONGEST_LINE: usize = 64 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Order {
    /// Runs `pmr WORDS`. The answer is whether it succeeded.
    Run {
        words: Vec<String>,
    },
    /// The answer is the rows of the table of workers.
    List {
        targets: Vec<String>,
    },
    Deploy(Step),
}

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub(crate) enum Tag {
    /// A line that a program has printed, with its bytes as they were.
    Stdout = b'1',
    Stderr = b'2',
    /// What the agent is about to do.
    Progress = b'.',
    /// A `Result` in JSON, which ends the order.
    Answer = b'=',
}

impl Tag {
    pub(super) fn of(byte: u8) -> Option<Self> {
        let all = [Self::Stdout, Self::Stderr, Self::Progress, Self::Answer];
        all.into_iter().find(|&tag| tag as u8 == byte)
    }

    pub(super) fn frame(self, line: &[u8]) -> Vec<u8> {
        [&[self as u8], line, b"\n"].concat()
    }
}

/// Without its newline. `None` at the end, on an error, and for a line past the limit.
pub(super) fn read_line(reader: &mut impl BufRead) -> Option<Vec<u8>> {
    let mut line = Vec::new();
    let read: io::Result<usize> = reader.take(2 * LONGEST_LINE as u64).read_until(b'\n', &mut line);
    (read.is_ok() && line.pop() == Some(b'\n')).then_some(line)
}
