//! Checks every kind of journal record against the journals in `tests/fixtures`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::Path;

use pmr_core::spec::{Autoscale, Probe};
use regex_lite::Regex;
use serde_json::{Value, json};

use super::stored_types::{RECORD_TYPES, read_journal, with_generations};
use crate::format_check::{ADD_A_FIXTURE, FormatCheck, KEEP_STORED_NAMES, Sample, fixture_paths};

/// One line of a journal that has a value.
struct RecordSample {
    kind: String,
    sample: Sample,
}

/// Returns every record in a journal, including the records that later lines replace.
fn record_samples(path: &Path) -> Vec<RecordSample> {
    let text = fs::read_to_string(path).unwrap();
    let mut records = Vec::new();
    for (index, line) in text.lines().enumerate().skip(1) {
        let words: Vec<&str> = line.splitn(3, ' ').collect();
        if let [kind, _key, json] = words[..] {
            let source = format!("{}:{} ({kind})", path.display(), index + 1);
            let sample = Sample { source, json: serde_json::from_str(json).unwrap() };
            records.push(RecordSample { kind: kind.to_owned(), sample });
        }
    }
    records
}

/// Checks the types inside untagged settings on their own, because serde buffers an untagged value
/// and so hides its lists of fields and variants.
fn check_untagged_settings(check: &mut FormatCheck, generation: &Sample) {
    let settings = &generation.json["spec"]["settings"];
    let part = |json: Value| Sample { source: generation.source.clone(), json };

    if settings["autoscale"].is_object() {
        check.round_trip::<Autoscale>(&part(settings["autoscale"].clone()));
    }
    // The probe is flattened into the health check, where it is written first.
    if let Some(health_check) = settings["health_check"].as_object()
        && let Some((variant, target)) = health_check.iter().next()
    {
        check.round_trip::<Probe>(&part(json!({ variant: target })));
    }
}

/// Adds the value of each `KIND` constant in the Rust files under `folder`, except in test code.
fn collect_declared_kinds(folder: &Path, pattern: &Regex, kinds: &mut BTreeSet<String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.file_stem().is_some_and(|stem| stem.to_string_lossy().ends_with("tests")) {
            continue;
        }
        if path.is_dir() {
            collect_declared_kinds(&path, pattern, kinds);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let source = fs::read_to_string(&path).unwrap();
            let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
            for line in code.lines().filter(|line| line.contains("KIND")) {
                kinds.extend(pattern.captures(line).map(|found| found[1].to_owned()));
            }
        }
    }
}

fn listed_kinds() -> BTreeSet<String> {
    RECORD_TYPES.iter().map(|record_type| record_type.kind.to_owned()).collect()
}

#[test]
fn records_match_their_samples() {
    let mut check = FormatCheck::default();
    for path in fixture_paths("journal") {
        let records = record_samples(&path);
        let generations = records
            .iter()
            .filter(|record| record.kind == "generation")
            .map(|record| &record.sample);

        with_generations(generations.clone(), || {
            for RecordSample { kind, sample } in &records {
                let Some(record_type) = RECORD_TYPES.iter().find(|listed| listed.kind == kind)
                else {
                    panic!("{}: no record type has this kind. {KEEP_STORED_NAMES}", sample.source);
                };
                (record_type.round_trip)(&mut check, sample);
            }
        });
        for generation in generations {
            check_untagged_settings(&mut check, generation);
        }
    }
    check.finish("");
}

#[test]
fn every_record_kind_has_a_sample() {
    let mut missing = listed_kinds();
    for path in fixture_paths("journal") {
        for record in record_samples(&path) {
            missing.remove(&record.kind);
        }
    }
    assert!(missing.is_empty(), "The record kinds {missing:?} have no sample. {ADD_A_FIXTURE}");
}

#[test]
fn every_record_kind_in_the_source_is_listed() {
    let pattern = Regex::new(r#"const KIND: &(?:'static )?str = "([^"]+)""#).unwrap();
    let mut declared = BTreeSet::new();
    collect_declared_kinds(Path::new(env!("CARGO_MANIFEST_DIR")), &pattern, &mut declared);
    assert_eq!(declared, listed_kinds(), "List each record type in RECORD_TYPES. {ADD_A_FIXTURE}");
}

#[test]
fn the_daemon_reads_every_sample_journal() {
    for path in fixture_paths("journal") {
        if let Err(error) = read_journal(&File::open(&path).unwrap()) {
            panic!("{}: {error}. {KEEP_STORED_NAMES}", path.display());
        }
    }
}
