//! `pmr delete`: stops workers, and removes their apps from the list.

use pmr_core::home::Home;
use pmr_core::protocol::Control;

use super::shared::control::control_targets;
use crate::args::TargetArgs;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, args: &TargetArgs) -> Result<(), EarlyExit> {
    control_targets(home, output, args, |targets| Control::Delete { targets })
}
