//! The trait that parses a setting's value, and its implementations for the basic types.

use std::num::NonZeroU32;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Bytes, Millis};

/// A type that a setting can have.
pub(crate) trait SettingValue: Sized {
    /// The name of the flag's value in help text, such as `TIME`.
    const PLACEHOLDER: &'static str;
    /// A description of the accepted values. It completes the message "expected ...".
    const FORMS: &'static str;
    /// The value's types in the JSON Schema. Numbers and booleans may be quoted, so the list
    /// includes `string` for those too.
    const JSON_TYPES: &'static [&'static str] = &["string", "number"];
    /// Whether the setting's flag may be given several times.
    const REPEATS: bool = false;
    /// Whether the value may contain a password. Error messages do not quote such a value.
    const IS_SECRET: bool = false;

    /// Parses a string. Returns `None` if it is not valid.
    fn from_text(text: &str) -> Option<Self>;

    /// Parses a value from a process file or a flag. By default only scalars are accepted.
    fn from_value(value: &Value) -> Option<Self> {
        Self::from_text(&scalar_text(value)?)
    }

    /// Explains why `value` is invalid, if the type can say more than [`Self::FORMS`] does.
    fn detailed_error(_value: &Value) -> Option<String> {
        None
    }
}

/// Returns a string, number or boolean as text, and `None` for any other value.
pub(super) fn scalar_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    }
}

/// Returns the items of an array. Any other value counts as a list of one item.
pub(super) fn as_list(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        single => std::slice::from_ref(single),
    }
}

/// Parses one scalar or an array of scalars as a list of strings.
pub(super) fn string_list(value: &Value) -> Option<Vec<String>> {
    as_list(value).iter().map(String::from_value).collect()
}

/// Returns the enum variant whose serde name is `text`, ignoring case.
pub(super) fn parse_variant<T: DeserializeOwned>(text: &str) -> Option<T> {
    let name = text.trim().to_ascii_lowercase();
    serde_json::from_value(Value::String(name)).ok()
}

impl SettingValue for String {
    const PLACEHOLDER: &'static str = "TEXT";
    const FORMS: &'static str = "text";
    const JSON_TYPES: &'static [&'static str] = &["string", "number", "boolean"];

    fn from_text(text: &str) -> Option<Self> {
        if text.contains('\0') { None } else { Some(text.to_owned()) }
    }
}

impl SettingValue for bool {
    const PLACEHOLDER: &'static str = "BOOL";
    const FORMS: &'static str = "true or false";
    const JSON_TYPES: &'static [&'static str] = &["boolean", "string"];

    fn from_text(text: &str) -> Option<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Some(true),
            "false" | "no" | "off" | "0" => Some(false),
            _ => None,
        }
    }
}

impl SettingValue for u32 {
    const PLACEHOLDER: &'static str = "N";
    const FORMS: &'static str = "a whole number, 0 or more";

    fn from_text(text: &str) -> Option<Self> {
        text.trim().parse().ok()
    }
}

impl SettingValue for NonZeroU32 {
    const PLACEHOLDER: &'static str = "N";
    const FORMS: &'static str = "a whole number, 1 or more";

    fn from_text(text: &str) -> Option<Self> {
        text.trim().parse().ok()
    }
}

/// A port number.
impl SettingValue for u16 {
    const PLACEHOLDER: &'static str = "PORT";
    const FORMS: &'static str = "a port, up to 65535";

    fn from_text(text: &str) -> Option<Self> {
        text.trim().parse().ok()
    }
}

impl SettingValue for Millis {
    const PLACEHOLDER: &'static str = "TIME";
    const FORMS: &'static str = "milliseconds, or a number with ms, s, m, h or d";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl SettingValue for Bytes {
    const PLACEHOLDER: &'static str = "SIZE";
    const FORMS: &'static str = "bytes, or a number with K, M or G";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

/// A program's arguments. A single string is split by the shell's quoting rules, but nothing in it
/// is expanded.
impl SettingValue for Vec<String> {
    const PLACEHOLDER: &'static str = "WORDS";
    const FORMS: &'static str = "a list of words, or a string with its quotes closed";
    const JSON_TYPES: &'static [&'static str] = &["string", "number", "array"];

    fn from_text(text: &str) -> Option<Self> {
        // `shlex` treats a word that starts with `#` as a comment, so NUL stands in for `#` during
        // the split.
        let words = shlex::split(&text.replace('#', "\0"))?;
        Some(words.iter().map(|word| word.replace('\0', "#")).collect())
    }

    fn from_value(value: &Value) -> Option<Self> {
        match value {
            Value::Array(words) => words.iter().map(String::from_value).collect(),
            other => Self::from_text(&scalar_text(other)?),
        }
    }
}

/// An item of a setting that is a list. The list is an array, or a string in which commas or spaces
/// separate the items.
pub(super) trait SettingListItem: Sized {
    /// The [`SettingValue::PLACEHOLDER`] of the list.
    const PLACEHOLDER: &'static str;
    /// The [`SettingValue::FORMS`] of the list.
    const FORMS: &'static str;

    fn parse(text: &str) -> Option<Self>;
}

impl<T: SettingListItem> SettingValue for Vec<T> {
    const PLACEHOLDER: &'static str = T::PLACEHOLDER;
    const FORMS: &'static str = T::FORMS;
    const JSON_TYPES: &'static [&'static str] = &["string", "number", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        text.split([',', ' ']).filter(|item| !item.is_empty()).map(T::parse).collect()
    }

    fn from_value(value: &Value) -> Option<Self> {
        Self::from_text(&string_list(value)?.join(","))
    }
}

/// An exit code.
impl SettingListItem for u8 {
    const PLACEHOLDER: &'static str = "CODES";
    const FORMS: &'static str = "exit codes from 0 to 255, such as 0,3";

    fn parse(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn lists_parse_from_arrays_or_text() {
        for value in [json!("0,3"), json!("0 3"), json!([0, "3"])] {
            assert_eq!(Vec::<u8>::from_value(&value), Some(vec![0, 3]));
        }
        assert_eq!(Vec::<u8>::from_value(&json!("256")), None);
    }

    #[test]
    fn arguments_are_split_but_not_expanded() {
        assert_eq!(Vec::<String>::from_value(&json!("a 'b c' $D")).unwrap(), ["a", "b c", "$D"]);
    }
}
