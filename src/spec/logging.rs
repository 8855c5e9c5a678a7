//! The values of the settings for logs and transports.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::value::{SettingValue, as_list, parse_variant, scalar_text};

const MAX_DATE_PATTERN_BYTES: usize = 200;
const MAX_TRANSPORTS: usize = 32;

/// The transports that can be named without a colon and an address.
const BARE_TRANSPORT_NAMES: [&str; 3] = ["console", "journald", "syslog"];

/// The format of the lines in an app's log files.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogType {
    /// Each line is written as the app printed it.
    Raw,
    /// Each line is wrapped in a JSON object.
    Json,
}

impl SettingValue for LogType {
    const PLACEHOLDER: &'static str = "TYPE";
    const FORMS: &'static str = "raw or json";

    fn from_text(text: &str) -> Option<Self> {
        parse_variant(text)
    }
}

/// The pattern of a [`crate::logs::DateFormat`]. An empty pattern turns dates off.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DatePattern(pub String);

impl SettingValue for DatePattern {
    const PLACEHOLDER: &'static str = "FORMAT";
    const FORMS: &'static str = "one line of at most 200 bytes, such as \"YYYY-MM-DD HH:mm:ss Z\"";
    const JSON_TYPES: &'static [&'static str] = &["string", "boolean"];

    fn from_text(text: &str) -> Option<Self> {
        if text.len() > MAX_DATE_PATTERN_BYTES || text.contains(['\n', '\0']) {
            return None;
        }
        let pattern = if text == "false" { "" } else { text };
        Some(Self(pattern.to_owned()))
    }
}

/// A destination for log lines and events, as the user wrote it. The daemon interprets the URL and
/// the options.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TransportSpec {
    pub url: String,
    /// The keys other than `url` with their values, if the transport was written as a table. A key
    /// whose value is a list or a table appears once for each item.
    pub options: Vec<(String, String)>,
}

impl TransportSpec {
    /// Returns the name in each `${NAME}` of the URL and the options. The values of these
    /// variables are treated as secrets.
    pub fn variables(&self) -> impl Iterator<Item = &str> {
        let option_values = self.options.iter().map(|(_key, value)| value);
        std::iter::once(&self.url).chain(option_values).flat_map(|text| variable_names(text))
    }

    /// Parses a URL, or a table with a `url` and options.
    fn from_value(value: &Value) -> Option<Self> {
        let url = value.get("url").unwrap_or(value).as_str()?.trim();
        // A variable may hold the whole URL.
        let may_be_url =
            url.contains(':') || url.starts_with("${") || BARE_TRANSPORT_NAMES.contains(&url);
        if !may_be_url {
            return None;
        }

        let mut options = Vec::new();
        if let Value::Object(table) = value {
            for (key, value) in table.iter().filter(|(key, _)| *key != "url") {
                for text in option_values(value)? {
                    options.push((key.clone(), text));
                }
            }
        }
        Some(Self { url: url.to_owned(), options })
    }
}

/// Returns the name in each `${NAME}` of `text`.
fn variable_names(text: &str) -> impl Iterator<Item = &str> {
    text.split("${").skip(1).filter_map(|rest| {
        let (name, _) = rest.split_once('}')?;
        Some(name)
    })
}

/// Converts an option's value to strings. A table, such as one of HTTP headers, gives `key: value`
/// for each entry. Returns `None` if an item is not a scalar.
fn option_values(value: &Value) -> Option<Vec<String>> {
    let Value::Object(table) = value else {
        return as_list(value).iter().map(scalar_text).collect();
    };

    let mut entries = Vec::new();
    for (key, value) in table {
        entries.push(format!("{key}: {}", scalar_text(value)?));
    }
    Some(entries)
}

impl SettingValue for Vec<TransportSpec> {
    const PLACEHOLDER: &'static str = "URL";
    const FORMS: &'static str = "up to 32 URLs such as syslog+udp://127.0.0.1:514, or tables that \
                                 each have a url and options";
    const JSON_TYPES: &'static [&'static str] = &["string", "object", "array"];
    const REPEATS: bool = true;
    const IS_SECRET: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        Self::from_value(&text.into())
    }

    fn from_value(value: &Value) -> Option<Self> {
        let mut transports = Vec::new();
        for item in as_list(value) {
            // `none` alone gives an empty list, which removes the transports that an app had.
            if item != "none" {
                transports.push(TransportSpec::from_value(item)?);
            }
        }
        (transports.len() <= MAX_TRANSPORTS).then_some(transports)
    }
}
