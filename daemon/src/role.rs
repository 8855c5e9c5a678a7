//! The ways in which a daemon can be started.

use serde::{Deserialize, Serialize};

/// What a daemon is there for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Role {
    /// Started in the background by a command. It restores the live list only if the daemon before
    /// it did not end in good order.
    Detached,
    /// The same, in the foreground.
    Foreground,
    /// Started by an init. It always restores the live list.
    Boot,
    /// Runs the apps that it is given, shows their output, and keeps no list.
    Runtime { json: bool, auto_exit: bool },
    /// Serves one `pmr dev`, and keeps no list.
    Dev,
}

impl Role {
    pub(crate) fn saves_app_list(self) -> bool {
        matches!(self, Self::Detached | Self::Foreground | Self::Boot)
    }
}
