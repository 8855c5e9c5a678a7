//! `pmr runtime`: runs apps in the foreground, with this process as the keeper. It can run as PID
//! 1.

use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use pmr_core::process_file::{find_default_file, is_process_file};
use pmr_core::protocol::ControlCommand;
use pmr_core::spec::{CallerContext, Settings, Spec};
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};
use pmr_daemon::Role;

use super::daemon::report_keeper_exit;
use super::shared::launch_flags::{note_if_env_is_ignored, settings_from_args};
use crate::args::{LaunchArgs, RuntimeArgs};
use crate::client;
use crate::view::{EarlyExit, Output};

const STOP_SIGNALS: [Signal; 3] = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGQUIT];

pub(crate) fn run(
    home: &Home,
    output: &Output,
    mut words: Vec<String>,
    options: &LaunchArgs,
    flags: &RuntimeArgs,
) -> Result<(), EarlyExit> {
    // PID 1 gets no signal that it has left at its default, so it must keep them for later.
    if std::process::id() == 1 {
        SigSet::from_iter(STOP_SIGNALS).thread_block().cannot("catch signals")?;
    }
    // As in `pm2-runtime start app.js`.
    if words.first().is_some_and(|word| word == "start") {
        words.remove(0);
    }
    let settings = settings_from_args(options)?;
    if words.is_empty() {
        words.push(find_default_file()?.to_owned());
    }
    let (mut prerequisites, mut rest) = (Vec::new(), Vec::new());
    for word in words {
        if is_process_file(&word) && settings.interpreter.is_none() {
            let loaded = client::load_process_file(&word, &options.process_file, settings.clone())?;
            let validated = client::validate_process_file(home, output, loaded, true)?;
            let staged =
                client::split_prerequisites(validated.apps.into_iter().map(|(entry, _)| entry));
            prerequisites.extend(staged.prerequisites);
            rest.extend(staged.others);
        } else {
            let settings = Settings { script: Some(word), ..settings.clone() };
            let spec = Spec::new(settings, &client::working_dir()?, CallerContext::capture())?;
            pmr_daemon::check(&spec, home)?;
            note_if_env_is_ignored(options, output);
            rest.push(spec);
        }
    }
    if is_stopped_within(flags.delay)? {
        return Ok(());
    }
    let stages = [prerequisites, rest].into_iter().filter(|specs| !specs.is_empty());
    run_in_foreground(
        home,
        output,
        stages.map(|specs| ControlCommand::Apply { specs, overlap: false }).collect(),
        flags,
    )
}

fn is_stopped_within(seconds: u64) -> Result<bool> {
    let signals = SignalFd::new(&SigSet::from_iter(STOP_SIGNALS)).cannot("catch signals")?;
    let wait = PollTimeout::try_from(Duration::from_secs(seconds)).unwrap_or(PollTimeout::MAX);
    Ok(poll(&mut [PollFd::new(signals.as_fd(), PollFlags::POLLIN)], wait) == Ok(1))
}

pub(super) fn run_in_foreground(
    home: &Home,
    output: &Output,
    opening: Vec<ControlCommand>,
    flags: &RuntimeArgs,
) -> Result<(), EarlyExit> {
    if opening.is_empty() && !flags.no_auto_exit {
        return Err(Error::new("there are no apps to run")
            .next("Check the file, and --only")
            .into());
    }
    let role = Role::Runtime { json: output.json, auto_exit: !flags.no_auto_exit };
    report_keeper_exit(output, pmr_daemon::run(home, role, &opening, || {}))
}
