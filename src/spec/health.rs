//! How to tell whether a worker is of any use.

use std::fmt::{
    Display, {self},
};
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::table::{Table, Tabular};
use super::{Environment, Millis, VariableError};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HealthCheck {
    #[serde(flatten)]
    pub probe: Probe,
    pub interval: Millis,
    pub timeout: Millis,
    /// How many passes in a row put a worker in service.
    pub healthy_threshold: u32,
    /// After how many failures it is replaced.
    pub unhealthy_threshold: u32,
    /// How long a new worker may take to pass for the first time, once it listens.
    pub grace_period: Millis,
}

/// As the user wrote it, with its variables.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Probe {
    /// A path or a URL.
    Http(String),
    /// `true`, a port, or a host and a port.
    Tcp(String),
    Command(String),
}

/// Where a probe over the network goes.
#[derive(Debug, PartialEq)]
pub struct ProbeAddress {
    /// `None` for the worker's own port.
    pub place: Option<(String, u16)>,
    /// `None` if it is enough that the connection is accepted.
    pub path: Option<String>,
    pub is_tls: bool,
}

impl Probe {
    /// `None` for a command. `${NAME}` stands for a variable of the worker.
    pub fn resolve_address(&self, env: &Environment) -> Result<Option<ProbeAddress>, String> {
        let (Self::Http(given) | Self::Tcp(given)) = self else { return Ok(None) };
        let text = substitute(given, env)?;
        let aim = |place, path: Option<&str>, is_tls| ProbeAddress {
            place,
            path: path.map(str::to_owned),
            is_tls,
        };
        let found = match (self, text.split_once("://")) {
            // A request line is made of it.
            _ if !text.chars().all(|c| c.is_ascii_graphic()) => None,
            (Self::Tcp(_), _) if text == "true" => Some(aim(None, None, false)),
            (Self::Tcp(_), _) => text
                .parse()
                .ok()
                .map(|port| ("localhost".to_owned(), port))
                .or_else(|| place(&text, None))
                .map(|place| aim(Some(place), None, false)),
            _ if text.starts_with('/') => Some(aim(None, Some(&text), false)),
            (_, Some((scheme @ ("http" | "https"), rest))) => {
                let (authority, path) =
                    rest.find(['/', '?']).map_or((rest, ""), |at| rest.split_at(at));
                let (path, is_tls) =
                    (format!("/{}", path.strip_prefix('/').unwrap_or(path)), scheme == "https");
                place(authority, Some(if is_tls { 443 } else { 80 }))
                    .map(|place| aim(Some(place), Some(&path), is_tls))
            }
            _ => None,
        };
        let found = found.filter(|aim| aim.place.as_ref().is_none_or(|(_, port)| *port > 0));
        found.map(Some).ok_or_else(|| match self {
            Self::Tcp(_) => "tcp is not true, a port, or a host and a port".to_owned(),
            _ => "http is not a path that begins with /, or a URL with no login and no spaces"
                .to_owned(),
        })
    }

    /// Whether it has to wait until the worker listens.
    pub fn needs_own_port(&self) -> bool {
        matches!(self, Self::Http(path) if path.starts_with('/'))
            || *self == Self::Tcp("true".into())
    }
}

fn place(authority: &str, usual_port: Option<u16>) -> Option<(String, u16)> {
    let (host, port) = match authority.rsplit_once(':').filter(|(_, port)| !port.contains(']')) {
        Some((host, port)) => (host, port.parse().ok()?),
        None => (authority, usual_port?),
    };
    (!host.is_empty() && !host.contains('@'))
        .then(|| (host.trim_matches(['[', ']']).to_owned(), port))
}

fn substitute(text: &str, env: &Environment) -> Result<String, VariableError> {
    let mut parts = text.split("${");
    let mut result = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (name, rest) = part.split_once('}').ok_or(VariableError::UnclosedBrace)?;
        result += &env.require(name)?.to_string_lossy();
        result += rest;
    }
    Ok(result)
}

