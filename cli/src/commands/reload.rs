//! `pmr reload`: replaces workers while the old ones keep serving.

use pmr_core::spec::CanaryOptions;
use pmr_core::store::home::Home;

use super::shared::launch::{LaunchKind, launch};
use crate::args::LaunchArgs;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    targets: Vec<String>,
    canary: Option<CanaryOptions>,
    args: &LaunchArgs,
) -> Result<(), EarlyExit> {
    launch(home, output, LaunchKind::Reload(canary), targets, args)
}
