//! Converts the processes of one app in pm2's dump into an app of a process file.

use std::path::{Component, Path, PathBuf};

use pmr_core::spec::{SettingDef, Settings};
use serde_json::{Map, Value, json};

use super::env;

const DEFAULT_INSTANCE_VAR: &str = "NODE_APP_INSTANCE";

/// The settings that are not copied from the key of the same name. Each is derived from other keys
/// of the dump, or has a meaning only as a flag.
const DERIVED_SETTINGS: [&str; 11] = [
    "name",
    "script",
    "args",
    "cwd",
    "interpreter",
    "instances",
    "exec_mode",
    "env",
    "merge_logs",
    "port",
    "pid_file",
];

/// The settings of pm2 that have no counterpart in pmr.
const UNSUPPORTED_SETTINGS: [&str; 7] = [
    "trace",
    "deep_monitoring",
    "io",
    "post_update",
    "v8",
    "event_loop_inspector",
    "append_env_to_name",
];

/// Each setting that names a file, and the key under which the dump has that file's path.
const FILE_SETTINGS: [(&str, &str); 4] = [
    ("out_file", "pm_out_log_path"),
    ("error_file", "pm_err_log_path"),
    ("log_file", "pm_log_path"),
    ("pid_file", "pm_pid_path"),
];

/// Returns the app that runs `processes`, or `None` if pmr cannot run them.
///
/// Adds a message to `warnings` for everything that is not converted.
pub(super) fn convert(
    name: &str,
    processes: &[&Value],
    warnings: &mut Vec<String>,
) -> Option<Value> {
    // The process with the lowest instance number stands for the whole app.
    let instance_var = processes.first()?["instance_var"].as_str().unwrap_or(DEFAULT_INSTANCE_VAR);
    let process = *processes.iter().min_by_key(|process| process[instance_var].as_u64())?;

    let script = match process["pm_exec_path"].as_str() {
        Some(script) if !script.ends_with("pm2/lib/API/Serve.js") => script,
        _ => {
            let warning = "left out: it has no script, or is pm2's static server; start another \
                           server in its place";
            warnings.push(warning.to_owned());
            return None;
        }
    };

    let mut app = ImportedApp { process, settings: Map::new() };
    app.set("name", json!(name));
    app.import_command(script);
    app.import_instances(processes.len());
    app.import_plain_settings(warnings);
    if processes.iter().all(|process| process["status"] == "stopped") {
        app.set("autostart", json!(false));
    }
    app.import_file_paths();
    app.set("env", env::convert(process, instance_var, warnings).into());
    Some(app.settings.into())
}

/// The settings that have been converted so far, in the order in which they are printed.
struct ImportedApp<'a> {
    /// The object from the dump.
    process: &'a Value,
    settings: Map<String, Value>,
}

impl ImportedApp<'_> {
    /// Adds a setting, unless its value is null, an empty list or an empty map.
    fn set(&mut self, key: &str, value: Value) {
        let is_empty = match &value {
            Value::Null => true,
            Value::Array(items) => items.is_empty(),
            Value::Object(fields) => fields.is_empty(),
            _ => false,
        };
        if !is_empty {
            self.settings.insert(key.to_owned(), value);
        }
    }

    fn import_command(&mut self, script: &str) {
        let process = self.process;
        match process["args"].as_array().map(Vec::as_slice) {
            // pm2 stores a command line as a shell with the arguments `-c LINE`.
            Some([flag, line]) if flag == "-c" && script.ends_with("sh") => {
                self.set("script", line.clone());
            }
            _ => {
                self.set("script", json!(script));
                self.set("args", process["args"].clone());
                // `node` is often only pm2's fallback, so pmr chooses the interpreter again.
                if let Some(interpreter) = process["exec_interpreter"].as_str()
                    && interpreter != "node"
                {
                    self.set("interpreter", json!(interpreter));
                }
            }
        }
        self.set("cwd", process["pm_cwd"].clone());
    }

    fn import_instances(&mut self, process_count: usize) {
        let is_cluster = self.process["exec_mode"] == "cluster_mode";
        if is_cluster || process_count > 1 {
            self.set("instances", json!(process_count));
            self.set("exec_mode", json!(if is_cluster { "cluster" } else { "fork" }));
        }
    }

    /// Copies the settings that mean the same in pm2 and pmr, unless they have their default value.
    fn import_plain_settings(&mut self, warnings: &mut Vec<String>) {
        let process = self.process;
        for (key, value) in process.as_object().into_iter().flatten() {
            // pm2 mixes variables with settings. A key that is also in `env` is a variable.
            let is_variable = process["env"].get(key).is_some();
            if is_variable || value.is_null() || *value == pm2_default(key) {
                continue;
            }

            match SettingDef::named(key) {
                Some(setting) if DERIVED_SETTINGS.contains(&setting.key) => {}
                Some(setting) if setting.assign(&mut Settings::default(), value).is_ok() => {
                    self.set(setting.key, value.clone());
                }
                Some(_) => warnings.push(format!(
                    "{key} = {value} is not carried over: pmr does not take that value"
                )),
                None if UNSUPPORTED_SETTINGS.contains(&key.as_str()) => {
                    warnings
                        .push(format!("{key} is not carried over: pmr has no monitoring agent"));
                }
                None if key.starts_with("env_") && value.is_object() => {
                    warnings.push(format!("{key} is not carried over; the variables in use are"));
                }
                None => {}
            }
        }
    }

    /// Converts the paths of the log files and the pid file.
    fn import_file_paths(&mut self) {
        let process = self.process;
        let merges_logs = process["merge_logs"] == true;
        for (setting, dump_key) in FILE_SETTINGS {
            let Some(path) = process[dump_key].as_str() else { continue };
            let is_log = setting != "pid_file";

            if is_in_pm2_home(process, path) {
                // A default path of pm2 becomes pmr's default. Only the combined log is optional.
                if setting == "log_file" {
                    self.set(setting, json!(true));
                }
            } else if is_log && merges_logs {
                self.set(setting, json!(path));
            } else if let Some(configured_path) = strip_worker_id(path) {
                self.set(setting, json!(configured_path));
                if is_log {
                    self.set("merge_logs", json!(false));
                }
            } else {
                self.set(setting, json!(path));
            }
        }
    }
}

/// Returns the value that the dump has for a setting that the user did not set.
fn pm2_default(key: &str) -> Value {
    match key {
        "autostart" | "autorestart" | "treekill" => json!(true),
        "instance_var" => json!(DEFAULT_INSTANCE_VAR),
        "namespace" => json!("default"),
        _ => json!(false),
    }
}

fn is_in_pm2_home(process: &Value, path: &str) -> bool {
    match process["PM2_HOME"].as_str().or(process["env"]["PM2_HOME"].as_str()) {
        Some(pm2_home) => resolve_parent_dirs(path).starts_with(resolve_parent_dirs(pm2_home)),
        None => path.contains("/.pm2/"),
    }
}

/// Resolves each `..` in `path` without reading the file system.
fn resolve_parent_dirs(path: &str) -> PathBuf {
    let mut resolved = PathBuf::new();
    for component in Path::new(path).components() {
        if component == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
        }
    }
    resolved
}

/// Removes the id that pm2 adds to a worker's file: `out-3.log` becomes `out.log`.
///
/// Returns `None` if the path has no id.
fn strip_worker_id(path: &str) -> Option<String> {
    let (stem, extension) = path.rsplit_once('.')?;
    let (base, suffix) = stem.rsplit_once('-')?;
    let is_id = suffix.parse::<u32>().is_ok();
    is_id.then(|| format!("{base}.{extension}"))
}
