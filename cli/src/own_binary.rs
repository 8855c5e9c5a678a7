//! Locates the running pmr binary, so that pmr can start another instance of itself.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use pmr_core::{Context, Result};

/// Returns the path of the running binary.
pub(crate) fn path() -> Result<PathBuf> {
    std::env::current_exe().cannot("find pmr's own binary")
}

/// Returns a command that runs this binary under the name `pmr`.
pub(crate) fn command() -> Result<Command> {
    let mut command = Command::new(path()?);
    command.arg0("pmr");
    Ok(command)
}
