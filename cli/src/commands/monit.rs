//! `pmr monit`: opens the terminal dashboard.

use pmr_core::store::home::Home;

use crate::tools::dashboard;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output) -> Result<(), EarlyExit> {
    dashboard::run(home, output)
}
