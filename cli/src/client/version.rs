//! Detects a daemon that runs another version or binary than the installed pmr.

use pmr_core::protocol::{ControlCommand, DaemonInfo};
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

use super::connection::ping;
use crate::view::Output;

const OWN_VERSION: &str = env!("CARGO_PKG_VERSION");

/// Prints a note if the daemon does not run the installed pmr.
pub(crate) fn note_if_outdated(output: &Output, daemon: &DaemonInfo) {
    if let Some(error) = outdated_daemon_error(daemon) {
        output.note(&format!("{error}."));
    }
}

/// Fails if the running daemon would not understand `command`, or would silently ignore one of its
/// settings.
pub(super) fn check_daemon_knows_command(home: &Home, command: &ControlCommand) -> Result<()> {
    let settings: Vec<&Settings> = match command {
        ControlCommand::Start(spec) => vec![&spec.settings],
        ControlCommand::Apply { specs, .. } => specs.iter().map(|spec| &spec.settings).collect(),
        ControlCommand::Restore(apps) => apps.iter().map(|app| &app.spec.settings).collect(),
        ControlCommand::Replace { amendment, .. } => vec![&amendment.settings],
        ControlCommand::Canary { .. } => return check_daemon_knows(home, "--canary"),
        ControlCommand::Revert(_) => return check_daemon_knows(home, "a revert without hooks"),
        ControlCommand::Promote { .. } => return check_daemon_knows(home, "`pmr promote`"),
        ControlCommand::Rollback { .. } => return check_daemon_knows(home, "`pmr rollback`"),
        ControlCommand::Reset { .. }
        | ControlCommand::Scale { .. }
        | ControlCommand::Stop { .. }
        | ControlCommand::Delete { .. } => Vec::new(),
    };
    match settings.into_iter().flat_map(Settings::keys_unknown_to_0_2).next() {
        Some(key) => check_daemon_knows(home, &format!("the setting {key}")),
        None => Ok(()),
    }
}

/// Fails if the running daemon is pmr 0.2, which lacks `feature`.
pub(super) fn check_daemon_knows(home: &Home, feature: &str) -> Result<()> {
    match ping(home)? {
        Some(daemon) if is_version_0_2(&daemon) => Err(Error::new(format!(
            "the daemon is pmr {}, which does not know {feature}",
            daemon.version
        ))
        .next("Run `pmr update` first. It restarts no worker")),
        Some(_) | None => Ok(()),
    }
}

pub(crate) fn is_version_0_2(daemon: &DaemonInfo) -> bool {
    daemon.version.starts_with("0.2.")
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
