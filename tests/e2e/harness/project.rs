//! For tests that write a project of their own, and look at what pmr makes of it.

use std::collections::BTreeMap;
use std::fs;

use serde_json::Value;

use super::{Sandbox, Slot, eventually};

impl Sandbox {
    /// Writes a file in [`Self::folder`], and the folders that lead to it.
    pub(crate) fn put(&self, path: &str, content: impl AsRef<[u8]>) {
        let path = self.folder().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Writes a shell script that can be executed. A child process makes the final copy, as a
    /// file that this one had open for writing could fail with `ETXTBSY`.
    pub(crate) fn put_program(&self, path: &str, body: &str) {
        self.put(&format!("{path}.draft"), format!("#!/bin/sh\n{body}\n"));
        self.sh(&format!("install {path}.draft {path} && rm {path}.draft"));
    }

    /// The absolute form of a path in [`Self::folder`], or of that folder for `""`.
    pub(crate) fn absolute(&self, path: &str) -> String {
        self.folder().join(path).to_str().unwrap().trim_end_matches('/').to_owned()
    }

    /// The apps that `pmr check ARGS` resolves.
    #[track_caller]
    pub(crate) fn checked(&self, args: &str) -> Vec<Value> {
        self.ok(&format!("check {args} --json")).json()["apps"].as_array().expect("apps").clone()
    }

    /// The name of each slot.
    #[track_caller]
    pub(crate) fn names(&self) -> Vec<String> {
        self.slots().into_iter().map(|slot| slot.name).collect()
    }

    #[track_caller]
    pub(crate) fn statuses(&self) -> Vec<String> {
        self.slots().into_iter().map(|slot| slot.status).collect()
    }

    #[track_caller]
    pub(crate) fn restart_counts(&self) -> Vec<u64> {
        self.slots().iter().map(|slot| slot.restarts).collect()
    }

    /// The first slot of an app.
    #[track_caller]
    pub(crate) fn slot_of(&self, name: &str) -> Slot {
        let slots = self.slots();
        let names: Vec<String> = slots.iter().map(|slot| slot.name.clone()).collect();
        let Some(slot) = slots.into_iter().find(|slot| slot.name == name) else {
            panic!("no {name} among {names:?}");
        };
        slot
    }
}

impl Slot {
    /// What the worker really got, by the kernel's word.
    #[track_caller]
    pub(crate) fn variables(&self) -> BTreeMap<String, String> {
        // It reads as empty in the middle of an `exec`.
        eventually("the worker has an environment", || {
            Some(self.process.env()).filter(|env| env.contains_key("pm_id"))
        })
    }

    /// Checks each `NAME=value`, and that each bare `NAME` is not set.
    #[track_caller]
    pub(crate) fn assert_variables(&self, expected: &[&str]) {
        let env = self.variables();
        let describe = |entry: &&str| {
            let name = entry.split('=').next().unwrap();
            env.get(name).map_or(name.to_owned(), |value| format!("{name}={value}"))
        };
        assert_eq!(expected.iter().map(describe).collect::<Vec<_>>(), expected, "{}", self.name);
    }
}

/// Checks that `found` has all that `expected` has. Objects may have more keys, and `null`
/// matches a missing one.
#[track_caller]
pub(crate) fn assert_has(found: &Value, expected: &Value) {
    if let Some(difference) = difference(found, expected) {
        panic!("{difference}, in:\n{found}");
    }
}

fn difference(found: &Value, expected: &Value) -> Option<String> {
    match (found, expected) {
        (Value::Object(_), Value::Object(members)) => members.iter().find_map(|(key, expected)| {
            Some(format!(".{key}{}", difference(&found[key], expected)?))
        }),
        (Value::Array(found), Value::Array(expected)) if found.len() == expected.len() => {
            let mut pairs = found.iter().zip(expected).enumerate();
            pairs.find_map(|(index, (a, b))| Some(format!("[{index}]{}", difference(a, b)?)))
        }
        _ => (found != expected).then(|| format!(" is {found}, not {expected}")),
    }
}

#[track_caller]
pub(crate) fn assert_lacks(text: &str, part: &str) {
    assert!(!text.contains(part), "did not expect {part:?} in:\n{text}");
}

/// Checks that one line has all of `parts`.
#[track_caller]
pub(crate) fn assert_line(text: &str, parts: &[&str]) {
    let found = text.lines().any(|line| parts.iter().all(|part| line.contains(part)));
    assert!(found, "expected a line with {parts:?} in:\n{text}");
}
