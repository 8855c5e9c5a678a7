//! `pmr import`: converts the dump that `pm2 save` wrote into a process file.
//!
//! The dump is a JSON array with one object for each process. An app with four workers has four.

mod app;
mod env;

use std::path::{Path, PathBuf};

use pmr_core::spec::unique_name;
use pmr_core::{Context, Error, Result};
use serde_json::{Value, json};

use crate::view::{EarlyExit, Output};

const MAX_DUMP_MIB: u64 = 64;
const MAX_DUMP_BYTES: u64 = MAX_DUMP_MIB << 20;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Processes belong to one app if all of these fields are equal. The name is not enough, because
/// pm2 allows several scripts under one name.
const APP_IDENTITY_KEYS: [&str; 4] = ["name", "pm_exec_path", "pm_cwd", "args"];

pub(crate) fn run(output: &Output, dump_path: Option<PathBuf>) -> Result<(), EarlyExit> {
    let processes = read_dump(&dump_path.unwrap_or_else(default_dump_path))?;

    let mut apps: Vec<Value> = Vec::new();
    for group in group_by_app(&processes) {
        let pm2_name = group[0]["name"].as_str().unwrap_or("app");
        let name = unique_name(pm2_name, |name| apps.iter().all(|app| app["name"] != name));

        let mut warnings = Vec::new();
        if name != pm2_name {
            warnings.push(format!("it was one of several apps called {pm2_name}"));
        }
        apps.extend(app::convert(&name, &group, &mut warnings));
        for warning in warnings {
            output.warn(&format!("{name}: {warning}"));
        }
    }

    output.note(
        "the file holds the apps' variables, secrets too. Leave out those that come from your \
         shell anyway.",
    );
    let file = json!({ "apps": apps });
    if output.json {
        output.print_json(&file)
    } else {
        output.print_line(toml::to_string(&file).cannot("write TOML")?.trim_end())
    }
}

fn default_dump_path() -> PathBuf {
    let pm2_home = match std::env::var_os("PM2_HOME") {
        Some(path) => PathBuf::from(path),
        None => std::env::home_dir().map(|home| home.join(".pm2")).unwrap_or_default(),
    };
    pm2_home.join("dump.pm2")
}

fn read_dump(path: &Path) -> Result<Vec<Value>> {
    let action = format!("read {}", path.display());
    let add_advice = |error: Error| error.next("Run `pm2 save`, or give the path of its dump.pm2");

    let metadata = path.metadata().cannot(&action).map_err(add_advice)?;
    if metadata.len() > MAX_DUMP_BYTES {
        return Err(Error::new(format!("{} is larger than {MAX_DUMP_MIB} MiB", path.display())));
    }

    let bytes = std::fs::read(path).cannot(&action).map_err(add_advice)?;
    let json = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes);
    serde_json::from_slice(json).cannot(&action).map_err(add_advice)
}

/// Groups the processes by app, in the order of the dump. No group is empty.
fn group_by_app(processes: &[Value]) -> Vec<Vec<&Value>> {
    let is_same_app = |a: &Value, b: &Value| APP_IDENTITY_KEYS.iter().all(|key| a[key] == b[key]);

    let mut groups: Vec<Vec<&Value>> = Vec::new();
    for process in processes {
        match groups.iter_mut().find(|group| is_same_app(group[0], process)) {
            Some(group) => group.push(process),
            None => groups.push(vec![process]),
        }
    }
    groups
}
