//! The option `template`: a text with fields such as `{{app}}` or `{{message:1900}}` to fill in.

use std::num::NonZeroUsize;

use serde_json::Value;
use ureq::http::HeaderValue;

use super::super::record::TransportRecord;
use super::super::target::percent_encode;

/// The fields of a record that a template can use.
#[rustfmt::skip]
const TEMPLATE_FIELDS: [&str; 12] = [
    "time", "time_s", "time_ms", "time_ns",
    "host", "app", "id", "instance", "pid", "source", "level", "message",
];

/// Stands for the part of a text that was left out.
const ELLIPSIS: char = '…';

/// How a field's value is escaped when it is put into a template.
#[derive(Clone, Copy)]
pub(super) enum FieldEscaping {
    None,
    Json,
    /// Percent-encoding, for `application/x-www-form-urlencoded`.
    Form,
}

impl FieldEscaping {
    pub(super) fn choose(content_type: &HeaderValue, template: &BodyTemplate) -> Self {
        let content_type = content_type.to_str().unwrap_or_default().to_ascii_lowercase();
        if content_type.contains("x-www-form-urlencoded") {
            Self::Form
        } else if content_type.contains("json") || template.is_json() {
            Self::Json
        } else {
            Self::None
        }
    }

    fn apply(self, value: &Value) -> String {
        match (value, self) {
            (Value::String(text), Self::None) => text.clone(),
            (Value::String(text), Self::Form) => percent_encode(text),
            (Value::String(_), Self::Json) => {
                // The template has its own quotes around the field.
                let quoted = value.to_string();
                quoted[1..quoted.len() - 1].to_owned()
            }
            (Value::Null, Self::None | Self::Form) => String::new(),
            _ => value.to_string(),
        }
    }
}

pub(super) struct BodyTemplate(Vec<BodyTemplatePart>);

enum BodyTemplatePart {
    Text(String),
    Field(TemplateField),
}

struct TemplateField {
    /// One of the [`TEMPLATE_FIELDS`].
    name: &'static str,
    /// The limit on a text, before it is escaped. A number is never cut.
    max_chars: Option<NonZeroUsize>,
}

impl BodyTemplate {
    pub(super) fn parse(mut text: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        while let Some((before, rest)) = text.split_once("{{") {
            let (field, after) = rest.split_once("}}").unwrap_or_default();
            parts.push(BodyTemplatePart::Text(before.to_owned()));
            parts.push(BodyTemplatePart::Field(TemplateField::parse(field)?));
            text = after;
        }
        parts.push(BodyTemplatePart::Text(text.to_owned()));
        Ok(Self(parts))
    }

    /// Whether the filled-in template is a JSON document.
    pub(super) fn is_json(&self) -> bool {
        // A digit is valid both inside a string and in place of a number. A result that is only a
        // number does not count, or the template `{{message}}` would be JSON.
        let sample = self.render(|_| "0".to_owned());
        serde_json::from_str::<Value>(&sample).is_ok_and(|json| !json.is_number())
    }

    pub(super) fn fill(
        &self,
        record: &TransportRecord,
        time_ns: u64,
        escaping: FieldEscaping,
    ) -> String {
        let mut values = record.to_json();
        values["message"] = record.full_message().into();
        values["time_s"] = (record.stamp / 1_000_000).into();
        values["time_ms"] = (record.stamp / 1000).into();
        values["time_ns"] = time_ns.into();

        self.render(|field| match (&values[field.name], field.max_chars) {
            (Value::String(text), Some(max_chars)) => {
                escaping.apply(&shorten(text, max_chars).into())
            }
            (value, _) => escaping.apply(value),
        })
    }

    fn render(&self, value_of: impl Fn(&TemplateField) -> String) -> String {
        let mut body = String::new();
        for part in &self.0 {
            match part {
                BodyTemplatePart::Text(text) => body += text,
                BodyTemplatePart::Field(field) => body += &value_of(field),
            }
        }
        body
    }
}

