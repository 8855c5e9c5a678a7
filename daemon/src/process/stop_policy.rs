//! The settings that say how a worker is stopped, and the signal that follows for each process.

use nix::sys::signal::Signal;
use pmr_core::spec::{KillMode, Millis, Settings, StopSignal};
use serde::{Deserialize, Serialize};

use super::member::ProcessInfo;

/// How a worker is to be stopped.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct StopPolicy {
    signal: StopSignal,
    /// Whether descendants are signalled and waited for.
    pub(super) whole_tree: bool,
    /// The time from the stop signal to SIGKILL. Normally the engine times this, so the value is
    /// used only for workers that no engine knows.
    #[serde(rename = "patience")]
    pub(super) timeout: Millis,
    /// Whether the user asked for SIGINT, which `signal` alone cannot tell from the default.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_sigint_chosen: bool,
    /// Whether `kill_mode` is `all`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) signals_all: bool,
}

impl StopPolicy {
    /// Kills the whole tree without giving it time to exit.
    pub(super) const IMMEDIATE: Self = Self {
        signal: StopSignal(Signal::SIGTERM),
        whole_tree: true,
        timeout: Millis(0),
        is_sigint_chosen: false,
        signals_all: true,
    };

    pub(crate) fn from_settings(settings: &Settings) -> Self {
        Self {
            signal: settings.kill_signal(),
            whole_tree: settings.treekill(),
            timeout: settings.kill_timeout(),
            is_sigint_chosen: settings.kill_signal == Some(StopSignal(Signal::SIGINT)),
            signals_all: settings.kill_mode() == KillMode::All,
        }
    }

    /// Returns the signal for a process that is not a known server.
    pub(super) fn usual_signal(&self) -> Signal {
        self.signal.0
    }

    /// Returns `kill_signal` if it is set, or else the graceful signal of a known server, or else
    /// SIGINT.
    pub(super) fn signal_for(&self, member: &ProcessInfo) -> Signal {
        let is_chosen = self.is_sigint_chosen || self.signal.0 != Signal::SIGINT;
        if !is_chosen
            && let Some(server) = member.known_server()
            // A server that is still starting has no handler, and SIGQUIT would dump its core.
            && member.catches(server.graceful_signal)
        {
            return server.graceful_signal;
        }
        self.signal.0
    }

    /// Like [`Self::signal_for`], but returns SIGTERM if the process ignores that signal. A shell
    /// starts its background jobs with SIGINT ignored, and they would run until `kill_timeout`.
    pub(super) fn signal_for_descendant(&self, member: &ProcessInfo) -> Signal {
        let signal = self.signal_for(member);
        if member.ignores(signal) { Signal::SIGTERM } else { signal }
    }
}

/// The journal has only the fields that release 0.2 knows, so that an update back to it is not
/// refused. The daemon that takes a worker over reads the policy from the worker's settings again.
pub(super) mod journal_form {
    use pmr_core::spec::{Millis, StopSignal};
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::StopPolicy;

    #[derive(Serialize, Deserialize)]
    struct StoredPolicy {
        signal: StopSignal,
        whole_tree: bool,
        #[serde(rename = "patience")]
        timeout: Millis,
    }

    pub(crate) fn serialize<S: Serializer>(policy: &StopPolicy, to: S) -> Result<S::Ok, S::Error> {
        let StopPolicy { signal, whole_tree, timeout, .. } = *policy;
        StoredPolicy { signal, whole_tree, timeout }.serialize(to)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<StopPolicy, D::Error> {
        let StoredPolicy { signal, whole_tree, timeout } = StoredPolicy::deserialize(from)?;
        Ok(StopPolicy { signal, whole_tree, timeout, is_sigint_chosen: false, signals_all: false })
    }
}