impl Tabular for HealthCheck {
    const PLACEHOLDER: &'static str = "CHECK";
    const FORMS: &'static str =
        "a path such as /health, a URL, tcp, tcp:PORT, command:LINE, none, or a table";
    const KEYS: &'static [&'static str] = &[
        "http",
        "tcp",
        "command",
        "interval",
        "timeout",
        "healthy_threshold",
        "unhealthy_threshold",
        "grace_period",
    ];

    fn expand(text: &str) -> Option<Value> {
        match text.split_once(':') {
            _ if text == "tcp" => Some(json!({"tcp": true})),
            _ if text.starts_with('/') => Some(json!({"http": text})),
            Some(("http" | "https", _)) => Some(json!({"http": text})),
            Some((key @ ("tcp" | "command"), rest)) => {
                Some(json!({key: rest.trim_start_matches("//")}))
            }
            _ => None,
        }
    }

    fn from_table(table: &Table) -> Result<Self, String> {
        let kinds =
            [("http", Probe::Http as fn(_) -> _), ("tcp", Probe::Tcp), ("command", Probe::Command)];
        let mut probes = Vec::new();
        for (key, probe) in kinds {
            probes.extend(
                table.get::<String>(key)?.filter(|text| !text.trim().is_empty()).map(probe),
            );
        }
        let Ok([probe]) = <[Probe; 1]>::try_from(probes) else {
            return Err("it must have exactly one of http, tcp and command".to_owned());
        };
        let span = |key, usual| match table.span(key, usual)? {
            Millis(..50) => Err(format!("{key} must be at least 50ms")),
            span => Ok(span),
        };
        let count = |key, usual| Ok::<_, String>(table.get(key)?.map_or(usual, NonZeroU32::get));
        Ok(Self {
            probe,
            interval: span("interval", 5000)?,
            timeout: span("timeout", 3000)?,
            healthy_threshold: count("healthy_threshold", 1)?,
            unhealthy_threshold: count("unhealthy_threshold", 3)?,
            grace_period: table.span("grace_period", 10_000)?,
        })
    }
}

impl Display for HealthCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.probe {
            Probe::Http(target) => write!(f, "GET {target}"),
            Probe::Tcp(target) if target == "true" => f.write_str("a connection"),
            Probe::Tcp(target) => write!(f, "a connection to {target}"),
            Probe::Command(line) => f.write_str(line),
        }?;
        write!(f, ", every {}", self.interval)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spec::{SettingDef, Settings};

    fn aim(given: Value) -> Result<String, String> {
        let (mut settings, mut env) = (Settings::default(), Environment::default());
        env.set("PORT", "81");
        SettingDef::named("health_check").unwrap().assign(&mut settings, &given)?;
        let stored: Settings = serde_json::from_value(json!(settings)).unwrap();
        assert_eq!(stored, settings);
        let Some(check) = stored.health_check() else { return Ok("off".into()) };
        Ok(check.probe.resolve_address(&env)?.map_or("command".into(), |aim| {
            format!("{:?} {:?} {}", aim.place, aim.path, aim.is_tls)
        }))
    }

    #[test]
    fn every_form_aims_where_it_says() {
        for (given, expected) in [
            (json!("/up?deep=1"), r#"None Some("/up?deep=1") false"#),
            (json!("http://[::1]:${PORT}"), r#"Some(("::1", 81)) Some("/") false"#),
            (json!("https://[::1]?a"), r#"Some(("::1", 443)) Some("/?a") true"#),
            (json!({"tcp": true, "gracePeriod": "1m"}), "None None false"),
            (json!({"tcp": 5432}), r#"Some(("localhost", 5432)) None false"#),
            (json!("tcp://db:5432"), r#"Some(("db", 5432)) None false"#),
            (json!("{command: 'test -e ${x'}"), "command"),
            (json!(false), "off"),
        ] {
            assert_eq!(aim(given).as_deref(), Ok(expected));
        }
    }

    #[test]
    fn a_fault_is_named() {
        for (given, expected) in [
            (json!("health"), "a path such as /health"),
            (json!({"http": "/", "tcp": true}), "exactly one"),
            (json!({"path": "/"}), "no key path"),
            (json!({"http": "/", "interval": 5}), "write seconds"),
            (json!({"http": "/", "healthy_threshold": 0}), "healthy_threshold: expected"),
            (json!("/a HTTP/1.1\r\nX: y"), "no spaces"),
            (json!("http://me:secret@host/"), "no login"),
            (json!("http://host:${NONE}/"), "NONE is not set"),
            (json!({"http": "/", "grace_period": 30}), "write seconds"),
            (json!({"tcp": 0}), "a host and a port"),
            (json!({"tcp": "host"}), "a host and a port"),
        ] {
            let fault = aim(given).unwrap_err();
            assert!(fault.contains(expected), "{fault}");
        }
    }
}
