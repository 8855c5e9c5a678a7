//! One line or event as a sink gets it, and its text and JSON forms.

use std::fmt::Write;
use std::sync::LazyLock;

use pmr_core::logs::{DateFormat, LogLevel, LogStream};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::target::TransportTarget;

/// A longer message is cut. This length fits in a datagram, with room for the other fields.
const MAX_MESSAGE_BYTES: usize = 60_000;
/// The memory that a record takes in addition to its text.
const RECORD_OVERHEAD_BYTES: usize = 320;

const STDOUT_SOURCE: &str = "out";
const STDERR_SOURCE: &str = "err";

pub(super) static HOSTNAME: LazyLock<String> =
    LazyLock::new(|| nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned());

/// The app and the worker that a record is about, and the record's time.
#[derive(Clone, Copy)]
pub(in crate::logs) struct RecordOrigin<'a> {
    pub(in crate::logs) app: &'a str,
    pub(in crate::logs) slot: Option<u32>,
    pub(in crate::logs) instance: Option<u32>,
    pub(in crate::logs) pid: Option<u32>,
    pub(in crate::logs) stamp: u64,
}

/// One line of output, or one event.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct TransportRecord {
    /// Microseconds since the Unix epoch.
    pub(super) stamp: u64,
    pub(super) app: String,
    /// The slot's id, which users know as the `id`.
    #[serde(rename = "id")]
    pub(super) slot: Option<u32>,
    pub(super) instance: Option<u32>,
    pub(super) pid: Option<u32>,
    /// `out`, `err`, or the name of the event.
    pub(super) source: String,
    pub(super) level: LogLevel,
    pub(super) message: String,
    /// For an alert, the last lines of the worker.
    pub(super) output: Vec<String>,
    /// For an alert, the number of repeats that were held back.
    pub(super) repeats: u64,
}

/// The forms in which a record can be written as a line.
#[derive(Clone, Copy)]
pub(super) enum RecordFormat {
    /// The time, the level, the app and the message.
    Text,
    Json,
    /// Only the message.
    Raw,
}

impl RecordFormat {
    /// Takes the option `format` out of `target`.
    pub(super) fn take_from(target: &mut TransportTarget) -> Result<Self, String> {
        let choices = [("text", Self::Text), ("json", Self::Json), ("raw", Self::Raw)];
        Ok(target.take_choice("format", &choices)?.unwrap_or(Self::Text))
    }
}

impl TransportRecord {
    /// Creates a record that has no message yet.
    pub(super) fn new(origin: RecordOrigin, source: &str) -> Self {
        Self {
            stamp: origin.stamp,
            app: origin.app.to_owned(),
            slot: origin.slot,
            instance: origin.instance,
            pid: origin.pid,
            source: source.to_owned(),
            level: LogLevel::Info,
            message: String::new(),
            output: Vec::new(),
            repeats: 0,
        }
    }

    /// Creates a record for a line of output that has no message yet.
    pub(super) fn for_output(origin: RecordOrigin, stream: LogStream) -> Self {
        let source = if stream == LogStream::Err { STDERR_SOURCE } else { STDOUT_SOURCE };
        Self::new(origin, source)
    }

    /// Sets the level and the message. Invalid UTF-8 is replaced, and a message that is too long is
    /// cut and says so.
    pub(super) fn with_message(self, level: LogLevel, text: &[u8]) -> Self {
        let kept = &text[..text.len().min(MAX_MESSAGE_BYTES)];
        let mut message = String::from_utf8_lossy(kept).into_owned();
        // Replacement characters can make the message longer than the bytes that it came from.
        if text.len() > MAX_MESSAGE_BYTES || message.len() > MAX_MESSAGE_BYTES {
            message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
            let _ = write!(message, " [pmr: cut from {} bytes]", text.len());
        }
        Self { level, message, ..self }
    }

    /// Estimates the memory that the record takes.
    pub(super) fn memory_bytes(&self) -> usize {
        let output_bytes: usize =
            self.output.iter().map(|line| line.len() + size_of::<String>()).sum();
        self.message.len() + output_bytes + RECORD_OVERHEAD_BYTES
    }

    pub(super) fn stream(&self) -> LogStream {
        match self.source.as_str() {
            STDOUT_SOURCE => LogStream::Out,
            STDERR_SOURCE => LogStream::Err,
            _ => LogStream::Event,
        }
    }

    /// Whether the record is an event of level `error` or above.
    pub(super) fn is_alert(&self) -> bool {
        self.stream() == LogStream::Event && self.level >= LogLevel::Error
    }

    pub(super) fn iso_time(&self) -> String {
        DateFormat::iso(self.stamp)
    }

    /// Returns the message with the repeats and the output, for receivers that have no such fields.
    pub(super) fn full_message(&self) -> String {
        let mut text = self.message.clone();
        if self.repeats > 0 {
            let _ = write!(text, " (repeated {} times)", self.repeats);
        }
        for line in &self.output {
            let _ = write!(text, "\n  | {line}");
        }
        text
    }

    pub(super) fn to_json(&self) -> Value {
        let mut json = json!({
            "time": self.iso_time(),
            "host": *HOSTNAME,
            "app": self.app,
            "id": self.slot,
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

    /// Returns the record as text that ends with a newline.
    pub(super) fn to_line(&self, format: RecordFormat) -> String {
        match format {
            RecordFormat::Json => format!("{}\n", self.to_json()),
            RecordFormat::Raw => format!("{}\n", self.full_message()),
            RecordFormat::Text => {
                let id = self.slot.map(|id| format!("{id}|")).unwrap_or_default();
                format!(
                    "{} {:<5} {id}{} | {}\n",
                    self.iso_time(),
                    self.level.name(),
                    self.app,
                    self.full_message()
                )
            }
        }
    }
}
