//! Masks values that look secret, in variables, command lines and free text.

use std::sync::LazyLock;

use regex_lite::Regex;
use serde_json::Value;

use crate::args::RevealArgs;

const MASK: &str = "***";

/// Anywhere in a name.
const PARTS: [&str; 8] =
    ["SECRET", "PASS", "TOKEN", "CREDENTIAL", "PRIVATE", "APIKEY", "WEBHOOK", "COOKIE"];

/// As a whole word of a name.
const WORDS: [&str; 7] = ["KEY", "KEYS", "AUTH", "DSN", "SALT", "PW", "PWD"];

/// Masks values that look secret. The default masks them; `--reveal` turns the masking off.
#[derive(Clone, Copy, Default)]
pub(crate) struct Redactor {
    reveal: bool,
}

impl From<RevealArgs> for Redactor {
    fn from(args: RevealArgs) -> Self {
        Self { reveal: args.reveal }
    }
}

impl Redactor {
    /// The value of the variable `name`, as it may be shown.
    pub(crate) fn redact_variable(self, name: &str, value: &str) -> String {
        let name = name.to_ascii_uppercase();
        let is_secret = PARTS.iter().any(|part| name.contains(part))
            || (name != "PWD" && name.split(['_', '-', '.']).any(|word| WORDS.contains(&word)));
        match () {
            () if self.reveal || value.is_empty() => value.to_owned(),
            () if is_secret || value.contains("PRIVATE KEY-----") => MASK.to_owned(),
            () => self.redact_text(value),
        }
    }

    /// Whether a word of a command, which follows the word `before`, looks secret. It may be a whole line.
    pub(crate) fn is_secret_argument(before: &str, word: &str) -> bool {
        let masks = |name: &str, value: &str| Self::default().redact_variable(name, value) != value;
        let parts = Vec::from_iter([before].into_iter().chain(word.split_whitespace()));
        let follows_flag = |pair: &[&str]| {
            let (name, value) = (pair[0].trim_start_matches(['"', '\'']), pair[1]);
            let is_named = name.starts_with('-') && !name.contains('=') || name.ends_with(':');
            let is_login = matches!(name, "-u" | "--user") && value.contains(':');
            !value.starts_with(['-', '$'])
                && !value.starts_with("./")
                && (is_named && masks(name.trim_end_matches(':'), value)
                    || is_login
                    || matches!(name, "Bearer" | "Basic"))
        };
        // MySQL's programs take a password as `-pSECRET`. To `find`, `-print` is no such thing.
        let is_mysql = word.contains("mysql") || word.contains("maria") || before.starts_with("-u");
        let is_glued = |part: &&str| is_mysql && part.len() > 2 && part.starts_with("-p");
        let is_pair =
            |part: &&str| part.split_once('=').is_some_and(|(name, value)| masks(name, value));
        masks("", word)
            || parts.windows(2).any(follows_flag)
            || parts[1..].iter().any(|part| is_pair(part) || is_glued(part))
    }

    /// The words of a command, as they may be shown. Each may be a whole line.
    pub(crate) fn redact_args(
        self,
        words: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Vec<String> {
        let mut before = String::new();
        let mut part =
            |part: &str| self.argument(&std::mem::replace(&mut before, part.into()), part);
        let word = |line: String| Vec::from_iter(line.split(' ').map(&mut part)).join(" ");
        words.into_iter().map(|word| self.redact_text(word.as_ref())).map(word).collect()
    }

    fn argument(self, before: &str, word: &str) -> String {
        if self.reveal || word.contains(MASK) || !Self::is_secret_argument(before, word) {
            return word.to_owned();
        }
        let named = word.split_once('=').filter(|_| Self::is_secret_argument("", word));
        named.map_or(MASK.to_owned(), |(name, _)| format!("{name}={MASK}"))
    }

    /// Masks within every text of `value`, and takes a list of them for a command.
    pub(crate) fn redact_json(self, value: &mut Value) {
        match value {
            Value::String(text) => *text = self.redact_args([&text]).concat(),
            Value::Array(items) if items.iter().all(Value::is_string) => {
                *value = self.redact_args(items.iter().filter_map(Value::as_str)).into();
            }
            Value::Array(items) => items.iter_mut().for_each(|item| self.redact_json(item)),
            Value::Object(fields) => fields.values_mut().for_each(|field| self.redact_json(field)),
            Value::Null | Value::Bool(_) | Value::Number(_) => {}
        }
    }

    /// Any text, less the logins of URLs and the values of pairs such as `password=x`.
    pub(crate) fn redact_text(self, text: &str) -> String {
        const BEFORE_A_SECRET: [&str; 2] = [
            r"(://(?:[^/:@\s]*:)?)[^/\s]+(@)",
            r#"(?i)((?:pass\w*|secret\w*|token|key)(?:=|"\s*:\s*")"?)[^\s"&;]+()"#,
        ];
        static PATTERNS: LazyLock<Vec<Regex>> = LazyLock::new(|| {
            BEFORE_A_SECRET.iter().flat_map(|pattern| Regex::new(pattern)).collect()
        });
        let patterns = PATTERNS.iter().filter(|_| !self.reveal && text.contains(['@', '=', '"']));
        patterns.fold(text.to_owned(), |text, pattern| {
            pattern.replace_all(&text, "${1}***${2}").into_owned()
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn secrets_are_found_in_command_lines() {
        for (line, is_secret) in [
            (r#"curl -H "X-Api-Key: k" x"#, true),
            ("curl -u me:p x", true),
            ("mysqldump -uroot -phunter2 db", true),
            ("Basic dTpw", true),
            ("app --token t", true),
            ("DB_PASS=p app", true),
            ("app -print -p 80 --key ./tls.key --token $TOKEN -u me", false),
        ] {
            assert_eq!(super::Redactor::is_secret_argument("", line), is_secret, "{line}");
        }
    }

    #[test]
    fn only_the_secret_words_of_a_command_are_masked() {
        let words =
            ["--password=p", "--token", "t", "-p", "80", "a  --auth=x db://u:p@h --key k b"];
        assert_eq!(
            super::Redactor::default().redact_args(words),
            [
                "--password=***",
                "--token",
                "***",
                "-p",
                "80",
                "a  --auth=*** db://u:***@h --key *** b"
            ]
        );
    }

    #[test]
    fn secrets_are_masked_and_the_rest_is_not() {
        for (name, value, shown) in [
            ("API_KEY", "k", "***"),
            ("dbPassword", "p", "***"),
            ("DATABASE_URL", "postgres://me:p@ss@db/app", "postgres://me:***@db/app"),
            ("SITE", "https://example.org/@me", "https://example.org/@me"),
            ("REPO", "https://t0ken@git/x", "https://***@git/x"),
            ("DB", "Server=x;Password=p;Port=1", "Server=x;Password=***;Port=1"),
            ("DB", r#"{"password": "p"}"#, r#"{"password": "***"}"#),
            ("PATH", "/opt/key:/bin", "/opt/key:/bin"),
            ("KEYBOARD", "us", "us"),
            ("PWD", "/app", "/app"),
        ] {
            assert_eq!(super::Redactor::default().redact_variable(name, value), shown);
        }
    }
}
