//! Pins the formats that one version of the daemon or the keeper leaves for the next version.
//!
//! The samples are in `tests/fixtures`, in one folder for each release.

mod journal;
mod stored_types;

use serde::Serialize;
use serde::de::DeserializeOwned;
use stored_types::{AppHistoryFile, KeeperHandOver, KeeperMessage, WorkerRoster};

use crate::format_check::{FormatCheck, json_samples};

/// Checks `T` against the JSON fixtures whose names start with `prefix`.
fn assert_pinned<T: Serialize + DeserializeOwned>(prefix: &str) {
    let mut check = FormatCheck::default();
    for sample in json_samples(prefix) {
        check.round_trip::<T>(&sample);
    }
    check.finish("");
}

#[test]
fn keeper_hand_over_matches_its_samples() {
    assert_pinned::<KeeperHandOver>("keeper-hand-over");
}

#[test]
fn keeper_messages_match_their_samples() {
    assert_pinned::<KeeperMessage>("keeper-messages");
}

#[test]
fn worker_roster_matches_its_samples() {
    assert_pinned::<WorkerRoster>("roster");
}

#[test]
fn app_history_matches_its_samples() {
    // The specs inside are left out, because the samples of saved lists pin those.
    for own_types in ["pmr_daemon", "pmr_engine", "pmr_core::protocol"] {
        let mut check = FormatCheck::default();
        for sample in json_samples("app-history") {
            check.round_trip::<AppHistoryFile>(&sample);
        }
        check.finish(own_types);
    }
}
