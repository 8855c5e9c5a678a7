//! `pmr env`: prints the environment variables of a worker.

use pmr_core::store::home::Home;

use crate::args::RevealArgs;
use crate::client::{
    ReportDetail, {self},
};
use crate::view::{
    EarlyExit, Output, {self},
};

/// Of the first worker that `target` names.
pub(crate) fn run(
    home: &Home,
    output: &Output,
    target: String,
    secrets: RevealArgs,
) -> Result<(), EarlyExit> {
    let apps = client::list_apps(
        home,
        client::resolve_targets(home, &[target])?,
        ReportDetail::Environment,
    )?;
    let variables = view::workers_by_id(&apps)
        .first()
        .map(|(app, slot)| view::worker_env(app, slot, secrets.into()))
        .unwrap_or_default();
    if output.json {
        return output.print_json(&variables);
    }
    variables.iter().try_for_each(|(name, value)| {
        output.print_line(format_args!("{name}: {}", value.as_str().unwrap_or_default()))
    })
}
