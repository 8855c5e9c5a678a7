//! The ways in which a daemon can be started.

use serde::{Deserialize, Serialize};

/// How a daemon was started, which decides whether it restores and saves the live list.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Role {
    /// Started in the background by a command. Restores the live list only if the previous daemon
    /// did not shut down cleanly.
    Detached,
    /// Like `Detached`, but in the foreground.
    Foreground,
    /// Started by an init system. Always restores the live list.
    Boot,
    /// Started by `pmr runtime`. Runs the given apps, prints their output, and saves no list.
    Runtime { json: bool, auto_exit: bool },
    /// Started by `pmr dev`. Saves no list.
    Dev,
}

impl Role {
    pub(crate) fn saves_app_list(self) -> bool {
        matches!(self, Self::Detached | Self::Foreground | Self::Boot)
    }
}
