//! `pmr resurrect`: starts the apps of the snapshot, or else those of the last list.

use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;
use pmr_core::store::saved::{
    SavedApp, {self},
};
use pmr_core::{Error, Result};

use super::runtime::run_in_foreground;
use super::shared::outcomes::report_outcomes;
use crate::args::RuntimeArgs;
use crate::client;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, no_daemon: bool) -> Result<(), EarlyExit> {
    let apps = load_saved_apps(home, output)?;
    if no_daemon {
        let startup =
            if apps.is_empty() { Vec::new() } else { vec![ControlCommand::Restore(apps)] };
        return run_in_foreground(home, output, startup, &RuntimeArgs::default());
    }

    let outcomes =
        client::send_control_in_batches(home, output, &apps, ControlCommand::Restore, true)?;
    report_outcomes(home, output, outcomes)
}

/// The apps of the snapshot, or else of the last live list.
fn load_saved_apps(home: &Home, output: &Output) -> Result<Vec<SavedApp>> {
    for path in [home.snapshot(), home.live_list()].iter().filter(|path| path.exists()) {
        // Root must not start what another user has written there.
        home.prepare()?;
        let loaded = saved::load(path)?;
        loaded.warnings.iter().for_each(|warning| output.warn_always(&format!("{warning}.")));
        if let Some(apps) = loaded.apps {
            return Ok(apps);
        } else if !loaded.warnings.is_empty() {
            return Err(Error::new(format!(
                "{} has no sound backup, so nothing was started",
                path.display()
            ))
            .next("Run this again for the last live list, or mend the file"));
        }
    }
    output.note("there is no snapshot, and no list from an earlier daemon.");
    Ok(Vec::new())
}
