//! `pmr set`: sets a log rotation setting by its pm2-logrotate key.

use pmr_core::store::home::Home;

use super::shared::logrotate;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, key: &str, value: &str) -> Result<(), EarlyExit> {
    logrotate::set_key(home, output, key, Some(value))
}
