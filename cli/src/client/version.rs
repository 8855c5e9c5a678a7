//! Detects a daemon that runs another version or binary than the installed pmr.

use pmr_core::Error;
use pmr_core::protocol::DaemonInfo;

use crate::view::Output;

const OWN_VERSION: &str = env!("CARGO_PKG_VERSION");

/// Prints a note if the daemon does not run the installed pmr.
pub(crate) fn note_if_outdated(output: &Output, daemon: &DaemonInfo) {
    if let Some(error) = outdated_daemon_error(daemon) {
        output.note(&format!("{error}."));
    }
}

/// Returns why the daemon needs an update and how to update it, or `None` if it is up to date.
pub(crate) fn outdated_daemon_error(daemon: &DaemonInfo) -> Option<Error> {
    let cause = if daemon.version != OWN_VERSION {
        format!("the daemon is pmr {}, and this is {OWN_VERSION}", daemon.version)
    } else if daemon.is_outdated {
        "the daemon's binary has been replaced since it started".to_owned()
    } else {
        return None;
    };

    // Only a daemon that has a keeper can be updated in place.
    let advice = if daemon.keeper.is_some() {
        "`pmr update` moves it to this one, and restarts no worker"
    } else {
        "`pmr save && pmr kill && pmr resurrect` replaces it, and restarts the apps this once"
    };
    Some(Error::new(cause).next(advice))
}
