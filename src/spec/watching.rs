//! The values of the settings for watch mode.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Millis;
use super::value::{SettingValue, texts};

/// The paths to watch. `true` is the app's folder, and `false` none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WatchPaths(pub Vec<String>);

impl SettingValue for WatchPaths {
    const PLACEHOLDER: &'static str = "PATH";
    const FORMS: &'static str = "true, false, a path or a list of paths";
    const JSON_TYPES: &'static [&'static str] = &["boolean", "string", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        Self::from_value(&text.into())
    }

    fn from_value(value: &Value) -> Option<Self> {
        let path = |text: String| match text.as_str() {
            "false" => None,
            "true" => Some(".".to_owned()),
            _ => Some(text),
        };
        Some(Self(texts(value)?.into_iter().filter_map(path).collect()))
    }
}

/// What not to watch. One that begins with [`IgnorePatterns::REGEX`] is a regular expression.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct IgnorePatterns(pub Vec<String>);

impl IgnorePatterns {
    pub const REGEX: &str = "regex:";
}

impl SettingValue for IgnorePatterns {
    const PLACEHOLDER: &'static str = "PATTERN";
    const FORMS: &'static str = "patterns as in .gitignore, in a list or with spaces between";
    const JSON_TYPES: &'static [&'static str] = &["string", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        Some(Self(text.split_whitespace().map(str::to_owned).collect()))
    }

    fn from_value(value: &Value) -> Option<Self> {
        value.as_str().map_or_else(|| texts(value).map(Self), Self::from_text)
    }
}

/// Without their dots.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extensions(pub Vec<String>);

impl SettingValue for Extensions {
    const PLACEHOLDER: &'static str = "LIST";
    const FORMS: &'static str = "extensions, such as js,json";
    const JSON_TYPES: &'static [&'static str] = &["string", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        let words = text
            .split([',', ' '])
            .map(|word| word.trim_start_matches("*.").trim_start_matches('.'));
        Some(Self(words.filter(|word| !word.is_empty()).map(str::to_owned).collect()))
    }

    fn from_value(value: &Value) -> Option<Self> {
        Self::from_text(&texts(value)?.join(","))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WatchOptions {
    /// How often to look, if changes are not to be waited for.
    pub poll: Option<Millis>,
    pub follow_symlinks: bool,
}

impl WatchOptions {
    pub const DEFAULT_POLL_INTERVAL: Millis = Millis(1000);
}

impl SettingValue for WatchOptions {
    const PLACEHOLDER: &'static str = "TIME";
    const FORMS: &'static str =
        "a table with usePolling, interval and followSymlinks, or a time to poll at";
    const JSON_TYPES: &'static [&'static str] = &["object", "string", "number"];

    fn from_text(text: &str) -> Option<Self> {
        Some(Self { poll: Some(text.parse().ok()?), follow_symlinks: false })
    }

    /// The table's other keys are for the library that pm2 watches with.
    fn from_value(value: &Value) -> Option<Self> {
        let Some(table) = value.as_object() else { return Self::from_text(texts(value)?.first()?) };
        let flag = |key| table.get(key).map_or(Some(false), bool::from_value);
        let interval =
            table.get("interval").map_or(Some(Self::DEFAULT_POLL_INTERVAL), Millis::from_value)?;
        Some(Self {
            poll: flag("usePolling")?.then_some(interval),
            follow_symlinks: flag("followSymlinks")?,
        })
    }
}
