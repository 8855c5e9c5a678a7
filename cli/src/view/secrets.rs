//! Keeps what looks secret off the screen.

use clap::Args;

const MASK: &str = "***";
/// Anywhere in a name.
const PARTS: [&str; 8] =
    ["SECRET", "PASS", "TOKEN", "CREDENTIAL", "PRIVATE", "APIKEY", "WEBHOOK", "COOKIE"];
/// As a whole word of a name.
const WORDS: [&str; 7] = ["KEY", "KEYS", "AUTH", "DSN", "SALT", "PW", "PWD"];

#[derive(Args, Clone, Copy, Default)]
pub(crate) struct Secrets {
    /// Show the values that look secret
    #[arg(long)]
    reveal: bool,
}

impl Secrets {
    /// The value of the variable `name`, as it may be shown.
    pub(crate) fn show(self, name: &str, value: &str) -> String {
        let name = name.to_ascii_uppercase();
        let is_secret = PARTS.iter().any(|part| name.contains(part))
            || (name != "PWD" && name.split(['_', '-', '.']).any(|word| WORDS.contains(&word)));
        let without_password = || {
            let (scheme, rest) = value.split_once("://")?;
            let (login, place) = rest.rsplit_once('@')?;
            let (user, _) = login.split_once(':').filter(|(user, _)| !user.contains('/'))?;
            Some(format!("{scheme}://{user}:{MASK}@{place}"))
        };
        match () {
            () if self.reveal || value.is_empty() => value.to_owned(),
            () if is_secret || value.contains("PRIVATE KEY-----") => MASK.to_owned(),
            () => without_password().unwrap_or_else(|| value.to_owned()),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn secrets_are_masked_and_the_rest_is_not() {
        for (name, value, shown) in [
            ("API_KEY", "k", "***"),
            ("dbPassword", "p", "***"),
            ("DATABASE_URL", "postgres://me:p@ss@db/app", "postgres://me:***@db/app"),
            ("SITE", "https://example.org/@me", "https://example.org/@me"),
            ("KEYBOARD", "us", "us"),
            ("PWD", "/app", "/app"),
        ] {
            assert_eq!(super::Secrets::default().show(name, value), shown);
        }
    }
}
