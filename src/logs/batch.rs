//! Batches of log lines, and the formats in which a line is stored.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

/// Lines that were captured together from one stream.
#[derive(Clone, Debug, PartialEq)]
pub struct LogBatch {
    pub app: String,
    /// When and from where the lines were captured, and how they are formatted.
    pub origin: BatchHeader,
    /// The lines as they appear in the log file. Only the last line may lack a newline.
    pub bytes: Vec<u8>,
}

/// Describes a [`LogBatch`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BatchHeader {
    /// When the batch was captured, in microseconds since the Unix epoch. Stamps strictly increase,
    /// so they also give the order of batches.
    pub stamp: u64,
    /// The id of the slot that the batch belongs to, if any.
    pub slot: Option<u32>,
    pub kind: LogStream,
    pub form: LineFormat,
    /// Whether the first line continues a line from an earlier batch, and so has no date prefix.
    pub continues: bool,
}

impl BatchHeader {
    /// Returns the header for whole, unformatted lines that belong to no slot.
    pub fn raw(stamp: u64, kind: LogStream) -> Self {
        Self { stamp, slot: None, kind, form: LineFormat::Raw, continues: false }
    }
}

/// The stream that a batch comes from. The index stores these by position, so their order must not
/// change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogStream {
    /// A worker's standard output.
    Out,
    /// A worker's standard error.
    Err,
    /// A lifecycle event, as a line of JSON.
    Event,
}

/// How each line of an app's output is stored.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LineFormat {
    /// Exactly as the app wrote it.
    Raw,
    /// After a date prefix of this many bytes.
    Prefixed(u16),
    /// Wrapped in a [`JsonLine`].
    Json,
}

/// A line in a log with `log_type: json`, or in the output of `pmr logs --json`. The field names
/// match pm2's.
#[derive(Serialize, Deserialize)]
pub struct JsonLine<'a> {
    pub message: Cow<'a, str>,
    pub timestamp: Cow<'a, str>,
    #[serde(rename = "type")]
    pub kind: LogStream,
    /// The slot's id. It is not a pid.
    pub process_id: Option<u32>,
    pub app_name: Cow<'a, str>,
    /// The line's exact bytes in hexadecimal, if they are not UTF-8 and so do not fit in `message`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message_hex: Option<String>,
}

impl<'a> JsonLine<'a> {
    /// Wraps one line of output, given without its newline.
    pub fn new(message: &'a [u8], timestamp: &'a str, app: &'a str, header: &BatchHeader) -> Self {
        let text = String::from_utf8_lossy(message);
        // The conversion allocates only if it had to replace invalid UTF-8.
        let message_hex = match text {
            Cow::Borrowed(_) => None,
            Cow::Owned(_) => Some(message.iter().map(|byte| format!("{byte:02x}")).collect()),
        };

        Self {
            message: text,
            timestamp: timestamp.into(),
            kind: header.kind,
            process_id: header.slot,
            app_name: app.into(),
            message_hex,
        }
    }

    /// Appends this line's JSON and a newline to `buffer`.
    pub fn append_to(&self, buffer: &mut Vec<u8>) {
        // These fields always serialise, and writing to a `Vec` cannot fail.
        let _ = serde_json::to_writer(&mut *buffer, self);
        buffer.push(b'\n');
    }
}

/// Splits `text` into lines. Each line keeps its newline, if it has one.
pub fn lines(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        if text.is_empty() {
            return None;
        }
        let end = memchr::memchr(b'\n', text).map_or(text.len(), |newline| newline + 1);
        let (line, rest) = text.split_at(end);
        text = rest;
        Some(line)
    })
}

/// Counts the lines in `text`, including a last line that has no newline.
pub fn count_lines(text: &[u8]) -> u64 {
    let newlines = memchr::memchr_iter(b'\n', text).count() as u64;
    let has_partial_line = text.last().is_some_and(|&last| last != b'\n');
    if has_partial_line { newlines + 1 } else { newlines }
}

/// Removes a line's trailing newline, if it has one.
pub fn without_newline(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\n").unwrap_or(line)
}

impl LogBatch {
    /// Returns the text that the app wrote, without the date prefix, the JSON wrapper or the
    /// newline. `line` is one of this batch's [`lines`], and `index` is its position, from 0.
    pub fn message<'a>(&self, index: usize, line: &'a [u8]) -> Cow<'a, [u8]> {
        let line = without_newline(line);
        match self.origin.form {
            LineFormat::Raw => line.into(),
            LineFormat::Prefixed(_) if index == 0 && self.origin.continues => line.into(),
            LineFormat::Prefixed(length) => line.get(length.into()..).unwrap_or(line).into(),
            LineFormat::Json => match serde_json::from_slice::<JsonLine>(line) {
                Ok(json) => json.message.into_owned().into_bytes().into(),
                Err(_) => line.into(),
            },
        }
    }
}
