//! Checks serde types against the samples that releases wrote into `tests/fixtures`.
//!
//! Each crate that stores data includes this module in its unit tests. A [`FormatCheck`] fails if
//! reading a sample and writing it back loses or changes anything, or if the types have a field or
//! variant that occurs in no sample. `tests/fixtures/0.2/README.md` explains what to do then.

mod coverage;
mod tracer;

use std::any::type_name;
use std::fs;
use std::path::{Path, PathBuf};

use coverage::Coverage;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tracer::Tracer;

/// The advice for a stored name that has changed.
pub(crate) const KEEP_STORED_NAMES: &str = "A released format has changed. Never edit a fixture: \
    keep the stored name with #[serde(rename = \"...\")], and give a new field a default.";

/// The advice for an addition that has no sample.
pub(crate) const ADD_A_FIXTURE: &str = "Put new samples in a new fixture file, and never edit an \
    existing one. See tests/fixtures/0.2/README.md.";

/// One stored JSON value.
pub(crate) struct Sample {
    /// Where the value is from, for failure messages.
    pub(crate) source: String,
    pub(crate) json: Value,
}

/// Returns the entries of every release's fixture folder whose names start with `prefix`.
pub(crate) fn fixture_paths(prefix: &str) -> Vec<PathBuf> {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR"))
        .ancestors()
        .map(|folder| folder.join("tests/fixtures"))
        .find(|folder| folder.is_dir())
        .expect("the workspace has tests/fixtures");

    let mut paths = Vec::new();
    for release in fs::read_dir(fixtures).unwrap() {
        let release = release.unwrap().path();
        if !release.is_dir() {
            continue;
        }
        for entry in fs::read_dir(release).unwrap() {
            let entry = entry.unwrap();
            if entry.file_name().to_string_lossy().starts_with(prefix) {
                paths.push(entry.path());
            }
        }
    }

    assert!(!paths.is_empty(), "no fixture's name starts with {prefix}");
    paths.sort();
    paths
}

/// Returns every JSON value in the fixture files whose names start with `prefix`.
pub(crate) fn json_samples(prefix: &str) -> Vec<Sample> {
    let mut samples = Vec::new();
    for path in fixture_paths(prefix) {
        let text = fs::read_to_string(&path).unwrap();
        for (index, json) in serde_json::Deserializer::from_str(&text).into_iter().enumerate() {
            let source = format!("{}, value {}", path.display(), index + 1);
            samples.push(Sample { source, json: json.unwrap() });
        }
    }
    samples
}

/// Collects what is wrong with a set of samples, so that one test run reports all of it.
#[derive(Default)]
pub(crate) struct FormatCheck {
    /// What the types can store, and how much of that the samples contain.
    in_samples: Coverage,
    /// The same for the samples as the current code writes them back. This reveals new fields of
    /// flattened and untagged types, for which serde gives no list of fields.
    in_rewritten: Coverage,
    incompatibilities: Vec<String>,
}

impl FormatCheck {
    /// Reads `sample` as a `T`, writes it back, and records any difference.
    pub(crate) fn round_trip<T: Serialize + DeserializeOwned>(&mut self, sample: &Sample) {
        let source = &sample.source;
        let tracer = Tracer::new(&sample.json, type_name::<T>(), &self.in_samples);
        let value = match T::deserialize(tracer) {
            Ok(value) => value,
            Err(error) => {
                self.incompatibilities.push(format!("{source}: cannot be read: {error}"));
                return;
            }
        };

        // Going through text, as the real writers do, keeps an `f32` from gaining digits.
        let text = serde_json::to_string(&value).unwrap();
        let rewritten: Value = serde_json::from_str(&text).unwrap();
        self.compare(&format!("{source}: "), &sample.json, &rewritten);

        let tracer = Tracer::new(&rewritten, type_name::<T>(), &self.in_rewritten);
        if let Err(error) = T::deserialize(tracer) {
            self.incompatibilities.push(format!("{source}: cannot be read again: {error}"));
        }
    }

    /// Records each part of `stored` that `rewritten` lacks or has changed. Added keys are allowed.
    fn compare(&mut self, path: &str, stored: &Value, rewritten: &Value) {
        match (stored, rewritten) {
            (Value::Object(stored), Value::Object(rewritten)) => {
                for (key, stored) in stored {
                    let path = format!("{path}.{key}");
                    match rewritten.get(key) {
                        Some(rewritten) => self.compare(&path, stored, rewritten),
                        None => self.incompatibilities.push(format!("{path} is dropped")),
                    }
                }
            }
            (Value::Array(stored), Value::Array(rewritten)) if stored.len() == rewritten.len() => {
                for (index, stored) in stored.iter().enumerate() {
                    self.compare(&format!("{path}[{index}]"), stored, &rewritten[index]);
                }
            }
            _ if stored == rewritten => {}
            _ => self.incompatibilities.push(format!("{path} was {stored}, and is {rewritten}")),
        }
    }

    /// Panics if a sample did not survive its round trip, or if something has no sample.
    ///
    /// Samples are demanded only for the types whose Rust path starts with `type_prefix`.
    pub(crate) fn finish(self, type_prefix: &str) {
        assert!(
            self.incompatibilities.is_empty(),
            "{KEEP_STORED_NAMES}\n{}",
            self.incompatibilities.join("\n")
        );

        let mut missing = self.in_samples.possible();
        missing.extend(self.in_rewritten.possible());
        missing.retain(|item| item.starts_with(type_prefix) && !self.in_samples.has_seen(item));
        assert!(
            missing.is_empty(),
            "These occur in no sample, or only as null (?) or empty ([], {{}}). {ADD_A_FIXTURE}\n{}",
            Vec::from_iter(missing).join("\n")
        );
    }
}
