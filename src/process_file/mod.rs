//! Reads a process file into specs.
//!
//! A file of any format is first parsed into JSON values (`document.rs`), and the later steps are
//! the same for all formats. This file finds the list of apps in those values, `app.rs` reads the
//! keys of each app, and `key_lines.rs` finds the line number for each error.

mod app;
mod base_folder;
mod comments;
pub mod deploy;
mod document;
mod format;
mod javascript;
mod key_lines;
pub mod nodemon;
mod procfile;
mod spelling;
#[cfg(test)]
mod tests;
mod unknown_keys;

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use app::ParsedApp;
pub use app::{AppReader, Diagnostic};
use deploy::DeployConfig;
use document::ProcessDocument;
use format::ProcessFileFormat;
use key_lines::AppKeyLines;
use serde_json::Value;

use crate::spec::{CallerContext, MAX_APPS, Settings, Spec, Variables, unique_name};
use crate::{Error, Result};

/// The files that `start` and `check` try, in this order, when they are given no argument.
const DEFAULT_FILE_NAMES: [&str; 7] = [
    "pmr.toml",
    "ecosystem.config.js",
    "ecosystem.config.cjs",
    "ecosystem.config.mjs",
    "ecosystem.json",
    "ecosystem.yml",
    "Procfile",
];

/// The file argument that means standard input.
const STDIN_ARGUMENT: &str = "-";

/// The parts of a command that affect how a process file is read.
pub struct LoadOptions {
    pub caller: CallerContext,
    /// The caller's working directory.
    pub folder: PathBuf,
    /// The value of `--env`.
    pub env: Option<String>,
    /// The app names in `--only`. An empty list selects every app.
    pub only: Vec<String>,
    /// Settings from flags, which override the file for every app.
    pub overrides: Settings,
}

/// The apps in a process file, with the errors and warnings from reading them.
#[derive(Default)]
pub struct ProcessFile {
    /// The absolute path, with symlinks unresolved. `None` for standard input.
    pub path: Option<String>,
    /// The apps that `--only` selects, in the file's order.
    pub apps: Vec<AppEntry>,
    /// The names of all apps in the file, including those that `--only` leaves out.
    pub names: Vec<String>,
    /// The names that the file's apps could have with a different `--env`.
    pub other_names: Vec<String>,
    /// The name in `--env`, if neither an app nor the `deploy` section knows it.
    pub unknown_env: Option<String>,
    /// Whether the file consists of a `deploy` section and nothing else.
    pub only_deploys: bool,
    /// The variables that a JavaScript file set in `process.env`. Each app's `env` includes them.
    pub variables: Variables,
    pub warnings: Vec<String>,
    /// The errors and warnings of the `deploy` section. They do not stop the apps from running.
    pub deploy_remarks: Vec<String>,
    /// The errors in the apps. The file must not be applied unless this list is empty.
    ///
    /// [`Self::load`] does not fail on these errors, so that its caller can check `apps` further
    /// and report all errors together.
    pub faults: Vec<String>,
}

/// One app from a process file.
pub struct AppEntry {
    pub spec: Spec,
    /// The file and line that define the app, such as `pmr.toml:12`.
    pub place: String,
    /// Whether the app must run to completion before the other apps start.
    pub is_prerequisite: bool,
}

/// Whether a command's argument names a process file, as opposed to a script or a command line.
///
/// Only the name decides. `server.js` is a script, whatever it exports.
pub fn is_process_file(argument: &str) -> bool {
    let is_command_line = argument.contains(char::is_whitespace) && !Path::new(argument).exists();
    ProcessFileFormat::from_argument(argument).is_some() && !is_command_line
}

/// Returns the name of the process file to use in the current folder when the user names none.
pub fn find_default_file() -> Result<&'static str> {
    DEFAULT_FILE_NAMES.into_iter().find(|name| Path::new(name).is_file()).ok_or_else(|| {
        Error::new("nothing was named, and this folder has no pmr.toml or ecosystem.config.js")
            .next("Name a script or a process file, or write one with `pmr init`")
    })
}

impl ProcessFile {
    /// Reads the file at the path `argument`, or standard input for `-`.
    ///
    /// Fails if the file cannot be parsed or has no apps. Errors in an app go to [`Self::faults`].
    pub fn load(argument: &str, options: &LoadOptions) -> Result<Self> {
        let path: Option<PathBuf> = if argument == STDIN_ARGUMENT {
            None
        } else {
            // Collecting the components removes `.` and redundant slashes.
            Some(options.folder.join(argument).components().collect())
        };
        let document = ProcessDocument::read(argument, path, &options.caller)?;

        let mut file = Self {
            path: document.path.as_ref().map(|path| path.display().to_string()),
            variables: document.variables.clone(),
            warnings: document.warnings.clone(),
            deploy_remarks: DeployConfig::check_all(&document),
            ..Self::default()
        };
        let app_tables = file.find_app_tables(&document)?;
        file.read_apps(&document, app_tables, options);
        file.check_only_flag(&document, app_tables, options);
        file.check_env_flag(&document, app_tables, options);
        Ok(file)
    }

