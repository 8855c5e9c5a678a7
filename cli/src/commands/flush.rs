//! `pmr flush`: empties log files.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;

use nix::fcntl::OFlag;
use pmr_core::Context;
use pmr_core::logs::{LogManifest, LogStream};
use pmr_core::store::home::Home;
use serde_json::json;

use crate::client;
use crate::view::{EarlyExit, Output};

/// To the daemon this is just another tool that truncates its files, so it works without one too.
pub(crate) fn run(home: &Home, output: &Output, targets: &[String]) -> Result<(), EarlyExit> {
    let interest = client::log_subscription_for(home, targets)?;
    // The paths come from the home, which root must not trust if it is someone else's.
    home.prepare()?;
    let is_meant = |ledger: &LogManifest| {
        let covers = |app: &str| interest.covers(app, None);
        ledger
            .writers()
            .iter()
            .any(|writer| covers(&writer.app) && (writer.kind != LogStream::Event || covers("")))
    };
    let mut paths: BTreeSet<_> = LogManifest::all(home)
        .filter(is_meant)
        .filter(LogManifest::owns_log)
        .map(|l| l.log().to_owned())
        .collect();
    for (_, id) in &interest.slots {
        let slots = client::find_apps(home, &id.to_string())?.into_iter().flat_map(|app| app.slots);
        paths.extend(
            slots.filter_map(|slot| slot.logs).flat_map(|l| [l.out, l.error, l.combined]).flatten(),
        );
    }
    paths.retain(|path| path.symlink_metadata().is_ok_and(|file| file.is_file()));
    for path in &paths {
        let emptied = File::options()
            .write(true)
            .truncate(true)
            .custom_flags(OFlag::O_NONBLOCK.bits())
            .open(path);
        emptied.cannot(format_args!("empty {}", path.display()))?;
    }
    if output.json {
        output.print_json(&json!({ "emptied": paths }))
    } else {
        output.print_success(&format!("Emptied {} log files.", paths.len()))
    }
}
