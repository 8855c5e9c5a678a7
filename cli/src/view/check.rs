//! Builds the report of `pmr check`: what an app would run, and how that differs from the running
//! app.

use std::collections::BTreeSet;

use pmr_core::plan::Plan;
use pmr_core::protocol::report::AppReport;
use pmr_core::spec::{Environment, Settings, Spec};
use serde_json::{Map, Value, json};

use super::redact::Redactor;

pub(crate) fn check_report(
    spec: &Spec,
    plan: &Plan,
    running: Option<&AppReport>,
    secrets: Redactor,
) -> Value {
    let transports = || spec.settings.transports.iter().flatten();
    let variable = |env: &Environment, name: &str| match env.get(name) {
        Some(_)
            if transports().any(|transport| transport.variables().any(|named| named == name)) =>
        {
            json!("***")
        }
        value => json!(value.map(|value| secrets.redact_variable(name, &value.to_string_lossy()))),
    };
    let mut changes = Vec::new();
    if let Some(running) = running {
        let [mut old, mut new] = [&running.settings, &spec.settings].map(shown_settings);
        for (settings, command) in
            [(&mut old, running.command.as_ref()), (&mut new, Some(&plan.command))]
        {
            // These show a `current` link that has moved.
            settings.insert("cwd".into(), json!(command.map(|command| &command.cwd)));
            settings.insert("script".into(), json!(command.map(|command| &command.script)));
        }
        if spec.settings.autoscale().is_some() {
            // The daemon keeps the present number there.
            [&mut old, &mut new].into_iter().for_each(|settings| {
                settings.retain(|key, _| key != "instances" && key != "exec_mode")
            });
        }
        if running.settings.script != spec.settings.script {
            old.insert("script".into(), json!(running.settings.script));
            new.insert("script".into(), json!(spec.settings.script));
        }
        for key in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
            let is_hidden_change =
                key == "transports" && running.settings.transports != spec.settings.transports;
            if old.get(key) != new.get(key) || is_hidden_change {
                changes.push(json!({"key": key, "from": old.get(key), "to": new.get(key)}));
            }
        }

        let old = running.env.clone().unwrap_or_default();
        let names = old.iter().chain(plan.env.iter()).filter_map(|(name, _)| name.to_str());
        // What `env_command` gives is not known here, and the daemon hides some values even from us.
        let is_comparable = |name: &&str| {
            let is_known = spec.settings.env_command.is_none()
                || spec.settings.env.iter().any(|env| env.0.contains_key(*name));
            is_known && *name != "PWD" && old.get(name).is_none_or(|value| value != "***")
        };
        for name in names.filter(is_comparable).collect::<BTreeSet<_>>() {
            if old.get(name) != plan.env.get(name) {
                changes.push(json!({"key": format!("env.{name}"), "from": variable(&old, name), "to": variable(&plan.env, name)}));
            }
        }
    }
    let mut report = json!({
        "name": spec.name,
        "state": running.map_or("new", |_| if changes.is_empty() { "unchanged" } else { "changed" }),
        "mode": plan.command.mode,
        "instances": spec.instance_count(),
        "cwd": plan.command.cwd,
        "argv": plan.command.argv,
        "settings": shown_settings(&spec.settings),
        "env": Map::from_iter(plan.declared.iter().map(|name| (name.clone(), variable(&plan.env, name)))),
        "changes": changes,
    });
    ["argv", "settings", "changes"]
        .iter()
        .for_each(|&field| secrets.redact_json(&mut report[field]));
    report
}

/// Less `env`, which is shown apart, and with no more of a transport than its scheme.
fn shown_settings(settings: &Settings) -> Map<String, Value> {
    let Value::Object(mut shown) = json!(Settings { env: None, ..settings.clone() }) else {
        return Map::new();
    };
    if let Some(transports) = &settings.transports {
        let schemes =
            transports.iter().map(|transport| transport.url.split(':').next().unwrap_or_default());
        shown.insert("transports".into(), schemes.collect());
    }
    shown
}

/// What applying `spec` changes, a line each.
pub(crate) fn format_changes(spec: &Spec, plan: &Plan, running: &AppReport) -> Vec<String> {
    change_lines(&check_report(spec, plan, Some(running), Redactor::default())).collect()
}

fn change_lines(report: &Value) -> impl Iterator<Item = String> {
    let changes = report["changes"].as_array().into_iter().flatten();
    changes.map(|change| {
        format!("{}: {} -> {}", text(&change["key"]), text(&change["from"]), text(&change["to"]))
    })
}

fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => "(none)".to_owned(),
        other => other.to_string(),
    }
}

pub(crate) fn format_check_report(report: &Value) -> String {
    let words = report["argv"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let mut lines = vec![
        format!("{}: {}", text(&report["name"]), text(&report["state"])),
        format!("  runs     {}", shlex::try_join(words).unwrap_or_default()),
        format!("  in       {}", text(&report["cwd"])),
        format!("  workers  {}, in {} mode", report["instances"], text(&report["mode"])),
    ];
    let entries = |field: &str| report[field].as_object().into_iter().flatten();
    let is_told = |key: &str| {
        ["script", "args", "cwd", "interpreter", "node_args", "instances", "exec_mode"]
            .contains(&key)
    };
    lines.extend(
        entries("settings")
            .filter(|(key, _)| !is_told(key))
            .map(|(key, value)| format!("  set      {key} = {}", text(value))),
    );
    lines.extend(entries("env").map(|(name, value)| format!("  env      {name}={}", text(value))));
    lines.extend(change_lines(report).map(|line| format!("  change   {line}")));
    lines.join("\n")
}
