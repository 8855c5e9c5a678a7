//! Finds nodemon's settings, and converts them into the table of one app.

use std::path::Path;

use serde_json::{Value, json};

use super::{format, table_entries};
use crate::spec::{Package, default_name};
use crate::{Error, Result, text};

/// In nodemon's `exec`, this placeholder stands for the script.
const SCRIPT_PLACEHOLDER: &str = "{{filename}}";

/// As an app's script, the current folder means the start script in its `package.json`.
const CURRENT_FOLDER: &str = ".";

/// nodemon's default for `pollingInterval`.
const DEFAULT_POLLING_INTERVAL_MS: u64 = 100;

/// nodemon's keys whose values are copied unchanged, each with the key of pmr's setting.
const COPIED_KEYS: [(&str, &str); 8] = [
    ("watch", "watch"),
    ("ext", "ext"),
    ("ignore", "ignore_watch"),
    ("delay", "watch_delay"),
    ("signal", "kill_signal"),
    ("env", "env"),
    ("cwd", "cwd"),
    ("name", "name"),
];

/// nodemon's keys that [`to_app`] converts one by one.
const CONVERTED_KEYS: [&str; 7] =
    ["script", "exec", "execMap", "args", "nodeArgs", "legacyWatch", "pollingInterval"];

/// nodemon's keys that are ignored without a warning, because they only affect its own console.
const IGNORED_KEYS: [&str; 6] = ["$schema", "colours", "quiet", "restartable", "stdin", "verbose"];

/// Reads nodemon's settings from `file`.
///
/// Without a file, the settings come from `nodemon.json` or else from `package.json` in the current
/// folder. The result is an empty table if neither has any.
pub fn find(file: Option<&str>) -> Result<Value> {
    let name = file.unwrap_or("nodemon.json");
    let config = match text::read(name.as_ref())? {
        Some(text) => format::parse_json(&text).map_err(|error| {
            Error::new(format!("{name}:{}: {}", error.line.unwrap_or(1), error.message))
        })?,
        None if file.is_some() => {
            return Err(Error::new(format!("there is no file {name}")).next("Check --config"));
        }
        None => {
            let package = Package::read(CURRENT_FOLDER.as_ref())?.unwrap_or_default();
            package.nodemon_config.unwrap_or(json!({}))
        }
    };

    if !config.is_object() {
        return Err(Error::new("nodemon's settings must be a JSON object"));
    }
    Ok(config)
}

/// Converts nodemon's settings into an app's table. Adds a warning for each unsupported key.
pub fn to_app(config: &Value, warnings: &mut Vec<String>) -> Value {
    for (key, _) in table_entries(config) {
        if !is_known_key(key) {
            warnings.push(format!("nodemon's setting {key} is ignored"));
        }
    }

    let mut app = json!({"watch": true});
    for (nodemon_key, pmr_key) in COPIED_KEYS {
        if !config[nodemon_key].is_null() {
            app[pmr_key] = config[nodemon_key].clone();
        }
    }
    if config["legacyWatch"] == true {
        let interval = config["pollingInterval"].as_u64().unwrap_or(DEFAULT_POLLING_INTERVAL_MS);
        app["watch_options"] = json!({"usePolling": true, "interval": interval});
    }
    app["args"] = config["args"].clone();

    let script = choose_script(config);
    let script = script.as_deref();
    match choose_exec(config, script) {
        Some(exec) => {
            app["name"] = name_for_exec(config, exec, script).into();
            app["script"] = build_command_line(config, exec, script).into();
        }
        None => {
            app["script"] = script.into();
            app["node_args"] = config["nodeArgs"].clone();
        }
    }
    app
}

fn is_known_key(key: &str) -> bool {
    COPIED_KEYS.iter().any(|(nodemon_key, _)| *nodemon_key == key)
        || CONVERTED_KEYS.contains(&key)
        || IGNORED_KEYS.contains(&key)
}

/// Returns the script to run, or `None` if none is found or `exec` needs none.
fn choose_script(config: &Value) -> Option<String> {
    if let Some(script) = config["script"].as_str()
        && script != CURRENT_FOLDER
    {
        return Some(script.to_owned());
    }
    let Some(exec) = config["exec"].as_str() else { return default_script() };

    // A program without arguments, such as `node`, still needs a file to run.
    let needs_script = !exec.contains(' ') || exec.contains(SCRIPT_PLACEHOLDER);
    if !needs_script {
        return None;
    }
    default_script().filter(|script| script != CURRENT_FOLDER)
}

/// Returns the command that runs the script: `exec`, or else the `execMap` entry for its extension.
fn choose_exec<'a>(config: &'a Value, script: Option<&str>) -> Option<&'a str> {
    if let Some(exec) = config["exec"].as_str() {
        return Some(exec);
    }
    let extension = Path::new(script?).extension()?.to_str()?;
    config["execMap"][extension].as_str()
}

/// Names an app after its script or the last word of `exec`, instead of its whole command line.
fn name_for_exec(config: &Value, exec: &str, script: Option<&str>) -> Option<String> {
    if let Some(name) = config["name"].as_str() {
        return Some(name.to_owned());
    }
    let last_word = exec.split_whitespace().next_back();
    script.or(last_word).map(default_name)
}

/// Adds `nodeArgs` and the script to `exec`, at the placeholder or else at the end.
fn build_command_line(config: &Value, exec: &str, script: Option<&str>) -> String {
    let mut words = Vec::new();
    if let Value::Array(node_args) = &config["nodeArgs"] {
        words.extend(node_args.iter().filter_map(Value::as_str));
    }
    words.extend(script);
    let arguments = shlex::try_join(words).unwrap_or_default();

    let line = if exec.contains(SCRIPT_PLACEHOLDER) {
        exec.replace(SCRIPT_PLACEHOLDER, &arguments)
    } else {
        format!("{exec} {arguments}")
    };
    line.trim().to_owned()
}

/// Returns the script that nodemon runs by default in the current folder: the package's `main`, its
/// start script, or `index.js`.
fn default_script() -> Option<String> {
    let package = Package::read(CURRENT_FOLDER.as_ref()).ok().flatten().unwrap_or_default();
    if let Some(main) = package.main.filter(|main| script_exists(main)) {
        return Some(main);
    }

    if let Some(start) = package.scripts.get("start").and_then(Value::as_str) {
        let runs_supervisor = ["nodemon", "pmr ", "pm2"].iter().any(|tool| start.contains(tool));
        if !runs_supervisor {
            return Some(CURRENT_FOLDER.to_owned());
        }
        // The start script could run pmr again, endlessly. Run the file that it names instead.
        if let Some(file) = start.split_whitespace().rfind(|word| script_exists(word)) {
            return Some(file.to_owned());
        }
    }

    script_exists("index.js").then(|| "index.js".to_owned())
}

fn script_exists(name: &str) -> bool {
    Path::new(name).is_file() || Path::new(&format!("{name}.js")).is_file()
}
