//! Finds the severity of a log line or a lifecycle event.

use std::fmt::{self, Display};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::LogStream;
use crate::event::{EventKind, ExitReason, WorkerExit};
use crate::spec::HookKind;

/// A log level, from the least to the most severe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogLevel {
    Trace,
    Debug,
    Info,
    Warn,
    Error,
    Fatal,
}

/// The names of each level, in the order of [`LogLevel`]. pmr's own name comes first. The others
/// come from winston, syslog, Python and Java.
const LEVEL_NAMES: [(LogLevel, &[&str]); 6] = [
    (LogLevel::Trace, &["trace", "silly"]),
    (LogLevel::Debug, &["debug", "verbose"]),
    (LogLevel::Info, &["info", "notice"]),
    (LogLevel::Warn, &["warn", "warning"]),
    (LogLevel::Error, &["error", "err", "severe"]),
    (LogLevel::Fatal, &["fatal", "crit", "critical", "alert", "emerg", "panic"]),
];

/// How much of a line's first word is examined. Every level name is shorter than this.
const MAX_WORD_BYTES: usize = 12;

impl LogLevel {
    /// Returns the level of a line: its JSON `level` field, or else its first word if that names a
    /// level, or else `Error` for standard error and `Info` for other streams.
    pub fn of(message: &[u8], stream: LogStream) -> Self {
        let default = if stream == LogStream::Err { Self::Error } else { Self::Info };
        Self::from_json(message).or_else(|| Self::from_leading_word(message)).unwrap_or(default)
    }

    fn from_json(message: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct LevelField {
            level: Value,
        }

        if !message.trim_ascii_start().starts_with(b"{") {
            return None;
        }
        match serde_json::from_slice::<LevelField>(message).ok()?.level {
            Value::Number(number) => Self::from_number(number.as_u64()?),
            Value::String(word) if word == "http" => Some(Self::Debug),
            Value::String(word) => Self::from_leading_word(word.as_bytes()),
            _ => None,
        }
    }

    /// Converts the numeric levels of pino and bunyan.
    fn from_number(number: u64) -> Option<Self> {
        match number {
            0..10 => None,
            10..20 => Some(Self::Trace),
            20..30 => Some(Self::Debug),
            30..40 => Some(Self::Info),
            40..50 => Some(Self::Warn),
            50..60 => Some(Self::Error),
            60.. => Some(Self::Fatal),
        }
    }

    /// Parses the first word, after skipping blanks, opening brackets and ANSI colour codes. For
    /// example, this recognises `ERROR x`, `[warn] x` and `Error: x`.
    fn from_leading_word(mut text: &[u8]) -> Option<Self> {
        loop {
            text = match text {
                [0x1b, b'[', rest @ ..] => {
                    let final_letter = rest.iter().position(u8::is_ascii_alphabetic)?;
                    &rest[final_letter + 1..]
                }
                [b' ' | b'\t' | b'[' | b'<' | b'(', rest @ ..] => rest,
                _ => break,
            };
        }

        let is_word_byte =
            |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.' | b'/');
        let length = text.iter().take(MAX_WORD_BYTES).take_while(is_word_byte).count();
        Self::from_name(&text[..length])
    }

    fn from_name(word: &[u8]) -> Option<Self> {
        let matches = |name: &&str| name.as_bytes().eq_ignore_ascii_case(word);
        LEVEL_NAMES.iter().find(|(_, names)| names.iter().any(matches)).map(|&(level, _)| level)
    }

    /// Returns the level's name in lower case, such as `warn`.
    pub fn name(self) -> &'static str {
        let (_, names) = LEVEL_NAMES[self as usize];
        names[0]
    }

    /// Returns the numeric severity that syslog and journald use.
    pub fn severity(self) -> u8 {
        match self {
            Self::Trace | Self::Debug => 7,
            Self::Info => 6,
            Self::Warn => 4,
            Self::Error => 3,
            Self::Fatal => 2,
        }
    }
}

impl EventKind {
    /// Returns the event's log level. An event that should alert an operator is `Error` or `Fatal`.
    pub fn level(&self) -> LogLevel {
        match self {
            Self::GaveUp { .. } => LogLevel::Fatal,
            Self::Exited(WorkerExit { reason: ExitReason::Crash | ExitReason::Health, .. })
            | Self::CrashLoop { .. }
            // The failure of another hook fails its rollout, which raises the alert.
            | Self::HookFinished { hook: HookKind::PostStop, error: Some(_) }
            | Self::ForcedKill
            | Self::LogFault { .. }
            | Self::RolloutFailed { .. } => LogLevel::Error,
            Self::Backoff { .. } | Self::Unhealthy { .. } | Self::Stalled { .. } | Self::Notice { .. } => LogLevel::Warn,
            Self::Launched { .. }
            | Self::Online
            | Self::Exited(_)
            | Self::Swapped { .. }
            | Self::Probation { .. }
            | Self::HookStarted { .. }
            | Self::HookFinished { .. }
            | Self::Healthy
            | Self::StallEnded { .. }
            | Self::Stopped
            | Self::Deleted
            | Self::FileChanged { .. } => LogLevel::Info,
            Self::Listening { .. }
            | Self::Draining
            | Self::Stopping
            | Self::RolloutStarted { .. }
            | Self::RolloutFinished { .. } => LogLevel::Debug,
        }
    }
}

impl FromStr for LogLevel {
    type Err = &'static str;

    fn from_str(word: &str) -> Result<Self, Self::Err> {
        Self::from_name(word.trim().as_bytes())
            .ok_or("expected trace, debug, info, warn, error or fatal")
    }
}

impl Display for LogLevel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::LogLevel::*;
    use super::*;

    fn levels_on_stdout_and_stderr(line: &str) -> [LogLevel; 2] {
        [LogStream::Out, LogStream::Err].map(|stream| LogLevel::of(line.as_bytes(), stream))
    }

    #[test]
    fn a_level_named_in_the_line_applies_on_both_streams() {
        for (line, level) in [
            (r#"{"level":10}"#, Trace),
            (r#"{"msg":"error","level":30}"#, Info),
            (r#"{"level":45}"#, Warn),
            (r#" {"level":60}"#, Fatal),
            (r#"{"level":"WARNING"}"#, Warn),
            (r#"{"level":"verbose"}"#, Debug),
            (r#"{"level":"\u001b[32minfo\u001b[39m"}"#, Info),
            ("ERROR it broke", Error),
            ("[warn] careful", Warn),
            ("INFO:root:hello", Info),
            ("\x1b[34mdebug\x1b[39m: x", Debug),
            ("panic: nil map", Fatal),
        ] {
            assert_eq!(levels_on_stdout_and_stderr(line), [level; 2], "{line}");
        }
    }

    #[test]
    fn a_line_without_a_level_gets_the_default_of_its_stream() {
        let nested = r#"{"a":{"level":"warn"}}"#;
        for line in
            ["", "no error", "errors: 0", "debug.js loaded", nested, r#"{"level":3}"#, "{", "\x1b["]
        {
            assert_eq!(levels_on_stdout_and_stderr(line), [Info, Error], "{line}");
        }
    }
}
