//! Builds the report of `pmr check`: what an app would run, and how that differs from the running
//! app.

use std::collections::BTreeSet;
use std::env::split_paths;
use std::ffi::OsStr;
use std::path::Path;

use pmr_core::plan::{CODE_PATH_VARIABLES, LaunchCommand, Plan};
use pmr_core::protocol::report::AppReport;
use pmr_core::spec::{Environment, Settings, Spec};
use serde_json::{Map, Value, json};

use super::redact::{MASK, Redactor};

/// The settings that the first lines of the text report already show.
const SUMMARIZED_SETTINGS: [&str; 7] =
    ["script", "args", "cwd", "interpreter", "node_args", "instances", "exec_mode"];

/// Returns the report on one app, as `pmr check --json` prints it.
///
/// `running` is the app of the same name in the app list, if there is one.
pub(crate) fn check_report(
    spec: &Spec,
    plan: &Plan,
    running: Option<&AppReport>,
    redactor: Redactor,
) -> Value {
    let mut changes = Vec::new();
    if let Some(running) = running {
        changes.extend(setting_changes(spec, plan, running));
        changes.extend(env_changes(spec, plan, running, redactor));
    }
    let state = match running {
        None => "new",
        Some(_) if changes.is_empty() => "unchanged",
        Some(_) => "changed",
    };

    let mut declared_env = Map::new();
    for name in &plan.declared {
        declared_env.insert(name.clone(), redacted_variable(spec, &plan.env, name, redactor));
    }

    // The default mode depends on the kind of program.
    let mode =
        if plan.command.awaits_build() { spec.settings.exec_mode } else { Some(plan.command.mode) };
    let mut report = json!({
        "name": spec.name,
        "state": state,
        "mode": mode,
        "instances": spec.instance_count(),
        "cwd": plan.command.cwd,
        "argv": plan.command.argv,
        "settings": displayed_settings(&spec.settings),
        "env": declared_env,
        "changes": changes,
    });
    for field in ["argv", "settings", "changes"] {
        redactor.redact_json(&mut report[field]);
    }
    report
}

/// Returns a `{key, from, to}` object for each setting that differs from the running app's.
fn setting_changes(spec: &Spec, plan: &Plan, running: &AppReport) -> Vec<Value> {
    let mut old = settings_with_resolved_paths(&running.settings, running.command.as_ref());
    let mut new = settings_with_resolved_paths(&spec.settings, Some(&plan.command));

    if spec.settings.autoscale().is_some() {
        // The daemon stores the current number of workers in these settings, so they always differ.
        for key in ["instances", "exec_mode"] {
            old.remove(key);
            new.remove(key);
        }
    }
    if running.settings.script != spec.settings.script || plan.command.awaits_build() {
        // Different scripts can resolve to the same path: every command line resolves to the shell.
        // A script that has yet to be built resolves to no path.
        old.insert("script".into(), json!(running.settings.script));
        new.insert("script".into(), json!(spec.settings.script));
    }

    // Only the scheme of a transport is displayed, so two different transports can look equal.
    let transports_differ = running.settings.transports != spec.settings.transports;
    let keys: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
    let mut changes = Vec::new();
    for key in keys {
        if old.get(key) != new.get(key) || (key == "transports" && transports_differ) {
            changes.push(json!({"key": key, "from": old.get(key), "to": new.get(key)}));
        }
    }
    changes
}

/// Returns [`displayed_settings`] with the `cwd` and `script` that the settings resolved to.
///
/// Comparing resolved paths reveals a `current` symlink that points to a new release. For a frozen
/// copy these are the paths in the working folder, because every reload makes another copy.
fn settings_with_resolved_paths(
    settings: &Settings,
    command: Option<&LaunchCommand>,
) -> Map<String, Value> {
    let mut displayed = displayed_settings(settings);
    displayed.insert("cwd".into(), json!(command.map(LaunchCommand::working_folder)));
    let script = command.map(|command| command.in_working_folder(&command.script));
    displayed.insert("script".into(), json!(script));
    displayed
}

/// Returns the settings as JSON, without `env`, which the report lists separately.
///
/// Each transport is reduced to its scheme, because the rest of its URL can hold a secret.
fn displayed_settings(settings: &Settings) -> Map<String, Value> {
    let Value::Object(mut displayed) = json!(Settings { env: None, ..settings.clone() }) else {
        return Map::new();
    };
    if let Some(transports) = &settings.transports {
        let schemes =
            transports.iter().map(|transport| transport.url.split(':').next().unwrap_or_default());
        displayed.insert("transports".into(), schemes.collect());
    }
    displayed
}

