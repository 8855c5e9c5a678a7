//! The values of the settings for logs.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::value::{SettingValue, by_name, scalar};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogType {
    Raw,
    Json,
}

impl SettingValue for LogType {
    const PLACEHOLDER: &'static str = "TYPE";
    const FORMS: &'static str = "raw or json";

    fn from_text(text: &str) -> Option<Self> {
        by_name(text)
    }
}

/// The text of a [`crate::logs::DateFormat`]. An empty one turns dates off.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DatePattern(pub String);

impl SettingValue for DatePattern {
    const PLACEHOLDER: &'static str = "FORMAT";
    const JSON_TYPES: &'static [&'static str] = &["string", "boolean"];
    const FORMS: &'static str = "one line of at most 200 bytes, such as \"YYYY-MM-DD HH:mm:ss Z\"";

    fn from_text(text: &str) -> Option<Self> {
        let text = if text == "false" { "" } else { text };
        (text.len() <= 200 && !text.contains(['\n', '\0'])).then(|| Self(text.to_owned()))
    }
}

/// A place to send lines, as written. What it means is up to the daemon's transports.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TransportSpec {
    pub url: String,
    /// The other keys, if it was written as a table. A key with a list appears once for each item.
    pub options: Vec<(String, String)>,
}

impl TransportSpec {
    /// The names in each `${NAME}`. Their values are treated as secrets.
    pub fn variables(&self) -> impl Iterator<Item = &str> {
        let texts = [&self.url].into_iter().chain(self.options.iter().map(|(_, value)| value));
        texts
            .flat_map(|text| text.split("${").skip(1))
            .filter_map(|rest| Some(rest.split_once('}')?.0))
    }

    fn from_value(value: &Value) -> Option<Self> {
        let url = value.get("url").unwrap_or(value).as_str()?.trim().to_owned();
        let mut options = Vec::new();
        for (key, value) in value.as_object().into_iter().flatten().filter(|(key, _)| *key != "url")
        {
            let texts: Option<Vec<String>> = match value {
                Value::Array(items) => items.iter().map(scalar).collect(),
                Value::Object(table) => {
                    table.iter().map(|(k, v)| Some(format!("{k}: {}", scalar(v)?))).collect()
                }
                _ => scalar(value).map(|text| vec![text]),
            };
            options.extend(texts?.into_iter().map(|text| (key.clone(), text)));
        }
        (url.contains(':')
            || url.starts_with("${")
            || url == "console"
            || url == "journald"
            || url == "syslog")
            .then_some(Self { url, options })
    }
}

impl SettingValue for Vec<TransportSpec> {
    const PLACEHOLDER: &'static str = "URL";
    const FORMS: &'static str = "up to 32 URLs such as syslog+udp://127.0.0.1:514, or tables that each have a url and options";
    const JSON_TYPES: &'static [&'static str] = &["string", "object", "array"];
    const REPEATS: bool = true;
    const IS_SECRET: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        Self::from_value(&text.into())
    }

    /// `none` takes away those that an app had.
    fn from_value(value: &Value) -> Option<Self> {
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        let transports = items.iter().filter(|item| *item != "none").map(TransportSpec::from_value);
        transports.collect::<Option<Self>>().filter(|transports| transports.len() <= 32)
    }
}
