//! Reads the keys of one app.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::LoadOptions;
use super::format::Document;
use crate::spec::{ExecMode, SETTINGS, SettingDef, Settings, Spec, Variables, default_name};
use crate::text::snake_case;

/// pm2's keys for things that have no part in supervision here.
#[rustfmt::skip]
const INERT: [&str; 18] = [
    "automation", "deep_monitoring", "disable_source_map_support", "disable_trace", "event_loop_inspector", "force",
    "install_url", "io", "kill_retry_time", "name_prefix", "pmx", "post_update", "source_map_support", "trace",
    "v8", "vizion", "windows_hide", "write",
];

/// Keys that people believe in, and that are too far from the real one to be found by spelling.
const MISTAKEN: [(&str, &str); 10] = [
    ("compress", "log_compress"),
    ("env_vars", "env"),
    ("environment", "env"),
    ("error_log", "error_file"),
    ("ignore", "ignore_watch"),
    ("max_memory", "max_memory_restart"),
    ("max_size", "log_max_size"),
    ("mode", "exec_mode"),
    ("retain", "log_retain"),
    ("username", "user"),
];

pub struct AppReader<'a> {
    options: &'a LoadOptions,
    /// Gives the file and line of a key.
    locate: &'a dyn Fn(&str) -> String,
    pub warnings: Vec<Diagnostic>,
    pub faults: Vec<Diagnostic>,
    /// Whether the app has variables for the `--env` given.
    pub(super) knows_env: bool,
    /// What `append_env_to_name` can make of its name.
    pub(super) other_names: Vec<String>,
}

pub struct Diagnostic {
    place: String,
    text: String,
}

impl Diagnostic {
    pub fn format_for_app(&self, app: &str) -> String {
        format!("{}: {app}: {}", self.place, self.text)
    }
}

impl<'a> AppReader<'a> {
    pub fn new(options: &'a LoadOptions, locate: &'a dyn Fn(&str) -> String) -> Self {
        Self {
            options,
            locate,
            warnings: Vec::new(),
            faults: Vec::new(),
            knows_env: false,
            other_names: Vec::new(),
        }
    }

    pub(super) fn fault(&mut self, key: &str, text: &str) {
        self.faults.push(Diagnostic { place: (self.locate)(key), text: text.to_owned() });
    }

    fn warn(&mut self, key: &str, text: String) {
        self.warnings.push(Diagnostic { place: (self.locate)(key), text });
    }

    /// The app's name, and its spec if there is enough of one to look for further faults in.
    pub(super) fn app(
        &mut self,
        app: &Value,
        document: &Document,
        file: Option<&Path>,
    ) -> (String, Option<Spec>) {
        let options = self.options;
        let mut settings = self.settings(app);
        let mut env = document.variables.clone();
        env.0.extend(settings.env.take().unwrap_or_default().0);
        let chosen = options
            .env
            .iter()
            .flat_map(|name| [&document.value["deploy"][name]["env"], env_set(app, name)]);
        let mut env_name = None;
        for variables in chosen.filter_map(Variables::from_json) {
            self.knows_env = true;
            env_name.clone_from(&options.env);
            env.0.extend(variables.0);
        }
        settings.env = Some(env).filter(|env| !env.0.is_empty());
        settings.overlay(options.overrides.clone());

        let script = settings.script.clone().unwrap_or_default();
        let appends =
            ["append_env_to_name", "appendEnvToName"].iter().any(|key| is_true(&app[key]));
        if appends {
            let stem = settings.name.clone().unwrap_or_else(|| default_name(&script));
            let keys = [app, &document.value["deploy"]]
                .into_iter()
                .filter_map(Value::as_object)
                .flat_map(|table| table.keys());
            self.other_names.extend(
                keys.map(|key| format!("{stem}-{}", snake_case(key).trim_start_matches("env_"))),
            );
            if let Some(env) = &options.env {
                settings.name = Some(format!("{stem}-{env}"));
            }
            self.other_names.push(stem);
        }
        let name = settings.name.clone().unwrap_or_else(|| default_name(&script));
        if script.is_empty() {
            self.fault("name", "it has no script");
            return (if name.is_empty() { "an app".to_owned() } else { name }, None);
        }

        let folder = self.folder(&settings, file);
        match Spec::new(settings, &folder, options.caller.clone()) {
            Ok(spec) => (
                spec.name.clone(),
                Some(Spec { file: file.map(|file| file.display().to_string()), env_name, ..spec }),
            ),
            Err(error) => {
                self.fault("script", &error.to_string());
                (name, None)
            }
        }
    }

