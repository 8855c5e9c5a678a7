//! The kinds of value that settings have, and how each is read from what the user wrote.

use std::fmt::{
    Display, {self},
};
use std::net::{Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Bytes, Millis};

/// The most workers that one app may have. The kernel limits the size of a steering program.
pub const MAX_INSTANCES: u32 = 512;

/// The most apps that one daemon runs.
pub const MAX_APPS: usize = 4096;

/// A type that a setting can have.
pub(crate) trait SettingValue: Sized {
    /// What stands for the value in help text.
    const PLACEHOLDER: &'static str;
    /// The accepted forms, to complete "expected ...".
    const FORMS: &'static str;
    /// What it may be in a JSON Schema. Anything may be written in quotes.
    const JSON_TYPES: &'static [&'static str] = &["string", "number"];
    /// Whether its flag may be given several times.
    const REPEATS: bool = false;
    /// Whether a value may hold a password, and so must not be shown in an error.
    const IS_SECRET: bool = false;

    fn from_text(text: &str) -> Option<Self>;

    fn from_value(value: &Value) -> Option<Self> {
        Self::from_text(&scalar(value)?)
    }

    /// What is wrong with `value`, where more can be said than which forms are accepted.
    fn explain(_value: &Value) -> Option<String> {
        None
    }
}

pub(super) fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    }
}

/// One scalar, or a list of them.
pub(super) fn texts(value: &Value) -> Option<Vec<String>> {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
        .iter()
        .map(String::from_value)
        .collect()
}

impl SettingValue for String {
    const PLACEHOLDER: &'static str = "TEXT";
    const FORMS: &'static str = "text";
    const JSON_TYPES: &'static [&'static str] = &["string", "number", "boolean"];

    fn from_text(text: &str) -> Option<Self> {
        (!text.contains('\0')).then(|| text.to_owned())
    }
}

impl SettingValue for bool {
    const PLACEHOLDER: &'static str = "BOOL";
    const FORMS: &'static str = "true or false";
    const JSON_TYPES: &'static [&'static str] = &["boolean", "string"];

    fn from_text(text: &str) -> Option<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Some(true),
            "false" | "no" | "off" | "0" => Some(false),
            _ => None,
        }
    }
}

impl SettingValue for u32 {
    const PLACEHOLDER: &'static str = "N";
    const FORMS: &'static str = "a whole number, 0 or more";

    fn from_text(text: &str) -> Option<Self> {
        text.trim().parse().ok()
    }
}

impl SettingValue for NonZeroU32 {
    const PLACEHOLDER: &'static str = "N";
    const FORMS: &'static str = "a whole number, 1 or more";

    fn from_text(text: &str) -> Option<Self> {
        text.trim().parse().ok()
    }
}

impl SettingValue for u16 {
    const PLACEHOLDER: &'static str = "PORT";
    const FORMS: &'static str = "a port, up to 65535";

    fn from_text(text: &str) -> Option<Self> {
        text.trim().parse().ok()
    }
}

impl SettingValue for Millis {
    const PLACEHOLDER: &'static str = "TIME";
    const FORMS: &'static str = "milliseconds, or a number with ms, s, m, h or d";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl SettingValue for Bytes {
    const PLACEHOLDER: &'static str = "SIZE";
    const FORMS: &'static str = "bytes, or a number with K, M or G";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

/// Arguments: a list, or one string that is split as a shell would, with nothing expanded.
impl SettingValue for Vec<String> {
    const PLACEHOLDER: &'static str = "WORDS";
    const FORMS: &'static str = "a list of words, or a string with its quotes closed";
    const JSON_TYPES: &'static [&'static str] = &["string", "number", "array"];

    fn from_text(text: &str) -> Option<Self> {
        // To a shell, a word that begins with `#` would begin a comment.
        let words = shlex::split(&text.replace('#', "\0"))?;
        Some(words.iter().map(|word| word.replace('\0', "#")).collect())
    }

    fn from_value(value: &Value) -> Option<Self> {
        match value {
            Value::Array(words) => words.iter().map(String::from_value).collect(),
            other => Self::from_text(&scalar(other)?),
        }
    }
}

/// An item of a list, which may be written with commas or spaces, or as an array.
pub(super) trait Item: Sized {
    const PLACEHOLDER: &'static str;
    const FORMS: &'static str;

    fn parse(text: &str) -> Option<Self>;
}

impl<T: Item> SettingValue for Vec<T> {
    const PLACEHOLDER: &'static str = T::PLACEHOLDER;
    const FORMS: &'static str = T::FORMS;
    const JSON_TYPES: &'static [&'static str] = &["string", "number", "array"];
    const REPEATS: bool = true;

    fn from_text(text: &str) -> Option<Self> {
        text.split([',', ' ']).filter(|item| !item.is_empty()).map(T::parse).collect()
    }

    fn from_value(value: &Value) -> Option<Self> {
        Self::from_text(&texts(value)?.join(","))
    }
}

impl Item for u8 {
    const PLACEHOLDER: &'static str = "CODES";
    const FORMS: &'static str = "exit codes from 0 to 255, such as 0,3";

