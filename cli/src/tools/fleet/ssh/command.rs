//! The `ssh` command line.

use std::process::{Command, Stdio};

use pmr_core::process_file::deploy::SshOptions;

/// One line that every login shell reads alike. A command that `ssh` runs has a bare `PATH`, so this
/// adds where cargo, nvm and a user's own `bin` have pmr.
pub(super) const START_AGENT: &str = r#"sh -c 'PATH="$PATH:$HOME/.local/bin:$HOME/.cargo/bin"; for bin in "$HOME"/.nvm/versions/node/*/bin; do test -x "$bin/pmr" && PATH="$PATH:$bin"; done; exec pmr agent'"#;

/// Without them a dead host holds up the others for minutes. Each is the line by which `ssh -G` says
/// that the user has not chosen, and our choice.
const TIMEOUTS: [(&str, &str); 2] = [
    ("connecttimeout none", "ConnectTimeout=10"),
    ("serveraliveinterval 0", "ServerAliveInterval=15"),
];

/// Runs `line` on the host, in its login shell.
pub(crate) fn ssh_command(host: &str, login: &SshOptions, line: &str) -> Command {
    let command = || {
        let mut ssh = Command::new("ssh");
        ssh.args(["-T", "-o", "RemoteCommand=none"]);
        ssh.args(login.user.iter().flat_map(|user| ["-l", user]));
        ssh.args(login.port.iter().flat_map(|port| ["-p".to_owned(), port.to_string()]));
        ssh.args(login.key.iter().flat_map(|key| ["-i", key]));
        ssh.args(login.options.iter().flat_map(|option| ["-o", option]));
        ssh
    };
    let config = command().args(["-G", "--", host]).stdin(Stdio::null()).output();
    let config = String::from_utf8_lossy(config.as_ref().map_or(&[], |it| &it.stdout));
    let unset = TIMEOUTS.iter().filter(|(unset, _)| config.lines().any(|line| line == *unset));
    let mut ssh = command();
    ssh.args(unset.flat_map(|(_, ours)| ["-o", ours])).args(["--", host, line]);
    ssh
}
