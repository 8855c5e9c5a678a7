//! `pmr reloadLogs`: makes the daemon reopen its log files and read `config.toml` again.

use pmr_core::store::home::Home;
use serde_json::json;

use crate::client;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output) -> Result<(), EarlyExit> {
    let reopened = client::reload_logs(home)?;
    if output.json {
        output.print_json(&json!({ "reopened": reopened }))
    } else if reopened {
        output.print_success("The log files have been reopened.")
    } else {
        output.print_success("No daemon runs, so no log file is open.")
    }
}
