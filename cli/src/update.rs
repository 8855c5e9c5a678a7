//! `pmr update`, and the hint that it is due.

use std::path::PathBuf;

use pmr_core::home::Home;
use pmr_core::protocol::{DaemonInfo, Request};
use pmr_core::{Context, Error, Result};
use serde_json::json;

use crate::output::{Halt, Output};
use crate::{boot, daemon};

const OWN_VERSION: &str = env!("CARGO_PKG_VERSION");

pub(crate) fn own_binary() -> Result<PathBuf> {
    std::env::current_exe().cannot("find pmr's own binary")
}

pub(crate) fn run(home: &Home, output: &Output) -> Result<(), Halt> {
    let binary = own_binary()?;
    let updated = daemon::ask_for_pong(home, &Request::Update { binary })?;
    boot::refresh_copy(home)?;
    match updated {
        _ if output.json => output.json(&json!({
            "pid": updated.as_ref().map(|info| info.pid),
            "version": updated.map(|info| info.version),
        })),
        Some(info) => output.confirm(&format!(
            "The daemon now runs pmr {}. No worker was restarted.",
            info.version
        )),
        None => output.confirm("No daemon runs, so there is nothing to update."),
    }
}

/// Says so if the daemon does not run the pmr that is installed.
pub(crate) fn remind(output: &Output, daemon: &DaemonInfo) {
    due(daemon).iter().for_each(|reason| output.note(&format!("{reason}.")));
}

/// Why an update is due, if one is.
pub(crate) fn due(DaemonInfo { version, keeper, is_outdated, .. }: &DaemonInfo) -> Option<Error> {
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
