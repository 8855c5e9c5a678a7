//! Chooses and validates the names of apps.

use std::path::Path;

/// The names of log files and archives contain the app's name, and must fit in 255 bytes.
const MAX_NAME_BYTES: usize = 200;

/// A script can be a whole command line, so a name that is derived from it is cut to this length.
const MAX_DEFAULT_NAME_CHARS: usize = 48;

/// Returns the script's file name without its extension, which is also pm2's default name.
pub fn default_name(script: &str) -> String {
    let stem = Path::new(script).file_stem().and_then(|stem| stem.to_str()).unwrap_or(script);
    let name: String = stem
        .chars()
        .take(MAX_DEFAULT_NAME_CHARS)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect();
    name.trim().to_owned()
}

/// Returns the first free name among `name`, `name-2`, `name-3` and so on.
pub fn unique_name(name: &str, is_free: impl Fn(&str) -> bool) -> String {
    let mut candidate = name.to_owned();
    let mut number = 1;
    while !is_free(&candidate) {
        number += 1;
        candidate = format!("{name}-{number}");
    }
    candidate
}

/// Checks that an app may have this name. The error completes the sentence "the name X ...".
pub(super) fn validate(name: &str) -> Result<(), &'static str> {
    if name.trim().is_empty() {
        Err("is empty")
    } else if name == "all" {
        Err("stands for every app")
    } else if name.len() > MAX_NAME_BYTES {
        Err("is longer than 200 bytes")
    } else if name.chars().any(char::is_control) {
        Err("holds a control character")
    } else {
        Ok(())
    }
}
