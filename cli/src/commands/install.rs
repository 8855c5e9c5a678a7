//! `pmr install`: accepts `pm2-logrotate`, and turns on daily log rotation in its place.

use pmr_core::Error;
use pmr_core::store::config;
use pmr_core::store::home::Home;

use super::shared::logrotate::{self, MODULE_NAME};
use crate::view::{EarlyExit, Output};

const DAILY_AT_MIDNIGHT: &str = "0 0 * * *";

pub(crate) fn run(home: &Home, output: &Output, module: &str) -> Result<(), EarlyExit> {
    let name = module.split_once('@').map_or(module, |(name, _version)| name);
    if name != MODULE_NAME {
        let error = Error::new(format!("pmr has no modules, so it cannot install {module}")).next(
            "Rotation is built in, and --transport ships logs and alerts; run anything else as an \
             app",
        );
        return Err(error.into());
    }

    if config::load(home)?.log_rotate.is_none() {
        logrotate::update_config(home, "log_rotate", Some(DAILY_AT_MIDNIGHT))?;
    }
    output.print_success("Rotation is built in, and now runs daily as well as by size.")
}
