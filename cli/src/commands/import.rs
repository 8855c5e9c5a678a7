//! `pmr import`: converts the dump that `pm2 save` wrote into a process file.

use std::path::{Component, Path, PathBuf};

use pmr_core::spec::{SettingDef, unique_name};
use pmr_core::{Context, Error, Result};
use serde_json::{Map, Value, json};

use crate::view::{EarlyExit, Output};

const LARGEST_DUMP: u64 = 64 << 20;

/// What a dump says of every process that says nothing else.
fn pm2_default(key: &str) -> Value {
    match key {
        "autostart" | "autorestart" | "treekill" => json!(true),
        "instance_var" => json!("NODE_APP_INSTANCE"),
        "namespace" => json!("default"),
        _ => json!(false),
    }
}

/// Settings that are worked out apart, or that only a flag means.
const DERIVED: [&str; 11] = [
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

/// What a process had that pmr has no counterpart for.
const NOT_CARRIED: [&str; 7] = [
    "trace",
    "deep_monitoring",
    "io",
    "post_update",
    "v8",
    "event_loop_inspector",
    "append_env_to_name",
];

/// Text that pm2 keeps about a process.
const BOOKKEEPING: [&str; 5] =
    ["_pm2_version", "install_url", "node_version", "username", "version"];

/// Variables that belong to pm2, or to the login session that happened to start it.
fn is_noise(name: &str) -> bool {
    #[rustfmt::skip]
    const NAMES: [&str; 22] = [
        "_", "COLORTERM", "DBUS_SESSION_BUS_ADDRESS", "DISPLAY", "LESSCLOSE", "LESSOPEN", "LS_COLORS", "MAIL", "MOTD_SHOWN", "NODE_APP_INSTANCE",
        "OLDPWD", "PWD", "SHLVL", "STY", "TERM", "TMUX", "TMUX_PANE", "XDG_RUNTIME_DIR", "unique_id", "pm_id", "name", "status",
    ];
    NAMES.contains(&name)
        || ["PM2_", "SSH_", "SUDO_", "XDG_SESSION_", "BASH_FUNC_", "pm_", "axm_"]
            .iter()
            .any(|start| name.starts_with(start))
}

pub(crate) fn run(output: &Output, dump: Option<PathBuf>) -> Result<(), EarlyExit> {
    let pm2_home = std::env::var_os("PM2_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".pm2")));
    let path = dump.unwrap_or_else(|| pm2_home.unwrap_or_default().join("dump.pm2"));
    let processes = read(&path)?;

    // One name may stand for several scripts, which are different apps here.
    let identity = |process: &Value| {
        ["name", "pm_exec_path", "pm_cwd", "args"].map(|key| process[key].clone())
    };
    let mut groups: Vec<Vec<&Value>> = Vec::new();
    for process in &processes {
        match groups.iter_mut().find(|group| identity(group[0]) == identity(process)) {
            Some(group) => group.push(process),
            None => groups.push(vec![process]),
        }
    }

    let mut apps: Vec<Value> = Vec::new();
    for group in groups {
        let given = group[0]["name"].as_str().unwrap_or("app");
        let name = unique_name(given, |name| apps.iter().all(|app| app["name"] != name));
        let mut remarks = Vec::from_iter(
            (name != given).then(|| format!("it was one of several apps called {given}")),
        );
        apps.extend(app(&name, &group, &mut remarks));
        remarks.iter().for_each(|remark| output.warn(&format!("{name}: {remark}")));
    }
    output.note("the file holds the apps' variables, secrets too. Leave out those that come from your shell anyway.");
    let file = json!({ "apps": apps });
    if output.json {
        output.print_json(&file)
    } else {
        output.print_line(toml::to_string(&file).cannot("write TOML")?.trim_end())
    }
}

fn read(path: &Path) -> Result<Vec<Value>> {
    let act = format!("read {}", path.display());
    let hint = |error: Error| error.next("Run `pm2 save`, or give the path of its dump.pm2");
    if path.metadata().cannot(&act).map_err(hint)?.len() > LARGEST_DUMP {
        return Err(Error::new(format!(
            "{} is larger than {} MiB",
            path.display(),
            LARGEST_DUMP >> 20
        )));
    }
    let bytes = std::fs::read(path).cannot(&act).map_err(hint)?;
    serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes))
        .cannot(&act)
        .map_err(hint)
}

