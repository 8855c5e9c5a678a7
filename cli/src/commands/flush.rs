//! `pmr flush`: empties log files.
//!
//! The command truncates the files itself, as any other tool could. It therefore works whether or
//! not a daemon runs.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use pmr_core::logs::{AppFilter, LogManifest, LogStream};
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};
use serde_json::json;

use crate::client;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, targets: &[String]) -> Result<(), EarlyExit> {
    let filter = client::resolve_log_filter(home, targets)?;
    // This checks who owns the home. Root must not trust the paths in another user's home.
    home.prepare()?;

    let mut paths = log_files_of_apps(home, &filter);
    for &(_, id) in &filter.slots {
        paths.extend(log_files_of_worker(home, id)?);
    }
    // Symlinks, devices and pipes are left alone.
    paths.retain(|path| path.symlink_metadata().is_ok_and(|metadata| metadata.is_file()));

    for path in &paths {
        truncate(path)?;
    }
    if output.json {
        output.print_json(&json!({ "emptied": paths }))
    } else {
        output.print_success(&format!("Emptied {} log files.", paths.len()))
    }
}

/// Returns the log files that pmr has written for the apps that `filter` selects in full.
fn log_files_of_apps(home: &Home, filter: &AppFilter) -> BTreeSet<PathBuf> {
    let selects_all_apps = filter.apps.is_empty() && filter.slots.is_empty();
    let mut paths = BTreeSet::new();
    for manifest in LogManifest::all(home) {
        // All apps share the log of events, so it is emptied only if all of them are selected.
        let is_selected = manifest.writers().iter().any(|writer| {
            filter.covers(&writer.app, None)
                && (writer.kind != LogStream::Event || selects_all_apps)
        });
        if is_selected && manifest.owns_log() {
            paths.insert(manifest.log().to_owned());
        }
    }
    paths
}

fn log_files_of_worker(home: &Home, id: u32) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for app in client::find_apps(home, &id.to_string())? {
        for logs in app.slots.into_iter().filter_map(|slot| slot.logs) {
            paths.extend([logs.out, logs.error, logs.combined].into_iter().flatten());
        }
    }
    Ok(paths)
}

fn truncate(path: &Path) -> Result<()> {
    // `O_NONBLOCK` keeps the call from hanging if the file has just been replaced with a pipe.
    File::options()
        .write(true)
        .truncate(true)
        .custom_flags(OFlag::O_NONBLOCK.bits())
        .open(path)
        .cannot(format_args!("empty {}", path.display()))?;
    Ok(())
}
