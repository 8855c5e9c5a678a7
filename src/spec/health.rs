//! The value of the `health_check` setting, and the address that its probe connects to.

use std::fmt::{self, Display};
use std::num::{NonZeroU16, NonZeroU32};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::table::{FromSettingTable, SettingTable};
use super::{Environment, Millis, ProbeHeaders, VariableError};

const DEFAULT_INTERVAL: Millis = Millis(5000);
const DEFAULT_TIMEOUT: Millis = Millis(3000);
const DEFAULT_GRACE_PERIOD: Millis = Millis(10_000);
const DEFAULT_HEALTHY_THRESHOLD: u32 = 1;
const DEFAULT_UNHEALTHY_THRESHOLD: u32 = 3;

/// The lower limit for `interval` and `timeout`.
const MIN_PROBE_DURATION: Millis = Millis(50);

/// The target of a TCP probe that connects to the worker's own port, written as `tcp = true`.
const OWN_PORT_TARGET: &str = "true";

/// A check that the daemon runs repeatedly against each worker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HealthCheck {
    #[serde(flatten)]
    pub probe: Probe,
    /// The time between two probes.
    pub interval: Millis,
    /// The time limit for one probe.
    pub timeout: Millis,
    /// The number of consecutive passes that puts a worker in service.
    pub healthy_threshold: u32,
    /// The number of failures after which a worker is replaced.
    pub unhealthy_threshold: u32,
    /// How long a new worker may take to pass for the first time, counted from when it listens.
    pub grace_period: Millis,
    /// The headers of an HTTP probe, with `${NAME}` unexpanded.
    #[serde(default, skip_serializing_if = "ProbeHeaders::is_empty")]
    pub headers: ProbeHeaders,
}

impl HealthCheck {
    /// Returns the headers to send, with `${NAME}` expanded from a worker's environment.
    pub fn resolve_headers(&self, env: &Environment) -> Result<ProbeHeaders, String> {
        let mut headers = self.headers.clone();
        for (name, value) in &mut headers.0 {
            *value = expand_variables(value, env)
                .map_err(|error| format!("headers: {name}: {}", String::from(error)))?;
        }
        // A variable may have brought in a line break.
        headers.check()?;
        Ok(headers)
    }
}

impl FromSettingTable for HealthCheck {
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
        "headers",
    ];

    fn expand_short_form(text: &str) -> Option<Value> {
        if text == "tcp" {
            return Some(json!({"tcp": true}));
        }
        if text.starts_with('/') {
            return Some(json!({"http": text}));
        }

        let (scheme, rest) = text.split_once(':')?;
        match scheme {
            "http" | "https" => Some(json!({"http": text})),
            "tcp" | "command" => Some(json!({scheme: rest.trim_start_matches("//")})),
            _ => None,
        }
    }

    fn from_table(table: &SettingTable) -> Result<Self, String> {
        let probe = read_probe(table)?;
        Ok(Self {
            headers: read_headers(table, &probe)?,
            probe,
            interval: read_probe_duration(table, "interval", DEFAULT_INTERVAL)?,
            timeout: read_probe_duration(table, "timeout", DEFAULT_TIMEOUT)?,
            healthy_threshold: table
                .get("healthy_threshold")?
                .map_or(DEFAULT_HEALTHY_THRESHOLD, NonZeroU32::get),
            unhealthy_threshold: table
                .get("unhealthy_threshold")?
                .map_or(DEFAULT_UNHEALTHY_THRESHOLD, NonZeroU32::get),
            grace_period: table.duration_or("grace_period", DEFAULT_GRACE_PERIOD)?,
        })
    }
}

fn read_probe(table: &SettingTable) -> Result<Probe, String> {
    let read_target = |key: &str| -> Result<Option<String>, String> {
        let target = table.get::<String>(key)?;
        Ok(target.filter(|target| !target.trim().is_empty()))
    };
    match (read_target("http")?, read_target("tcp")?, read_target("command")?) {
        (Some(target), None, None) => Ok(Probe::Http(target)),
        (None, Some(target), None) => Ok(Probe::Tcp(target)),
        (None, None, Some(line)) => Ok(Probe::Command(line)),
        _ => Err("it must have exactly one of http, tcp and command".to_owned()),
    }
}

