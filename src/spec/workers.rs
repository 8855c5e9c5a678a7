//! The values of the settings that say how many workers run, in which mode, and how they end.

use std::fmt::{self, Display};

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

use super::value::{SettingValue, parse_variant};

/// The maximum number of workers in one app. The limit comes from the kernel's limit on the size of
/// a steering program.
pub const MAX_INSTANCES: u32 = 512;

/// A number of workers. Zero means one for each CPU, and `-N` means N fewer than that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Instances(pub i32);

impl Instances {
    /// Returns the number of workers on a machine with `cpus` CPUs. The result is at least 1.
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

/// Whether an app's workers share their ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ExecMode {
    /// Each worker binds its own ports.
    Fork,
    /// The daemon owns the ports, and the workers share them.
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

/// How a Node script reacts to an unhandled promise rejection.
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
        parse_variant(text)
    }
}

/// Which of a worker's processes get the stop signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KillMode {
    /// The app's main process, below any launchers. The others are stopped once it has exited.
    Main,
    /// Every process at once.
    All,
}

impl fmt::Display for KillMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Main => "main",
            Self::All => "all",
        })
    }
}

impl SettingValue for KillMode {
    const PLACEHOLDER: &'static str = "MODE";
    const FORMS: &'static str = "main or all";

    fn from_text(text: &str) -> Option<Self> {
        parse_variant(text)
    }
}

/// The signal that asks a worker to stop. It is stored by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct StopSignal(pub Signal);

impl SettingValue for StopSignal {
    const PLACEHOLDER: &'static str = "SIGNAL";
    const FORMS: &'static str = "a signal, such as SIGTERM, TERM or 15";

    fn from_text(text: &str) -> Option<Self> {
        let text = text.trim().to_ascii_uppercase();
        if let Ok(number) = text.parse::<i32>() {
            return Signal::try_from(number).ok().map(Self);
        }

        let short_name = text.strip_prefix("SIG").unwrap_or(&text);
        format!("SIG{short_name}").parse().ok().map(Self)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instances_are_relative_to_the_cpus_and_at_least_one() {
        for (text, count) in [("3", 3), ("max", 8), ("0", 8), ("-1", 7), ("-20", 1), ("512", 512)] {
            assert_eq!(Instances::from_text(text).unwrap().count(8), count, "{text}");
        }
        for text in ["513", "many", "1.5", "", "-2147483648"] {
            assert_eq!(Instances::from_text(text), None, "{text}");
        }
    }

    #[test]
    fn signals_parse_from_a_name_or_a_number() {
        for text in ["SIGTERM", "term", "15"] {
            assert_eq!(StopSignal::from_text(text), Some(StopSignal(Signal::SIGTERM)));
        }
        assert_eq!(StopSignal::from_text("0"), None);
    }
}
