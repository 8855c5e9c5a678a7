//! Finds the line that a key is on.
//!
//! It goes by the text and not by a parser's positions. That way it works alike for every format,
//! and for JavaScript, whose values come from Node with no positions at all.

use std::cell::RefCell;
use std::collections::HashMap;

use serde_json::Value;

pub(super) struct Finder<'a> {
    code: String,
    apps: &'a [Value],
    /// By key, what [`Self::in_order`] has found.
    known: RefCell<HashMap<String, Vec<Option<usize>>>>,
}

impl<'a> Finder<'a> {
    pub(super) fn new(text: &str, apps: &'a [Value]) -> Self {
        Self { code: without_comments(text, false), apps, known: RefCell::default() }
    }

    /// The line of `key` in the app with this `number`, or else of the app's name.
    pub(super) fn find(&self, number: usize, key: &str) -> Option<usize> {
        let mut known = self.known.borrow_mut();
        let in_order = known.entry(key.to_owned()).or_insert_with(|| self.in_order(key));
        in_order[number].or_else(|| guess(&self.code, &self.apps[number], key))
    }

    /// Where each app spells the key out, they come in the same order.
    fn in_order(&self, key: &str) -> Vec<Option<usize>> {
        let mut found = occurrences(&Vec::from_iter(self.code.lines()), key);
        if found.len() != self.apps.iter().filter_map(|app| app.get(key)).count() {
            found.clear();
        }
        let mut found = found.into_iter();
        self.apps.iter().map(|app| app.get(key).and_then(|_| Some(found.next()? + 1))).collect()
    }
}

fn guess(code: &str, app: &Value, key: &str) -> Option<usize> {
    let lines: Vec<&str> = code.lines().collect();
    let found = occurrences(&lines, key);
    let is_in_word = |c: char| c.is_alphanumeric() || c == '-' || c == '_';
    let names_app = |line: &&str| line.split(|c| !is_in_word(c)).any(|word| app["name"] == word);
    let named = lines.iter().position(names_app);
    let value = app[key].as_str().map_or_else(|| app[key].to_string(), str::to_owned);
    // Keys mostly follow the name.
    let distance = |line: usize| {
        named.map_or(0, |named| if line < named { (named - line) * 8 } else { line - named })
    };
    let best = found
        .into_iter()
        .filter(|_| app.get(key).is_some())
        .min_by_key(|&line| (!lines[line].contains(&value), distance(line)));
    let is_spelt_out = best.is_some_and(|line| {
        key != "script"
            || lines[line].contains(&value) && named.is_none_or(|named| line + 3 >= named)
    });
    best.filter(|_| is_spelt_out).or(named).or(best).map(|line| line + 1)
}

/// The least indented line that has `key`.
pub(super) fn find_outermost(text: &str, key: &str) -> Option<usize> {
    let code = without_comments(text, false);
    let lines: Vec<&str> = code.lines().collect();
    occurrences(&lines, key)
        .into_iter()
        .min_by_key(|&line| lines[line].find(|c| c != ' '))
        .map(|line| line + 1)
}

/// The first line that has `key` after the `tables` have opened, each within the one before.
pub(super) fn find_in(text: &str, tables: &[&str], key: &str) -> Option<usize> {
    let code = without_comments(text, false);
    let lines: Vec<&str> = code.lines().collect();
    let opening = |from: usize, table: &&str| {
        let is_header = |line: &str| {
            line.trim_start().starts_with('[')
                && line.split(['[', ']', '.', '"']).any(|it| it == *table)
        };
        (from..lines.len())
            .find(|&at| is_header(lines[at]) || !occurrences(&lines[at..=at], table).is_empty())
    };
    let start = tables.iter().try_fold(0, opening)?;
    occurrences(&lines[start..], key).first().map(|line| start + line + 1)
}

/// The index of the line, for each time that `key` stands before a `:` or a `=`.
fn occurrences(lines: &[&str], key: &str) -> Vec<usize> {
    let is_key = |line: &str, at: usize| {
        let before = line[..at].trim_end_matches(['"', '\'']).trim_end();
        let after = line[at + key.len()..].trim_start_matches(['"', '\'']).trim_start();
        (before.is_empty() || before.ends_with(['{', ',']) || before.trim_start() == "-")
            && after.starts_with([':', '='])
    };
    let in_line = |(index, line): (usize, &&str)| {
        vec![index; line.match_indices(key).filter(|&(at, _)| is_key(line, at)).count()]
    };
    lines.iter().enumerate().flat_map(in_line).collect()
}

/// The text with its lines in place, less `//`, `/* */` and `#` comments. For `json`, less what is in
/// strings as well.
pub(super) fn without_comments(text: &str, json: bool) -> String {
    enum State {
        Code,
        Quoted(char),
        Escaped(char),
        Line,
        Block,
    }
    let (mut code, mut state, mut previous) =
        (String::with_capacity(text.len()), State::Code, '\n');
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        // In YAML these marks occur within words, as in URLs and patterns.
        let may_begin = json || previous.is_whitespace() || "{[,;".contains(previous);
        state = match (state, c) {
            (State::Code, '/') if may_begin && chars.next_if_eq(&'*').is_some() => State::Block,
            (State::Code, '/') if may_begin && chars.peek() == Some(&'/') => State::Line,
            (State::Code, '#') if may_begin && !json => State::Line,
            (State::Code, '"' | '\'') => State::Quoted(c),
            (State::Quoted(quote), '\\') => State::Escaped(quote),
            (State::Quoted(quote), _) if c == quote || c == '\n' => State::Code,
            (State::Escaped(quote), _) => State::Quoted(quote),
            (State::Line, '\n' | '\r' | '\u{2028}' | '\u{2029}') => State::Code,
            (State::Block, '*') if chars.next_if_eq(&'/').is_some() => {
                state = State::Code;
                continue;
            }
            (unchanged, _) => unchanged,
        };
        let is_kept = match state {
            State::Code => true,
            State::Quoted(_) | State::Escaped(_) => !json,
            State::Line | State::Block => false,
        };
        code.extend((is_kept || c == '\n').then_some(c));
        previous = c;
    }
    code
}
