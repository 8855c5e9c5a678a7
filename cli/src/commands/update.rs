//! `pmr update`: moves the daemon to this binary without restarting any worker.

use pmr_core::protocol::Request;
use pmr_core::store::home::Home;
use serde_json::json;

use crate::view::{EarlyExit, Output};
use crate::{client, own_binary, systemd};

pub(crate) fn run(home: &Home, output: &Output) -> Result<(), EarlyExit> {
    let binary = own_binary::path()?;
    let new_daemon = client::request_daemon_info(home, &Request::Update { binary })?;
    let lost_output = new_daemon.as_ref().map_or(&[][..], |daemon| &daemon.lost_output);
    for message in lost_output {
        output.warn_always(message);
    }
    systemd::refresh_binary_copy(home)?;

    if output.json {
        return output.print_json(&json!({
            "pid": new_daemon.as_ref().map(|daemon| daemon.pid),
            "version": new_daemon.as_ref().map(|daemon| &daemon.version),
            "lost_output": lost_output,
        }));
    }
    match new_daemon {
        Some(daemon) => output.print_success(&format!(
            "The daemon now runs pmr {}. No worker was restarted.",
            daemon.version
        )),
        None => output.print_success("No daemon runs, so there is nothing to update."),
    }
}
