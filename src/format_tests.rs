//! Pins the formats of saved lists and stored events against the samples in `tests/fixtures`.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use crate::event::{Event, EventKind};
use crate::format_check::{ADD_A_FIXTURE, FormatCheck, Sample, fixture_paths, json_samples};
use crate::spec::{EnvFilter, Toggle};
use crate::store::saved::{self, SavedApp};

/// Returns each app of each sample list.
fn saved_app_samples() -> Vec<Sample> {
    let mut apps = Vec::new();
    for list in json_samples("saved-list") {
        for app in list.json["apps"].as_array().unwrap() {
            apps.push(Sample { source: list.source.clone(), json: app.clone() });
        }
    }
    apps
}

#[test]
fn saved_apps_match_their_samples() {
    let mut check = FormatCheck::default();
    for sample in saved_app_samples() {
        check.round_trip::<SavedApp>(&sample);
    }
    check.finish("");
}

#[test]
fn a_saved_list_loads_and_keeps_its_keys() {
    for fixture in fixture_paths("saved-list") {
        // Loading moves a file aside if it is damaged, so the test works on a copy.
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("list.json");
        fs::copy(&fixture, &path).unwrap();
        let stored: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();

        let loaded = saved::load(&path).unwrap();
        assert_eq!(loaded.warnings, Vec::<String>::new());
        let apps = loaded.apps.unwrap();
        assert_eq!(apps.len(), stored["apps"].as_array().unwrap().len());

        saved::store(&path, &apps).unwrap();
        let rewritten: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        for key in stored.as_object().unwrap().keys() {
            assert!(rewritten.get(key).is_some(), "{}: {key} is dropped", fixture.display());
        }
    }
}

/// Serde cannot list the variants of an untagged enum. The matches here are exhaustive, so a new
/// variant stops this test from compiling until the variant is added, along with a sample.
#[test]
fn every_form_of_an_untagged_setting_has_a_sample() {
    let mut missing = BTreeSet::from(["all", "named", "containing", "off", "on"]);
    for sample in saved_app_samples() {
        let settings = serde_json::from_value::<SavedApp>(sample.json).unwrap().spec.settings;
        if let Some(filter) = settings.filter_env {
            missing.remove(match filter {
                EnvFilter::All(_) => "all",
                EnvFilter::Named(_) => "named",
                EnvFilter::Containing(_) => "containing",
            });
        }
        if let Some(health_check) = settings.health_check {
            missing.remove(match health_check {
                Toggle::Off(_) => "off",
                Toggle::On(_) => "on",
            });
        }
    }
    assert!(missing.is_empty(), "The forms {missing:?} have no sample. {ADD_A_FIXTURE}");
}

#[test]
fn events_match_their_samples() {
    let mut check = FormatCheck::default();
    for sample in json_samples("events") {
        check.round_trip::<Event>(&sample);
    }
    check.finish("");
}

#[test]
fn every_kind_of_event_has_a_sample() {
    // An internally tagged enum lists its variants only in the error for an unknown variant.
    let error =
        serde_json::from_value::<EventKind>(json!({ "event": "" })).unwrap_err().to_string();
    let (_, names) = error.split_once("expected one of ").unwrap();
    let mut missing: BTreeSet<&str> =
        names.split(", ").map(|name| name.trim_matches('`')).collect();

    for sample in json_samples("events") {
        missing.remove(sample.json["event"].as_str().unwrap());
    }
    assert!(missing.is_empty(), "The events {missing:?} have no sample. {ADD_A_FIXTURE}");
}
