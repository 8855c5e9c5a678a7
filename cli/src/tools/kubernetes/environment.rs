//! Builds a container's variables, and keeps secrets out of the manifests.
//!
//! A variable or an argument that may be secret is never written out. The manifest refers to a key
//! of the app's Secret instead, and a warning tells the user which keys that Secret needs.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use pmr_core::plan::read_env_file;
use pmr_core::spec::{CallerContext, Settings, Variables};
use regex_lite::Regex;
use serde_json::{Value, json};

use super::app::ExportedApp;
use super::names;
use crate::view::Redactor;

/// A secret value is searched for within other texts only if it has at least this length. A shorter
/// value would match too often by chance.
const MIN_SUBSTRING_SECRET_BYTES: usize = 6;

/// A value of at least this length from a `.env` file counts as a secret, whatever its name is.
const MIN_ASSUMED_SECRET_BYTES: usize = 16;

/// The variables that are always written out.
const NEVER_SECRET: [&str; 3] = ["PORT", "NODE_ENV", "TZ"];

/// The variables that describe the local machine. A copy of one would override the image's own.
const MACHINE_VARIABLES: [&str; 11] = [
    "PATH", "HOME", "PWD", "OLDPWD", "PMR_HOME", "SHELL", "USER", "LOGNAME", "HOSTNAME", "TMPDIR",
    "_",
];

/// The start of the name of each variable that stands for a secret argument.
const SECRET_ARGUMENT_PREFIX: &str = "PMR_WORD_";

/// Matches a flag or a variable, after a space, that makes a server listen on loopback.
const LOOPBACK_PATTERN: &str =
    r" (--?(host|hostname|bind|listen|b|H)[= ]|(HOST|BIND|LISTEN)=)(127\.|localhost|\[?::1)";

/// The variables that a JavaScript process file may have copied into an app's settings.
pub(super) struct VariableSources<'a> {
    pub(super) caller: &'a CallerContext,
    /// The variables that the file has added to `process.env`, usually from a `.env` file.
    pub(super) loaded: &'a Variables,
    pub(super) is_javascript: bool,
}

impl VariableSources<'_> {
    /// Returns the names and values that the process file could read from the user's shell.
    fn shell_variables(&self) -> Vec<(&str, &str)> {
        if !self.is_javascript {
            return Vec::new();
        }
        self.caller
            .env
            .iter()
            .filter_map(|(name, value)| name.to_str().zip(value.to_str()))
            .collect()
    }

    /// Returns the secret values among these variables.
    fn secret_values(&self) -> BTreeSet<String> {
        let mut secrets = BTreeSet::new();
        for (name, value) in &self.loaded.0 {
            if looks_secret(name, value) || value.len() >= MIN_ASSUMED_SECRET_BYTES {
                secrets.insert(value.clone());
            }
        }
        for (name, value) in self.shell_variables() {
            if looks_secret(name, value) {
                secrets.insert(value.to_owned());
            }
        }
        secrets
    }
}

/// The variables of one container.
#[derive(Default)]
pub(super) struct ContainerEnv {
    /// The value of `PORT`.
    pub(super) port: Option<u16>,
    /// The value of `TZ`.
    pub(super) time_zone: Option<String>,
    secret_name: String,
    /// The items of the container's `env` field.
    entries: Vec<Value>,
    /// The keys that the Secret must have, as the warning describes them.
    secret_keys: Vec<String>,
    /// The env files, and `env_command`, all of whose variables must be in the Secret.
    secret_sources: Vec<String>,
    /// The secret values that the process file may have copied into any setting.
    secret_values: BTreeSet<String>,
}

impl ContainerEnv {
    /// Converts `env_file` and `env_command`, and removes the variables that describe this machine.
    /// This needs the app's local paths, so it must run before they are made relative.
    pub(super) fn new(app: &mut ExportedApp, sources: &VariableSources) -> Self {
        let mut env = Self {
            secret_name: app.object_name.clone(),
            secret_values: sources.secret_values(),
            ..Self::default()
        };
        remove_machine_variables(app, sources);
        env.take_env_files(app, sources.caller);

        if app.settings.env_command.take().is_some_and(|command| !command.0.is_empty()) {
            env.secret_sources.push("env_command".to_owned());
        }
        env
    }

