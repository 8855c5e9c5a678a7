//! Formats a worker's lines for its log files: unchanged, after a date, or wrapped in JSON.

use std::borrow::Cow;

use pmr_core::logs::{
    BatchHeader, DateFormat, JsonLine, LineFormat, LogStream, lines, without_newline,
};
use pmr_core::spec::LogType;
use pmr_engine::WorkerLaunch;

use super::line_buffer::OutputChunk;

/// Formats the lines of one stream of one worker.
pub(super) struct LineFormatter {
    app: String,
    slot: u32,
    stream: LogStream,
    date_format: Option<DateFormat>,
    is_json: bool,
}

impl LineFormatter {
    /// Follows the app's settings, except that `force_json` overrides its `log_type`.
    pub(super) fn new(launch: &WorkerLaunch, stream: LogStream, force_json: bool) -> Self {
        let generation = &launch.generation;
        let settings = &generation.spec.settings;

        let pattern = if settings.time() {
            Some(DateFormat::DEFAULT_PATTERN)
        } else {
            settings.log_date_format.as_ref().map(|pattern| pattern.0.as_str())
        };
        let date_format = pattern
            .filter(|pattern| !pattern.is_empty())
            .map(|pattern| DateFormat::new(pattern, generation.plan.env.time_zone()));

        Self {
            app: generation.spec.name.clone(),
            slot: launch.slot,
            stream,
            date_format,
            is_json: force_json || settings.log_type == Some(LogType::Json),
        }
    }

    /// Whether a line that is written in several parts is still one line in the file. With JSON,
    /// each part would become an object of its own.
    pub(super) fn can_continue_lines(&self) -> bool {
        !self.is_json
    }

    /// Returns the header for a chunk, and its lines as they must appear in a file.
    pub(super) fn format<'a>(
        &self,
        chunk: &'a OutputChunk,
        stamp: u64,
    ) -> (BatchHeader, Cow<'a, [u8]>) {
        let mut header = BatchHeader {
            stamp,
            slot: Some(self.slot),
            kind: self.stream,
            form: LineFormat::Raw,
            continues: chunk.continues_line,
        };
        let date = self.date_format.as_ref().map(|format| format.show(stamp));

        let text = if self.is_json {
            header.form = LineFormat::Json;
            header.continues = false;
            let date = date.unwrap_or_else(|| DateFormat::iso(stamp));
            Cow::Owned(self.wrap_in_json(chunk, &date, &header))
        } else if let Some(date) = date {
            let prefix = date + ": ";
            header.form = LineFormat::Prefixed(prefix.len() as u16);
            Cow::Owned(add_prefix(chunk, &prefix))
        } else {
            Cow::Borrowed(chunk.text.as_slice())
        };
        (header, text)
    }

    fn wrap_in_json(&self, chunk: &OutputChunk, date: &str, header: &BatchHeader) -> Vec<u8> {
        let mut output = output_buffer(chunk);
        for line in lines(&chunk.text) {
            JsonLine::new(without_newline(line), date, &self.app, header).append_to(&mut output);
        }
        output
    }
}

/// Puts `prefix` in front of each line that begins in `chunk`.
fn add_prefix(chunk: &OutputChunk, prefix: &str) -> Vec<u8> {
    let mut output = output_buffer(chunk);
    for (index, line) in lines(&chunk.text).enumerate() {
        let is_continuation = index == 0 && chunk.continues_line;
        if !is_continuation {
            output.extend_from_slice(prefix.as_bytes());
        }
        output.extend_from_slice(line);
    }
    output
}

/// Returns an empty buffer with room for the chunk and for a typical amount of formatting.
fn output_buffer(chunk: &OutputChunk) -> Vec<u8> {
    Vec::with_capacity(chunk.text.len() * 3 / 2)
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use jiff::tz::TimeZone;

    use super::super::line_buffer::LineBuffer;
    use super::*;

    fn plain_formatter() -> LineFormatter {
        LineFormatter {
            app: "web".to_owned(),
            slot: 0,
            stream: LogStream::Out,
            date_format: None,
            is_json: false,
        }
    }

    #[test]
    fn a_line_that_is_written_in_parts_gets_one_date() {
        let date_format = Some(DateFormat::new("YYYY", TimeZone::UTC));
        let formatter = LineFormatter { date_format, ..plain_formatter() };
        let mut buffer = LineBuffer::empty();
        buffer.push(b"Name? ", Instant::now());
        let prompt = buffer.write_early().unwrap();
        let rest = buffer.push(b"Ada\r\nnext\n", Instant::now()).unwrap();

        assert_eq!(*formatter.format(&prompt, 0).1, *b"1970: Name? ");
        let (header, text) = formatter.format(&rest, 0);
        assert_eq!(*text, *b"Ada\r\n1970: next\n");
        assert_eq!(header.form, LineFormat::Prefixed(6));
        assert!(header.continues);
    }

    #[test]
    fn json_keeps_a_carriage_return_and_the_bytes_of_a_cut_character() {
        let formatter = LineFormatter { is_json: true, ..plain_formatter() };
        let mut buffer = LineBuffer::empty();
        let whole = buffer.push(b"one\r\n\xe2\x82", Instant::now()).unwrap();
        let cut = buffer.flush().unwrap();

        let (_, text) = formatter.format(&whole, 0);
        let line: JsonLine = serde_json::from_slice(&text).unwrap();
        assert_eq!(line.message, "one\r");

        let (_, text) = formatter.format(&cut, 0);
        let line: JsonLine = serde_json::from_slice(&text).unwrap();
        assert_eq!(line.message_hex.as_deref(), Some("e282"));
        assert!(text.ends_with(b"\n"));
    }
}
