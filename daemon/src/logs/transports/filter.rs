//! The options that every transport has, which choose the records that it gets.

use std::time::Duration;

use pmr_core::logs::{LogLevel, LogStream, lines, without_newline};

use super::target::TransportTarget;

const DEFAULT_REPEAT_WINDOW: Duration = Duration::from_secs(60);

pub(super) struct TransportFilter {
    /// The option `level`.
    pub(super) min_level: LogLevel,
    /// The option `only`.
    kinds: RecordKinds,
    /// The option `fold`: how long the repeats of an alert are held back. Zero sends every repeat.
    pub(super) repeat_window: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum RecordKinds {
    All,
    OnlyEvents,
    OnlyOutput,
}

impl TransportFilter {
    /// Takes the filter's options out of `target`.
    pub(super) fn take_from(target: &mut TransportTarget) -> Result<Self, String> {
        let min_level = target.take_parsed("level", "trace, debug, info, warn, error or fatal")?;
        let choices = [("events", RecordKinds::OnlyEvents), ("output", RecordKinds::OnlyOutput)];
        let kinds = target.take_choice("only", &choices)?;
        let repeat_window = target.take_duration("fold")?;

        Ok(Self {
            min_level: min_level.unwrap_or(LogLevel::Info),
            kinds: kinds.unwrap_or(RecordKinds::All),
            repeat_window: repeat_window.unwrap_or(DEFAULT_REPEAT_WINDOW),
        })
    }

    pub(super) fn accepts_event(&self, level: LogLevel) -> bool {
        self.kinds != RecordKinds::OnlyOutput && level >= self.min_level
    }

    /// Returns the lines of `text` that pass the filter.
    pub(super) fn accepted_lines(&self, stream: LogStream, text: &[u8]) -> Vec<u8> {
        let mut accepted = Vec::new();
        if self.kinds == RecordKinds::OnlyEvents {
            return accepted;
        }
        for line in lines(text) {
            if LogLevel::of(without_newline(line), stream) >= self.min_level {
                accepted.extend_from_slice(line);
            }
        }
        accepted
    }
}