fn read_headers(table: &SettingTable, probe: &Probe) -> Result<ProbeHeaders, String> {
    let Some(value) = table.value("headers") else { return Ok(ProbeHeaders::default()) };
    if !matches!(probe, Probe::Http(_)) {
        return Err("only an http check can have headers".to_owned());
    }
    ProbeHeaders::from_json(value)
}

fn read_probe_duration(table: &SettingTable, key: &str, default: Millis) -> Result<Millis, String> {
    let duration = table.duration_or(key, default)?;
    if duration < MIN_PROBE_DURATION {
        return Err(format!("{key} must be at least {MIN_PROBE_DURATION}"));
    }
    Ok(duration)
}

impl Display for HealthCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.probe {
            Probe::Http(target) => write!(f, "GET {target}")?,
            Probe::Tcp(target) if target == OWN_PORT_TARGET => f.write_str("a connection")?,
            Probe::Tcp(target) => write!(f, "a connection to {target}")?,
            Probe::Command(line) => f.write_str(line)?,
        }
        if !self.headers.is_empty() {
            // The values are left out, because they may be secrets.
            let names: Vec<&str> = self.headers.0.keys().map(String::as_str).collect();
            write!(f, " (headers: {})", names.join(", "))?;
        }
        write!(f, ", every {}", self.interval)
    }
}

/// The test that a health check makes. The text is as the user wrote it, with `${NAME}` unexpanded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Probe {
    /// A GET request to a URL, or to a path on the worker's own port.
    Http(String),
    /// A connection to `PORT`, to `HOST:PORT`, or for `true` to the worker's own port.
    Tcp(String),
    /// A command line that must exit with 0.
    Command(String),
}

/// The destination of an HTTP or TCP probe.
#[derive(Debug, PartialEq)]
pub struct ProbeAddress {
    /// The host and port, or `None` for the worker's own port.
    pub place: Option<(String, u16)>,
    /// The path to request, or `None` for a TCP probe, which only connects.
    pub path: Option<String>,
    pub is_tls: bool,
}

impl Probe {
    /// Expands `${NAME}` from a worker's environment and parses the probe's target. Returns `None`
    /// for a command.
    pub fn resolve_address(&self, env: &Environment) -> Result<Option<ProbeAddress>, String> {
        let address = match self {
            Self::Http(target) => parse_http_target(&expand_variables(target, env)?).ok_or(
                "http is not a path that begins with /, or a URL with no login and no spaces",
            )?,
            Self::Tcp(target) => parse_tcp_target(&expand_variables(target, env)?)
                .ok_or("tcp is not true, a port, or a host and a port")?,
            Self::Command(_) => return Ok(None),
        };
        Ok(Some(address))
    }

    /// Whether the probe connects to the worker's own port, and so must wait until it listens.
    pub fn needs_own_port(&self) -> bool {
        match self {
            Self::Http(target) => target.starts_with('/'),
            Self::Tcp(target) => target == OWN_PORT_TARGET,
            Self::Command(_) => false,
        }
    }
}

/// Replaces each `${NAME}` in `text` with the value of that variable.
fn expand_variables(text: &str, env: &Environment) -> Result<String, VariableError> {
    let mut parts = text.split("${");
    let mut expanded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (name, rest) = part.split_once('}').ok_or(VariableError::UnclosedBrace)?;
        expanded += &env.require(name)?.to_string_lossy();
        expanded += rest;
    }
    Ok(expanded)
}

fn parse_http_target(target: &str) -> Option<ProbeAddress> {
    // The target goes into the HTTP request, whose meaning a space or newline would change.
    if !is_graphic_ascii(target) {
        return None;
    }
    if target.starts_with('/') {
        return Some(ProbeAddress { place: None, path: Some(target.to_owned()), is_tls: false });
    }

    let (scheme, rest) = target.split_once("://")?;
    let default_port = match scheme {
        "http" => 80,
        "https" => 443,
        _ => return None,
    };
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let path = if path.starts_with('/') { path.to_owned() } else { format!("/{path}") };
    Some(ProbeAddress {
        place: Some(parse_host_and_port(authority, Some(default_port))?),
        path: Some(path),
        is_tls: scheme == "https",
    })
}