    pub fn settings(&mut self, app: &Value) -> Settings {
        let mut settings = Settings::default();
        let mut given: Vec<(&str, &str)> = Vec::new();
        for (key, value) in app.as_object().into_iter().flatten() {
            if value == "" && matches!(key.as_str(), "user" | "uid") {
                self.fault(
                    key,
                    &format!("{key} is empty; leave it out to run as the daemon's own user"),
                );
            }
            // That is how JavaScript and YAML say nothing.
            if value.is_null() || value == "" {
                continue;
            }
            let snake = snake_case(key);
            let Some(setting) = SettingDef::named(&snake) else {
                self.other_key(key, &snake, value, &mut settings);
                continue;
            };
            if let Some((_, first)) = given.iter().find(|(taken, _)| *taken == setting.key) {
                self.warn(key, format!("{key} is ignored: it is another name for {first}"));
            } else if let Err(fault) = setting.assign(&mut settings, value) {
                self.fault(key, &format!("{key}: {fault}"));
            }
            given.push((setting.key, key));
        }
        settings
    }

    fn other_key(&mut self, key: &str, snake: &str, value: &Value, settings: &mut Settings) {
        let meant =
            MISTAKEN.iter().find(|(mistaken, _)| *mistaken == snake).map(|&(_, meant)| meant);
        if snake == "execute_command" {
            settings.exec_mode = is_true(value).then_some(ExecMode::Fork).or(settings.exec_mode);
        } else if snake.starts_with("env_") && meant.is_none() && value.is_object() {
            if Variables::from_json(value).is_none() {
                self.fault(key, &format!("{key}: a name holds = or is empty"));
            }
            let is_setting =
                |name: &&String| !value[name].is_string() && SettingDef::named(name).is_some();
            for name in
                value.as_object().into_iter().flat_map(|table| table.keys()).filter(is_setting)
            {
                self.warn(key, format!("{name} in {key} is a variable, and changes no setting"));
            }
        } else if snake != "append_env_to_name" && !INERT.contains(&snake) {
            let known =
                SETTINGS.iter().flat_map(|s| [s.key].into_iter().chain(s.aliases.iter().copied()));
            let likeness = |known: &str| strsim::normalized_damerau_levenshtein(snake, known);
            let nearest = known
                .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
                .filter(|known| likeness(known) >= 0.5);
            let hint = meant
                .or(nearest)
                .map(|meant| format!("; did you mean {meant}?"))
                .unwrap_or_default();
            self.warn(key, format!("unknown key {key} is ignored{hint}"));
        }
    }

    /// Where `cwd` starts from: the caller's folder, unless only the file's has what the app needs.
    fn folder(&self, settings: &Settings, file: Option<&Path>) -> PathBuf {
        let LoadOptions { caller, folder, .. } = self.options;
        let script = settings.script.as_deref().unwrap_or_default();
        let fit = |base: &Path| {
            let cwd = caller.resolve_path(base, settings.cwd.as_deref().unwrap_or("."));
            let has = |name: &str| caller.resolve_path(&cwd, name).exists();
            // For `npm start` or `node server.js` it is what they run that tells.
            let words =
                script.split_whitespace().chain(settings.args.iter().flatten().map(String::as_str));
            let needs_package = ["npm", "npx", "pnpm", "yarn"]
                .iter()
                .any(|tool| script.split(' ').next() == Some(tool));
            let has_operand = words.filter(|word| word.contains('.')).any(has)
                || (needs_package && has("package.json"));
            (has(script) || has(&format!("{script}.js")), has_operand, cwd.is_dir())
        };
        file.and_then(Path::parent)
            .filter(|beside| fit(beside) > fit(folder))
            .unwrap_or(folder)
            .to_owned()
    }
}

/// The app's `env_NAME`, or `envName`.
fn env_set<'a>(app: &'a Value, name: &str) -> &'a Value {
    let wanted = format!("env_{name}");
    let respelt =
        || app.as_object()?.iter().find(|(key, _)| snake_case(key) == wanted).map(|(_, set)| set);
    app.get(&wanted).or_else(respelt).unwrap_or(&Value::Null)
}

fn is_true(value: &Value) -> bool {
    value == true || value == "true"
}
