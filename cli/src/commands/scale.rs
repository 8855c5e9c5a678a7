//! `pmr scale`: changes the number of workers of an app.

use pmr_core::protocol::{ControlCommand, ScaleAmount};
use pmr_core::store::home::Home;

use super::shared::outcomes::report_outcomes;
use crate::client;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    target: String,
    size: ScaleAmount,
) -> Result<(), EarlyExit> {
    client::start_daemon_if_crashed(home, output)?;

    let mut outcomes = Vec::new();
    for target in client::resolve_targets(home, &[target])? {
        let command = ControlCommand::Scale { target, size };
        outcomes.extend(client::send_control_and_wait(home, output, command)?);
    }
    report_outcomes(home, output, outcomes)
}
