//! Converts a Procfile into apps. Each line of a Procfile has the form `name: command line`.

use std::path::Path;

use serde_json::{Value, json};

use super::format::FileParseError;
use crate::plan::read_env_file;
use crate::spec::Environment;

/// The env file that the apps use, if it exists beside the Procfile.
const ENV_FILE_NAME: &str = ".env";

/// The entry that gets [`DEFAULT_WEB_PORT`], unless the shell or the env file sets `PORT`.
const WEB_APP_NAME: &str = "web";
const DEFAULT_WEB_PORT: u16 = 5000;

/// The entry that runs once, before the other apps start.
const RELEASE_APP_NAME: &str = "release";

/// Returns a table of settings for each entry. `env` is the caller's environment.
pub(super) fn parse(
    text: &str,
    path: &Path,
    env: &Environment,
) -> Result<Vec<Value>, FileParseError> {
    let env_file_path = path.with_file_name(ENV_FILE_NAME);
    let env_file = env_file_path.is_file().then_some(ENV_FILE_NAME);
    let has_port = env.get("PORT").is_some()
        || read_env_file(&env_file_path).is_ok_and(|variables| variables.0.contains_key("PORT"));

    let mut apps = Vec::new();
    // A carriage return on its own also ends a line.
    let lines = text.lines().flat_map(|line| line.split('\r')).map(str::trim);
    for (index, line) in lines.enumerate() {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let Some((name, command)) = parse_entry(line) else {
            let message = "expected `name: command`".to_owned();
            return Err(FileParseError { line: Some(index + 1), message });
        };

        let mut app =
            json!({"name": name, "script": command, "cwd": path.parent(), "env_file": env_file});
        if name == WEB_APP_NAME && !has_port {
            app["port"] = DEFAULT_WEB_PORT.into();
        }
        if name == RELEASE_APP_NAME {
            app["autorestart"] = false.into();
            // A start waits until a job exits, but for no longer than the job's `settle_time`.
            app["settle_time"] = "1d".into();
        }
        apps.push(app);
    }

    if apps.is_empty() {
        return Err(FileParseError::without_line("it has no `name: command` line"));
    }
    Ok(apps)
}

/// Returns the index of the `release` entry in the result of [`parse`].
pub(super) fn release_index(apps: &[Value]) -> Option<usize> {
    apps.iter().position(|app| app["name"] == RELEASE_APP_NAME)
}

/// Splits a line into its name and its command. Returns `None` if either is missing or invalid.
fn parse_entry(line: &str) -> Option<(&str, &str)> {
    let (name, command) = line.split_once(':')?;
    let name = name.trim_end();
    let command = command.trim();

    let is_valid_name =
        !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '-');
    (is_valid_name && !command.is_empty()).then_some((name, command))
}
