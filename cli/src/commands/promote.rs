//! `pmr promote`: gives all traffic to the new workers of a canary.

use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;

use super::shared::control::control_targets;
use crate::args::TargetArgs;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, targets: &[String]) -> Result<(), EarlyExit> {
    let args = TargetArgs::new(targets.to_vec());
    control_targets(home, output, &args, |targets| ControlCommand::Promote { targets })
}
