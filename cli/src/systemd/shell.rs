//! Runs systemd's command-line tools, and formats commands for the user to type.

use std::path::Path;
use std::process::{Command, Stdio};

use nix::unistd::geteuid;
use pmr_core::{Context, Result};

/// Runs a command to its end. If it fails, the error is "cannot ACTION: ", and then the command's
/// standard error on one line.
pub(super) fn run(command: &mut Command, action: &str) -> Result<()> {
    let program = command.get_program().display().to_string();
    let output = match command.stdin(Stdio::null()).output() {
        Ok(output) => output,
        Err(error) => return Err(format!("{program}: {error}")).cannot(action),
    };
    if output.status.success() {
        return Ok(());
    }

    let stderr = String::from_utf8_lossy(&output.stderr);
    let message = stderr.split_whitespace().collect::<Vec<_>>().join(" ");
    if message.is_empty() {
        return Err(format!("{program}: {}", output.status)).cannot(action);
    }
    Err(message.trim_end_matches('.')).cannot(action)
}

/// Quotes `text` as one word for any POSIX shell. The result is one line wherever that is possible.
pub(crate) fn shell_quote(text: impl AsRef<Path>) -> String {
    let text = text.as_ref().to_string_lossy();
    // `printf` can produce the newlines, except at the end, where `$(...)` would remove them.
    if text.contains('\n') && !text.ends_with('\n') {
        let escaped = text.replace('\\', r"\\").replace('\n', r"\n");
        return format!("\"$(printf %b {})\"", shell_quote(escaped));
    }
    shlex::try_quote(&text).expect("arguments and paths hold no NUL").into_owned()
}

/// Returns the prefix that the user must type before a command that needs root. If pmr itself was
/// run through sudo, the user's shell is not root's.
pub(super) fn sudo_prefix() -> &'static str {
    let is_root_shell = geteuid().is_root() && std::env::var_os("SUDO_USER").is_none();
    if is_root_shell { "" } else { "sudo " }
}