    /// Converts the `env` setting, and adds `PORT` for the `port` setting.
    pub(super) fn take_variables(&mut self, app: &mut ExportedApp, sources: &VariableSources) {
        let mut variables = app.settings.env.take().unwrap_or_default().0;
        if let Some(port) = app.settings.port {
            variables.insert("PORT".to_owned(), port.to_string());
        }

        if let Some(port) = variables.get("PORT") {
            self.port = port.parse().ok();
        }
        self.port = self.port.filter(|&port| port > 0);
        self.time_zone = variables.get("TZ").cloned();

        for (name, value) in &variables {
            let was_loaded = sources.loaded.0.get(name) == Some(value);
            let is_secret = was_loaded || looks_secret(name, value) || self.may_be_secret(value);

            if !names::is_valid_variable_name(name) {
                app.warn(format!("not carried over: the variable {name:?}, for its name"));
            } else if is_secret && !NEVER_SECRET.contains(&name.as_str()) {
                self.add_secret_variable(name, name.clone());
            } else {
                self.entries.push(json!({"name": name, "value": escape_references(value)}));
            }
        }

        if seems_to_listen_on_loopback(&app.settings, &variables) {
            app.warn("it seems to listen on loopback, where no probe or Service can reach it");
        }
    }

    /// Returns an argument as it must appear in the container's command. A secret argument becomes
    /// a reference to a new variable, which the warning about the Secret calls `description`.
    pub(super) fn convert_argument(&mut self, description: &str, argument: &str) -> String {
        self.convert_argument_after("", description, argument)
    }

    /// Converts a list of arguments, each as [`Self::convert_argument`] does.
    pub(super) fn convert_arguments(&mut self, description: &str, args: &[String]) -> Vec<String> {
        let mut converted = Vec::new();
        let mut previous = "";
        for (index, argument) in args.iter().enumerate() {
            let description = if args.len() > 1 {
                format!("word {} of {description}", index + 1)
            } else {
                description.to_owned()
            };
            converted.push(self.convert_argument_after(previous, &description, argument));
            previous = argument;
        }
        converted
    }

    /// Whether `text` must be kept out of the manifests.
    pub(super) fn may_be_secret(&self, text: &str) -> bool {
        Redactor::is_secret_argument("", text) || self.contains_secret_value(text)
    }

    /// Tells the user what the app's Secret must contain, if the container refers to it.
    pub(super) fn warn_of_needed_secret(&self, app: &mut ExportedApp) {
        let mut contents = self.secret_keys.clone();
        for source in &self.secret_sources {
            contents.push(format!("the variables of {source}"));
        }

        if !contents.is_empty() {
            let name = &self.secret_name;
            app.warn(format!("it needs a Secret called {name}, with {}", contents.join(", ")));
        }
    }

    /// Returns the container's `env` field.
    pub(super) fn env_field(&self) -> &[Value] {
        &self.entries
    }

    /// Returns the container's `envFrom` field, if it needs every variable in the Secret.
    pub(super) fn env_from_field(&self) -> Option<Value> {
        if self.secret_sources.is_empty() {
            return None;
        }
        Some(json!([{"secretRef": {"name": self.secret_name}}]))
    }

    /// Leaves the variables of each env file to the Secret. Only `PORT` is read from the files.
    fn take_env_files(&mut self, app: &mut ExportedApp, caller: &CallerContext) {
        let Some(files) = app.settings.env_file.take() else { return };
        let cwd = PathBuf::from(app.settings.cwd.clone().unwrap_or_default());

        for file in files.0 {
            let path = caller.resolve_path(&cwd, &file);
            let variables = read_env_file(&path).unwrap_or_default();
            if let Some(port) = variables.0.get("PORT").and_then(|port| port.parse().ok()) {
                self.port = Some(port);
            }
            if !has_only_bare_assignments(&path, &variables) {
                app.warn(format!(
                    "`kubectl --from-env-file` would misread {file}: \
                     it takes only bare NAME=value lines"
                ));
            }
            self.secret_sources.push(file);
        }
    }

