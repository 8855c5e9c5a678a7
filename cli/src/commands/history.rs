//! `pmr history`: shows the last generations of apps.

use pmr_core::store::home::Home;

use crate::client;
use crate::view::{self, EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, targets: &[String]) -> Result<(), EarlyExit> {
    let histories = client::fetch_histories(home, client::resolve_targets(home, targets)?)?;
    if output.json {
        return output.print_json(&histories);
    }
    if histories.is_empty() {
        output.note("there are no apps.");
    }
    for history in &histories {
        output.print_line(view::format_history(history, output.stdout))?;
    }
    Ok(())
}
