//! Parses an env file, or the output of `env_command`.
//!
//! The text is either a JSON object, or lines of `NAME=value` with `#` comments. A quoted value may
//! span several lines. `$` is never expanded.

use std::path::Path;

use crate::spec::Variables;
use crate::{Error, Result, text};

const BLANKS: [char; 2] = [' ', '\t'];

/// A syntax error. It never quotes the text, because env files hold secrets.
#[derive(Debug, PartialEq)]
pub(super) struct DotenvError {
    /// The number of the line, starting at 1.
    pub(super) line: usize,
    pub(super) message: &'static str,
}

/// Reads the variables in an env file. A file that does not exist has no variables.
pub fn read_env_file(path: &Path) -> Result<Variables> {
    let text = text::read(path)?.unwrap_or_default();
    parse(&text).map_err(|error| Error::new(error.message))
}

pub(super) fn parse(text: &str) -> Result<Variables, DotenvError> {
    if text.trim_start().starts_with('{') { parse_json(text) } else { parse_lines(text) }
}

fn parse_json(text: &str) -> Result<Variables, DotenvError> {
    let json = serde_json::from_str(text)
        .map_err(|error| DotenvError { line: error.line(), message: "this is not valid JSON" })?;
    Variables::from_json(&json)
        .ok_or(DotenvError { line: 1, message: "a name holds = or is empty" })
}

fn parse_lines(text: &str) -> Result<Variables, DotenvError> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let mut parser = DotenvParser { rest: &text };
    let mut variables = Variables::default();

    while parser.skip_to_assignment() {
        let offset = text.len() - parser.rest.len();
        let (name, value) = parser
            .take_assignment()
            .map_err(|message| DotenvError { line: text::line_at(&text, offset), message })?;
        variables.0.insert(name.to_owned(), value);
    }
    Ok(variables)
}

/// Consumes lines of `NAME=value`. Its errors are messages for a [`DotenvError`].
struct DotenvParser<'a> {
    /// The text that has not been consumed yet.
    rest: &'a str,
}

impl<'a> DotenvParser<'a> {
    /// Skips whitespace and comment lines. Returns `false` at the end of the text.
    fn skip_to_assignment(&mut self) -> bool {
        loop {
            self.rest = self.rest.trim_start();
            if !self.rest.starts_with('#') {
                return !self.rest.is_empty();
            }
            self.take_line();
        }
    }

    /// Consumes the rest of the current line, and returns it without its newline.
    fn take_line(&mut self) -> &'a str {
        let (line, rest) = self.rest.split_once('\n').unwrap_or((self.rest, ""));
        self.rest = rest;
        line
    }

    fn take_assignment(&mut self) -> Result<(&'a str, String), &'static str> {
        self.skip_export_keyword();
        let name = self.take_name_and_separator().ok_or("expected NAME=value")?;
        let value = self.take_value()?;
        if value.contains('\0') {
            return Err("a value holds a NUL byte");
        }
        Ok((name, value))
    }

    fn skip_export_keyword(&mut self) {
        // In `export = 1`, the word is the name of a variable.
        if let Some(rest) = self.rest.strip_prefix("export")
            && rest.starts_with(BLANKS)
            && !rest.trim_start().starts_with('=')
        {
            self.rest = rest.trim_start();
        }
    }

    /// Consumes `NAME=` or `NAME: `, and returns the name.
    fn take_name_and_separator(&mut self) -> Option<&'a str> {
        let is_name_char = |c: char| c.is_alphanumeric() || "_.-".contains(c);
        let name_len = self.rest.find(|c| !is_name_char(c)).unwrap_or(self.rest.len());
        let (name, rest) = self.rest.split_at(name_len);
        if name.is_empty() {
            return None;
        }

        let rest = rest.trim_start_matches(BLANKS);
        self.rest = rest.strip_prefix('=').or_else(|| rest.strip_prefix(": "))?;
        Some(name)
    }

    /// Consumes a value and the rest of the line on which it ends.
    fn take_value(&mut self) -> Result<String, &'static str> {
        let mut chars = self.rest.trim_start_matches(BLANKS).chars();
        let Some(quote @ ('"' | '\'' | '`')) = chars.next() else {
            return Ok(strip_comment(self.take_line()).trim().to_owned());
        };

        self.rest = chars.as_str();
        let value = self.take_quoted(quote).ok_or("a quote is not closed")?;
        let after_quote = self.take_line().trim();
        if !after_quote.is_empty() && !after_quote.starts_with('#') {
            return Err("text follows the closing quote");
        }
        Ok(value)
    }

    /// Consumes the text up to and including the closing `quote`. Only double quotes have escapes.
    fn take_quoted(&mut self, quote: char) -> Option<String> {
        let mut value = String::new();
        let mut chars = self.rest.chars();
        loop {
            match chars.next()? {
                c if c == quote => break,
                '\\' if quote == '"' => match chars.next()? {
                    'n' => value.push('\n'),
                    'r' => value.push('\r'),
                    't' => value.push('\t'),
                    escaped @ ('"' | '\\') => value.push(escaped),
                    other => value.extend(['\\', other]),
                },
                c => value.push(c),
            }
        }
        self.rest = chars.as_str();
        Some(value)
    }
}

