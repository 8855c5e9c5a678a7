//! Starts the daemon when a command needs one, through its systemd unit if possible.

use std::fs::File;
use std::io::Read;
use std::process::{Child, Stdio};

use pmr_core::store::home::Home;
use pmr_core::{Context, Result};

use super::connection::{has_daemon_crashed, is_daemon_running};
use crate::own_binary;
use crate::systemd::{self, SystemdUnit};
use crate::view::Output;

/// The start of the name of the temporary home that `pmr dev` creates for its daemon.
pub(crate) const DEV_HOME_PREFIX: &str = "pmr-dev-";

/// What `pmr daemon` prints once it accepts connections.
pub(crate) const READY_MESSAGE: &str = "ready\n";

/// How long a daemon runs, relative to the command that starts it.
#[derive(Clone, Copy)]
pub(crate) enum DaemonLifetime {
    /// The daemon keeps running after the command exits.
    Independent,
    /// The daemon stops when the command exits.
    TiedToParent,
}

/// Starts a daemon if the last one crashed.
///
/// Commands that change apps call this first, so that they find the apps that are still running.
pub(crate) fn start_daemon_if_crashed(home: &Home, output: &Output) -> Result<()> {
    if has_daemon_crashed(home) { ensure_daemon(home, output) } else { Ok(()) }
}

/// Starts the daemon unless it is running. If the home has a systemd unit, that is tried first.
pub(crate) fn ensure_daemon(home: &Home, output: &Output) -> Result<()> {
    if is_daemon_running(home)? {
        return Ok(());
    }

    // When several commands get here at once, the first to take the lock starts the daemon. The
    // others then find it running.
    home.prepare()?;
    let _lock = lock_home(home)?;
    if is_daemon_running(home)? {
        return Ok(());
    }

    if let Some(unit) = systemd::find_unit(home) {
        let started = start_unit(home, &unit);
        if is_daemon_running(home)? {
            return Ok(());
        }
        let reason = match started {
            Ok(()) => format!("{unit} has no daemon"),
            Err(error) => error.cause,
        };
        output.note(&format!(
            "{reason}. The daemon runs outside the unit until the next boot, or `pmr kill && {}`.",
            unit.systemctl_command_line("start")
        ));
    }

    if let Some(warning) = systemd::logout_warning() {
        output.warn(&warning);
    }
    spawn_daemon(home, DaemonLifetime::Independent)?;
    Ok(())
}

/// Takes an exclusive lock on the home folder. Dropping the returned file releases the lock.
fn lock_home(home: &Home) -> Result<File> {
    let action = format!("lock {}", home.root().display());
    let folder = File::open(home.root()).cannot(&action)?;
    folder.lock().cannot(&action)?;
    Ok(folder)
}

fn start_unit(home: &Home, unit: &SystemdUnit) -> Result<()> {
    systemd::refresh_binary_copy(home)?;
    unit.start()
}

/// Starts a daemon as a child of this process, and waits until it is ready.
pub(crate) fn spawn_daemon(home: &Home, lifetime: DaemonLifetime) -> Result<Child> {
    const ACTION: &str = "start the daemon";

    let args: &[&str] = match lifetime {
        DaemonLifetime::Independent => &["daemon", "--detach"],
        DaemonLifetime::TiedToParent => &["daemon", "--detach", "--tied"],
    };
    let (mut reader, writer) = std::io::pipe().cannot(ACTION)?;
    let mut child = own_binary::command()?
        .args(args)
        .env("PMR_HOME", home.root())
        .stdin(Stdio::null())
        .stdout(writer.try_clone().cannot(ACTION)?)
        .stderr(writer)
        .spawn()
        .cannot(ACTION)?;

    // The child closes the pipe when it is ready, or when it exits with an error.
    let mut child_output = String::new();
    reader.read_to_string(&mut child_output).cannot(ACTION)?;
    if child_output == READY_MESSAGE {
        return Ok(child);
    }

    let status = child.wait().cannot(ACTION)?;
    if child_output.is_empty() {
        return Err(status).cannot(ACTION);
    }
    let reason = child_output.trim_start_matches("error: ").trim_end();
    Err(reason).cannot(ACTION)
}