/// Returns a `{key, from, to}` object for each variable that differs from the running app's.
fn env_changes(spec: &Spec, plan: &Plan, running: &AppReport, redactor: Redactor) -> Vec<Value> {
    let old = running.env.clone().unwrap_or_default();
    let new = &plan.env;
    let names: BTreeSet<&str> =
        old.iter().chain(new.iter()).filter_map(|(name, _)| name.to_str()).collect();

    let mut changes = Vec::new();
    for name in names {
        let is_unchanged = match (old.get(name), new.get(name), &running.command) {
            (Some(old), Some(new), Some(command)) if CODE_PATH_VARIABLES.contains(&name) => {
                is_same_path_list(old, new, &running.settings, command)
            }
            (old, new, _) => old == new,
        };
        if is_comparable_variable(name, spec, plan, &old) && !is_unchanged {
            changes.push(json!({
                "key": format!("env.{name}"),
                "from": redacted_variable(spec, &old, name, redactor),
                "to": redacted_variable(spec, new, name, redactor),
            }));
        }
    }
    changes
}

/// Whether two lists such as `PATH` differ only in that the `old` one was moved into the folder that
/// the app runs from: a frozen copy, or an earlier release.
fn is_same_path_list(
    old: &OsStr,
    new: &OsStr,
    settings: &Settings,
    running: &LaunchCommand,
) -> bool {
    let cwd_spellings = [settings.cwd.as_deref().map(Path::new), running.frozen_from.as_deref()];
    let is_same_entry = |old: &Path, new: &Path| {
        let mut relative =
            cwd_spellings.iter().flatten().filter_map(|cwd| new.strip_prefix(cwd).ok());
        old == new || relative.any(|relative| old == running.cwd.join(relative))
    };
    split_paths(old).count() == split_paths(new).count()
        && split_paths(old).zip(split_paths(new)).all(|(old, new)| is_same_entry(&old, &new))
}

/// Whether both values of a variable are known, and a difference between them is worth reporting.
fn is_comparable_variable(name: &str, spec: &Spec, plan: &Plan, old_env: &Environment) -> bool {
    // `env_command` is not run for a check, and it could set any variable that `env` does not.
    let is_in_env_setting = spec.settings.env.as_ref().is_some_and(|env| env.0.contains_key(name));
    // pmr sets this variable only once it has found the program to be Python.
    let depends_on_build = plan.command.awaits_build() && name == "PYTHONUNBUFFERED";
    let is_new_value_known =
        is_in_env_setting || (spec.settings.env_command.is_none() && !depends_on_build);
    // The daemon masks some values before it sends them.
    let is_old_value_known = old_env.get(name).is_none_or(|value| value != MASK);
    // `PWD` follows `cwd`, which is reported as a setting.
    is_new_value_known && is_old_value_known && name != "PWD"
}

/// Returns the value of a variable as it may be displayed, or null if it is not set.
///
/// A variable that a transport or a secret header refers to is masked even with `--reveal`.
fn redacted_variable(spec: &Spec, env: &Environment, name: &str, redactor: Redactor) -> Value {
    let Some(value) = env.get(name) else { return Value::Null };

    if spec.settings.secret_variables().any(|variable| variable == name) {
        return MASK.into();
    }
    redactor.redact_variable(name, &value.to_string_lossy()).into()
}

/// Returns one line for each change that applying `spec` would make to the running app.
pub(crate) fn format_changes(spec: &Spec, plan: &Plan, running: &AppReport) -> Vec<String> {
    change_lines(&check_report(spec, plan, Some(running), Redactor::default()))
}

/// Formats a report from [`check_report`] as text.
pub(crate) fn format_check_report(report: &Value) -> String {
    let argv = report["argv"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let mut command = shlex::try_join(argv).unwrap_or_default();
    if command.is_empty() {
        command =
            format!("{}, if pre_start builds it", format_value(&report["settings"]["script"]));
    }
    let mode = report["mode"].as_str().map(|mode| format!(", in {mode} mode")).unwrap_or_default();
    let mut lines = vec![
        format!("{}: {}", format_value(&report["name"]), format_value(&report["state"])),
        format!("  runs     {command}"),
        format!("  in       {}", format_value(&report["cwd"])),
        format!("  workers  {}{mode}", report["instances"]),
    ];

    for (key, value) in report["settings"].as_object().into_iter().flatten() {
        if !SUMMARIZED_SETTINGS.contains(&key.as_str()) {
            lines.push(format!("  set      {key} = {}", format_value(value)));
        }
    }
    for (name, value) in report["env"].as_object().into_iter().flatten() {
        lines.push(format!("  env      {name}={}", format_value(value)));
    }
    for change in change_lines(report) {
        lines.push(format!("  change   {change}"));
    }
    lines.join("\n")
}

fn change_lines(report: &Value) -> Vec<String> {
    let mut lines = Vec::new();
    for change in report["changes"].as_array().into_iter().flatten() {
        let key = format_value(&change["key"]);
        let from = format_value(&change["from"]);
        let to = format_value(&change["to"]);
        lines.push(format!("{key}: {from} -> {to}"));
    }
    lines
}

/// Formats a JSON value for a reader. A string has no quotes, and null is `(none)`.
fn format_value(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => "(none)".to_owned(),
        other => other.to_string(),
    }
}
