//! Finds the line that a key is on, for error messages.
//!
//! The search uses the file's text instead of a parser's positions. It therefore works the same
//! way for every format, including JavaScript, whose values come from Node without any positions.
//!
//! In this file a line *index* starts at 0, and a line *number* starts at 1.

use std::cell::RefCell;
use std::collections::HashMap;

use serde_json::Value;

use super::comments::strip_comments;

/// An app's keys usually follow its name, so a line before the name counts as this many times
/// further away than a line after it.
const BEFORE_NAME_DISTANCE_FACTOR: usize = 8;

/// A `script` key that is more lines than this before an app's name belongs to another app.
const MAX_SCRIPT_LINES_BEFORE_NAME: usize = 3;

/// Finds the lines of the keys of a file's apps.
pub(super) struct AppKeyLines<'a> {
    /// The file's text without comments.
    code: String,
    apps: &'a [Value],
    /// The result of [`Self::match_in_order`] for each key that has been looked up.
    cache: RefCell<HashMap<String, Vec<Option<usize>>>>,
}

impl<'a> AppKeyLines<'a> {
    pub(super) fn new(text: &str, apps: &'a [Value]) -> Self {
        Self { code: strip_comments(text), apps, cache: RefCell::default() }
    }

    /// Returns the line number of `key` in an app, or else the line number of the app's name.
    pub(super) fn find(&self, app_index: usize, key: &str) -> Option<usize> {
        let mut cache = self.cache.borrow_mut();
        let matches = cache.entry(key.to_owned()).or_insert_with(|| self.match_in_order(key));
        let index = matches[app_index].or_else(|| self.guess(&self.apps[app_index], key))?;
        Some(index + 1)
    }

    /// Returns the line index of `key` for each app.
    ///
    /// If the text has the key exactly once for each app that has it, the occurrences belong to
    /// those apps in order. Otherwise, as with a YAML anchor or a loop in JavaScript, every result
    /// is `None`.
    fn match_in_order(&self, key: &str) -> Vec<Option<usize>> {
        let lines: Vec<&str> = self.code.lines().collect();
        let occurrences = find_occurrences(&lines, key);
        let apps_with_key: Vec<usize> =
            (0..self.apps.len()).filter(|&index| self.apps[index].get(key).is_some()).collect();

        let mut matches = vec![None; self.apps.len()];
        if occurrences.len() == apps_with_key.len() {
            for (app_index, line_index) in apps_with_key.into_iter().zip(occurrences) {
                matches[app_index] = Some(line_index);
            }
        }
        matches
    }

    /// Returns the index of the line that most likely has the app's `key`, or else of the first
    /// line that mentions the app's name.
    fn guess(&self, app: &Value, key: &str) -> Option<usize> {
        let lines: Vec<&str> = self.code.lines().collect();
        let name = app["name"].as_str();
        let name_index = name.and_then(|name| lines.iter().position(|line| has_word(line, name)));

        let value = match app.get(key) {
            Some(Value::String(text)) => text.clone(),
            Some(other) => other.to_string(),
            None => return name_index,
        };

        // Prefer a line that has the value too, and then the line that is nearest to the name.
        let best = find_occurrences(&lines, key).into_iter().min_by_key(|&index| {
            let lacks_value = !lines[index].contains(&value);
            (lacks_value, distance_from_name(index, name_index))
        });
        let Some(best) = best else { return name_index };

        // The line of `script` serves as the location of the whole app. If the app shares that key
        // with other apps or computes it, the line of its name is more useful.
        if key == "script"
            && let Some(name_index) = name_index
        {
            let is_far_before_name = best + MAX_SCRIPT_LINES_BEFORE_NAME < name_index;
            if is_far_before_name || !lines[best].contains(&value) {
                return Some(name_index);
            }
        }
        Some(best)
    }
}

fn has_word(line: &str, word: &str) -> bool {
    let is_word_char = |c: char| c.is_alphanumeric() || c == '-' || c == '_';
    line.split(|c| !is_word_char(c)).any(|candidate| candidate == word)
}

fn distance_from_name(index: usize, name_index: Option<usize>) -> usize {
    match name_index {
        None => 0,
        Some(name_index) if index >= name_index => index - name_index,
        Some(name_index) => (name_index - index) * BEFORE_NAME_DISTANCE_FACTOR,
    }
}

/// Returns the line number of a top-level key, which is the least indented line that has the key.
pub(super) fn find_top_level(text: &str, key: &str) -> Option<usize> {
    let code = strip_comments(text);
    let lines: Vec<&str> = code.lines().collect();

    let indentation = |index: &usize| lines[*index].find(|c| c != ' ');
    let index = find_occurrences(&lines, key).into_iter().min_by_key(indentation)?;
    Some(index + 1)
}

/// Returns the line number of a key in nested tables, such as `["deploy", "production"]`.
///
/// The result is the first line with the key, counted from where the innermost table opens.
pub(super) fn find_nested(text: &str, tables: &[&str], key: &str) -> Option<usize> {
    let code = strip_comments(text);
    let lines: Vec<&str> = code.lines().collect();

    let mut start = 0;
    for table in tables {
        start += lines[start..].iter().position(|line| opens_table(line, table))?;
    }
    let index = start + lines[start..].iter().position(|line| count_key(line, key) > 0)?;
    Some(index + 1)
}

fn opens_table(line: &str, table: &str) -> bool {
    let is_toml_header = line.trim_start().starts_with('[')
        && line.split(['[', ']', '.', '"']).any(|part| part == table);
    is_toml_header || count_key(line, table) > 0
}

/// Returns the line index of each occurrence of `key`. An index repeats if its line has several.
fn find_occurrences(lines: &[&str], key: &str) -> Vec<usize> {
    let mut occurrences = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        occurrences.extend(std::iter::repeat_n(index, count_key(line, key)));
    }
    occurrences
}

/// Counts how often `key`, with or without quotes, starts an entry and is followed by `:` or `=`.
fn count_key(line: &str, key: &str) -> usize {
    const QUOTES: [char; 2] = ['"', '\''];

    let mut count = 0;
    for (offset, _) in line.match_indices(key) {
        let before = line[..offset].trim_end_matches(QUOTES).trim();
        let after = line[offset + key.len()..].trim_start_matches(QUOTES).trim_start();

        // A `-` starts an item of a YAML list.
        let starts_entry = before.is_empty() || before == "-" || before.ends_with(['{', ',']);
        if starts_entry && after.starts_with([':', '=']) {
            count += 1;
        }
    }
    count
}
