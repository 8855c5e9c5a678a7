//! Lines that were captured together.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

/// Lines as they stand in a log file. Only the last may lack its newline.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    pub app: String,
    pub origin: Origin,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// When it was captured, in microseconds since the epoch. No two batches share a stamp, and they
    /// never go back, so this is also their order.
    pub stamp: u64,
    pub slot: Option<u32>,
    pub kind: Kind,
    pub form: Form,
    /// Whether the first line goes on from an earlier batch, and so has no prefix.
    pub continues: bool,
}

impl Origin {
    /// Of whole, plain lines that belong to no slot.
    pub fn raw(stamp: u64, kind: Kind) -> Self {
        Self { stamp, slot: None, kind, form: Form::Raw, continues: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Out,
    Err,
    /// A lifecycle event, as a line of JSON.
    Event,
}

/// How the app's text is wrapped.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Form {
    Raw,
    /// Behind a date of so many bytes.
    Prefixed(u16),
    /// In a [`JsonLine`].
    Json,
}

/// A line under `log_type: json`, and in `pmr logs --json`. The fields are pm2's.
#[derive(Serialize, Deserialize)]
pub struct JsonLine<'a> {
    pub message: Cow<'a, str>,
    pub timestamp: Cow<'a, str>,
    #[serde(rename = "type")]
    pub kind: Kind,
    pub process_id: Option<u32>,
    pub app_name: Cow<'a, str>,
    /// The exact bytes of a line that is not UTF-8, which `message` cannot hold.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message_hex: Option<String>,
}

impl<'a> JsonLine<'a> {
    pub fn new(message: &'a [u8], timestamp: &'a str, app: &'a str, origin: &Origin) -> Self {
        let text = String::from_utf8_lossy(message);
        let hex = || message.iter().map(|byte| format!("{byte:02x}")).collect();
        Self {
            message_hex: matches!(text, Cow::Owned(_)).then(hex),
            message: text,
            timestamp: timestamp.into(),
            kind: origin.kind,
            process_id: origin.slot,
            app_name: app.into(),
        }
    }

    pub fn append_to(&self, text: &mut Vec<u8>) {
        // Neither these fields nor a vector can make this fail.
        let _ = serde_json::to_writer(&mut *text, self);
        text.push(b'\n');
    }
}

/// Each line, with its newline if it has one.
pub fn lines(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let line;
        (line, text) = text.split_at(memchr::memchr(b'\n', text).map_or(text.len(), |at| at + 1));
        (!line.is_empty()).then_some(line)
    })
}

pub fn count_lines(text: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', text).count() as u64
        + u64::from(text.last().is_some_and(|&last| last != b'\n'))
}

pub fn without_newline(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\n").unwrap_or(line)
}

impl Batch {
    /// What the app wrote in the line with this `number`.
    pub fn message<'a>(&self, number: usize, line: &'a [u8]) -> Cow<'a, [u8]> {
        let line = without_newline(line);
        match self.origin.form {
            Form::Prefixed(_) if number == 0 && self.origin.continues => line.into(),
            Form::Prefixed(length) => line.get(length.into()..).unwrap_or(line).into(),
            Form::Raw => line.into(),
            Form::Json => serde_json::from_slice::<JsonLine>(line)
                .map_or(line.into(), |json| json.message.into_owned().into_bytes().into()),
        }
    }
}
