//! Tells the formats apart, and reads each into JSON values.

use std::io::Read;
use std::path::Path;

use serde_json::Value;

use super::{javascript, nodemon, procfile};
use crate::spec::{CallerContext, Variables};
use crate::{Context, Error, Result, text};

const DEEPEST: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Json,
    Yaml,
    Toml,
    JavaScript,
    Procfile,
    Nodemon,
}

impl Format {
    pub(super) fn of(word: &str) -> Option<Self> {
        let name = word.rsplit('/').next()?;
        let ends_with = |endings: &[&str]| endings.iter().any(|ending| name.ends_with(ending));
        Some(match name {
            "nodemon.json" => Self::Nodemon,
            _ if word == "-" || ends_with(&[".json", ".json5"]) => Self::Json,
            _ if ends_with(&[".yml", ".yaml"]) => Self::Yaml,
            _ if ends_with(&[".toml"]) => Self::Toml,
            _ if ends_with(&[".config.js", ".config.cjs", ".config.mjs"]) => Self::JavaScript,
            _ if name == "Procfile" || name.starts_with("Procfile.") => Self::Procfile,
            _ => return None,
        })
    }
}

/// The line of a fault in the syntax, and what it is.
pub(super) type Fault = (Option<usize>, String);

#[derive(Default)]
pub(super) struct Document {
    /// As the user knows it.
    pub(super) name: String,
    pub(super) text: String,
    pub(super) value: Value,
    /// What a JavaScript file has put in `process.env`.
    pub(super) variables: Variables,
    /// The number of an app that must run to its end first.
    pub(super) prerequisite: Option<usize>,
    pub(super) warnings: Vec<String>,
}

impl Document {
    /// Without a `path`, reads standard input.
    pub(super) fn read(word: &str, path: Option<&Path>, caller: &CallerContext) -> Result<Self> {
        let name = if path.is_some() { word } else { "standard input" }.to_owned();
        let text = match path {
            Some(path) => text::read(path)?.ok_or_else(|| {
                Error::new(format!("there is no file {word}")).next("Check the path")
            })?,
            None => {
                let mut bytes = Vec::new();
                std::io::stdin()
                    .take(text::MAX_FILE_BYTES + 1)
                    .read_to_end(&mut bytes)
                    .cannot("read standard input")?;
                text::decode(&bytes, &name)?
            }
        };
        let mut document = Self { name, text, ..Self::default() };
        let text = &document.text;
        let parsed = match (Format::of(word).unwrap_or(Format::Json), path) {
            (_, None) if !text.trim_start().starts_with(['{', '[', '/']) => yaml(text),
            (Format::Json, _) | (_, None) => json(text),
            (Format::Yaml, _) => yaml(text).map(|value| as_written(value, text, false)),
            (Format::Toml, _) => toml(text).map(|value| as_written(value, text, false)),
            (Format::Nodemon, _) => {
                json(text).map(|config| nodemon::to_app(&config, &mut document.warnings))
            }
            (Format::Procfile, Some(path)) => {
                procfile::parse(text, path, &caller.env).map(|(apps, release)| {
                    document.prerequisite = release;
                    apps
                })
            }
            (Format::JavaScript, Some(path)) => {
                javascript::evaluate(path, &caller.env).map(|(value, variables)| {
                    document.variables = variables;
                    value
                })
            }
        };
        let parsed =
            parsed.and_then(
                |value| if depth(&value) > DEEPEST { Err(too_deep(None)) } else { Ok(value) },
            );
        document.value = parsed
            .map_err(|(line, fault)| Error::new(format!("{}: {fault}", document.place(line))))?;
        Ok(document)
    }

    pub(super) fn place(&self, line: Option<usize>) -> String {
        line.map_or_else(|| self.name.clone(), |line| format!("{}:{line}", self.name))
    }
}

fn too_deep(line: Option<usize>) -> Fault {
    (line, format!("it nests more than {DEEPEST} levels deep"))
}

fn depth(value: &Value) -> usize {
    let items = value
        .as_array()
        .into_iter()
        .flatten()
        .chain(value.as_object().into_iter().flat_map(|o| o.values()));
    items.map(|item| depth(item) + 1).max().unwrap_or(0)
}

pub(super) fn json(text: &str) -> Result<Value, Fault> {
    // The parser recurses, so it must not see a text that would exhaust the stack.
    let mut open = 0usize;
    for (number, line) in (1..).zip(super::line::without_comments(text, true).lines()) {
        for c in line.chars() {
            open = open.saturating_add_signed(
                isize::from(matches!(c, '[' | '{')) - isize::from(matches!(c, ']' | '}')),
            );
            if open > DEEPEST {
                return Err(too_deep(Some(number)));
            }
        }
    }
    json5::from_str(text.trim_end().trim_end_matches(';')).map_err(|error| {
        let hint = if text.contains("process.env") {
            "; a file that computes must be named *.config.js"
        } else {
            ""
        };
        (error.position().map(|position| position.line + 1), format!("{error}{hint}"))
    })
}

fn yaml(text: &str) -> Result<Value, Fault> {
    // `DEBUG: off` and `PIN: 0123` are text, as they are for pm2's apps.
    let options = serde_saphyr::options! { strict_booleans: true, leading_zero_numbers_as_strings: true, with_snippet: false };
    serde_saphyr::from_str_with_options(text, options).map_err(|error| {
        match error.budget_breach() {
            Some(_) => (
                None,
                format!("it nests more than {DEEPEST} levels deep, or expands too far: {error}"),
            ),
            None => (error.location().map(|location| location.line() as usize), error.to_string()),
        }
    })
}

/// A variable is text to its app, so `VERSION: 1.10` must not become 1.1, nor a date a table.
/// The search is by text, so very large files do without it.
fn as_written(value: Value, text: &str, is_variable: bool) -> Value {
    let spelling = |name: &str, number: f64| {
        let after_name = text
            .split(name)
            .skip(1)
            .filter_map(|rest| rest.trim_start_matches(['"', '\'', ' ']).strip_prefix([':', '=']));
        let mut words = after_name.filter_map(|rest| {
            rest.trim_start().split(|c: char| c.is_whitespace() || ",}".contains(c)).next()
        });
        words.find(|word| {
            word.parse() == Ok(number)
                || word
                    .strip_prefix("0x")
                    .is_some_and(|hex| u32::from_str_radix(hex, 16).map(f64::from) == Ok(number))
        })
    };
    match value {
        Value::Array(items) => {
            items.into_iter().map(|item| as_written(item, text, false)).collect()
        }
        Value::Object(mut table) if table.contains_key("$__toml_private_datetime") => {
            table.values_mut().next().map(Value::take).unwrap_or_default()
        }
        Value::Object(table) => {
            let entry = |(key, value): (String, Value)| match value
                .as_f64()
                .filter(|_| is_variable && text.len() < 256 << 10)
                .and_then(|n| spelling(&key, n))
            {
                Some(word) => (key, word.into()),
                None => {
                    let value = as_written(value, text, key.starts_with("env"));
                    (key, value)
                }
            };
            Value::Object(table.into_iter().map(entry).collect())
        }
        other => other,
    }
}

fn toml(text: &str) -> Result<Value, Fault> {
    toml::from_str(text).map_err(|error| {
        (error.span().map(|span| text::line_at(text, span.start)), error.message().to_owned())
    })
}
