//! Recognizes the formats of process files, and parses JSON, YAML and TOML.

use serde_json::Value;

use super::{STDIN_ARGUMENT, comments};
use crate::text;

/// The limit for how deeply lists and tables may be nested.
const MAX_NESTING_DEPTH: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ProcessFileFormat {
    Json,
    Yaml,
    Toml,
    JavaScript,
    Procfile,
    Nodemon,
}

impl ProcessFileFormat {
    /// Recognizes a format by the file's name. Returns `None` if that is not a process file's name.
    pub(super) fn from_argument(argument: &str) -> Option<Self> {
        let name = argument.rsplit('/').next()?;
        let has_suffix = |suffixes: &[&str]| suffixes.iter().any(|suffix| name.ends_with(suffix));

        if name == "nodemon.json" {
            Some(Self::Nodemon)
        } else if argument == STDIN_ARGUMENT || has_suffix(&[".json", ".json5"]) {
            Some(Self::Json)
        } else if has_suffix(&[".yml", ".yaml"]) {
            Some(Self::Yaml)
        } else if has_suffix(&[".toml"]) {
            Some(Self::Toml)
        } else if has_suffix(&[".config.js", ".config.cjs", ".config.mjs"]) {
            Some(Self::JavaScript)
        } else if name == "Procfile" || name.starts_with("Procfile.") {
            Some(Self::Procfile)
        } else {
            None
        }
    }
}

/// The reason why a process file could not be turned into JSON values.
pub(super) struct FileParseError {
    /// The number of the line, starting at 1, if it is known.
    pub(super) line: Option<usize>,
    pub(super) message: String,
}

impl FileParseError {
    pub(super) fn without_line(message: impl Into<String>) -> Self {
        Self { line: None, message: message.into() }
    }

    fn too_deep(line: Option<usize>) -> Self {
        Self { line, message: format!("it nests more than {MAX_NESTING_DEPTH} levels deep") }
    }
}

/// Parses text that has no file name. It is JSON if it starts with a bracket or a `/` comment.
pub(super) fn parse_json_or_yaml(text: &str) -> Result<Value, FileParseError> {
    if text.trim_start().starts_with(['{', '[', '/']) { parse_json(text) } else { parse_yaml(text) }
}

/// Parses JSON5, which may end with a semicolon.
pub(super) fn parse_json(text: &str) -> Result<Value, FileParseError> {
    // The parser is recursive, so very deep nesting would overflow the stack.
    check_bracket_depth(text)?;

    json5::from_str(text.trim_end().trim_end_matches(';')).map_err(|error| {
        let mut message = error.to_string();
        if text.contains("process.env") {
            message += "; a file that computes must be named *.config.js";
        }
        FileParseError { line: error.position().map(|position| position.line + 1), message }
    })
}

/// Checks the nesting of JSON text without parsing it.
fn check_bracket_depth(text: &str) -> Result<(), FileParseError> {
    let code = comments::strip_json_comments_and_strings(text);
    let mut depth: usize = 0;
    for (index, line) in code.lines().enumerate() {
        for c in line.chars() {
            match c {
                '[' | '{' => depth += 1,
                ']' | '}' => depth = depth.saturating_sub(1),
                _ => {}
            }
            if depth > MAX_NESTING_DEPTH {
                return Err(FileParseError::too_deep(Some(index + 1)));
            }
        }
    }
    Ok(())
}

pub(super) fn parse_yaml(text: &str) -> Result<Value, FileParseError> {
    // With these options `DEBUG: off` and `PIN: 0123` stay strings, as they do under pm2.
    let options = serde_saphyr::options! {
        strict_booleans: true,
        leading_zero_numbers_as_strings: true,
        with_snippet: false,
    };
    serde_saphyr::from_str_with_options(text, options).map_err(|error| {
        if error.budget_breach().is_some() {
            return FileParseError::without_line(format!(
                "it nests more than {MAX_NESTING_DEPTH} levels deep, or expands too far: {error}"
            ));
        }
        let line = error.location().map(|location| location.line() as usize);
        FileParseError { line, message: error.to_string() }
    })
}

pub(super) fn parse_toml(text: &str) -> Result<Value, FileParseError> {
    toml::from_str(text).map_err(|error| FileParseError {
        line: error.span().map(|span| text::line_at(text, span.start)),
        message: error.message().to_owned(),
    })
}

/// Returns `value` unchanged, unless it is nested more deeply than [`MAX_NESTING_DEPTH`].
pub(super) fn reject_deep_nesting(value: Value) -> Result<Value, FileParseError> {
    if nesting_depth(&value) > MAX_NESTING_DEPTH {
        return Err(FileParseError::too_deep(None));
    }
    Ok(value)
}

/// A scalar has depth 0. A list or a table is one level, even if it is empty.
fn nesting_depth(value: &Value) -> usize {
    let deepest_child = match value {
        Value::Array(items) => items.iter().map(nesting_depth).max(),
        Value::Object(table) => table.values().map(nesting_depth).max(),
        _ => return 0,
    };
    deepest_child.unwrap_or(0) + 1
}
