//! Settings whose value is a small table, with a short form for the command line.

use std::fmt::{
    Display, {self},
};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Millis;
use super::value::{SettingValue, scalar};
use crate::text::snake_case;

/// A setting that a later command can turn off again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Toggle<T> {
    Off(bool),
    On(T),
}

impl<T> Toggle<T> {
    pub(super) fn on(&self) -> Option<&T> {
        match self {
            Self::On(value) => Some(value),
            Self::Off(_) => None,
        }
    }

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

pub(super) trait Tabular: Sized {
    const PLACEHOLDER: &'static str;
    const FORMS: &'static str;
    const KEYS: &'static [&'static str];

    /// The table that the short form stands for.
    fn expand(text: &str) -> Option<Value>;

    fn from_table(table: &Table) -> Result<Self, String>;
}

/// Its keys are all known, and in their usual spelling.
pub(super) struct Table(Map<String, Value>);

impl Table {
    /// Other supervisors count these in seconds, and `interval = 5` must not mean a flood.
    pub(super) fn span(&self, key: &str, usual: u64) -> Result<Millis, String> {
        let is_bare = self.0.get(key).and_then(scalar).is_some_and(|text| !text.contains("ms"));
        match self.get(key)? {
            Some(Millis(short @ 1..100)) if is_bare => {
                Err(format!("{key} would be {short} ms; write seconds as \"{short}s\""))
            }
            given => Ok(given.unwrap_or(Millis(usual))),
        }
    }

    pub(super) fn get<K: SettingValue>(&self, key: &str) -> Result<Option<K>, String> {
        let read = |value| {
            K::from_value(value).ok_or_else(|| format!("{key}: expected {}, not {value}", K::FORMS))
        };
        self.0.get(key).filter(|value| !value.is_null()).map(read).transpose()
    }
}

fn parse<T: Tabular>(value: &Value) -> Result<Toggle<T>, String> {
    let expected = || format!("expected {}, not {value}", T::FORMS);
    let table = match scalar(value).as_deref().map(str::trim) {
        Some("none" | "false" | "off") => return Ok(Toggle::Off(false)),
        Some(text) if text.starts_with('{') => json5::from_str(text).map_err(|_| expected())?,
        Some(text) => T::expand(text).ok_or_else(expected)?,
        None => value.clone(),
    };
    let Value::Object(table) = table else { return Err(expected()) };
    let table: Map<_, _> =
        table.into_iter().map(|(key, value)| (snake_case(&key), value)).collect();
    if let Some(stranger) = table.keys().find(|key| !T::KEYS.contains(&key.as_str())) {
        return Err(format!("it has no key {stranger}, but {}", T::KEYS.join(", ")));
    }
    T::from_table(&Table(table)).map(Toggle::On)
}

impl<T: Tabular> SettingValue for Toggle<T> {
    const PLACEHOLDER: &'static str = T::PLACEHOLDER;
    const FORMS: &'static str = T::FORMS;
    const JSON_TYPES: &'static [&'static str] = &["object", "string", "boolean"];

    fn from_text(text: &str) -> Option<Self> {
        Self::from_value(&text.into())
    }

    fn from_value(value: &Value) -> Option<Self> {
        parse(value).ok()
    }

    fn explain(value: &Value) -> Option<String> {
        parse::<T>(value).err()
    }
}
