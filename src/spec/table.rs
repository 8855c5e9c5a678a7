//! Parses the settings whose value is a table, such as `health_check` and `autoscale`.
//!
//! Such a setting can be written as a table, as a string that holds a JSON5 table, in a short form
//! for the command line, or as `none`.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Millis;
use super::value::{SettingValue, scalar_text};
use crate::text::snake_case;

/// A duration below this is probably meant as seconds, unless it is written with `ms`.
const MIN_PLAUSIBLE_DURATION: Millis = Millis(100);

/// The value of a setting that a later command can turn off again.
///
/// An unset setting keeps its earlier value in [`super::Settings::overlay`], so "off" has to be a
/// value of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Toggle<T> {
    /// The flag is always `false`. It makes this variant serialize as `false`.
    Off(bool),
    On(T),
}

impl<T> Toggle<T> {
    /// Returns the value, or `None` if the setting is off.
    pub(super) fn on(&self) -> Option<&T> {
        match self {
            Self::On(value) => Some(value),
            Self::Off(_) => None,
        }
    }

    /// Returns the value for changing, or `None` if the setting is off.
    pub fn on_mut(&mut self) -> Option<&mut T> {
        match self {
            Self::On(value) => Some(value),
            Self::Off(_) => None,
        }
    }
}

impl<T: Display> Display for Toggle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.on() {
            Some(value) => value.fmt(f),
            None => f.write_str("none"),
        }
    }
}

impl<T: FromSettingTable> SettingValue for Toggle<T> {
    const PLACEHOLDER: &'static str = T::PLACEHOLDER;
    const FORMS: &'static str = T::FORMS;
    const JSON_TYPES: &'static [&'static str] = &["object", "string", "boolean"];

    fn from_text(text: &str) -> Option<Self> {
        Self::from_value(&text.into())
    }

    fn from_value(value: &Value) -> Option<Self> {
        parse(value).ok()
    }

    fn detailed_error(value: &Value) -> Option<String> {
        parse::<T>(value).err()
    }
}

/// A type that is built from a table. `Toggle<T>` is a [`SettingValue`] for every such `T`.
pub(super) trait FromSettingTable: Sized {
    /// See [`SettingValue::PLACEHOLDER`].
    const PLACEHOLDER: &'static str;
    /// See [`SettingValue::FORMS`].
    const FORMS: &'static str;
    /// The keys that the table may have.
    const KEYS: &'static [&'static str];

    /// Converts the short form to the equivalent table. Returns `None` if `text` is not valid.
    fn expand_short_form(text: &str) -> Option<Value>;

    fn from_table(table: &SettingTable) -> Result<Self, String>;
}

/// A table whose keys are in snake case, and are all among [`FromSettingTable::KEYS`].
pub(super) struct SettingTable(Map<String, Value>);

impl SettingTable {
    /// Returns the value of `key`, unless it is missing or null.
    pub(super) fn value(&self, key: &str) -> Option<&Value> {
        self.0.get(key).filter(|value| !value.is_null())
    }

    /// Parses the value of `key`. Returns `None` if the key is missing or null.
    pub(super) fn get<V: SettingValue>(&self, key: &str) -> Result<Option<V>, String> {
        let Some(value) = self.value(key) else { return Ok(None) };
        match V::from_value(value) {
            Some(parsed) => Ok(Some(parsed)),
            None => Err(format!("{key}: expected {}, not {value}", V::FORMS)),
        }
    }

    /// Parses the duration at `key`, and rejects a small number that was probably meant as seconds.
    ///
    /// Other supervisors take these durations in seconds. A user who writes `interval = 5` does
    /// not want a probe every 5 ms.
    pub(super) fn duration_or(&self, key: &str, default: Millis) -> Result<Millis, String> {
        let Some(duration) = self.get::<Millis>(key)? else { return Ok(default) };

        let is_implausible = duration > Millis(0) && duration < MIN_PLAUSIBLE_DURATION;
        let written = self.0.get(key).and_then(scalar_text).unwrap_or_default();
        if is_implausible && !written.contains("ms") {
            let Millis(number) = duration;
            return Err(format!("{key} would be {number} ms; write seconds as \"{number}s\""));
        }
        Ok(duration)
    }
}

fn parse<T: FromSettingTable>(value: &Value) -> Result<Toggle<T>, String> {
    let table = match scalar_text(value).as_deref().map(str::trim) {
        Some("none" | "false" | "off") => return Ok(Toggle::Off(false)),
        // A table may hold a secret, such as a header, so these errors do not repeat it.
        Some(text) if text.starts_with('{') => Some(json5::from_str(text).map_err(|error| {
            format!("expected {}, and this table is not valid: {error}", T::FORMS)
        })?),
        None if value.is_array() => return Err(format!("expected {}, not a list", T::FORMS)),
        Some(text) => T::expand_short_form(text),
        None => Some(value.clone()),
    };
    let Some(Value::Object(table)) = table else {
        return Err(format!("expected {}, not {value}", T::FORMS));
    };

    let table: Map<String, Value> =
        table.into_iter().map(|(key, value)| (snake_case(&key), value)).collect();
    if let Some(unknown_key) = table.keys().find(|key| !T::KEYS.contains(&key.as_str())) {
        return Err(format!("it has no key {unknown_key}, but {}", T::KEYS.join(", ")));
    }
    T::from_table(&SettingTable(table)).map(Toggle::On)
}
