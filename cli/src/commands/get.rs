//! `pmr get`: prints the log rotation settings under their pm2-logrotate keys.

use pmr_core::store::home::Home;

use super::shared::logrotate;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, key: Option<&str>) -> Result<(), EarlyExit> {
    logrotate::get(home, output, key)
}
