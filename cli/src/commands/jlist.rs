//! `pmr jlist`: prints all workers as JSON on one line, in pm2's format.

use pmr_core::Result;
use pmr_core::store::home::Home;
use serde_json::Value;

use crate::args::RevealArgs;
use crate::client::{self, ReportDetail};
use crate::view::{self, EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, reveal: RevealArgs) -> Result<(), EarlyExit> {
    output.print_json(&all_workers_json(home, reveal)?)
}

/// Returns every worker as JSON, with its usage and its environment.
pub(super) fn all_workers_json(home: &Home, reveal: RevealArgs) -> Result<Value> {
    let apps = client::list_apps(home, Vec::new(), ReportDetail::Full)?;
    let workers = view::workers_by_id(&apps);
    Ok(Value::Array(view::workers_json(&workers, reveal.into())))
}
