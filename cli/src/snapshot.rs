//! `save` and `resurrect`.

use pmr_core::home::Home;
use pmr_core::protocol::Control;
use pmr_core::saved::{self, SavedApp};
use pmr_core::{Error, Result, counted};
use serde_json::json;

use crate::inspect::{self, Detail};
use crate::output::{Halt, Output};
use crate::{boot, control, daemon};

pub(crate) fn save(home: &Home, output: &Output, force: bool) -> Result<(), Halt> {
    if !force && daemon::has_died(home) && daemon::ping(home)?.is_none() {
        return Err(daemon::absent(home).into());
    }
    let apps = inspect::apps(home, Vec::new(), Detail::Environment)?;
    let apps: Vec<SavedApp> = apps.into_iter().map(SavedApp::from).collect();
    let (count, path) = (apps.len(), home.snapshot());
    if count > 0 || force {
        home.prepare()?;
        saved::store(&path, &apps)?;
        if boot::unit_of(home).is_none() {
            output.note("no systemd unit starts these apps at boot; `pmr startup` installs one.");
        }
    } else {
        output
            .note("the list is empty, so the last snapshot stays; --force saves it all the same.");
    }
    if output.json {
        output.json(&json!({"apps": count, "path": path}))
    } else {
        output.confirm(&format!("Saved {}.", counted(count, "app")))
    }
}

pub(crate) fn resurrect(home: &Home, output: &Output) -> Result<(), Halt> {
    let outcomes =
        control::send_in_parts(home, output, &load(home, output)?, Control::Restore, true)?;
    control::conclude(home, output, outcomes)
}

/// The apps of the snapshot, or else of the last live list.
pub(crate) fn load(home: &Home, output: &Output) -> Result<Vec<SavedApp>> {
    for path in [home.snapshot(), home.live_list()].iter().filter(|path| path.exists()) {
        // Root must not start what another user has written there.
        home.prepare()?;
        let loaded = saved::load(path)?;
        loaded.warnings.iter().for_each(|warning| output.insist(&format!("{warning}.")));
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
