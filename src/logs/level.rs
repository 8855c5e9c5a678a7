//! How severe a line is.

use std::fmt::{self, Display};
use std::str::FromStr;

use serde_json::Value;

use serde::{Deserialize, Serialize};

use super::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Trace,
    Debug,
    Info,
    Warn,
    Error,
    Fatal,
}

/// Each level's own name comes first. The others are winston's, syslog's, Python's and Java's.
const WORDS: [(Level, &[&str]); 6] = [
    (Level::Trace, &["trace", "silly"]),
    (Level::Debug, &["debug", "verbose"]),
    (Level::Info, &["info", "notice"]),
    (Level::Warn, &["warn", "warning"]),
    (Level::Error, &["error", "err", "severe"]),
    (Level::Fatal, &["fatal", "crit", "critical", "alert", "emerg", "panic"]),
];

impl Level {
    /// By the line's JSON `level` field, else by its leading word, else by its stream.
    pub fn of(message: &[u8], stream: Kind) -> Self {
        let by_stream = if stream == Kind::Err { Self::Error } else { Self::Info };
        Self::from_json(message).or_else(|| Self::from_leading_word(message)).unwrap_or(by_stream)
    }

    fn from_json(message: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Line {
            level: Value,
        }
        if !message.trim_ascii_start().starts_with(b"{") {
            return None;
        }
        match serde_json::from_slice::<Line>(message).ok()?.level {
            // pino and bunyan count from 10 for trace to 60 for fatal.
            Value::Number(number) => {
                Some(WORDS[(number.as_u64()? / 10).checked_sub(1)?.min(5) as usize].0)
            }
            Value::String(word) if word == "http" => Some(Self::Debug),
            Value::String(word) => Self::from_leading_word(word.as_bytes()),
            _ => None,
        }
    }

    /// Sees through brackets and colour: `ERROR x`, `[warn] x`, `Error: x`.
    fn from_leading_word(mut text: &[u8]) -> Option<Self> {
        loop {
            text = match text {
                [0x1b, b'[', rest @ ..] => {
                    &rest[rest.iter().position(u8::is_ascii_alphabetic)? + 1..]
                }
                [b' ' | b'\t' | b'[' | b'<' | b'(', rest @ ..] => rest,
                _ => break,
            };
        }
        let in_word =
            |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.' | b'/');
        Self::from_word(&text[..text.iter().take(12).take_while(in_word).count()])
    }

    fn from_word(word: &[u8]) -> Option<Self> {
        let is_it = |known: &&str| known.as_bytes().eq_ignore_ascii_case(word);
        WORDS.iter().find(|(_, words)| words.iter().any(is_it)).map(|&(level, _)| level)
    }

    pub fn name(self) -> &'static str {
        WORDS[self as usize].1[0]
    }

    /// As syslog and the journal count.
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

impl FromStr for Level {
    type Err = &'static str;

    fn from_str(word: &str) -> Result<Self, Self::Err> {
        Self::from_word(word.trim().as_bytes())
            .ok_or("expected trace, debug, info, warn, error or fatal")
    }
}

impl Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::Level::*;
    use super::*;

    #[test]
    fn a_line_that_names_its_level_has_it_on_either_stream() {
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
            assert_eq!(
                [Kind::Out, Kind::Err].map(|s| Level::of(line.as_bytes(), s)),
                [level; 2],
                "{line}"
            );
        }
    }

    #[test]
    fn any_other_line_has_its_streams_level() {
        let nested = r#"{"a":{"level":"warn"}}"#;
        for line in
            ["", "no error", "errors: 0", "debug.js loaded", nested, r#"{"level":3}"#, "{", "\x1b["]
        {
            assert_eq!(
                [Kind::Out, Kind::Err].map(|s| Level::of(line.as_bytes(), s)),
                [Info, Error],
                "{line}"
            );
        }
    }
}
