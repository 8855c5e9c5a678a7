//! One line or event, as transports get it.

use std::fmt::Write;
use std::sync::LazyLock;

use pmr_core::logs::{DateFormat, LogLevel};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// It fits a datagram, with room for what goes around it.
const LONGEST_MESSAGE: usize = 60_000;
/// What a record costs beside its text.
const OVERHEAD: usize = 320;

pub(super) static HOST: LazyLock<String> =
    LazyLock::new(|| nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned());

/// Whom a record is about, and when.
#[derive(Clone, Copy)]
pub(in crate::logs) struct Subject<'a> {
    pub(in crate::logs) app: &'a str,
    pub(in crate::logs) id: Option<u32>,
    pub(in crate::logs) instance: Option<u32>,
    pub(in crate::logs) pid: Option<u32>,
    pub(in crate::logs) stamp: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) stamp: u64,
    pub(super) app: String,
    pub(super) id: Option<u32>,
    pub(super) instance: Option<u32>,
    pub(super) pid: Option<u32>,
    /// `out`, `err`, or the name of the event.
    pub(super) source: String,
    pub(super) level: LogLevel,
    pub(super) message: String,
    /// For an alert, the last lines of the worker.
    pub(super) output: Vec<String>,
    /// For an alert, how many times it came again and was held back.
    pub(super) repeats: u64,
}

/// How records are written where people or `grep` read them.
#[derive(Clone, Copy)]
pub(super) enum Layout {
    Text,
    Json,
    Raw,
}

impl Layout {
    pub(super) const NAMES: [(&str, Self); 3] =
        [("text", Self::Text), ("json", Self::Json), ("raw", Self::Raw)];
}

impl Record {
    /// One with no message yet.
    pub(super) fn new(Subject { app, id, instance, pid, stamp }: Subject, source: &str) -> Self {
        let (app, source, level) = (app.to_owned(), source.to_owned(), LogLevel::Info);
        let (message, output, repeats) = Default::default();
        Self { stamp, app, id, instance, pid, source, level, message, output, repeats }
    }

    pub(super) fn saying(self, level: LogLevel, text: &[u8]) -> Self {
        let mut message =
            String::from_utf8_lossy(&text[..text.len().min(LONGEST_MESSAGE)]).into_owned();
        if text.len() > LONGEST_MESSAGE || message.len() > LONGEST_MESSAGE {
            message.truncate(message.floor_char_boundary(LONGEST_MESSAGE));
            let _ = write!(message, " [pmr: cut from {} bytes]", text.len());
        }
        Self { level, message, ..self }
    }

    pub(super) fn cost(&self) -> usize {
        self.message.len()
            + self.output.iter().map(|line| line.len() + size_of::<String>()).sum::<usize>()
            + OVERHEAD
    }

    pub(super) fn is_event(&self) -> bool {
        self.source != "out" && self.source != "err"
    }

    pub(super) fn is_alert(&self) -> bool {
        self.is_event() && self.level >= LogLevel::Error
    }

    pub(super) fn time(&self) -> String {
        DateFormat::iso(self.stamp)
    }

    /// The message with its repeats and output, for receivers that have no fields for those.
    pub(super) fn whole_message(&self) -> String {
        let mut text = self.message.clone();
        if self.repeats > 0 {
            let _ = write!(text, " (repeated {} times)", self.repeats);
        }
        self.output.iter().for_each(|line| _ = write!(text, "\n  | {line}"));
        text
    }

    pub(super) fn json(&self) -> Value {
        let mut json = json!({
            "time": self.time(),
            "host": *HOST,
            "app": self.app,
            "id": self.id,
            "instance": self.instance,
            "pid": self.pid,
            "source": self.source,
            "level": self.level.name(),
            "message": self.message,
        });
        if !self.output.is_empty() {
            json["output"] = json!(self.output);
        }
        if self.repeats > 0 {
            json["repeats"] = json!(self.repeats);
        }
        json
    }

    /// With its newline.
    pub(super) fn line(&self, layout: Layout) -> String {
        match layout {
            Layout::Json => format!("{}\n", self.json()),
            Layout::Raw => format!("{}\n", self.whole_message()),
            Layout::Text => {
                let id = self.id.map(|id| format!("{id}|")).unwrap_or_default();
                format!(
                    "{} {:<5} {id}{} | {}\n",
                    self.time(),
                    self.level.name(),
                    self.app,
                    self.whole_message()
                )
            }
        }
    }
}
