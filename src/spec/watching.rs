//! The values of the settings for watch mode.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Millis;
use super::value::{SettingValue, string_list};

/// The paths to watch. The user may write `true` for the app's folder, or `false` for no paths.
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
        let mut paths = Vec::new();
        for item in string_list(value)? {
            match item.as_str() {
                "false" => {}
                "true" => paths.push(".".to_owned()),
                _ => paths.push(item),
            }
        }
        Some(Self(paths))
    }
}

/// Patterns for the files that are not watched, in the syntax of `.gitignore`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct IgnorePatterns(pub Vec<String>);

impl IgnorePatterns {
    /// The prefix that marks a pattern as a regular expression.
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
        match value {
            Value::String(text) => Self::from_text(text),
            // The items of an array are not split, so they may contain spaces.
            other => string_list(other).map(Self),
        }
    }
}

/// File name extensions, without their leading dots.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extensions(pub Vec<String>);

impl SettingValue for Extensions {
    const PLACEHOLDER: &'static str = "LIST";
    const FORMS: &'static str = "extensions, such as js,json";
    const JSON_TYPES: &'static [&'static str] = &["string", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        let mut extensions = Vec::new();
        for word in text.split([',', ' ']) {
            let extension = word.trim_start_matches("*.").trim_start_matches('.');
            if !extension.is_empty() {
                extensions.push(extension.to_owned());
            }
        }
        Some(Self(extensions))
    }

    fn from_value(value: &Value) -> Option<Self> {
        Self::from_text(&string_list(value)?.join(","))
    }
}

/// How the watcher detects changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WatchOptions {
    /// The interval at which to poll the files, or `None` to wait for file system events.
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
        let interval = text.parse().ok()?;
        Some(Self { poll: Some(interval), follow_symlinks: false })
    }

    fn from_value(value: &Value) -> Option<Self> {
        if !value.is_object() {
            return Self::from_text(string_list(value)?.first()?);
        }

        // Other keys are ignored. They are options of the library that pm2 watches files with.
        let use_polling = value_or(value, "usePolling", false)?;
        let interval = value_or(value, "interval", Self::DEFAULT_POLL_INTERVAL)?;
        let follow_symlinks = value_or(value, "followSymlinks", false)?;
        Some(Self { poll: use_polling.then_some(interval), follow_symlinks })
    }
}

/// Parses `table[key]`. Returns `default` if the key is missing, and `None` if it is invalid.
fn value_or<V: SettingValue>(table: &Value, key: &str, default: V) -> Option<V> {
    match table.get(key) {
        Some(value) => V::from_value(value),
        None => Some(default),
    }
}
