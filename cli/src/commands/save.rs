//! `pmr save`: writes a snapshot of the app list.

use pmr_core::counted;
use pmr_core::store::home::Home;
use pmr_core::store::saved::{
    SavedApp, {self},
};
use serde_json::json;

use crate::client::{
    ReportDetail, {self},
};
use crate::systemd;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, force: bool) -> Result<(), EarlyExit> {
    if !force && client::has_daemon_crashed(home) && client::ping(home)?.is_none() {
        return Err(client::no_daemon_error(home).into());
    }
    let apps = client::list_apps(home, Vec::new(), ReportDetail::Environment)?;
    let apps: Vec<SavedApp> = apps.into_iter().map(SavedApp::from).collect();
    let (count, path) = (apps.len(), home.snapshot());
    if count > 0 || force {
        home.prepare()?;
        saved::store(&path, &apps)?;
        if systemd::find_unit(home).is_none() {
            output.note("no systemd unit starts these apps at boot; `pmr startup` installs one.");
        }
    } else {
        output
            .note("the list is empty, so the last snapshot stays; --force saves it all the same.");
    }
    if output.json {
        output.print_json(&json!({"apps": count, "path": path}))
    } else {
        output.print_success(&format!("Saved {}.", counted(count, "app")))
    }
}