/// Removes the comment from an unquoted value. A `#` only starts a comment after a blank, so a
/// colour or a password may contain one.
fn strip_comment(value: &str) -> &str {
    let comment_start = [" #", "\t#"].iter().filter_map(|marker| value.find(marker)).min();
    &value[..comment_start.unwrap_or(value.len())]
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[test]
    fn values_are_unquoted_but_not_expanded() {
        for (text, value) in [
            ("A=a b ", "a b"),
            ("export A = 1 # why", "1"),
            ("A=#fff", "#fff"),
            ("A= # nothing", ""),
            ("A=p$HOME${X}=", "p$HOME${X}="),
            ("A='x\\n\ny' # why", "x\\n\ny"),
            ("A=\"say \\\"hi\\\"\\n\\d\"", "say \"hi\"\n\\d"),
            ("# c\r\nA=0\r\nA: 1\r\n", "1"),
            ("{\"A\": [1]}", "[1]"),
        ] {
            assert_eq!(parse(text).unwrap().0["A"], value, "{text}");
        }
    }

    #[test]
    fn an_error_has_its_line_number() {
        for (text, line) in
            [("A=1\n\nB", 3), ("A=\"1\nB=2", 1), ("A='1\n2'\n=3", 3), ("A='1' 2", 1), ("{\n,", 2)]
        {
            assert_eq!(parse(text).unwrap_err().line, line, "{text}");
        }
    }

    /// Returns a short string, made mostly of characters that are special to the parser.
    fn random_text(rng: &mut Rng) -> String {
        let alphabet: Vec<char> = "aB_=#$'\"`\\ \t\n\r:{é".chars().collect();
        (0..rng.usize(..16)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect()
    }

    #[test]
    fn any_double_quoted_value_round_trips() {
        for seed in 0..3000 {
            let rng = &mut Rng::with_seed(seed);
            let mut variables = Variables::default();
            let mut text = String::new();
            for number in 0..rng.usize(..5) {
                let name = format!("V{number}");
                let value = random_text(rng);
                let escaped = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\r', "\\r");
                let before = ["", "export ", "\n # x\n"][rng.usize(..3)];
                let after = ["\n", " # \"\r\n"][rng.usize(..2)];

                text += &format!("{before}{name}=\"{escaped}\"{after}");
                variables.0.insert(name, value);
            }
            assert_eq!(parse(&text), Ok(variables), "seed {seed}");
        }
    }

    #[test]
    fn random_text_does_not_panic_the_parser() {
        for seed in 0..3000 {
            let rng = &mut Rng::with_seed(seed);
            let text = format!("A={}{}", random_text(rng), random_text(rng));
            if let Err(error) = parse(&text) {
                assert!(error.line <= text.len(), "seed {seed}");
            }
        }
    }
}
