//! The headers that an HTTP health check sends.
//!
//! A header's value may be a secret, so no error in this file repeats one.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::value::scalar_text;

/// These headers say where a request or its connection ends, which only pmr may decide.
const RESERVED_NAMES: [&str; 3] = ["connection", "content-length", "transfer-encoding"];

/// The headers that are known to hold no secret. Any other name could be that of a token.
const PUBLIC_NAMES: [&str; 7] = [
    "accept",
    "accept-language",
    "host",
    "user-agent",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
];

/// The characters that a name may have besides letters and digits, from RFC 9110.
const NAME_PUNCTUATION: &str = "!#$%&'*+-.^_`|~";

/// The values of HTTP headers, by name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ProbeHeaders(pub BTreeMap<String, String>);

impl ProbeHeaders {
    /// Converts a JSON object of names and values.
    pub(super) fn from_json(table: &Value) -> Result<Self, String> {
        let table = table.as_object().ok_or("headers: expected a table of names and values")?;
        let mut headers = Self::default();
        for (name, value) in table {
            let value = scalar_text(value).ok_or("headers: expected text as each value")?;
            headers.0.insert(name.clone(), value);
        }
        headers.check()?;
        Ok(headers)
    }

    /// Fails if a header would change the meaning of the request that it is put in.
    pub(super) fn check(&self) -> Result<(), String> {
        let mut seen = BTreeSet::new();
        for (name, value) in &self.0 {
            // An invalid name may be a whole line, such as `Token: secret`.
            if !is_valid_name(name) {
                return Err(format!(
                    "headers: a name may have only letters, digits and {NAME_PUNCTUATION}"
                ));
            }
            let lowercase_name = name.to_ascii_lowercase();
            if RESERVED_NAMES.contains(&lowercase_name.as_str()) {
                return Err(format!("headers: {name} cannot be set"));
            }
            if !seen.insert(lowercase_name) {
                return Err(format!("headers: {name} is given twice"));
            }
            if value.contains(|c: char| c.is_control() && c != '\t') {
                return Err(format!("headers: {name} has a line break or a control character"));
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns a header's value. The case of `name` does not matter.
    pub fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.0.iter().find(|(other, _)| other.eq_ignore_ascii_case(name))?;
        Some(value)
    }

    /// Whether the value of the header `name` must be treated as a secret.
    pub fn is_secret_name(name: &str) -> bool {
        !PUBLIC_NAMES.iter().any(|public| public.eq_ignore_ascii_case(name))
    }

    /// Whether any of the headers must be treated as a secret.
    pub fn has_secret(&self) -> bool {
        self.0.keys().any(|name| Self::is_secret_name(name))
    }

    /// Returns the name in each `${NAME}` of the headers that are treated as secrets.
    pub fn secret_variables(&self) -> impl Iterator<Item = &str> {
        let secrets = self.0.iter().filter(|(name, _)| Self::is_secret_name(name));
        let references = secrets.flat_map(|(_, value)| value.split("${").skip(1));
        references.filter_map(|reference| Some(reference.split_once('}')?.0))
    }
}

fn is_valid_name(name: &str) -> bool {
    !name.is_empty()
        && name.chars().all(|c| c.is_ascii_alphanumeric() || NAME_PUNCTUATION.contains(c))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn errors_say_what_is_wrong_and_repeat_no_value() {
        for (table, expected) in [
            (json!("Token: hunter2"), "expected a table"),
            (json!({"Token": ["hunter2"]}), "expected text"),
            (json!({"Token: hunter2": ""}), "a name may have only"),
            (json!({"": "hunter2"}), "a name may have only"),
            (json!({"Token": "hunter2\r\nOther: 1"}), "Token has a line break"),
            (json!({"Token": "hunter2\0"}), "Token has a line break"),
            (json!({"Host": "hunter2", "host": "b"}), "host is given twice"),
            (json!({"Content-Length": 5}), "Content-Length cannot be set"),
        ] {
            let error = ProbeHeaders::from_json(&table).unwrap_err();
            assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn only_the_variables_of_secret_headers_are_secret() {
        let table = json!({"HOST": "${DOMAIN}", "X-Probe": "${A}:${B}"});
        let headers = ProbeHeaders::from_json(&table).unwrap();
        assert_eq!(headers.secret_variables().collect::<Vec<_>>(), ["A", "B"]);
    }
}
