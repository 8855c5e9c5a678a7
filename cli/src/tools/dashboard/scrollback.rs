//! Keeps the latest log lines of each app in bounded memory, sanitized for the terminal.

use std::collections::{BTreeMap, VecDeque};

use pmr_core::event::Event;
use pmr_core::logs::{self, LogBatch, LogLevel, LogStream};

use crate::view::sanitize;

const MAX_LINES_PER_APP: usize = 2000;

const MAX_TOTAL_LINES: usize = 20_000;

/// A line is cut to this length before it is sanitized.
const MAX_LINE_BYTES: usize = 1024;

/// A line's position in the timeline of all apps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LinePosition {
    /// The stamp of the line's batch, in microseconds since the Unix epoch.
    pub(super) stamp: u64,
    /// The line's index within its batch.
    index: usize,
}

pub(super) struct ScrollbackLine {
    pub(super) position: LinePosition,
    /// `None` for a line that concerns the whole app.
    pub(super) slot: Option<u32>,
    pub(super) stream: LogStream,
    pub(super) text: String,
}

#[derive(Default)]
pub(super) struct Scrollback {
    /// The lines of each app, oldest first.
    lines_by_app: BTreeMap<String, VecDeque<ScrollbackLine>>,
    total_lines: usize,
}

impl Scrollback {
    /// Adds the lines of a batch, and drops old lines to stay within the limits.
    pub(super) fn add(&mut self, batch: &LogBatch) {
        let lines = self.lines_by_app.entry(batch.app.clone()).or_default();
        for line in split_batch(batch) {
            if lines.len() == MAX_LINES_PER_APP {
                lines.pop_front();
            } else {
                self.total_lines += 1;
            }
            lines.push_back(line);
        }
        self.enforce_total_limit();
    }

    /// Returns each line that passes `predicate` with the name of its app, oldest first.
    pub(super) fn filter(
        &self,
        predicate: impl Fn(&str, &ScrollbackLine) -> bool,
    ) -> Vec<(&str, &ScrollbackLine)> {
        let mut matching = Vec::new();
        for (app, lines) in &self.lines_by_app {
            for line in lines {
                if predicate(app, line) {
                    matching.push((app.as_str(), line));
                }
            }
        }
        matching.sort_by_key(|(_, line)| line.position);
        matching
    }

    /// Drops the oldest quarter of the app that has the most lines, until the total fits. A quiet
    /// app therefore keeps its lines.
    fn enforce_total_limit(&mut self) {
        while self.total_lines > MAX_TOTAL_LINES
            && let Some(lines) = self.lines_by_app.values_mut().max_by_key(|lines| lines.len())
        {
            let drop_count = lines.len().div_ceil(4);
            lines.drain(..drop_count);
            lines.shrink_to_fit();
            self.total_lines -= drop_count;
        }
        self.lines_by_app.retain(|_, lines| !lines.is_empty());
    }
}

/// Returns the lines to show for a batch. An event becomes one line, unless it is a debug event.
fn split_batch(batch: &LogBatch) -> Vec<ScrollbackLine> {
    let header = batch.origin;
    let make_line = |index: usize, text: &str| ScrollbackLine {
        position: LinePosition { stamp: header.stamp, index },
        slot: header.slot,
        stream: header.kind,
        text: sanitize(text),
    };

    if header.kind == LogStream::Event {
        return match serde_json::from_slice::<Event>(&batch.bytes) {
            Ok(event) if event.change.level() >= LogLevel::Info => {
                vec![make_line(0, &format!("[pmr] {}", event.change))]
            }
            Ok(_) | Err(_) => Vec::new(),
        };
    }

    // The first lines of a very long batch would be dropped at once, so they are not converted.
    let excess = (logs::count_lines(&batch.bytes) as usize).saturating_sub(MAX_LINES_PER_APP);
    let mut lines = Vec::new();
    for (index, raw_line) in logs::lines(&batch.bytes).enumerate().skip(excess) {
        let message = batch.message(index, raw_line);
        let truncated = &message[..message.len().min(MAX_LINE_BYTES)];
        lines.push(make_line(index, &String::from_utf8_lossy(truncated)));
    }
    lines
}

#[cfg(test)]
mod tests {
    use pmr_core::logs::BatchHeader;

    use super::*;

    fn batch(app: String, stamp: u64, text: String) -> LogBatch {
        LogBatch { app, origin: BatchHeader::raw(stamp, LogStream::Out), bytes: text.into() }
    }

    #[test]
    fn a_flood_stays_within_the_limits_and_keeps_the_lines_of_a_quiet_app() {
        let mut scrollback = Scrollback::default();
        scrollback.add(&batch("quiet".into(), 0, "x".repeat(100_000)));
        for stamp in 1..40 {
            scrollback.add(&batch(format!("noisy-{}", stamp % 20), stamp, "y\n".repeat(3000)));
        }

        let lines = scrollback.filter(|_, _| true);
        assert!((MAX_TOTAL_LINES / 2..=MAX_TOTAL_LINES).contains(&lines.len()), "{}", lines.len());

        let (first_app, first_line) = lines[0];
        assert_eq!(first_app, "quiet");
        assert_eq!(first_line.text.len(), MAX_LINE_BYTES);

        let (_, last_line) = lines.last().unwrap();
        assert_eq!(last_line.position, LinePosition { stamp: 39, index: 2999 });
    }
}
