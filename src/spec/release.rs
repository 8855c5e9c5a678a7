//! The parts of a spec that make a release safe: probation, canaries and hooks.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use super::{Millis, Settings, Spec};

/// The probation of an app that sets none.
pub const DEFAULT_PROBATION: Millis = Millis(3000);

/// The variable that replaces [`DEFAULT_PROBATION`], in the shell that starts an app.
const PROBATION_VARIABLE: &str = "PMR_PROBATION";

/// The options of a reload whose new workers first get only a part of the traffic.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CanaryOptions {
    /// The new workers' share of the connections, from 1 to 100.
    pub percent: u8,
    /// Whether both generations keep running until `pmr promote` or `pmr rollback`.
    pub hold: bool,
    /// The probation for this reload alone, in place of the app's.
    pub probation: Option<Millis>,
}

/// A command line that runs at one point in an app's life. Its `Display` form is its setting's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HookKind {
    PreStart,
    PostStart,
    PostStop,
}

impl HookKind {
    /// All hooks, in the order in which they run.
    pub const ALL: [Self; 3] = [Self::PreStart, Self::PostStart, Self::PostStop];
}

impl Display for HookKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::PreStart => "pre_start",
            Self::PostStart => "post_start",
            Self::PostStop => "post_stop",
        })
    }
}

impl Settings {
    /// Whether the app has any hook.
    pub fn has_hook(&self) -> bool {
        HookKind::ALL.into_iter().any(|kind| self.hook(kind).is_some())
    }

    /// Returns the command line of a hook, if the app has that hook.
    pub fn hook(&self, kind: HookKind) -> Option<&str> {
        let line = match kind {
            HookKind::PreStart => &self.pre_start,
            HookKind::PostStart => &self.post_start,
            HookKind::PostStop => &self.post_stop,
        };
        line.as_ref().map(|line| line.0.as_str()).filter(|line| !line.trim().is_empty())
    }
}

impl Spec {
    /// Returns how long the app's old workers stay after a reload has moved traffic away from them.
    pub fn probation(&self) -> Millis {
        let from_variable = || self.caller.env.get(PROBATION_VARIABLE)?.to_str()?.parse().ok();
        self.settings.probation.or_else(from_variable).unwrap_or(DEFAULT_PROBATION)
    }

    /// Returns an error message if the variable for the default probation is not a duration.
    pub(super) fn probation_variable_error(&self) -> Option<String> {
        let value = self.caller.env.get(PROBATION_VARIABLE)?.to_string_lossy();
        let is_valid = value.is_empty() || value.parse::<Millis>().is_ok();
        (!is_valid)
            .then(|| format!("{PROBATION_VARIABLE}: expected a time such as 3s, not {value:?}"))
    }

    /// Returns this spec with the shell in place of the app's program. It resolves to the user,
    /// folder and variables of `pre_start`, even if that hook has yet to build the program.
    #[must_use]
    pub fn without_program(&self) -> Self {
        let settings = Settings {
            script: Some("/bin/sh".to_owned()),
            args: None,
            interpreter: None,
            node_args: None,
            ..self.settings.clone()
        };
        Self { settings, ..self.clone() }
    }
}
