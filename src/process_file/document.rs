//! Reads a process file of any format into JSON values.

use std::io::Read;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::format::{self, FileParseError, ProcessFileFormat};
use super::{javascript, nodemon, procfile, spelling};
use crate::spec::{CallerContext, Environment, Variables};
use crate::{Context, Error, Result, text};

/// A process file that has been parsed, but whose keys have not been interpreted yet.
#[derive(Default)]
pub(super) struct ProcessDocument {
    /// The name for messages: the path as the user typed it, or "standard input".
    pub(super) name: String,
    /// The absolute path, or `None` for standard input.
    pub(super) path: Option<PathBuf>,
    /// The source text, which is searched for the line numbers of keys.
    pub(super) text: String,
    pub(super) value: Value,
    /// The variables that a JavaScript file set in `process.env`.
    pub(super) variables: Variables,
    /// The index of the app that must run to completion first. Only a Procfile has such an app.
    pub(super) prerequisite_index: Option<usize>,
    pub(super) warnings: Vec<String>,
}

impl ProcessDocument {
    /// Reads and parses the file at `path`, or standard input if there is no path. `argument` is
    /// the path as the user typed it, and decides the format.
    pub(super) fn read(
        argument: &str,
        path: Option<PathBuf>,
        caller: &CallerContext,
    ) -> Result<Self> {
        let mut document = Self { path: path.clone(), ..Self::default() };
        let parsed = match &path {
            Some(path) => {
                document.name = argument.to_owned();
                document.text = text::read(path)?.ok_or_else(|| {
                    Error::new(format!("there is no file {argument}")).next("Check the path")
                })?;
                document.parse_file(path, &caller.env)
            }
            None => {
                document.name = "standard input".to_owned();
                document.text = text::decode(&read_stdin()?, &document.name)?;
                format::parse_json_or_yaml(&document.text)
            }
        };

        document.value = parsed.and_then(format::reject_deep_nesting).map_err(|error| {
            Error::new(format!("{}: {}", document.location(error.line), error.message))
        })?;
        Ok(document)
    }

    /// Parses `self.text` and returns its value. Also sets the fields that only some formats have.
    fn parse_file(&mut self, path: &Path, env: &Environment) -> Result<Value, FileParseError> {
        let text = &self.text;
        match ProcessFileFormat::from_argument(&self.name).unwrap_or(ProcessFileFormat::Json) {
            ProcessFileFormat::Json => format::parse_json(text),
            ProcessFileFormat::Yaml => Ok(spelling::restore(format::parse_yaml(text)?, text)),
            ProcessFileFormat::Toml => Ok(spelling::restore(format::parse_toml(text)?, text)),
            ProcessFileFormat::Nodemon => {
                let config = format::parse_json(text)?;
                Ok(nodemon::to_app(&config, &mut self.warnings))
            }
            ProcessFileFormat::Procfile => {
                let apps = procfile::parse(text, path, env)?;
                self.prerequisite_index = procfile::release_index(&apps);
                Ok(Value::Array(apps))
            }
            ProcessFileFormat::JavaScript => {
                let evaluated = javascript::evaluate(path, env)?;
                self.variables = evaluated.variables;
                Ok(evaluated.exports)
            }
        }
    }

    /// Formats `NAME:LINE` for a message, or `NAME` alone if the line is unknown.
    pub(super) fn location(&self, line: Option<usize>) -> String {
        match line {
            Some(line) => format!("{}:{line}", self.name),
            None => self.name.clone(),
        }
    }
}

/// Reads at most one byte more than the size limit, so that [`text::decode`] can report the excess.
fn read_stdin() -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut stdin = std::io::stdin().take(text::MAX_FILE_BYTES + 1);
    stdin.read_to_end(&mut bytes).cannot("read standard input")?;
    Ok(bytes)
}