/// `processes` is not empty.
fn app(name: &str, processes: &[&Value], remarks: &mut Vec<String>) -> Option<Value> {
    let counter = processes[0]["instance_var"].as_str().unwrap_or("NODE_APP_INSTANCE");
    let first = *processes.iter().min_by_key(|process| process[counter].as_u64())?;
    let Some(script) =
        first["pm_exec_path"].as_str().filter(|script| !script.ends_with("pm2/lib/API/Serve.js"))
    else {
        remarks.push("left out: it has no script, or is pm2's static server; start another server in its place".to_owned());
        return None;
    };
    let mut app = Map::from_iter([("name".to_owned(), json!(name))]);
    let mut put = |key: &str, value: Value| {
        let is_empty = value.is_null()
            || value.as_array().is_some_and(Vec::is_empty)
            || value.as_object().is_some_and(Map::is_empty);
        if !is_empty {
            app.insert(key.to_owned(), value);
        }
    };

    match first["args"].as_array().map(Vec::as_slice) {
        Some([flag, line]) if flag == "-c" && script.ends_with("sh") => put("script", line.clone()),
        _ => {
            put("script", json!(script));
            put("args", first["args"].clone());
            // Where pm2 says `node`, that is often only because it knew no better.
            put(
                "interpreter",
                json!(
                    first["exec_interpreter"].as_str().filter(|&interpreter| interpreter != "node")
                ),
            );
        }
    }
    put("cwd", first["pm_cwd"].clone());
    let is_cluster = first["exec_mode"] == "cluster_mode";
    if is_cluster || processes.len() > 1 {
        put("instances", json!(processes.len()));
        put("exec_mode", json!(if is_cluster { "cluster" } else { "fork" }));
    }

    // pm2 keeps variables and settings in one map, so a key that is in `env` is not a setting.
    let own =
        first.as_object().into_iter().flatten().filter(|(key, _)| first["env"].get(key).is_none());
    for (key, value) in own.filter(|(key, value)| **value != pm2_default(key) && !value.is_null()) {
        match SettingDef::named(key).filter(|setting| !DERIVED.contains(&setting.key)) {
            Some(setting) if setting.assign(&mut Default::default(), value).is_ok() => {
                put(setting.key, value.clone())
            }
            Some(_) => remarks
                .push(format!("{key} = {value} is not carried over: pmr does not take that value")),
            None if NOT_CARRIED.contains(&key.as_str()) => {
                remarks.push(format!("{key} is not carried over: pmr has no monitoring agent"))
            }
            None if key.starts_with("env_") && value.is_object() => {
                remarks.push(format!("{key} is not carried over; the variables in use are"))
            }
            None => {}
        }
    }
    if processes.iter().all(|process| process["status"] == "stopped") {
        put("autostart", json!(false));
    }

    let pm2_home = first["PM2_HOME"]
        .as_str()
        .or(first["env"]["PM2_HOME"].as_str())
        .map(|home| without_dots(home.as_ref()));
    let is_in_pm2_home = |path: &str| {
        pm2_home
            .as_ref()
            .map_or(path.contains("/.pm2/"), |home| without_dots(path.as_ref()).starts_with(home))
    };
    let is_merged = first["merge_logs"] == true;
    for (key, theirs) in [
        ("out_file", "pm_out_log_path"),
        ("error_file", "pm_err_log_path"),
        ("log_file", "pm_log_path"),
        ("pid_file", "pm_pid_path"),
    ] {
        match first[theirs].as_str() {
            Some(path) if is_in_pm2_home(path) => {
                put(key, json!((key == "log_file").then_some(true)))
            }
            Some(path) if is_merged && key != "pid_file" => put(key, json!(path)),
            Some(path) => {
                put(key, json!(without_id(path)));
                put(
                    "merge_logs",
                    json!((key != "pid_file" && without_id(path) != path).then_some(false)),
                );
            }
            None => {}
        }
    }

    // After a reload from a file, `env` has only the file's variables. The shell's are beside it.
    let is_variable = |(key, value): &(&String, &Value)| {
        let is_listed = first["env"].get(key).is_some();
        (is_listed && !value.is_object())
            || (value.is_string()
                && SettingDef::named(key).is_none()
                && !BOOKKEEPING.contains(&key.as_str()))
    };
    let loose = first.as_object().into_iter().flatten().filter(is_variable);
    let shadowed = ["user", "uid", "gid"].into_iter().filter(|key| first["env"].get(key).is_some());
    remarks.extend(
        shadowed
            .map(|key| format!("{key} is taken for a variable; if it was the setting, add that")),
    );
    let is_kept = |(variable, value): &(&String, &Value)| {
        !is_noise(variable)
            && *variable != counter
            && first["name"] != **variable
            && !value.is_object()
            && !value.is_null()
    };
    let text = |(variable, value): (&String, &Value)| {
        (variable.clone(), value.as_str().map_or_else(|| value.to_string(), str::to_owned).into())
    };
    put(
        "env",
        Value::Object(
            first["env"]
                .as_object()
                .into_iter()
                .flatten()
                .chain(loose)
                .filter(is_kept)
                .map(text)
                .collect(),
        ),
    );
    Some(app.into())
}

fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir { _ = plain.pop() } else { plain.push(part) }
    }
    plain
}

/// `out-3.log` is `out.log`.
fn without_id(path: &str) -> String {
    let split = || {
        let (stem, extension) = path.rsplit_once('.')?;
        let (stem, id) = stem.rsplit_once('-')?;
        id.parse::<u32>().ok().map(|_| format!("{stem}.{extension}"))
    };
    split().unwrap_or_else(|| path.to_owned())
}
