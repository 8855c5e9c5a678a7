//! `pmr env`: prints the environment variables of a worker.

use pmr_core::store::home::Home;
use serde_json::Map;

use crate::args::RevealArgs;
use crate::client::{self, ReportDetail};
use crate::view::{self, EarlyExit, Output};

/// If `target` names several workers, this prints the variables of the one with the lowest id.
pub(crate) fn run(
    home: &Home,
    output: &Output,
    target: String,
    reveal: RevealArgs,
) -> Result<(), EarlyExit> {
    let apps = client::resolve_apps(home, &[target], ReportDetail::Environment)?;
    let variables = match view::workers_by_id(&apps).first() {
        Some((app, slot)) => view::worker_env(app, slot, reveal.into()),
        None => Map::new(),
    };
    if output.json {
        return output.print_json(&variables);
    }

    for (name, value) in &variables {
        output.print_escaped(format_args!("{name}: {}", value.as_str().unwrap_or_default()))?;
    }
    Ok(())
}
