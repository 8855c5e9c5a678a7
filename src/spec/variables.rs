//! The values of the settings for the environment.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::value::{SettingValue, texts};

/// Variables as a process file gives them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Variables(pub BTreeMap<String, String>);

impl Variables {
    /// Anything but text becomes its JSON.
    pub fn from_json(table: &Value) -> Option<Self> {
        let variable = |(name, value): (&String, &Value)| {
            let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            (is_name(name) && !value.contains('\0')).then(|| (name.clone(), value))
        };
        table.as_object()?.iter().map(variable).collect::<Option<_>>().map(Self)
    }
}

fn is_name(name: &str) -> bool {
    !name.is_empty() && !name.contains(['=', '\0'])
}

impl SettingValue for Variables {
    const PLACEHOLDER: &'static str = "TABLE";
    const FORMS: &'static str = "a table of names and values, with no = in a name";
    const JSON_TYPES: &'static [&'static str] = &["object"];
    const IS_SECRET: bool = true;

    fn from_text(_: &str) -> Option<Self> {
        None
    }

    fn from_value(value: &Value) -> Option<Self> {
        Self::from_json(value)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VariableName(pub String);

impl SettingValue for VariableName {
    const PLACEHOLDER: &'static str = "NAME";
    const FORMS: &'static str = "the name of a variable";

    fn from_text(text: &str) -> Option<Self> {
        is_name(text).then(|| Self(text.to_owned()))
    }
}

/// Which of the shell's variables an app does not get.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum EnvFilter {
    All(bool),
    Named(String),
    Containing(Vec<String>),
}

impl EnvFilter {
    pub fn drops(&self, name: &str) -> bool {
        match self {
            Self::All(all) => *all,
            Self::Named(exact) => name == exact,
            Self::Containing(parts) => parts.iter().any(|part| name.contains(part)),
        }
    }
}

impl SettingValue for EnvFilter {
    const PLACEHOLDER: &'static str = "TEXT";
    const FORMS: &'static str = "true for all, a list of parts of names, or one name";
    const JSON_TYPES: &'static [&'static str] = &["boolean", "string", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        Some(text.parse().map_or_else(|_| Self::Named(text.to_owned()), Self::All))
    }

    fn from_value(value: &Value) -> Option<Self> {
        match texts(value)?.as_slice() {
            [only] if !value.is_array() || only == "true" => Self::from_text(only),
            parts => Some(Self::Containing(parts.to_vec())),
        }
    }
}

/// One path, or several.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PathList(pub Vec<String>);

impl SettingValue for PathList {
    const PLACEHOLDER: &'static str = "PATH";
    const FORMS: &'static str = "a path, or a list of paths";
    const JSON_TYPES: &'static [&'static str] = &["string", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        Self::from_value(&text.into())
    }

    fn from_value(value: &Value) -> Option<Self> {
        texts(value).map(Self)
    }
}

/// A line for the shell. A list of words is quoted to make one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CommandLine(pub String);

impl SettingValue for CommandLine {
    const PLACEHOLDER: &'static str = "COMMAND";
    const FORMS: &'static str = "a command line, or a list of words";
    const JSON_TYPES: &'static [&'static str] = &["string", "array"];

    fn from_text(text: &str) -> Option<Self> {
        String::from_text(text).map(Self)
    }

    fn from_value(value: &Value) -> Option<Self> {
        match value {
            Value::String(line) => Self::from_text(line),
            words => shlex::try_join(texts(words)?.iter().map(String::as_str)).ok().map(Self),
        }
    }
}
