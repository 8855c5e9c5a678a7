//! `pmr --host a,b COMMAND`: runs one command on several hosts, and merges their output.
//!
//! [`plan`] decides how a command is run. [`collect`] runs a command that ends, and prints its
//! output afterwards. [`follow`] runs a command that streams, and prints lines as they arrive.

mod collect;
mod follow;
mod plan;

use std::ffi::OsString;

use plan::FanOutPlan;
use pmr_core::Error;
use pmr_core::process_file::deploy::validate_hosts;
use serde_json::{Map, Value, json};

use super::ssh::RemoteHost;
use crate::args::{self, CliCommand};
use crate::view::{EarlyExit, Output};

/// Runs `command` on each host, and fails if it fails on any of them.
///
/// `argv` is the whole command line: the program's name, the `--host` flags, and then the command.
pub(crate) fn run(
    output: &Output,
    hosts: Vec<String>,
    command: &CliCommand,
    argv: &[OsString],
) -> Result<(), EarlyExit> {
    let names = validate_hosts(hosts).map_err(|error| Error::new(format!("--host: {error}")))?;
    let hosts = RemoteHost::from_names(&names, output);

    match FanOutPlan::new(command, remote_args(argv), output)? {
        FanOutPlan::Collect(plan) => collect::run(output, &hosts, &plan),
        FanOutPlan::Follow(plan) => follow::run(output, &hosts, &plan),
    }
}

/// Returns the command line without the program's name and the `--host` flags.
fn remote_args(argv: &[OsString]) -> Vec<String> {
    let all_args = &argv[1..];
    let command_args = &all_args[args::count_host_args(all_args)..];
    command_args.iter().map(|arg| arg.to_string_lossy().into_owned()).collect()
}

/// Puts a `host` field first in a JSON object. Any other value becomes the `value` field of a new
/// object.
fn add_host_field(host: &RemoteHost, item: Value) -> Value {
    let mut fields = Map::new();
    fields.insert("host".to_owned(), json!(host.name));
    match item {
        Value::Object(item_fields) => fields.extend(item_fields),
        other => {
            fields.insert("value".to_owned(), other);
        }
    }
    Value::Object(fields)
}
