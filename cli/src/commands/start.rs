//! `pmr start`: starts apps, and waits until their workers are up.

use pmr_core::store::home::Home;

use super::shared::launch::{LaunchKind, launch};
use crate::args::LaunchArgs;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    targets: Vec<String>,
    args: &LaunchArgs,
) -> Result<(), EarlyExit> {
    launch(home, output, LaunchKind::Start, targets, args)
}
