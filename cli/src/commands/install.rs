//! `pmr install`: accepts `pm2-logrotate`, and turns on daily log rotation in its place.

use pmr_core::store::home::Home;

use super::shared::logrotate;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, module: &str) -> Result<(), EarlyExit> {
    logrotate::install(home, output, module)
}
