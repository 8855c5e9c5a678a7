//! Detects a daemon that runs another version or binary than the installed pmr.

use pmr_core::Error;
use pmr_core::protocol::DaemonInfo;

use crate::view::Output;

const OWN_VERSION: &str = env!("CARGO_PKG_VERSION");

/// Says so if the daemon does not run the pmr that is installed.
pub(crate) fn note_if_outdated(output: &Output, daemon: &DaemonInfo) {
    outdated_daemon_error(daemon).iter().for_each(|reason| output.note(&format!("{reason}.")));
}

/// Why an update is due, if one is.
pub(crate) fn outdated_daemon_error(
    DaemonInfo { version, keeper, is_outdated, .. }: &DaemonInfo,
) -> Option<Error> {
    let cause = match is_outdated {
        _ if version != OWN_VERSION => {
            format!("the daemon is pmr {version}, and this is {OWN_VERSION}")
        }
        true => "the daemon's binary has been replaced since it started".to_owned(),
        false => return None,
    };
    Some(Error::new(cause).next(match keeper {
        Some(_) => "`pmr update` moves it to this one, and restarts no worker",
        None => {
            "`pmr save && pmr kill && pmr resurrect` replaces it, and restarts the apps this once"
        }
    }))
}
