//! Workers as JSON, in the shape of pm2's `jlist`. What pm2 has no field for is under `pmr`.

use std::ffi::OsStr;

use nix::unistd::{User, geteuid};
use pmr_core::protocol::report::{AppReport, SlotReport};
use serde_json::{Map, Value, json};

use super::WorkerRef;
use super::format::log_path;
use super::redact::Redactor;

pub(crate) fn workers_json(workers: &[WorkerRef], secrets: Redactor) -> Vec<Value> {
    let user = User::from_uid(geteuid()).ok().flatten().map(|user| user.name);
    workers.iter().map(|(app, slot)| worker(app, slot, user.as_deref(), secrets)).collect()
}

/// The environment of one worker, if the report has it.
pub(crate) fn worker_env(
    app: &AppReport,
    slot: &SlotReport,
    secrets: Redactor,
) -> Map<String, Value> {
    let Some(mut env) = app.env.clone() else { return Map::new() };
    app.settings.set_worker_variables(&mut env, slot.id, slot.instance);
    let shown = |(name, value): (&OsStr, &OsStr)| {
        let name = name.to_string_lossy().into_owned();
        let value = secrets.redact_variable(&name, &value.to_string_lossy());
        (name, value.into())
    };
    env.iter().map(shown).collect()
}

/// What follows the script. For a command line that is the shell's `-c` and the line.
pub(super) fn args(app: &AppReport) -> Option<Vec<String>> {
    let args = match &app.command {
        Some(command) if command.interpreter.is_none() => command.argv.get(1..)?.to_vec(),
        _ => app.settings.args.clone()?,
    };
    Some(args).filter(|args| !args.is_empty())
}

fn worker(app: &AppReport, slot: &SlotReport, user: Option<&str>, secrets: Redactor) -> Value {
    let command = app.command.as_ref();
    let interpreter =
        command.and_then(|command| command.interpreter.as_ref()?.file_name()?.to_str());
    let mut settings = json!({
        "name": app.name,
        "namespace": app.settings.namespace(),
        "pm_id": slot.id,
        "status": slot.status.to_string(),
        "restart_time": slot.restarts,
        "unstable_restarts": slot.quick_deaths,
        "pm_uptime": slot.launched_at,
        "created_at": app.created_at,
        "exec_mode": command.map(|command| format!("{}_mode", command.mode)),
        "instances": app.instances,
        "NODE_APP_INSTANCE": slot.instance,
        "pm_exec_path": command.map(|command| &command.script),
        "pm_cwd": command.map(|command| &command.cwd),
        "exec_interpreter": app.settings.interpreter.as_deref().or(interpreter).unwrap_or("none"),
        "args": secrets.redact_args(args(app).unwrap_or_default()),
        "node_args": secrets.redact_args(app.settings.node_args.iter().flatten()),
        "pm_out_log_path": slot.logs.as_ref().map(|logs| log_path(&logs.out)),
        "pm_err_log_path": slot.logs.as_ref().map(|logs| log_path(&logs.error)),
        "version": command.and_then(|command| command.version.as_deref()).unwrap_or("N/A"),
        "username": app.settings.user.as_deref().or(user),
        "autorestart": app.settings.autorestart(),
        "watch": match app.settings.watched_paths() {
            [] => json!(false),
            [only] if only == "." => json!(true),
            paths => json!(paths),
        },
        "pm_pid_path": slot.pid_file,
        "axm_monitor": slot.metrics,
    });
    if let Some(combined) = slot.logs.as_ref().and_then(|logs| logs.combined.as_ref()) {
        settings["pm_log_path"] = json!(combined);
    }
    for (key, value) in [
        ("max_memory_restart", json!(app.settings.max_memory_restart)),
        ("cron_restart", json!(app.settings.cron_restart)),
    ] {
        if !value.is_null() {
            settings[key] = value;
        }
    }
    if let Some(last) = slot.exits.last() {
        settings["exit_code"] = last.exit.ending.exit_code().into();
    }
    if let (Some(_), Some(settings)) = (&app.env, settings.as_object_mut()) {
        let variables = worker_env(app, slot, secrets);
        // pm2 has each variable at this level too. Here one never hides a setting.
        for (name, value) in &variables {
            settings.entry(name).or_insert_with(|| value.clone());
        }
        settings.insert("env".to_owned(), variables.into());
    }
    let mut worker = json!({
        "name": app.name,
        "pm_id": slot.id,
        "pid": slot.pid.unwrap_or(0),
        "monit": {"memory": slot.usage.memory, "cpu": slot.usage.cpu},
        "pm2_env": settings,
        "pmr": {
            "generation": slot.generation,
            "hand_over": command.map(|command| command.hand_over),
            "addresses": slot.addresses.iter().map(ToString::to_string).collect::<Vec<_>>(),
            "next_launch_at": slot.next_launch_at,
            "exits": slot.exits,
            "logs": app.logs,
            "health": slot.health,
            "connections": slot.usage.connections,
            "cpu_seconds": slot.usage.cpu_seconds,
            "next_run_at": app.next_run_at,
            "waits_for": app.waits_for,
        },
    });
    if !slot.history.is_empty() {
        worker["pmr"]["history"] = json!(slot.history);
    }
    worker
}
