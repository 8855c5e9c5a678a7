//! Finds and reads the files of systemd's configuration, for units and for logind.

use std::fs;
use std::path::{Path, PathBuf};

/// Returns the paths in `folder`, sorted. The list is empty if the folder cannot be read.
pub(super) fn list_folder(folder: &Path) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(folder) else { return Vec::new() };
    let mut paths: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Returns the `*.conf` files in a drop-in folder, sorted.
pub(super) fn list_drop_ins(folder: &Path) -> Vec<PathBuf> {
    let mut paths = list_folder(folder);
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "conf"));
    paths
}

/// Returns the contents of the files as one text. A file that cannot be read is skipped.
pub(super) fn read_concatenated(paths: impl IntoIterator<Item = PathBuf>) -> String {
    let texts: Vec<String> =
        paths.into_iter().filter_map(|path| fs::read_to_string(path).ok()).collect();
    texts.join("\n")
}

/// Returns the value of each `KEY=value` line that has this key, in order.
///
/// Sections are ignored, because none of the keys that pmr reads occurs in two sections.
pub(super) fn values_of<'a>(text: &'a str, key: &str) -> impl Iterator<Item = &'a str> {
    text.lines()
        .filter_map(|line| line.split_once('='))
        .filter(move |(line_key, _)| line_key.trim() == key)
        .map(|(_, value)| value.trim())
}
