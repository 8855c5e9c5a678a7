//! Reads the table of one app into a spec, and collects its errors and warnings.

use std::collections::HashMap;

use serde_json::Value;

use super::document::ProcessDocument;
use super::{LoadOptions, base_folder, is_unset, table_entries, unknown_keys};
use crate::spec::{ExecMode, SettingDef, Settings, Spec, Variables, default_name};
use crate::text::snake_case;

/// An error or a warning about one key of an app.
pub struct Diagnostic {
    /// The file and line, such as `pmr.toml:12`.
    location: String,
    message: String,
}

impl Diagnostic {
    /// Formats the diagnostic as `FILE:LINE: APP: MESSAGE`.
    pub fn format_for_app(&self, app: &str) -> String {
        format!("{}: {app}: {}", self.location, self.message)
    }
}

/// The result of [`AppReader::read_app`].
pub(super) struct ParsedApp {
    pub(super) name: String,
    /// The spec, or `None` if the app has no usable script. An app with other errors still has a
    /// spec, so that it can be checked for further errors.
    pub(super) spec: Option<Spec>,
    /// The names that `append_env_to_name` could give the app with a different `--env`.
    pub(super) other_names: Vec<String>,
}

/// Reads one app. Reading continues after an error, so that all errors are reported together.
pub struct AppReader<'a> {
    options: &'a LoadOptions,
    locate: &'a dyn Fn(&str) -> String,
    pub warnings: Vec<Diagnostic>,
    /// The errors found so far.
    pub faults: Vec<Diagnostic>,
}

impl<'a> AppReader<'a> {
    /// Creates a reader. `locate` returns the file and line of one of the app's keys.
    pub fn new(options: &'a LoadOptions, locate: &'a dyn Fn(&str) -> String) -> Self {
        Self { options, locate, warnings: Vec::new(), faults: Vec::new() }
    }

    pub(super) fn add_error(&mut self, key: &str, message: String) {
        self.faults.push(Diagnostic { location: (self.locate)(key), message });
    }

    fn add_warning(&mut self, key: &str, message: String) {
        self.warnings.push(Diagnostic { location: (self.locate)(key), message });
    }

    /// Reads the table `app`, and applies `--env` and the flags to it.
    pub(super) fn read_app(&mut self, app: &Value, document: &ProcessDocument) -> ParsedApp {
        let options = self.options;
        let mut settings = self.settings(app);
        let applied_env_name = merge_env(&mut settings, app, document, options.env.as_deref());
        settings.overlay(options.overrides.clone());

        let script = settings.script.clone().unwrap_or_default();
        let mut name = settings.name.clone().unwrap_or_else(|| default_name(&script));
        let mut other_names = Vec::new();
        if is_true(&app["append_env_to_name"]) || is_true(&app["appendEnvToName"]) {
            other_names = names_under_any_env(&name, app, document);
            if let Some(env_name) = &options.env {
                name = format!("{name}-{env_name}");
                settings.name = Some(name.clone());
            }
        }

        if script.is_empty() {
            self.add_error("name", "it has no script".to_owned());
            if name.is_empty() {
                name = "an app".to_owned();
            }
            return ParsedApp { name, spec: None, other_names };
        }

        let base = base_folder::choose(&settings, options, document.path.as_deref());
        match Spec::new(settings, base, options.caller.clone()) {
            Ok(mut spec) => {
                spec.file = document.path.as_ref().map(|path| path.display().to_string());
                spec.env_name = applied_env_name;
                // The spec's name may come from a `package.json`, and so differ from `name`.
                ParsedApp { name: spec.name.clone(), spec: Some(spec), other_names }
            }
            Err(error) => {
                self.add_error("script", error.to_string());
                ParsedApp { name, spec: None, other_names }
            }
        }
    }

