//! Extracts an app's environment variables from a process in pm2's dump.

use pmr_core::spec::SettingDef;
use serde_json::{Map, Value};

/// The keys of a process that hold text, but are neither settings nor variables.
const METADATA_KEYS: [&str; 5] =
    ["_pm2_version", "install_url", "node_version", "username", "version"];

/// The variables that belong to pm2, or to the login session that happened to start it.
const IGNORED_NAMES: [&str; 22] = [
    "_",
    "COLORTERM",
    "DBUS_SESSION_BUS_ADDRESS",
    "DISPLAY",
    "LESSCLOSE",
    "LESSOPEN",
    "LS_COLORS",
    "MAIL",
    "MOTD_SHOWN",
    "NODE_APP_INSTANCE",
    "OLDPWD",
    "PWD",
    "SHLVL",
    "STY",
    "TERM",
    "TMUX",
    "TMUX_PANE",
    "XDG_RUNTIME_DIR",
    "unique_id",
    "pm_id",
    "name",
    "status",
];

/// The prefixes of more variables like those in [`IGNORED_NAMES`].
const IGNORED_PREFIXES: [&str; 7] =
    ["PM2_", "SSH_", "SUDO_", "XDG_SESSION_", "BASH_FUNC_", "pm_", "axm_"];

/// Returns the variables of `process` that belong to the app, with every value as a string.
///
/// `instance_var` is the variable that holds the worker's instance number. pmr sets that itself.
pub(super) fn convert(
    process: &Value,
    instance_var: &str,
    warnings: &mut Vec<String>,
) -> Map<String, Value> {
    // A variable hides the setting of the same name. Losing one of these changes the app's user.
    for key in ["user", "uid", "gid"] {
        if process["env"].get(key).is_some() {
            warnings
                .push(format!("{key} is taken for a variable; if it was the setting, add that"));
        }
    }

    // After a reload from a process file, `env` has only that file's variables. The shell's
    // variables are then found only at the top level of the process, among the settings.
    let in_env = process["env"].as_object().into_iter().flatten();
    let top_level = process.as_object().into_iter().flatten();
    let top_level = top_level.filter(|(key, value)| is_top_level_variable(process, key, value));

    let mut variables = Map::new();
    for (name, value) in in_env.chain(top_level) {
        if is_ignored(name) || name == instance_var || process["name"] == *name {
            continue;
        }
        let text = match value {
            Value::Null | Value::Object(_) => continue,
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        variables.insert(name.clone(), text.into());
    }
    variables
}

/// Whether a top-level field of `process` is an environment variable.
fn is_top_level_variable(process: &Value, key: &str, value: &Value) -> bool {
    if process["env"].get(key).is_some() {
        return true;
    }
    value.is_string() && SettingDef::named(key).is_none() && !METADATA_KEYS.contains(&key)
}

fn is_ignored(name: &str) -> bool {
    IGNORED_NAMES.contains(&name) || IGNORED_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}
