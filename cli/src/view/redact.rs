//! Masks values that look secret, in variables, command lines and free text.

use std::sync::LazyLock;

use pmr_core::spec::ProbeHeaders;
use regex_lite::Regex;
use serde_json::Value;

use crate::args::RevealArgs;

/// The text that replaces a secret.
pub(super) const MASK: &str = "***";

/// A name marks a secret if it contains one of these anywhere.
const SECRET_SUBSTRINGS: [&str; 8] =
    ["SECRET", "PASS", "TOKEN", "CREDENTIAL", "PRIVATE", "APIKEY", "WEBHOOK", "COOKIE"];

/// A name marks a secret if one of these is a whole word of it: `API_KEY`, but not `KEYBOARD`.
const SECRET_WORDS: [&str; 7] = ["KEY", "KEYS", "AUTH", "DSN", "SALT", "PW", "PWD"];

/// Patterns for secrets in free text. In each, the secret lies between the two capture groups.
static SECRET_PATTERNS: LazyLock<Vec<Regex>> = LazyLock::new(|| {
    // The password in `scheme://user:password@host`, or the token in `scheme://token@host`.
    const URL_LOGIN: &str = r"(://(?:[^/:@\s]*:)?)[^/\s]+(@)";
    // The value in `password=value` or `"password": "value"`.
    const NAMED_VALUE: &str =
        r#"(?i)((?:pass\w*|secret\w*|token|key)(?:=|"\s*:\s*")"?)[^\s"&;]+()"#;

    [URL_LOGIN, NAMED_VALUE].into_iter().flat_map(Regex::new).collect()
});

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
    /// Masks the whole value if the variable looks secret, and otherwise the secrets inside it.
    pub(crate) fn redact_variable(self, name: &str, value: &str) -> String {
        if self.reveal || value.is_empty() {
            value.to_owned()
        } else if is_secret_name(name) || value.contains("PRIVATE KEY-----") {
            MASK.to_owned()
        } else {
            self.redact_text(value)
        }
    }

    /// Whether the command argument `arg` contains a secret. `arg` may be a whole command line.
    ///
    /// `previous_arg` is the argument before it, which can be a flag such as `--token`.
    pub(crate) fn is_secret_argument(previous_arg: &str, arg: &str) -> bool {
        if has_secret_value("", arg) {
            return true;
        }

        // MySQL's programs take a password as `-pSECRET`. Other programs have harmless flags that
        // begin the same way, such as the `-print` of `find`.
        let is_mysql =
            arg.contains("mysql") || arg.contains("maria") || previous_arg.starts_with("-u");

        let mut previous_word = previous_arg;
        for word in arg.split_whitespace() {
            let is_mysql_password = is_mysql && word.starts_with("-p") && word != "-p";
            let is_secret_assignment =
                word.split_once('=').is_some_and(|(name, value)| has_secret_value(name, value));
            if is_mysql_password || is_secret_assignment || is_secret_after(previous_word, word) {
                return true;
            }
            previous_word = word;
        }
        false
    }

    /// Masks the secrets in a command's arguments. Each argument may be a whole command line.
    pub(crate) fn redact_args(
        self,
        args: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Vec<String> {
        let mut redacted_args = Vec::new();
        let mut previous_word = String::new();
        for arg in args {
            let mut redacted_words = Vec::new();
            for word in self.redact_text(arg.as_ref()).split(' ') {
                redacted_words.push(self.redact_word(&previous_word, word));
                previous_word = word.to_owned();
            }
            redacted_args.push(redacted_words.join(" "));
        }
        redacted_args
    }

    /// Masks one word of a command line. If the word is a secret `name=value`, the name stays.
    fn redact_word(self, previous_word: &str, word: &str) -> String {
        if self.reveal || word.contains(MASK) || !Self::is_secret_argument(previous_word, word) {
            return word.to_owned();
        }
        match word.split_once('=') {
            Some((name, _)) if Self::is_secret_argument("", word) => format!("{name}={MASK}"),
            _ => MASK.to_owned(),
        }
    }

    /// Masks the secrets in every string of `value`. An array of strings is treated as a command.
    pub(crate) fn redact_json(self, value: &mut Value) {
        match value {
            Value::String(text) => *text = self.redact_args([&text]).concat(),
            Value::Array(items) if items.iter().all(Value::is_string) => {
                *value = self.redact_args(items.iter().filter_map(Value::as_str)).into();
            }
            Value::Array(items) => {
                for item in items {
                    self.redact_json(item);
                }
            }
            Value::Object(fields) => {
                for (key, field) in fields {
                    if key == "headers" {
                        self.redact_headers(field);
                    }
                    self.redact_json(field);
                }
            }
            Value::Null | Value::Bool(_) | Value::Number(_) => {}
        }
    }

    /// Masks the secret values among the headers of a health check.
    fn redact_headers(self, headers: &mut Value) {
        for (name, value) in headers.as_object_mut().into_iter().flatten() {
            if !self.reveal && ProbeHeaders::is_secret_name(name) {
                *value = MASK.into();
            }
        }
    }

    /// Masks the passwords in URLs, and the values of pairs such as `password=x`.
    pub(crate) fn redact_text(self, text: &str) -> String {
        let mut text = text.to_owned();
        // Every pattern needs one of these characters, so most text skips the regexes.
        if self.reveal || !text.contains(['@', '=', '"']) {
            return text;
        }
        for pattern in SECRET_PATTERNS.iter() {
            text = pattern.replace_all(&text, "${1}***${2}").into_owned();
        }
        text
    }
}

/// Whether the name of a variable, flag or header suggests that its value is a secret.
fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_uppercase();
    // `PWD` alone is the working folder. As part of a name, such as `DB_PWD`, it is a password.
    if name == "PWD" {
        return false;
    }
    SECRET_SUBSTRINGS.iter().any(|substring| name.contains(substring))
        || name.split(['_', '-', '.']).any(|word| SECRET_WORDS.contains(&word))
}

/// Whether any of `value` would be masked in a variable called `name`.
fn has_secret_value(name: &str, value: &str) -> bool {
    Redactor::default().redact_variable(name, value) != value
}

/// Whether the word before `value` marks it as a secret, as in `--token x` or `X-Api-Key: x`.
fn is_secret_after(previous_word: &str, value: &str) -> bool {
    // Another flag, a reference to a variable, or a path is not itself a secret.
    if value.starts_with(['-', '$']) || value.starts_with("./") {
        return false;
    }

    let name = previous_word.trim_start_matches(['"', '\'']);
    let is_flag = name.starts_with('-') && !name.contains('=');
    let is_header = name.ends_with(':');
    if (is_flag || is_header) && has_secret_value(name.trim_end_matches(':'), value) {
        return true;
    }

    let is_login = matches!(name, "-u" | "--user") && value.contains(':');
    let is_http_credential = matches!(name, "Bearer" | "Basic");
    is_login || is_http_credential
}

#[cfg(test)]
mod tests {
    use super::Redactor;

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
            assert_eq!(Redactor::is_secret_argument("", line), is_secret, "{line}");
        }
    }

    #[test]
    fn only_the_secret_words_of_a_command_are_masked() {
        let words =
            ["--password=p", "--token", "t", "-p", "80", "a  --auth=x db://u:p@h --key k b"];
        assert_eq!(
            Redactor::default().redact_args(words),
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
        for (name, value, expected) in [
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
            assert_eq!(Redactor::default().redact_variable(name, value), expected);
        }
    }
}
