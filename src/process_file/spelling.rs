//! Restores the source text of values that the YAML and TOML parsers convert.
//!
//! An app receives its environment variables as text. `VERSION: 1.10` must therefore not become the
//! number 1.1, and a TOML date must not become a table.

use serde_json::Value;

/// Each number costs a search through the text, so larger files keep their numbers as parsed.
const MAX_SEARCHED_BYTES: usize = 256 << 10;

/// The `toml` crate represents a date as a table with this one key, whose value is the date's text.
const TOML_DATETIME_KEY: &str = "$__toml_private_datetime";

/// Replaces each TOML date, and each number in an `env` table, with its text in `source`.
pub(super) fn restore(mut value: Value, source: &str) -> Value {
    restore_in_place(&mut value, source);
    value
}

fn restore_in_place(value: &mut Value, source: &str) {
    match value {
        Value::Array(items) => {
            for item in items {
                restore_in_place(item, source);
            }
        }
        Value::Object(table) if table.contains_key(TOML_DATETIME_KEY) => {
            *value = table.values_mut().next().map(Value::take).unwrap_or_default();
        }
        Value::Object(table) => {
            for (key, child) in table {
                restore_in_place(child, source);
                if key.starts_with("env") && source.len() < MAX_SEARCHED_BYTES {
                    restore_numbers(child, source);
                }
            }
        }
        _ => {}
    }
}

/// Replaces each number in a table of variables with the text from which it was parsed.
fn restore_numbers(variables: &mut Value, source: &str) {
    let Value::Object(variables) = variables else { return };
    for (name, value) in variables {
        if let Some(number) = value.as_f64()
            && let Some(spelling) = find_spelling(source, name, number)
        {
            *value = spelling.into();
        }
    }
}

/// Finds `NAME: WORD` or `NAME = WORD` in `source` where the word equals `number`, and returns the
/// word.
fn find_spelling<'a>(source: &'a str, name: &str, number: f64) -> Option<&'a str> {
    for after_name in source.split(name).skip(1) {
        let after_name = after_name.trim_start_matches(['"', '\'', ' ']);
        let Some(after_separator) = after_name.strip_prefix([':', '=']) else { continue };

        let ends_word = |c: char| c.is_whitespace() || c == ',' || c == '}';
        let word = after_separator.trim_start().split(ends_word).next().unwrap_or_default();
        if parse_number(word) == Some(number) {
            return Some(word);
        }
    }
    None
}

fn parse_number(word: &str) -> Option<f64> {
    match word.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok().map(f64::from),
        None => word.parse().ok(),
    }
}
