//! The values of the settings that build an app's environment, such as `env` and `env_file`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::value::{SettingValue, string_list};

/// Environment variables from a process file or an env file.
///
/// Unlike those in an [`super::Environment`], the names and values are always UTF-8.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Variables(pub BTreeMap<String, String>);

impl Variables {
    /// Converts a JSON object. A value that is not a string becomes its JSON text.
    ///
    /// Returns `None` if `table` is not an object, or if a name or value is invalid.
    pub fn from_json(table: &Value) -> Option<Self> {
        let mut variables = BTreeMap::new();
        for (name, value) in table.as_object()? {
            let value = match value {
                Value::String(text) => text.clone(),
                other => other.to_string(),
            };
            if !is_valid_name(name) || value.contains('\0') {
                return None;
            }
            variables.insert(name.clone(), value);
        }
        Some(Self(variables))
    }
}

fn is_valid_name(name: &str) -> bool {
    !name.is_empty() && !name.contains(['=', '\0'])
}

impl SettingValue for Variables {
    const PLACEHOLDER: &'static str = "TABLE";
    const FORMS: &'static str = "a table of names and values, with no = in a name";
    const JSON_TYPES: &'static [&'static str] = &["object"];
    const IS_SECRET: bool = true;

    /// Variables can only be written as a table.
    fn from_text(_: &str) -> Option<Self> {
        None
    }

    fn from_value(value: &Value) -> Option<Self> {
        Self::from_json(value)
    }
}

/// The name of an environment variable.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VariableName(pub String);

impl SettingValue for VariableName {
    const PLACEHOLDER: &'static str = "NAME";
    const FORMS: &'static str = "the name of a variable";

    fn from_text(text: &str) -> Option<Self> {
        is_valid_name(text).then(|| Self(text.to_owned()))
    }
}

/// Selects the shell's variables that an app does not inherit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum EnvFilter {
    /// Drops every variable if `true`, and none if `false`.
    All(bool),
    /// Drops the variable with exactly this name.
    Named(String),
    /// Drops each variable whose name contains one of these strings.
    Containing(Vec<String>),
}

impl EnvFilter {
    /// Whether the filter removes the variable called `name`.
    pub fn drops(&self, name: &str) -> bool {
        match self {
            Self::All(drops_all) => *drops_all,
            Self::Named(exact_name) => name == exact_name,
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
        match text.parse::<bool>() {
            Ok(drops_all) => Some(Self::All(drops_all)),
            Err(_) => Some(Self::Named(text.to_owned())),
        }
    }

    fn from_value(value: &Value) -> Option<Self> {
        let items = string_list(value)?;
        match items.as_slice() {
            [text] if !value.is_array() => Self::from_text(text),
            // A flag that can repeat arrives as an array, so this is `--filter-env true`.
            [text] if text == "true" => Some(Self::All(true)),
            _ => Some(Self::Containing(items)),
        }
    }
}

/// A list of paths. The user may also write a single path.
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
        string_list(value).map(Self)
    }
}

/// A command line for the shell. If the user writes a list of words, they are quoted and joined.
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
        if let Value::String(line) = value {
            return Self::from_text(line);
        }
        let words = string_list(value)?;
        shlex::try_join(words.iter().map(String::as_str)).ok().map(Self)
    }
}
