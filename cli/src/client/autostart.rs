//! Starts the daemon when a command needs one, through its systemd unit if possible.

use std::fs::File;
use std::io::Read;
use std::process::{Child, Stdio};

use pmr_core::protocol::client::DaemonClient;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};

use super::connection::has_daemon_crashed;
use crate::view::Output;
use crate::{own_binary, systemd};

/// How the name of a tied daemon's home begins.
pub(crate) const DEV_HOME_PREFIX: &str = "pmr-dev-";

pub(crate) const READY_MESSAGE: &str = "ready\n";

/// A command that changes apps must find those that a dead daemon has left running.
pub(crate) fn start_daemon_if_crashed(home: &Home, output: &Output) -> Result<()> {
    if has_daemon_crashed(home) { ensure_daemon(home, output) } else { Ok(()) }
}

/// Starts the daemon unless it runs: through its unit, if it has one and we may.
pub(crate) fn ensure_daemon(home: &Home, output: &Output) -> Result<()> {
    if DaemonClient::connect(home)?.is_some() {
        return Ok(());
    }
    home.prepare()?;
    // Of several commands at once, one starts the daemon and the others then find it.
    let act = format!("lock {}", home.root().display());
    let turn = File::open(home.root()).cannot(&act)?;
    turn.lock().cannot(&act)?;
    if DaemonClient::connect(home)?.is_some() {
        return Ok(());
    }
    if let Some(unit) = systemd::find_unit(home) {
        let started = systemd::refresh_binary_copy(home).and_then(|()| unit.start());
        if DaemonClient::connect(home)?.is_some() {
            return Ok(());
        }
        let why = started.map_or_else(|error| error.cause, |()| format!("{unit} has no daemon"));
        output.note(&format!(
            "{why}. The daemon runs outside the unit until the next boot, or `pmr kill && {}`.",
            unit.systemctl_command_line("start")
        ));
    }
    systemd::logout_warning().iter().for_each(|warning| output.warn(warning));
    spawn_daemon(home, false).map(drop)
}

/// Starts a daemon, and waits until it is ready. One that is `tied` does not outlive us.
pub(crate) fn spawn_daemon(home: &Home, tied: bool) -> Result<Child> {
    let act = "start the daemon";
    let (mut report, writer) = std::io::pipe().cannot(act)?;
    let mut daemon = own_binary::command()?
        .args(["daemon", "--detach"])
        .args(tied.then_some("--tied"))
        .env("PMR_HOME", home.root())
        .stdin(Stdio::null())
        .stdout(writer.try_clone().cannot(act)?)
        .stderr(writer)
        .spawn()
        .cannot(act)?;
    let mut said = String::new();
    report.read_to_string(&mut said).cannot(act)?;
    if said == READY_MESSAGE {
        return Ok(daemon);
    }
    let status = daemon.wait().cannot(act)?.to_string();
    Err(if said.is_empty() { &status } else { said.trim_start_matches("error: ") }.trim_end())
        .cannot(act)
}
