//! The types that describe a setting and its flags. `settings.rs` builds its table from them.

use serde_json::Value;

use super::{SETTINGS, Settings};

/// The description of one setting, which is one row of [`SETTINGS`].
pub struct SettingDef {
    /// The setting's key in a process file, which is also its field in [`Settings`].
    pub key: &'static str,
    /// Other keys that a process file may use for the setting.
    pub aliases: &'static [&'static str],
    pub help: &'static str,
    pub flags: &'static [FlagDef],
    /// The name of a flag's value in help text, such as `TIME`.
    pub placeholder: &'static str,
    /// Whether the setting's flag may be given several times.
    pub repeats: bool,
    /// Formats the default value, if the setting has a fixed default.
    pub default: Option<fn() -> String>,
    /// See [`super::SettingValue::FORMS`].
    pub(super) forms: &'static str,
    /// See [`super::SettingValue::JSON_TYPES`].
    pub(super) json_types: &'static [&'static str],
    /// See [`super::SettingValue::IS_SECRET`].
    pub(super) is_secret: bool,
    /// Parses a value into the setting's field. Returns `false` if the value is invalid.
    pub(super) try_assign: fn(&mut Settings, &Value) -> bool,
    /// See [`super::SettingValue::detailed_error`].
    pub(super) detailed_error: fn(&Value) -> Option<String>,
}

impl SettingDef {
    /// Finds a setting by its key or by one of its aliases.
    pub fn named(key: &str) -> Option<&'static Self> {
        SETTINGS.iter().find(|setting| setting.key == key || setting.aliases.contains(&key))
    }

    /// Returns the setting's key, followed by its aliases.
    pub(crate) fn key_and_aliases(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.key).chain(self.aliases.iter().copied())
    }

    /// Parses `value` and stores it in `settings`. The error says what was expected.
    pub fn assign(&self, settings: &mut Settings, value: &Value) -> Result<(), String> {
        if (self.try_assign)(settings, value) {
            return Ok(());
        }
        Err(match (self.detailed_error)(value) {
            Some(error) => error,
            None if self.is_secret => format!("expected {}", self.forms),
            None => format!("expected {}, not {value}", self.forms),
        })
    }
}

/// A command-line flag that sets a setting.
pub struct FlagDef {
    pub long: &'static str,
    pub short: Option<char>,
    /// Other long names.
    pub aliases: &'static [&'static str],
    /// If set, the flag takes no value and gives the setting this value.
    pub means: Option<&'static str>,
    /// If set, the flag's value is optional, and this is its default.
    pub alone_means: Option<&'static str>,
    /// The unit of a bare number, if it differs from the unit in a process file. Otherwise empty.
    pub unit: &'static str,
    /// Whether spaces split the flag's value into several values.
    pub splits: bool,
    /// Help text that replaces the setting's. A `--no-` flag needs this, for example.
    pub help: Option<&'static str>,
}

/// Starts the definition of a flag that takes a value.
pub(super) const fn flag(long: &'static str) -> FlagDef {
    FlagDef {
        long,
        short: None,
        aliases: &[],
        means: None,
        alone_means: None,
        unit: "",
        splits: false,
        help: None,
    }
}

/// Starts the definition of a flag that takes no value and turns its setting on.
pub(super) const fn switch(long: &'static str) -> FlagDef {
    FlagDef { means: Some("true"), ..flag(long) }
}

/// Builder methods. Each sets the field of the same name.
impl FlagDef {
    pub(super) const fn short(self, short: char) -> Self {
        Self { short: Some(short), ..self }
    }

    pub(super) const fn aliases(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    pub(super) const fn means(self, value: &'static str, help: &'static str) -> Self {
        Self { means: Some(value), help: Some(help), ..self }
    }

    pub(super) const fn alone_means(self, value: &'static str) -> Self {
        Self { alone_means: Some(value), ..self }
    }

    pub(super) const fn unit(self, unit: &'static str, help: &'static str) -> Self {
        Self { unit, help: Some(help), ..self }
    }

    pub(super) const fn splits(self) -> Self {
        Self { splits: true, ..self }
    }
}
