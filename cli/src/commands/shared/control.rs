//! Implements commands such as `stop` and `delete`, which send one request for a list of targets.

use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;

use super::outcomes::{report_outcomes, unknown_target_outcome};
use crate::args::TargetArgs;
use crate::client::{self, AppList};
use crate::view::{EarlyExit, Output};

/// Sends the command that `make_command` builds for the known targets, and fails for the others.
///
/// An unknown target does not cancel the command: `pmr delete a b || true` must delete `a`.
pub(crate) fn control_targets(
    home: &Home,
    output: &Output,
    args: &TargetArgs,
    make_command: impl FnOnce(Vec<String>) -> ControlCommand,
) -> Result<(), EarlyExit> {
    client::start_daemon_if_crashed(home, output)?;
    let app_list = AppList::fetch(home)?;

    let mut known_targets = Vec::new();
    let mut outcomes = Vec::new();
    for target in &args.targets {
        match app_list.expand_target(target, &args.process_file)? {
            Some(expanded) => known_targets.extend(expanded),
            None => outcomes.push(unknown_target_outcome(target)),
        }
    }

    // The daemon would take an empty list of targets to mean all apps. With no apps there is
    // nothing to send, so `pmr stop all` succeeds even if no daemon runs.
    if !known_targets.is_empty() && !app_list.apps.is_empty() {
        let command = make_command(known_targets);
        outcomes.extend(client::send_control_and_wait(home, output, command)?);
    }
    report_outcomes(home, output, outcomes)
}
