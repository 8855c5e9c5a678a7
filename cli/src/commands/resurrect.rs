//! `pmr resurrect`: starts the apps of the snapshot, or else those of the last list.

use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;
use pmr_core::store::saved::{self, SavedApp};
use pmr_core::{Error, Result};

use super::runtime::run_in_foreground;
use super::shared::outcomes::report_outcomes;
use crate::args::RuntimeArgs;
use crate::client;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, no_daemon: bool) -> Result<(), EarlyExit> {
    let apps = load_saved_apps(home, output)?;
    if no_daemon {
        let commands =
            if apps.is_empty() { Vec::new() } else { vec![ControlCommand::Restore(apps)] };
        return run_in_foreground(home, output, &commands, &RuntimeArgs::default());
    }

    let wait = true;
    let outcomes =
        client::send_control_in_batches(home, output, &apps, ControlCommand::Restore, wait)?;
    report_outcomes(home, output, outcomes)
}

/// Loads the apps of the snapshot. If there is no snapshot, loads those of the last live list.
fn load_saved_apps(home: &Home, output: &Output) -> Result<Vec<SavedApp>> {
    for path in [home.snapshot(), home.live_list()] {
        if !path.exists() {
            continue;
        }
        // This checks who owns the home. Root must not start apps that another user has saved.
        home.prepare()?;

        let loaded = saved::load(&path)?;
        for warning in &loaded.warnings {
            output.warn_always(&format!("{warning}."));
        }
        if let Some(apps) = loaded.apps {
            return Ok(apps);
        }

        let was_damaged = !loaded.warnings.is_empty();
        if was_damaged {
            let cause = format!("{} has no sound backup, so nothing was started", path.display());
            let advice = "Run this again for the last live list, or mend the file";
            return Err(Error::new(cause).next(advice));
        }
    }

    output.note("there is no snapshot, and no list from an earlier daemon.");
    Ok(Vec::new())
}