    /// Parses the keys of the table `app`. A key with an invalid value is reported and left unset.
    pub fn settings(&mut self, app: &Value) -> Settings {
        let mut settings = Settings::default();
        // For each setting seen so far, this holds the key or alias that the file used first.
        let mut first_keys: HashMap<&str, &str> = HashMap::new();

        for (key, value) in table_entries(app) {
            // Treating an empty user as unset could run the app as root by accident.
            if value == "" && matches!(key.as_str(), "user" | "uid") {
                let message =
                    format!("{key} is empty; leave it out to run as the daemon's own user");
                self.add_error(key, message);
            }
            if is_unset(value) {
                continue;
            }

            let Some(setting) = SettingDef::named(&snake_case(key)) else {
                self.read_other_key(key, value, &mut settings);
                continue;
            };
            if let Some(first_key) = first_keys.get(setting.key) {
                let message = format!("{key} is ignored: it is another name for {first_key}");
                self.add_warning(key, message);
                continue;
            }

            first_keys.insert(setting.key, key);
            if let Err(error) = setting.assign(&mut settings, value) {
                self.add_error(key, format!("{key}: {error}"));
            }
        }
        settings
    }

    /// Handles a key that is not in the table of settings.
    fn read_other_key(&mut self, key: &str, value: &Value, settings: &mut Settings) {
        let snake_key = snake_case(key);
        let is_env_table = snake_key.starts_with("env_")
            && value.is_object()
            && !unknown_keys::is_common_mistake(&snake_key);

        if snake_key == "execute_command" {
            if is_true(value) {
                settings.exec_mode = Some(ExecMode::Fork);
            }
        } else if snake_key == "append_env_to_name" {
            // `read_app` applies this key.
        } else if is_env_table {
            self.check_env_table(key, value);
        } else if !unknown_keys::is_silently_ignored(&snake_key) {
            let hint = match unknown_keys::suggest(&snake_key) {
                Some(suggestion) => format!("; did you mean {suggestion}?"),
                None => String::new(),
            };
            self.add_warning(key, format!("unknown key {key} is ignored{hint}"));
        }
    }

    /// Checks an `env_NAME` table, whether or not `--env` selects it.
    fn check_env_table(&mut self, key: &str, table: &Value) {
        if Variables::from_json(table).is_none() {
            self.add_error(key, format!("{key}: a name holds = or is empty"));
        }

        // An entry such as `instances: 4` was probably meant to change the setting.
        for (name, value) in table_entries(table) {
            if !value.is_string() && SettingDef::named(name).is_some() {
                let message = format!("{name} in {key} is a variable, and changes no setting");
                self.add_warning(key, message);
            }
        }
    }
}

/// Merges all of the file's variables for an app into `settings.env`. Returns `env_name` if the
/// file has variables for it.
///
/// A later source overrides an earlier one: `process.env` of a JavaScript file, the app's `env`,
/// `deploy.NAME.env`, and the app's `env_NAME`.
fn merge_env(
    settings: &mut Settings,
    app: &Value,
    document: &ProcessDocument,
    env_name: Option<&str>,
) -> Option<String> {
    let mut merged = document.variables.0.clone();
    if let Some(Variables(app_env)) = settings.env.take() {
        merged.extend(app_env);
    }

    let mut applied_env_name = None;
    if let Some(env_name) = env_name {
        let from_deploy = Variables::from_json(&document.value["deploy"][env_name]["env"]);
        let from_app = env_variables(app, env_name);
        for Variables(variables) in [from_deploy, from_app].into_iter().flatten() {
            merged.extend(variables);
            applied_env_name = Some(env_name.to_owned());
        }
    }

    if !merged.is_empty() {
        settings.env = Some(Variables(merged));
    }
    applied_env_name
}

/// Returns the variables in the app's `env_NAME` or `envName` table, if that exists and is valid.
pub(super) fn env_variables(app: &Value, env_name: &str) -> Option<Variables> {
    let wanted_key = format!("env_{env_name}");
    if let Some(table) = app.get(&wanted_key) {
        return Variables::from_json(table);
    }
    let (_, table) = table_entries(app).find(|(key, _)| snake_case(key) == wanted_key)?;
    Variables::from_json(table)
}

/// Returns the names that `append_env_to_name` can derive from `base_name`, and `base_name` itself.
///
/// Every key of the app and of the `deploy` section is taken as a possible `--env`, so the list
/// also has names that are never used.
fn names_under_any_env(base_name: &str, app: &Value, document: &ProcessDocument) -> Vec<String> {
    let mut names = Vec::new();
    for (key, _) in table_entries(app).chain(table_entries(&document.value["deploy"])) {
        let snake_key = snake_case(key);
        let env_name = snake_key.trim_start_matches("env_");
        names.push(format!("{base_name}-{env_name}"));
    }
    names.push(base_name.to_owned());
    names
}

fn is_true(value: &Value) -> bool {
    value == true || value == "true"
}
