//! The daemon's own environment variables.

use std::ffi::OsStr;

use pmr_core::spec::Environment;

/// The variable in which a keeper passes its state through `exec` to the next keeper.
pub(crate) const HANDOFF_VARIABLE: &str = "PMR_KEEPER";

/// The variables that systemd sets for its service. A child that saw them would report to systemd
/// in pmr's name.
const SYSTEMD_VARIABLES: [&str; 3] = ["NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC"];

/// Returns the daemon's environment, without the variables that its children must not inherit.
pub(crate) fn daemon_environment() -> Environment {
    std::env::vars_os().filter(|(name, _)| !is_private(name)).collect()
}

fn is_private(name: &OsStr) -> bool {
    name == HANDOFF_VARIABLE || SYSTEMD_VARIABLES.iter().any(|private| name == *private)
}
