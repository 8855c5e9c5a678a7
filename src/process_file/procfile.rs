//! A Procfile: a `name: command line` on each line.

use std::path::Path;

use serde_json::{Value, json};

use super::format::Fault;
use crate::spec::Environment;

/// The apps, and the number of the one called `release`.
pub(super) fn parse(
    text: &str,
    path: &Path,
    shell: &Environment,
) -> Result<(Value, Option<usize>), Fault> {
    let env_file = Some(path.with_file_name(".env")).filter(|file| file.is_file());
    let sets_port =
        |file: &Path| crate::plan::read_env_file(file).is_ok_and(|env| env.0.contains_key("PORT"));
    let has_port = shell.get("PORT").is_some() || env_file.as_deref().is_some_and(sets_port);
    let mut apps = Vec::new();
    for (number, line) in (1..).zip(text.lines().flat_map(|line| line.split('\r')).map(str::trim)) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '-')
        };
        let entry = line.split_once(':').map(|(name, command)| (name.trim_end(), command.trim()));
        let Some((name, command)) =
            entry.filter(|(name, command)| is_name(name) && !command.is_empty())
        else {
            return Err((Some(number), "expected `name: command`".to_owned()));
        };
        let mut app = json!({"name": name, "script": command, "cwd": path.parent(), "env_file": env_file.as_ref().map(|_| ".env")});
        match name {
            "web" if !has_port => app["port"] = 5000.into(),
            // A start waits for a job to end, for as long as that takes to settle.
            "release" => (app["autorestart"], app["settle_time"]) = (false.into(), "1d".into()),
            _ => {}
        }
        apps.push(app);
    }
    if apps.is_empty() {
        return Err((None, "it has no `name: command` line".to_owned()));
    }
    let release = apps.iter().position(|app| app["name"] == "release");
    Ok((apps.into(), release))
}
