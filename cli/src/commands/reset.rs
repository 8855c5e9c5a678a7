//! `pmr reset`: sets the restart counts of workers to zero.

use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;

use super::shared::control::control_targets;
use crate::args::TargetArgs;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, args: &TargetArgs) -> Result<(), EarlyExit> {
    control_targets(home, output, args, |targets| ControlCommand::Reset { targets })
}
