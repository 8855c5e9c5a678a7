//! Builds the `ssh` command line.

use std::process::{Command, Stdio};

use pmr_core::process_file::deploy::SshOptions;

/// The remote command that starts the agent. Every common login shell parses it the same way.
///
/// A command that `ssh` runs gets a minimal `PATH`, so this adds the folders in which cargo, nvm or
/// the user may have installed pmr.
pub(super) const START_AGENT_COMMAND: &str = r#"sh -c 'PATH="$PATH:$HOME/.local/bin:$HOME/.cargo/bin"; for bin in "$HOME"/.nvm/versions/node/*/bin; do test -x "$bin/pmr" && PATH="$PATH:$bin"; done; exec pmr agent'"#;

/// A timeout that pmr sets if the user's ssh configuration does not.
struct SshTimeoutDefault {
    /// The line that `ssh -G` prints when the timeout is not set.
    unset_line: &'static str,
    /// The argument for `ssh -o`.
    option: &'static str,
}

/// Without these timeouts, a dead host would delay the other hosts for minutes.
const DEFAULT_TIMEOUTS: [SshTimeoutDefault; 2] = [
    SshTimeoutDefault { unset_line: "connecttimeout none", option: "ConnectTimeout=10" },
    SshTimeoutDefault { unset_line: "serveraliveinterval 0", option: "ServerAliveInterval=15" },
];

/// Returns the `ssh` command that runs `remote_command` in the login shell on `host`.
pub(crate) fn ssh_command(host: &str, options: &SshOptions, remote_command: &str) -> Command {
    let config = effective_config(host, options);

    let mut ssh = base_command(options);
    for timeout in DEFAULT_TIMEOUTS {
        if config.lines().any(|line| line == timeout.unset_line) {
            ssh.args(["-o", timeout.option]);
        }
    }
    ssh.args(["--", host, remote_command]);
    ssh
}

/// Returns the configuration that `ssh` would use for `host`, or an empty string if `ssh` cannot be
/// run. This makes no connection.
fn effective_config(host: &str, options: &SshOptions) -> String {
    match base_command(options).args(["-G", "--", host]).stdin(Stdio::null()).output() {
        Ok(output) => String::from_utf8_lossy(&output.stdout).into_owned(),
        Err(_) => String::new(),
    }
}

fn base_command(options: &SshOptions) -> Command {
    let mut ssh = Command::new("ssh");
    ssh.args(["-T", "-o", "RemoteCommand=none"]);
    if let Some(user) = &options.user {
        ssh.args(["-l", user]);
    }
    if let Some(port) = options.port {
        ssh.args(["-p", &port.to_string()]);
    }
    if let Some(key) = &options.key {
        ssh.args(["-i", key]);
    }
    for option in &options.options {
        ssh.args(["-o", option]);
    }
    ssh
}