    /// The `previous` argument matters because it may be a flag such as `--password`.
    fn convert_argument_after(
        &mut self,
        previous: &str,
        description: &str,
        argument: &str,
    ) -> String {
        let is_secret = Redactor::is_secret_argument(previous, argument)
            || self.contains_secret_value(argument);
        if !is_secret {
            return escape_references(argument);
        }
        self.add_secret_argument(description)
    }

    /// Adds a variable for a secret argument, and returns the reference that takes its place.
    pub(super) fn add_secret_argument(&mut self, description: &str) -> String {
        let earlier_count =
            self.secret_keys.iter().filter(|key| key.starts_with(SECRET_ARGUMENT_PREFIX)).count();
        let name = format!("{SECRET_ARGUMENT_PREFIX}{}", earlier_count + 1);
        self.add_secret_variable(&name, format!("{name} ({description})"));
        format!("$({name})")
    }

    /// Adds a variable whose value is the Secret's key of the same name.
    fn add_secret_variable(&mut self, name: &str, description: String) {
        let source = json!({"secretKeyRef": {"name": self.secret_name, "key": name}});
        self.entries.push(json!({"name": name, "valueFrom": source}));
        self.secret_keys.push(description);
    }

    fn contains_secret_value(&self, text: &str) -> bool {
        self.secret_values.iter().any(|secret| {
            secret == text || (secret.len() >= MIN_SUBSTRING_SECRET_BYTES && text.contains(secret))
        })
    }
}

/// Escapes `text` for a command or a variable's value, in which Kubernetes replaces `$(NAME)` with
/// a variable and `$$` with `$`.
pub(super) fn escape_references(text: &str) -> String {
    if text.contains("$(") || text.contains("$$") {
        text.replace('$', "$$")
    } else {
        text.to_owned()
    }
}

/// Removes each of the [`MACHINE_VARIABLES`] whose value includes the value from the user's shell.
fn remove_machine_variables(app: &mut ExportedApp, sources: &VariableSources) {
    let Some(Variables(variables)) = &mut app.settings.env else { return };

    let mut removed = Vec::new();
    for (name, shell_value) in sources.shell_variables() {
        let is_copy = variables.get(name).is_some_and(|value| value.contains(shell_value));
        if is_copy && MACHINE_VARIABLES.contains(&name) {
            variables.remove(name);
            removed.push(name);
        }
    }

    if !removed.is_empty() {
        app.warn(format!("not carried over: {}, which are this shell's", removed.join(", ")));
    }
}

/// Whether each of the `variables` that were read from an env file is a plain `NAME=value` line in
/// that file, with no quotes, spaces or `export`.
fn has_only_bare_assignments(path: &Path, variables: &Variables) -> bool {
    let text = fs::read_to_string(path).unwrap_or_default();
    variables.0.iter().all(|(name, value)| {
        let assignment = format!("{name}={value}");
        text.lines().any(|line| line == assignment)
    })
}

fn seems_to_listen_on_loopback(settings: &Settings, variables: &BTreeMap<String, String>) -> bool {
    let mut text = String::new();
    for word in settings.script.iter().chain(settings.args.iter().flatten()) {
        text += &format!(" {word}");
    }
    for (name, value) in variables {
        text += &format!(" {name}={value}");
    }
    Regex::new(LOOPBACK_PATTERN).expect("a valid pattern").is_match(&text)
}

/// Whether pmr would redact this variable in its own output. A boolean is never a secret.
fn looks_secret(name: &str, value: &str) -> bool {
    let is_boolean = matches!(value, "true" | "false");
    !is_boolean && Redactor::default().redact_variable(name, value) != value
}
