//! Converts workers to JSON in the format of pm2's `jlist`. Fields that pm2 lacks are under `pmr`.

use nix::unistd::{User, geteuid};
use pmr_core::protocol::report::{AppReport, SlotReport};
use serde_json::{Map, Value, json};

use super::WorkerRef;
use super::format::log_path;
use super::redact::Redactor;

/// Returns one JSON object for each worker.
pub(crate) fn workers_json(workers: &[WorkerRef], redactor: Redactor) -> Vec<Value> {
    let current_user = User::from_uid(geteuid()).ok().flatten().map(|user| user.name);
    workers
        .iter()
        .map(|(app, slot)| worker_json(app, slot, current_user.as_deref(), redactor))
        .collect()
}

/// Returns the environment of one worker. It is empty if the report does not include it.
pub(crate) fn worker_env(
    app: &AppReport,
    slot: &SlotReport,
    redactor: Redactor,
) -> Map<String, Value> {
    let Some(mut env) = app.env.clone() else { return Map::new() };
    app.settings.set_worker_variables(&mut env, slot.id, slot.instance);

    let mut variables = Map::new();
    for (name, value) in env.iter() {
        let name = name.to_string_lossy().into_owned();
        let value = redactor.redact_variable(&name, &value.to_string_lossy());
        variables.insert(name, value.into());
    }
    variables
}

/// Returns the arguments that follow the script, or `None` if there are none.
///
/// For an app that is a shell command line, the script is the shell, and the arguments are `-c`
/// and the line.
pub(super) fn script_args(app: &AppReport) -> Option<&[String]> {
    let args = match &app.command {
        Some(command) if command.interpreter.is_none() => command.argv.get(1..)?,
        _ => app.settings.args.as_deref()?,
    };
    if args.is_empty() { None } else { Some(args) }
}

fn worker_json(
    app: &AppReport,
    slot: &SlotReport,
    current_user: Option<&str>,
    redactor: Redactor,
) -> Value {
    json!({
        "name": app.name,
        "pm_id": slot.id,
        "pid": slot.pid.unwrap_or(0),
        "monit": {"memory": slot.usage.memory, "cpu": slot.usage.cpu},
        "pm2_env": pm2_env(app, slot, current_user, redactor),
        "pmr": pmr_fields(app, slot),
    })
}

/// Returns the `pm2_env` object, in which pm2 mixes settings, state and environment variables.
fn pm2_env(
    app: &AppReport,
    slot: &SlotReport,
    current_user: Option<&str>,
    redactor: Redactor,
) -> Value {
    let command = app.command.as_ref();
    let mut fields = json!({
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
        "exec_interpreter": interpreter_name(app).unwrap_or("none"),
        "args": redactor.redact_args(script_args(app).unwrap_or_default()),
        "node_args": redactor.redact_args(app.settings.node_args.iter().flatten()),
        "pm_out_log_path": slot.logs.as_ref().map(|logs| log_path(&logs.out)),
        "pm_err_log_path": slot.logs.as_ref().map(|logs| log_path(&logs.error)),
        "version": command.and_then(|command| command.version.as_deref()).unwrap_or("N/A"),
        "username": app.settings.user.as_deref().or(current_user),
        "autorestart": app.settings.autorestart(),
        "watch": watch_json(app.settings.watched_paths()),
        "pm_pid_path": slot.pid_file,
        "axm_monitor": slot.metrics,
    });

    // These fields are absent, and not null, when they have no value.
    if let Some(combined_log) = slot.logs.as_ref().and_then(|logs| logs.combined.as_ref()) {
        fields["pm_log_path"] = json!(combined_log);
    }
    if let Some(limit) = &app.settings.max_memory_restart {
        fields["max_memory_restart"] = json!(limit);
    }
    if let Some(schedule) = &app.settings.cron_restart {
        fields["cron_restart"] = json!(schedule);
    }
    if let Some(last) = slot.exits.last() {
        fields["exit_code"] = last.exit.ending.exit_code().into();
    }

    if app.env.is_some()
        && let Some(fields) = fields.as_object_mut()
    {
        let variables = worker_env(app, slot, redactor);
        // pm2 also lists each variable beside the settings. In pmr, a variable never replaces a
        // setting of the same name.
        for (name, value) in &variables {
            fields.entry(name).or_insert_with(|| value.clone());
        }
        fields.insert("env".to_owned(), variables.into());
    }
    fields
}

/// Returns the configured interpreter, or else the file name of the one that pmr chose.
fn interpreter_name(app: &AppReport) -> Option<&str> {
    if let Some(configured) = &app.settings.interpreter {
        return Some(configured);
    }
    app.command.as_ref()?.interpreter.as_ref()?.file_name()?.to_str()
}

/// Returns pm2's form of `watch`: `false`, `true` for the app's own folder, or a list of paths.
fn watch_json(paths: &[String]) -> Value {
    match paths {
        [] => json!(false),
        [only] if only == "." => json!(true),
        paths => json!(paths),
    }
}

fn pmr_fields(app: &AppReport, slot: &SlotReport) -> Value {
    let addresses: Vec<String> = slot.addresses.iter().map(ToString::to_string).collect();
    let mut fields = json!({
        "generation": slot.generation,
        "hand_over": app.command.as_ref().map(|command| command.hand_over),
        "addresses": addresses,
        "next_launch_at": slot.next_launch_at,
        "crash_loop": slot.is_crash_looping,
        "exits": slot.exits,
        "logs": app.logs,
        "health": slot.health,
        "connections": slot.usage.connections,
        "cpu_seconds": slot.usage.cpu_seconds,
        "next_run_at": app.next_run_at,
        "waits_for": app.waits_for,
        "probation": app.probation,
        "rejected_on_disk": app.rejected_on_disk,
        "stalls": app.stalls,
    });
    if !slot.history.is_empty() {
        fields["history"] = json!(slot.history);
    }
    if !slot.stop_targets.is_empty() {
        fields["stop_targets"] = json!(slot.stop_targets);
    }
    fields
}
