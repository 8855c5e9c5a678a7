//! Checks that the source keeps to its layers, so that no dependency cycle can form.
//!
//! Each list names the modules of one folder from the lowest layer to the highest. A module may use
//! only those before it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use regex_lite::Regex;

const DAEMON_LAYERS: &[&str] = &[
    "sys",
    "support",
    "role",
    "stalls",
    "journal",
    "keeper_link",
    "keep_alive",
    "reporter",
    "process",
    "ports",
    "logs",
    "triggers",
    "worker",
    "keeper",
    "state_files",
    "releases",
    "supervisor",
    "control",
    "run",
    "debugger",
    "format_check",
    "format_tests",
];

const CLI_LAYERS: &[&str] =
    &["format_check", "args", "own_binary", "view", "systemd", "client", "tools", "commands"];

#[test]
fn the_daemon_keeps_to_its_layers() {
    assert_eq!(violations(&repository().join("daemon/src"), DAEMON_LAYERS), [""; 0]);
}

#[test]
fn the_command_line_keeps_to_its_layers() {
    assert_eq!(violations(&repository().join("cli/src"), CLI_LAYERS), [""; 0]);
}

#[test]
fn every_way_of_naming_a_higher_layer_is_reported() {
    let cases = [
        ("low.rs", "use crate::high::Item;"),
        ("low.rs", "use crate::{low::Other, high};"),
        ("low.rs", "use crate::{\n    low::{A, B},\n    high::Item,\n};"),
        ("low.rs", "fn f() { super::high::call() }"),
        ("low/mod.rs", "use super::high;"),
        ("low/inner.rs", "use super::super::high;"),
    ];
    for (file, source) in cases {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, source).unwrap();
        fs::write(folder.path().join("high.rs"), "use crate::low;").unwrap();

        assert_eq!(violations(folder.path(), &["low", "high"]), [format!("{file} uses high")]);
    }
}

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// Describes each use of a higher layer, and each module that has no place in `layers`.
fn violations(source_folder: &Path, layers: &[&str]) -> Vec<String> {
    let position = |module: &str| layers.iter().position(|layer| *layer == module);
    let mut violations = Vec::new();
    for file in rust_files(source_folder) {
        let relative = file.strip_prefix(source_folder).unwrap();
        let module_path = module_path(relative);
        let Some(module) = module_path.first() else {
            // The root of the crate may use every layer.
            continue;
        };
        let Some(own_layer) = position(module) else {
            violations.push(format!("{module} is not in the list of layers"));
            continue;
        };
        let source = fs::read_to_string(&file).unwrap();
        for used in names_used_from_root(&source, module_path.len()) {
            // A name that is no layer is an item of the root, through which a cycle could hide.
            if position(&used).is_none_or(|layer| layer > own_layer) {
                violations.push(format!("{} uses {used}", relative.display()));
            }
        }
    }
    violations
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

/// For example, `logs/files/mod.rs` is `["logs", "files"]`, and `lib.rs` is empty.
fn module_path(file: &Path) -> Vec<String> {
    let without_extension = file.with_extension("");
    let mut path: Vec<String> =
        without_extension.iter().map(|part| part.to_string_lossy().into_owned()).collect();
    if path == ["lib"] || path == ["main"] || path.last().is_some_and(|last| last == "mod") {
        path.pop();
    }
    path
}

/// Returns the names in the crate's root that `source` refers to. It reaches the root with `crate::`,
/// or with `depth` times `super::`.
fn names_used_from_root(source: &str, depth: usize) -> BTreeSet<String> {
    let code = Regex::new(r"(?m)^\s*//.*$").unwrap().replace_all(source, "");
    // An inline module of tests is one level deeper than its file.
    let (product, tests) = code.split_once("mod tests {").unwrap_or((&code, ""));

    let mut names = BTreeSet::new();
    for (code, depth) in [(product, depth), (tests, depth + 1)] {
        let root = Regex::new(&format!(r"\b(crate::|(super::){{{depth}}})")).unwrap();
        for found in root.find_iter(code) {
            names.extend(first_segments(&code[found.end()..]));
        }
    }
    names
}

/// Returns `a` for text that starts with `a::b`, and `a` and `c` for `{a::{b}, c}`.
fn first_segments(text: &str) -> Vec<String> {
    let first_word = |text: &str| -> String {
        text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
    };
    if !text.starts_with('{') {
        return vec![first_word(text)];
    }

    let mut segments = Vec::new();
    let mut nesting = 0;
    for (index, character) in text.char_indices() {
        match character {
            '{' => nesting += 1,
            '}' if nesting == 1 => break,
            '}' => nesting -= 1,
            _ => {}
        }
        if nesting == 1 && matches!(character, '{' | ',') {
            segments.push(first_word(&text[index + 1..]));
        }
    }
    segments.retain(|segment| !segment.is_empty());
    segments
}
