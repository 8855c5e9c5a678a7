//! Loads `config.toml`, which holds the daemon-wide transports and the defaults for rotation.

use pmr_core::spec::Settings;
use pmr_core::store::config;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::transports::{self, TransportEnv};
use crate::support::environment::daemon_environment;

/// Reads `config.toml` and checks its transports.
pub(super) fn load_config(home: &Home) -> Result<Settings> {
    let settings = config::load(home)?;
    let variables = daemon_environment();
    let env = TransportEnv { variables: &variables, cwd: home.root() };

    if let Err(errors) = transports::check(&settings, env) {
        let mut error = Error::new(format!("cannot use {}: {errors}", home.config().display()));
        if errors.has_unset_variable() {
            error =
                error.next("That file takes its variables from the shell that starts the daemon");
        }
        return Err(error);
    }
    Ok(settings)
}