impl TemplateField {
    /// Parses the text between `{{` and `}}`.
    fn parse(text: &str) -> Result<Self, String> {
        let (name, max_chars) = match text.split_once(':') {
            Some((name, max_chars)) => (name, Some(max_chars.trim().parse())),
            None => (text, None),
        };
        let Some(name) = TEMPLATE_FIELDS.into_iter().find(|&field| field == name.trim()) else {
            let names = TEMPLATE_FIELDS.join(", ");
            return Err(format!("template: expected one of {names} between {{{{ and }}}}"));
        };
        let max_chars = max_chars.transpose().map_err(|_| {
            format!("template: expected a number of characters, as in {{{{{name}:100}}}}")
        })?;
        Ok(Self { name, max_chars })
    }
}

/// Replaces the middle of a text that is too long with an [`ELLIPSIS`]. An alert begins with what
/// happened and ends with the worker's last output, so both ends matter.
///
/// Receivers differ in whether an emoji is one character or two, so this counts UTF-16 code units.
fn shorten(text: &str, max_chars: NonZeroUsize) -> String {
    if text.encode_utf16().count() <= max_chars.get() {
        return text.to_owned();
    }
    let room = max_chars.get() - 1;
    let head_bytes = bytes_within(text.chars(), room - room / 2);
    let tail_bytes = bytes_within(text.chars().rev(), room / 2);
    format!("{}{ELLIPSIS}{}", &text[..head_bytes], &text[text.len() - tail_bytes..])
}

/// Returns the length in UTF-8 of the first `chars` that fit in `max_units` UTF-16 code units.
fn bytes_within(chars: impl Iterator<Item = char>, max_units: usize) -> usize {
    let mut units = 0;
    let fitting = chars.take_while(|c| {
        units += c.len_utf16();
        units <= max_units
    });
    fitting.map(char::len_utf8).sum()
}

#[cfg(test)]
mod tests {
    use pmr_core::logs::LogLevel;

    use super::super::super::record::RecordOrigin;
    use super::*;

    fn fill(template: &str, message: &str) -> String {
        let stamp = 1_900_000_000_123_456;
        let origin = RecordOrigin { app: "web", slot: Some(12), instance: None, pid: None, stamp };
        let record = TransportRecord::new(origin, "out");
        let record = record.with_message(LogLevel::Info, message.as_bytes());
        BodyTemplate::parse(template).unwrap().fill(&record, stamp * 1000, FieldEscaping::Json)
    }

    #[test]
    fn the_time_comes_in_three_units() {
        assert_eq!(
            fill("{{time_s}} {{time_ms}} {{time_ns}}", ""),
            "1900000000 1900000000123 1900000000123456000"
        );
    }

    #[test]
    fn a_capped_field_keeps_both_ends() {
        assert_eq!(fill("{{message:5}} {{ app : 3 }} {{id:1}}", "abcdefgh"), "ab…gh web 12");
        assert_eq!(fill("{{message:1}}", "ab"), "…");
    }

    #[test]
    fn a_capped_field_is_valid_json_of_at_most_that_length() {
        let message = "\"\\\n\x1bž🦀日".repeat(3);
        for max_chars in 1..30 {
            let json = fill(&format!("\"{{{{message:{max_chars}}}}}\""), &message);
            let text: String = serde_json::from_str(&json).unwrap();
            assert!(text.encode_utf16().count() <= max_chars, "{text}");
            assert_eq!(text == message, max_chars >= 24, "{text}");
        }
    }

    #[test]
    fn a_cap_must_be_a_positive_number() {
        for template in ["{{message:0}}", "{{message:}}", "{{message:-1}}", "{{message:1k}}"] {
            let error = BodyTemplate::parse(template).err().unwrap();
            assert!(error.ends_with("as in {{message:100}}"), "{error}");
        }
    }
}
