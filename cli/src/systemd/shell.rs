//! Commands that we run, and commands that we ask the user to run.

use std::path::Path;
use std::process::{Command, Stdio};

use pmr_core::{Context, Result};

/// Fails with whatever the command has said.
pub(super) fn run(command: &mut Command, act: &str) -> Result<()> {
    let program = command.get_program().display().to_string();
    let ended = command.stdin(Stdio::null()).output();
    let ended = ended.map_err(|error| format!("{program}: {error}")).cannot(act)?;
    let said = String::from_utf8_lossy(&ended.stderr);
    match said.split_whitespace().collect::<Vec<_>>().join(" ") {
        _ if ended.status.success() => Ok(()),
        said if said.is_empty() => Err(format!("{program}: {}", ended.status)).cannot(act),
        said => Err(said.trim_end_matches('.')).cannot(act),
    }
}

/// One word for any POSIX shell, on one line if that can be done.
pub(crate) fn shell_quote(text: impl AsRef<Path>) -> String {
    let text = text.as_ref().to_string_lossy();
    // A substitution drops the newlines at its end.
    if text.contains('\n') && !text.ends_with('\n') {
        let escaped = text.replace('\\', r"\\").replace('\n', r"\n");
        return format!("\"$(printf %b {})\"", shell_quote(escaped));
    }
    shlex::try_quote(&text).expect("arguments and paths hold no NUL").into_owned()
}

/// What must stand before a command that needs root, in the shell that the user types into.
pub(super) fn sudo() -> &'static str {
    let is_roots = nix::unistd::geteuid().is_root() && std::env::var_os("SUDO_USER").is_none();
    if is_roots { "" } else { "sudo " }
}
