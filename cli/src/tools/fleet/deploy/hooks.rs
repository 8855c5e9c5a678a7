//! Builds the shell command for a deploy hook, and checks exit statuses.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus};

use pmr_core::event::ExitKind;
use pmr_core::plan::find_on_path;
use pmr_core::{Error, Result};

/// Returns the command that runs `command_line` in bash, or in `/bin/sh` if there is no bash.
///
/// Bash is preferred because many hooks begin with `source`, which POSIX does not define.
pub(super) fn hook_command(command_line: &str) -> Command {
    let bash = find_on_path("bash", Path::new("/"), &std::env::vars_os().collect());
    let mut shell = Command::new(bash.unwrap_or_else(|| "/bin/sh".into()));
    shell.args(["-c", command_line]);
    shell
}

/// Fails unless `status` is a success. The error message calls the program `name`.
pub(super) fn check_exit_status(name: &str, status: ExitStatus) -> Result<()> {
    match ExitKind::of_status(status.into_raw()) {
        ExitKind::Code(0) => Ok(()),
        exit => Err(Error::new(format!("{name} {exit}"))),
    }
}
