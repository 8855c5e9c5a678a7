//! `pmr runtime`: runs apps in the foreground, with this process as the keeper.
//!
//! The command can run as PID 1 of a container.

use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use pmr_core::process_file::{find_default_file, is_process_file};
use pmr_core::protocol::ControlCommand;
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use pmr_daemon::Role;

use super::daemon::report_keeper_exit;
use super::shared::launch_flags::{prepare_script, settings_from_args};
use crate::args::{LaunchArgs, RuntimeArgs};
use crate::client::{self, CallerPolicy, StagedSpecs};
use crate::view::{EarlyExit, Output};

const STOP_SIGNALS: [Signal; 3] = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGQUIT];

pub(crate) fn run(
    home: &Home,
    output: &Output,
    mut targets: Vec<String>,
    launch_args: &LaunchArgs,
    runtime_args: &RuntimeArgs,
) -> Result<(), EarlyExit> {
    // The kernel discards a signal to PID 1 that has no handler. A blocked signal stays pending, so
    // a request to stop is not lost while the apps are being loaded.
    if std::process::id() == 1 {
        SigSet::from_iter(STOP_SIGNALS).thread_block().cannot("catch signals")?;
    }

    // Accept the form `pm2-runtime start app.js`.
    if targets.first().is_some_and(|target| target == "start") {
        targets.remove(0);
    }
    let stages = load_apps(home, output, targets, launch_args)?;

    if wait_for_stop_signal(Duration::from_secs(runtime_args.delay))? {
        return Ok(());
    }

    let mut commands = Vec::new();
    for specs in [stages.prerequisites, stages.others] {
        if !specs.is_empty() {
            commands.push(ControlCommand::Apply { specs, overlap: false });
        }
    }
    run_in_foreground(home, output, &commands, runtime_args)
}

/// Loads and checks the apps of `targets`, each of which is a process file or a script.
fn load_apps(
    home: &Home,
    output: &Output,
    mut targets: Vec<String>,
    args: &LaunchArgs,
) -> Result<StagedSpecs> {
    let settings = settings_from_args(args)?;
    if targets.is_empty() {
        targets.push(find_default_file()?.to_owned());
    }

    let mut stages = StagedSpecs::default();
    for target in &targets {
        if is_process_file(target) && settings.interpreter.is_none() {
            let file = client::load_process_file(target, &args.process_file, settings.clone())?;
            let file = client::validate_process_file(home, output, file, CallerPolicy::Update)?;
            stages.add(file.apps);
        } else {
            let (spec, _plan) = prepare_script(home, output, target, &settings, args)?;
            stages.others.push(spec);
        }
    }
    Ok(stages)
}

/// Waits for up to `timeout`, and returns whether a stop signal has arrived.
///
/// Only PID 1 has blocked these signals. Any other process is simply killed by them.
fn wait_for_stop_signal(timeout: Duration) -> Result<bool> {
    let signals = SignalFd::new(&SigSet::from_iter(STOP_SIGNALS)).cannot("catch signals")?;
    let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
    let mut poll_fds = [PollFd::new(signals.as_fd(), PollFlags::POLLIN)];
    Ok(poll(&mut poll_fds, timeout) == Ok(1))
}

/// Makes this process the keeper of a daemon that begins by running `startup_commands` in order.
pub(super) fn run_in_foreground(
    home: &Home,
    output: &Output,
    startup_commands: &[ControlCommand],
    args: &RuntimeArgs,
) -> Result<(), EarlyExit> {
    let auto_exit = !args.no_auto_exit;
    if startup_commands.is_empty() && auto_exit {
        let error = Error::new("there are no apps to run").next("Check the file, and --only");
        return Err(error.into());
    }

    let role = Role::Runtime { json: output.json, auto_exit };
    let keeper_exit = pmr_daemon::run(home, role, startup_commands, || {});
    report_keeper_exit(output, keeper_exit)
}
