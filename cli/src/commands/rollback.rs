//! `pmr rollback`: rejects a canary, or reloads an app to an earlier generation.

use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;

use super::shared::control::control_targets;
use crate::args::TargetArgs;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    target: String,
    generation: Option<u32>,
) -> Result<(), EarlyExit> {
    let args = TargetArgs::new(vec![target]);
    control_targets(home, output, &args, |targets| ControlCommand::Rollback { targets, generation })
}
