//! nodemon's settings, put in the terms of a process file.

use std::path::Path;

use serde_json::{Value, json};

use super::format;
use crate::spec::Package;
use crate::{Error, Result, text};

const FILENAME: &str = "{{filename}}";
const RENAMED: [(&str, &str); 8] = [
    ("watch", "watch"),
    ("ext", "ext"),
    ("ignore", "ignore_watch"),
    ("delay", "watch_delay"),
    ("signal", "kill_signal"),
    ("env", "env"),
    ("cwd", "cwd"),
    ("name", "name"),
];
const READ: [&str; 7] =
    ["script", "exec", "execMap", "args", "nodeArgs", "legacyWatch", "pollingInterval"];
/// These change only what nodemon prints.
const INERT: [&str; 6] = ["$schema", "colours", "quiet", "restartable", "stdin", "verbose"];

/// The settings in `file`, else in `nodemon.json`, else in `package.json`. An empty table if there are none.
pub fn find(file: Option<&str>) -> Result<Value> {
    let name = file.unwrap_or("nodemon.json");
    let config = match text::read(name.as_ref())? {
        Some(text) => format::json(&text).map_err(|(line, fault)| {
            Error::new(format!("{name}:{}: {fault}", line.unwrap_or(1)))
        })?,
        None if file.is_some() => {
            return Err(Error::new(format!("there is no file {name}")).next("Check --config"));
        }
        None => Package::read(".".as_ref())?
            .and_then(|package| package.nodemon_config)
            .unwrap_or(json!({})),
    };
    if config.is_object() {
        Ok(config)
    } else {
        Err(Error::new("nodemon's settings must be a JSON object"))
    }
}

pub fn to_app(config: &Value, warnings: &mut Vec<String>) -> Value {
    let is_known = |key: &str| {
        RENAMED.iter().any(|(name, _)| *name == key) || READ.contains(&key) || INERT.contains(&key)
    };
    let keys = config.as_object().into_iter().flat_map(|config| config.keys());
    warnings.extend(
        keys.filter(|key| !is_known(key)).map(|key| format!("nodemon's setting {key} is ignored")),
    );

    let mut app = json!({"watch": true});
    for (theirs, ours) in RENAMED.into_iter().filter(|(theirs, _)| !config[theirs].is_null()) {
        app[ours] = config[theirs].clone();
    }
    if config["legacyWatch"] == true {
        app["watch_options"] = json!({"usePolling": true, "interval": config["pollingInterval"].as_u64().unwrap_or(100)});
    }

    let (exec, script) = (config["exec"].as_str(), config["script"].as_str().map(str::to_owned));
    // A bare program, such as `node`, still needs something to run.
    let needs_script = exec.is_none_or(|exec| !exec.contains(' ') || exec.contains(FILENAME));
    let script = script.filter(|script| script != ".").or_else(|| {
        usual_script().filter(|found| needs_script && (exec.is_none() || found != "."))
    });
    let by_extension =
        || config["execMap"][Path::new(script.as_ref()?).extension()?.to_str()?].as_str();
    app["args"] = config["args"].clone();
    match (exec.or_else(by_extension), &script) {
        (Some(exec), _) => {
            let node_args =
                config["nodeArgs"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let operands = shlex::try_join(node_args.chain(script.as_deref())).unwrap_or_default();
            let named = script
                .as_deref()
                .or(exec.split_whitespace().next_back())
                .map(crate::spec::default_name);
            app["name"] = config["name"].as_str().map(str::to_owned).or(named).into();
            app["script"] = if exec.contains(FILENAME) {
                exec.replace(FILENAME, &operands)
            } else {
                format!("{exec} {operands}")
            }
            .trim()
            .into();
        }
        (None, _) => {
            (app["script"], app["node_args"]) = (script.into(), config["nodeArgs"].clone())
        }
    }
    app
}

/// What nodemon runs when it is told nothing.
fn usual_script() -> Option<String> {
    let package = Package::read(".".as_ref()).ok().flatten().unwrap_or_default();
    // A start script that runs us would never get any further.
    let runs_a_watcher =
        |line: &str| ["nodemon", "pmr ", "pm2"].iter().any(|tool| line.contains(tool));
    let start = package.scripts.get("start").and_then(Value::as_str);
    let exists =
        |file: &String| Path::new(file).is_file() || Path::new(&format!("{file}.js")).is_file();
    let by_start = start.and_then(|line| match runs_a_watcher(line) {
        true => line.split_whitespace().rev().map(str::to_owned).find(exists),
        false => Some(".".to_owned()),
    });
    package.main.clone().filter(exists).or(by_start).or(Some("index.js".to_owned()).filter(exists))
}