    /// Returns the value of each app. The apps are under `apps` or `pm2`, or are the whole file.
    fn find_app_tables<'a>(&mut self, document: &'a ProcessDocument) -> Result<&'a [Value]> {
        let root = &document.value;
        let apps = match root.get("apps").or_else(|| root.get("pm2")) {
            Some(apps) => {
                self.warn_about_unknown_sections(document);
                apps
            }
            None => root,
        };

        let name = &document.name;
        match apps {
            Value::Array(list) if list.len() > MAX_APPS => {
                Err(Error::new(format!("{name} has more than {MAX_APPS} apps")))
            }
            Value::Array(list) => Ok(list),
            Value::Object(table) if table.len() == 1 && table.contains_key("deploy") => {
                self.only_deploys = true;
                Ok(&[])
            }
            Value::Object(table) if !table.is_empty() => Ok(std::slice::from_ref(apps)),
            // An empty table is an error too. A misspelled `module.exports` produces one, and
            // `--prune` would then delete all of the file's apps.
            _ => Err(Error::new(format!("{name} holds no apps"))
                .next("It should have `apps`, a list of apps that each have a script")),
        }
    }

    fn warn_about_unknown_sections(&mut self, document: &ProcessDocument) {
        for (key, _) in table_entries(&document.value) {
            let reason = match key.as_str() {
                "apps" | "pm2" | "deploy" | "$schema" => continue,
                // By convention, keys that start with `x-` hold YAML anchors.
                key if key.starts_with("x-") => continue,
                "static" => "pmr serves no static files",
                _ => "it belongs to no app",
            };
            let location = document.location(key_lines::find_top_level(&document.text, key));
            self.warnings.push(format!("{location}: {key} is ignored: {reason}"));
        }
    }

    fn read_apps(&mut self, document: &ProcessDocument, tables: &[Value], options: &LoadOptions) {
        let key_lines = AppKeyLines::new(&document.text, tables);
        let mut taken_names: HashSet<String> = HashSet::new();
        for (index, table) in tables.iter().enumerate() {
            let locate = |key: &str| document.location(key_lines.find(index, key));
            let mut reader = AppReader::new(options, &locate);
            let ParsedApp { mut name, mut spec, other_names } = reader.read_app(table, document);

            let has_default_name = table["name"].is_null() && options.overrides.name.is_none();
            if has_default_name {
                name = unique_name(&name, |candidate| !taken_names.contains(candidate));
                if let Some(spec) = &mut spec {
                    spec.name.clone_from(&name);
                }
            }
            if !taken_names.insert(name.clone()) {
                reader.add_error("name", "another app in this file has this name".to_owned());
            }

            // `--only` takes an app's final name, or its name as written in the file.
            let is_selected = options.only.is_empty()
                || options.only.iter().any(|only| *only == name || table["name"] == *only);
            if is_selected {
                if let Some(spec) = spec {
                    let is_prerequisite = document.prerequisite_index == Some(index);
                    self.apps.push(AppEntry { spec, place: locate("script"), is_prerequisite });
                }
                let format = |diagnostic: &Diagnostic| diagnostic.format_for_app(&name);
                self.warnings.extend(reader.warnings.iter().map(format));
                self.faults.extend(reader.faults.iter().map(format));
            }

            self.names.push(name);
            self.other_names.extend(other_names);
        }
    }

    fn has_app(&self, name: &str) -> bool {
        self.names.iter().any(|existing| existing == name)
    }

    /// Adds an error for each name in `--only` that matches no app.
    fn check_only_flag(
        &mut self,
        document: &ProcessDocument,
        tables: &[Value],
        options: &LoadOptions,
    ) {
        for only in &options.only {
            if self.has_app(only) || tables.iter().any(|table| table["name"] == *only) {
                continue;
            }
            let names = self.names.join(", ");
            self.faults.push(format!("--only: {} has no app {only:?}, but {names}", document.name));
        }
    }

    /// Adds a warning if neither an app nor the `deploy` section knows the name in `--env`.
    fn check_env_flag(
        &mut self,
        document: &ProcessDocument,
        tables: &[Value],
        options: &LoadOptions,
    ) {
        let Some(env_name) = &options.env else { return };
        let is_in_deploy = !document.value["deploy"][env_name].is_null();
        let is_in_an_app = tables.iter().any(|table| app::env_variables(table, env_name).is_some());
        if !is_in_deploy && !is_in_an_app {
            self.warnings.push(format!("--env: no app in {} has env_{env_name}", document.name));
            self.unknown_env = Some(env_name.clone());
        }
    }
}

/// Returns the keys and values of a table. Any other value has no entries.
fn table_entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// Whether a key with this value counts as absent. JavaScript and YAML files often leave a key
/// unset by giving it `null` or an empty string.
fn is_unset(value: &Value) -> bool {
    value.is_null() || value == ""
}