fn parse_tcp_target(target: &str) -> Option<ProbeAddress> {
    if !is_graphic_ascii(target) {
        return None;
    }

    let place = if target == OWN_PORT_TARGET {
        None
    } else if let Ok(port) = target.parse::<NonZeroU16>() {
        Some(("localhost".to_owned(), port.get()))
    } else {
        Some(parse_host_and_port(target, None)?)
    };
    Some(ProbeAddress { place, path: None, is_tls: false })
}

fn is_graphic_ascii(text: &str) -> bool {
    text.chars().all(|c| c.is_ascii_graphic())
}

/// Parses `HOST:PORT`, or `HOST` alone if there is a default port. Rejects port 0 and a login.
fn parse_host_and_port(authority: &str, default_port: Option<u16>) -> Option<(String, u16)> {
    let (host, port) = match authority.rsplit_once(':') {
        // The last colon of `[::1]` is part of the IPv6 address.
        Some((host, port)) if !port.contains(']') => (host, port.parse().ok()?),
        _ => (authority, default_port?),
    };
    if host.is_empty() || host.contains('@') || port == 0 {
        return None;
    }
    Some((host.trim_matches(['[', ']']).to_owned(), port))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spec::{SettingDef, Settings};

    /// Parses `value` as a health check, passes it through its stored form, and describes the
    /// probe's address for a worker with `PORT=81`.
    fn describe_address(value: Value) -> Result<String, String> {
        let mut settings = Settings::default();
        SettingDef::named("health_check").unwrap().assign(&mut settings, &value)?;
        let stored: Settings = serde_json::from_value(json!(settings)).unwrap();
        assert_eq!(stored, settings);
        let Some(check) = stored.health_check() else { return Ok("off".into()) };

        let mut env = Environment::default();
        env.set("PORT", "81");
        Ok(match check.probe.resolve_address(&env)? {
            Some(ProbeAddress { place, path, is_tls }) => format!("{place:?} {path:?} {is_tls}"),
            None => "command".into(),
        })
    }

    #[test]
    fn every_form_resolves_to_its_address() {
        for (value, expected) in [
            (json!("/up?deep=1"), r#"None Some("/up?deep=1") false"#),
            (json!("http://[::1]:${PORT}"), r#"Some(("::1", 81)) Some("/") false"#),
            (json!("https://[::1]?a"), r#"Some(("::1", 443)) Some("/?a") true"#),
            (json!({"tcp": true, "gracePeriod": "1m"}), "None None false"),
            (json!({"tcp": 5432}), r#"Some(("localhost", 5432)) None false"#),
            (json!("tcp://db:5432"), r#"Some(("db", 5432)) None false"#),
            (json!("{command: 'test -e ${x'}"), "command"),
            (json!(false), "off"),
        ] {
            assert_eq!(describe_address(value).as_deref(), Ok(expected));
        }
    }

    #[test]
    fn errors_say_what_is_wrong() {
        for (value, expected) in [
            (json!("health"), "a path such as /health"),
            (json!({"http": "/", "tcp": true}), "exactly one"),
            (json!({"path": "/"}), "no key path"),
            (json!({"http": "/", "interval": 5}), "write seconds"),
            (json!({"http": "/", "healthy_threshold": 0}), "healthy_threshold: expected"),
            (json!("/a HTTP/1.1\r\nX: y"), "no spaces"),
            (json!("http://me:secret@host/"), "no login"),
            (json!("http://host:${NONE}/"), "NONE is not set"),
            (json!({"http": "/", "grace_period": 30}), "write seconds"),
            (json!({"tcp": true, "headers": {"Host": "a"}}), "only an http check"),
            (json!({"tcp": 0}), "a host and a port"),
            (json!({"tcp": "host"}), "a host and a port"),
        ] {
            let error = describe_address(value).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