    fn parse(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

/// A number of workers. Zero and below count back from the number of CPUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Instances(pub i32);

impl Instances {
    pub fn count(self, cpus: u32) -> u32 {
        let count = if self.0 > 0 { self.0 as u32 } else { cpus.saturating_add_signed(self.0) };
        count.clamp(1, MAX_INSTANCES)
    }
}

impl SettingValue for Instances {
    const PLACEHOLDER: &'static str = "N";
    const FORMS: &'static str = "1 to 512, max or 0 for one per CPU, or -N for N fewer than that";

    fn from_text(text: &str) -> Option<Self> {
        let text = text.trim();
        let count = if text.eq_ignore_ascii_case("max") { 0 } else { text.parse::<i32>().ok()? };
        (count.unsigned_abs() <= MAX_INSTANCES).then_some(Self(count))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ExecMode {
    /// Each worker binds its own ports.
    Fork,
    /// The daemon owns the ports and shares them out.
    Cluster,
}

impl Display for ExecMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Fork => "fork",
            Self::Cluster => "cluster",
        })
    }
}

impl SettingValue for ExecMode {
    const PLACEHOLDER: &'static str = "MODE";
    const FORMS: &'static str = "fork or cluster";

    fn from_text(text: &str) -> Option<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "fork" | "fork_mode" => Some(Self::Fork),
            "cluster" | "cluster_mode" => Some(Self::Cluster),
            _ => None,
        }
    }
}

/// What an unhandled rejection does to a Node script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RejectionPolicy {
    Log,
    Exit,
}

impl SettingValue for RejectionPolicy {
    const PLACEHOLDER: &'static str = "WHAT";
    const FORMS: &'static str = "log or exit";

    fn from_text(text: &str) -> Option<Self> {
        by_name(text)
    }
}

/// The variant of an enum that `text` names.
pub(super) fn by_name<T: serde::de::DeserializeOwned>(text: &str) -> Option<T> {
    serde_json::from_value(text.trim().to_ascii_lowercase().into()).ok()
}

/// The signal that asks a worker to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct StopSignal(pub Signal);

impl SettingValue for StopSignal {
    const PLACEHOLDER: &'static str = "SIGNAL";
    const FORMS: &'static str = "a signal, such as SIGTERM, TERM or 15";

    fn from_text(text: &str) -> Option<Self> {
        let name = text.trim().to_ascii_uppercase();
        match name.parse::<i32>() {
            Ok(number) => Signal::try_from(number).ok(),
            Err(_) => format!("SIG{}", name.strip_prefix("SIG").unwrap_or(&name)).parse().ok(),
        }
        .map(Self)
    }
}

impl Display for StopSignal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl From<StopSignal> for String {
    fn from(signal: StopSignal) -> Self {
        signal.to_string()
    }
}

impl TryFrom<String> for StopSignal {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        Self::from_text(&name).ok_or("unknown signal")
    }
}

/// A TCP port that the daemon opens for an app and passes to it by socket activation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListenAddress {
    /// Its entry in `LISTEN_FDNAMES`.
    pub name: String,
    pub address: SocketAddr,
}

impl Item for ListenAddress {
    const PLACEHOLDER: &'static str = "ADDR";
    const FORMS: &'static str = "a port or an address, such as 8080, 127.0.0.1:8080 or [::1]:8080, \
                                 with an optional name in front: http=8080";

    fn parse(text: &str) -> Option<Self> {
        let (name, address) = text.split_once('=').map_or((None, text), |(n, a)| (Some(n), a));
        let address = match address.strip_prefix(':').unwrap_or(address).parse::<u16>() {
            Ok(port) => SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)),
            Err(_) => address.replacen("localhost", "127.0.0.1", 1).parse().ok()?,
        };
        let name = name.map_or_else(|| address.port().to_string(), str::to_owned);
        let name_fits = !name.is_empty() && name.chars().all(|c| c.is_ascii_graphic() && c != ':');
        (name_fits && address.port() != 0).then_some(Self { name, address })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn instances_count_from_the_cpus_and_never_fall_below_one() {
        for (text, count) in [("3", 3), ("max", 8), ("0", 8), ("-1", 7), ("-20", 1), ("512", 512)] {
            assert_eq!(Instances::from_text(text).unwrap().count(8), count, "{text}");
        }
        for text in ["513", "many", "1.5", "", "-2147483648"] {
            assert_eq!(Instances::from_text(text), None, "{text}");
        }
    }

    #[test]
    fn signals_go_by_name_or_number() {
        for text in ["SIGTERM", "term", "15"] {
            assert_eq!(StopSignal::from_text(text), Some(StopSignal(Signal::SIGTERM)));
        }
        assert_eq!(StopSignal::from_text("0"), None);
    }

    #[test]
    fn listen_addresses_have_a_name_and_a_fixed_port() {
        let shown = |text| ListenAddress::parse(text).map(|l| format!("{} {}", l.name, l.address));
        assert_eq!(shown("80").unwrap(), "80 [::]:80");
        assert_eq!(shown("web=localhost:81").unwrap(), "web 127.0.0.1:81");
        assert_eq!(shown("[::1]:82").unwrap(), "82 [::1]:82");
        for text in ["0", "65536", "a:b=80", "example.org:80", "=80"] {
            assert_eq!(shown(text), None, "{text}");
        }
    }

    #[test]
    fn lists_come_as_arrays_or_as_text() {
        for value in [json!("0,3"), json!("0 3"), json!([0, "3"])] {
            assert_eq!(Vec::<u8>::from_value(&value), Some(vec![0, 3]));
        }
        assert_eq!(Vec::<u8>::from_value(&json!("256")), None);
        assert_eq!(Vec::<String>::from_value(&json!("a 'b c' $D")).unwrap(), ["a", "b c", "$D"]);
    }
}
