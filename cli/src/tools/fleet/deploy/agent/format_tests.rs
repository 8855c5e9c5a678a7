//! Pins the format of a host's deploy history against the samples in `tests/fixtures`.

use super::history::ReleaseHistory;
use crate::format_check::{FormatCheck, json_samples};

#[test]
fn deploy_history_matches_its_samples() {
    let mut check = FormatCheck::default();
    for sample in json_samples("deploy-history") {
        check.round_trip::<ReleaseHistory>(&sample);
    }
    // The saved apps inside a history have complete samples of their own.
    check.finish(concat!(env!("CARGO_CRATE_NAME"), "::"));
}
