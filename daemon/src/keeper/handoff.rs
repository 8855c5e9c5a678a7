//! The state that a keeper passes through `exec` to the next keeper.

use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::SigSet;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{KeeperFds, KeeperState};
use crate::journal::check_nothing_dropped;
use crate::journal::migrate::{KEEPER_HANDOFF, parse_and_migrate};
use crate::support::environment::HANDOFF_VARIABLE;
use crate::sys::fd_table::FdRef;
use crate::sys::{self, fd_table};

/// The keeper's hand-over, as JSON in [`HANDOFF_VARIABLE`]. It is a released format.
#[derive(Serialize, Deserialize)]
pub(crate) struct ExecHandoff {
    /// The keeper's pid. Any other process has merely inherited the variable, and ignores it.
    pid: u32,
    #[serde(rename = "charter")]
    pub(super) state: KeeperState,
    /// The keeper's descriptors, in the order of [`KeeperFds::all`].
    #[serde(rename = "holdings")]
    pub(super) fds: [FdRef; 8],
    /// The binary to go back to if the new binary's first daemon does not get ready.
    #[serde(rename = "fallback")]
    pub(super) previous_binary: Option<FdRef>,
}

impl ExecHandoff {
    pub(super) fn new(state: KeeperState, fds: &KeeperFds, previous_binary: Option<&File>) -> Self {
        Self {
            pid: std::process::id(),
            state,
            fds: fds.all().map(FdRef::of),
            previous_binary: previous_binary.map(FdRef::of),
        }
    }

    /// Returns `None` unless a keeper has executed this binary in this very process.
    pub(super) fn from_environment() -> Result<Option<Self>> {
        let Ok(json) = std::env::var(HANDOFF_VARIABLE) else { return Ok(None) };
        let handoff = Self::parse(&json)?;
        Ok((handoff.pid == std::process::id()).then_some(handoff))
    }

    /// Fails unless this version can read all of the hand-over in its environment.
    pub(crate) fn verify() -> Result<KeeperState> {
        let json = std::env::var(HANDOFF_VARIABLE).unwrap_or_default();
        let handoff = Self::parse(&json)?;
        check_nothing_dropped(KEEPER_HANDOFF, json.as_bytes(), &handoff)?;
        Ok(handoff.state)
    }

    fn parse(json: &str) -> Result<Self> {
        parse_and_migrate(KEEPER_HANDOFF, json.as_bytes())
            .and_then(serde_json::from_value)
            .cannot("understand the keeper before this one")
    }

    pub(super) fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// Executes `binary` as the keeper, in this process. Returns only on failure.
    pub(super) fn execute(&self, binary: &Path, home: &Home) -> io::Error {
        let Err(error) = self.try_execute(binary, home);
        let _ = fd_table::set_close_on_exec_for_all(true);
        let _ = sys::reset_signal_dispositions();
        error
    }

    fn try_execute(&self, binary: &Path, home: &Home) -> io::Result<Infallible> {
        let mut command = Command::new(binary);
        command
            .arg0("pmr")
            .arg("daemon")
            .env("PMR_HOME", home.root())
            .env(HANDOFF_VARIABLE, serde_json::to_string(self)?);
        // Blocked signals stay pending through `exec`, so the next keeper reads them.
        SigSet::from_iter(super::SIGNALS).thread_block()?;
        fd_table::set_close_on_exec_for_all(false)?;
        Err(command.exec())
    }
}
