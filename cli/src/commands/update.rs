//! `pmr update`: moves the daemon to this binary without restarting any worker.

use pmr_core::protocol::Request;
use pmr_core::store::home::Home;
use serde_json::json;

use crate::view::{EarlyExit, Output};
use crate::{client, own_binary, systemd};

pub(crate) fn run(home: &Home, output: &Output) -> Result<(), EarlyExit> {
    let binary = own_binary::path()?;
    let updated = client::request_daemon_info(home, &Request::Update { binary })?;
    systemd::refresh_binary_copy(home)?;
    match updated {
        _ if output.json => output.print_json(&json!({
            "pid": updated.as_ref().map(|info| info.pid),
            "version": updated.map(|info| info.version),
        })),
        Some(info) => output.print_success(&format!(
            "The daemon now runs pmr {}. No worker was restarted.",
            info.version
        )),
        None => output.print_success("No daemon runs, so there is nothing to update."),
    }
}
