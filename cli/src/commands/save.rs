//! `pmr save`: writes a snapshot of the app list.

use pmr_core::counted;
use pmr_core::store::home::Home;
use pmr_core::store::saved::{self, SavedApp};
use serde_json::json;

use crate::client::{self, ReportDetail};
use crate::systemd;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, force: bool) -> Result<(), EarlyExit> {
    // After a crash the list looks empty, although apps may still be running.
    if !force && client::has_daemon_crashed(home) && client::ping(home)?.is_none() {
        return Err(client::no_daemon_error(home).into());
    }

    let reports = client::list_apps(home, Vec::new(), ReportDetail::Environment)?;
    let apps: Vec<SavedApp> = reports.into_iter().map(SavedApp::from).collect();
    let path = home.snapshot();
    if apps.is_empty() && !force {
        let note = "the list is empty, so the last snapshot stays; --force saves it all the same.";
        output.note(note);
    } else {
        home.prepare()?;
        saved::store(&path, &apps)?;
        if systemd::find_unit(home).is_none() {
            output.note("no systemd unit starts these apps at boot; `pmr startup` installs one.");
        }
    }

    if output.json {
        output.print_json(&json!({"apps": apps.len(), "path": path}))
    } else {
        output.print_success(&format!("Saved {}.", counted(apps.len(), "app")))
    }
}
