//! Implements `stop`, `delete` and `reset`, which send one request for a list of targets.

use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;

use super::outcomes::{report_outcomes, unknown_target_outcome};
use crate::args::TargetArgs;
use crate::client::{
    AppList, {self},
};
use crate::view::{EarlyExit, Output};

/// Acts on the targets that are known, and fails for the rest: `pmr delete a b || true` must delete `a`.
pub(crate) fn control_targets(
    home: &Home,
    output: &Output,
    args: &TargetArgs,
    command: fn(Vec<String>) -> ControlCommand,
) -> Result<(), EarlyExit> {
    client::start_daemon_if_crashed(home, output)?;
    let catalog = AppList::fetch(home)?;
    let (mut known, mut outcomes) = (Vec::new(), Vec::new());
    for word in &args.targets {
        match catalog.expand_target(word, &args.process_file)? {
            Some(targets) => known.extend(targets),
            None => outcomes.push(unknown_target_outcome(word)),
        }
    }
    // To the daemon no target means all. Stopping nothing succeeds.
    if !known.is_empty() && !catalog.0.is_empty() {
        outcomes.extend(client::send_control(home, output, command(known), true)?);
    }
    report_outcomes(home, output, outcomes)
}
