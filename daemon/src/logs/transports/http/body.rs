//! Turns the records at the front of a batch into the body of one request.

use ureq::http::header::CONTENT_TYPE;
use ureq::http::{HeaderMap, HeaderValue};

use super::super::record::{RecordFormat, TransportRecord};
use super::super::target::TransportTarget;
use super::template::{BodyTemplate, FieldEscaping};

const RECORDS_FIELD: &str = "{{records}}";

pub(super) struct BodyEncoder {
    /// The template of one record. Without a template, each record is a line of JSON.
    template: Option<(BodyTemplate, FieldEscaping)>,
    /// How several records share a body. `None` if each record has a request of its own.
    frame: Option<BatchFrame>,
    /// The `time_ns` of the last record that was sent.
    last_time_ns: u64,
}

/// The text around and between the records of a body.
#[derive(Clone, Default)]
struct BatchFrame {
    before: String,
    separator: &'static str,
    after: String,
}

pub(super) struct EncodedBody {
    pub(super) text: String,
    /// How many records from the front of the batch the text holds.
    pub(super) record_count: usize,
    last_time_ns: u64,
}

impl BodyEncoder {
    /// Takes the options `template` and `batch_template`, and adds a `Content-Type` to `headers` if
    /// they have none.
    pub(super) fn take_from(
        target: &mut TransportTarget,
        headers: &mut HeaderMap,
    ) -> Result<Self, String> {
        let template = target.take_text("template").map(|text| BodyTemplate::parse(&text));
        let template = template.transpose()?;
        let frame = match (target.take_text("batch_template"), &template) {
            (Some(text), Some(template)) => Some(BatchFrame::parse(&text, template)?),
            (Some(_), None) => return Err("batch_template: it needs a template too".to_owned()),
            (None, Some(_)) => None,
            (None, None) => Some(BatchFrame::default()),
        };

        let default_content_type = match &template {
            None => "application/x-ndjson",
            Some(template) if template.is_json() => "application/json",
            Some(_) => "text/plain; charset=utf-8",
        };
        let content_type =
            headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(default_content_type));
        let template = template.map(|template| {
            let escaping = FieldEscaping::choose(content_type, &template);
            (template, escaping)
        });
        Ok(Self { template, frame, last_time_ns: 0 })
    }

    /// Whether a body can hold more than one record.
    pub(super) fn joins_records(&self) -> bool {
        self.frame.is_some()
    }

    /// Encodes the first record, and as many of the next as keep the body within `max_bytes`.
    pub(super) fn encode(&self, batch: &[TransportRecord], max_bytes: usize) -> EncodedBody {
        let BatchFrame { before, separator, after } = self.frame.clone().unwrap_or_default();
        let max_records = if self.joins_records() { batch.len() } else { 1 };
        let mut body =
            EncodedBody { text: before, record_count: 0, last_time_ns: self.last_time_ns };

        for record in batch.iter().take(max_records) {
            // Lines that were read together have the same stamp. Loki orders lines by their time
            // alone, and discards a line that has the time and the text of an earlier one.
            let time_ns =
                record.stamp.saturating_mul(1000).max(body.last_time_ns.saturating_add(1));
            let text = match &self.template {
                Some((template, escaping)) => template.fill(record, time_ns, *escaping),
                None => record.to_line(RecordFormat::Json),
            };

            if body.record_count > 0 {
                if body.text.len() + separator.len() + text.len() + after.len() > max_bytes {
                    break;
                }
                body.text += separator;
            }
            body.text += &text;
            body.record_count += 1;
            body.last_time_ns = time_ns;
        }
        body.text += &after;
        body
    }

    /// Makes the next body's `time_ns` values follow those of `body`. A body that is sent again
    /// keeps its values, so that the receiver can recognize the duplicates.
    pub(super) fn mark_sent(&mut self, body: &EncodedBody) {
        self.last_time_ns = body.last_time_ns;
    }
}

impl BatchFrame {
    fn parse(text: &str, template: &BodyTemplate) -> Result<Self, String> {
        match text.split_once(RECORDS_FIELD) {
            Some((before, after)) if !before.contains("{{") && !after.contains("{{") => {
                let separator = if template.is_json() { "," } else { "\n" };
                Ok(Self { before: before.to_owned(), separator, after: after.to_owned() })
            }
            _ => Err(format!("batch_template: expected {RECORDS_FIELD} once, and no other field")),
        }
    }
}
