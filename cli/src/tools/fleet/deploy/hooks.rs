//! Builds the shell command for a deploy hook, and checks exit statuses.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};

use pmr_core::event::ExitKind;
use pmr_core::plan::find_on_path;
use pmr_core::{Error, Result};

/// Hooks are written for bash: many begin with `source`.
pub(super) fn hook_command(line: &str) -> Command {
    let bash = find_on_path("bash", "/".as_ref(), &std::env::vars_os().collect());
    let mut shell = Command::new(bash.unwrap_or_else(|| "/bin/sh".into()));
    shell.args(["-c", line]);
    shell
}

pub(super) fn check_exit_status(what: &str, status: ExitStatus) -> Result<()> {
    match ExitKind::of_status(status.into_raw()) {
        ExitKind::Code(0) => Ok(()),
        ending => Err(Error::new(format!("{what} {ending}"))),
    }
}
