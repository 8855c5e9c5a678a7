//! `pmr jlist`: prints all workers as JSON on one line, in pm2's format.

use pmr_core::Result;
use pmr_core::store::home::Home;
use serde_json::Value;

use crate::args::RevealArgs;
use crate::client::{
    ReportDetail, {self},
};
use crate::view::{
    EarlyExit, Output, {self},
};

pub(crate) fn run(home: &Home, output: &Output, secrets: RevealArgs) -> Result<(), EarlyExit> {
    output.print_json(&all_workers_json(home, secrets)?)
}

/// Returns every worker as JSON, with its usage and its environment.
pub(super) fn all_workers_json(home: &Home, secrets: RevealArgs) -> Result<Value> {
    let apps = client::list_apps(home, Vec::new(), ReportDetail::Full)?;
    Ok(Value::Array(view::workers_json(&view::workers_by_id(&apps), secrets.into())))
}
