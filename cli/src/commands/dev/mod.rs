//! `pmr dev`: runs apps in the foreground under a private daemon, and restarts them when files
//! change.
//!
//! The main thread prints the apps' output. A second thread starts the apps and then reads stdin,
//! and a third handles signals.

mod load;
mod overrides;

use std::time::{Duration, Instant};

use clap::Parser;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use pmr_core::protocol::{AppOutcome, ControlCommand, Request, WorkerMessage};
use pmr_core::store::home::Home;
use pmr_core::{Context, Error, Result};

use crate::args::{DevArgs, DevCommandLine, LogsArgs};
use crate::client::{self, CallerPolicy, DEV_HOME_PREFIX, DaemonLifetime, LiveLogs, StagedSpecs};
use crate::view::{EarlyExit, Output, TimelinePrinter};

const STOP_SIGNALS: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP];

/// Stop signals that arrive within this time of the first count as one.
///
/// Under `npm run`, one Ctrl-C arrives twice: from the terminal, and again from npm.
const DUPLICATE_SIGNAL_WINDOW: Duration = Duration::from_millis(500);

pub(crate) fn run(output: &Output, mut raw_args: Vec<String>) -> Result<(), EarlyExit> {
    // Accept the form `pm2-dev start app.js`.
    if raw_args.len() > 1 && raw_args[0] == "start" {
        raw_args.remove(0);
    }
    let command_line = DevCommandLine::split(raw_args);
    let args = parse_args(&command_line)?;
    if let Some(cwd) = &args.cwd {
        std::env::set_current_dir(cwd).cannot(format_args!("enter {cwd}"))?;
    }

    let temp_dir = tempfile::Builder::new()
        .prefix(DEV_HOME_PREFIX)
        .tempdir()
        .cannot("make a scratch folder")?;
    let home = Home::at(temp_dir.path())?;

    let mut file = load::load_apps(&args, &command_line)?;
    overrides::apply(&mut file.apps, &args, output);
    let file = client::validate_process_file(&home, output, file, CallerPolicy::Update)?;

    run_apps(&home, output, StagedSpecs::new(file.apps), &args)
}

fn parse_args(command_line: &DevCommandLine) -> Result<DevArgs, EarlyExit> {
    let args = match DevArgs::try_parse_from(&command_line.pmr_args) {
        Ok(args) => args,
        Err(error) => {
            // clap also returns the text of `--help` as an error, and prints that one to stdout.
            crate::view::print_usage_error(&error);
            return Err(if error.use_stderr() { EarlyExit::Reported } else { EarlyExit::Code(0) });
        }
    };

    if args.exitcrash {
        let error = Error::new("pmr dev has no --exitcrash")
            .next("Leave it out: an app that exits waits for a change");
        return Err(error.into());
    }
    Ok(args)
}

/// Starts the private daemon and the apps, and prints their output until the daemon exits.
fn run_apps(
    home: &Home,
    output: &Output,
    stages: StagedSpecs,
    args: &DevArgs,
) -> Result<(), EarlyExit> {
    // The signals are blocked before any thread starts, so that every thread inherits the mask.
    SigSet::from_iter(STOP_SIGNALS).thread_block().cannot("catch signals")?;
    let mut keeper = client::spawn_daemon(home, DaemonLifetime::TiedToParent)?;
    let keeper_pid = Pid::from_raw(keeper.id() as i32);
    let live_logs = LiveLogs::for_targets(home, &[])?;

    let signal_home = home.clone();
    std::thread::spawn(move || handle_stop_signals(&signal_home, keeper_pid));
    let controller = DevController::new(home, output);
    let reads_stdin = !args.no_stdin;
    std::thread::spawn(move || controller.run(stages, reads_stdin));

    if !args.quiet {
        output.print_stderr("Watching for changes. Type rs to restart, or press Ctrl-C to stop.\n");
    }
    // Selecting both streams explicitly leaves out pmr's own events.
    let logs_args = LogsArgs { out: args.quiet, err: args.quiet, ..LogsArgs::default() };
    let result = live_logs.follow(&mut TimelinePrinter::for_dev(output, &logs_args), output);

    let _ = kill(keeper_pid, Signal::SIGTERM);
    let _ = keeper.wait();
    result
}

/// Stops the daemon gracefully on the first stop signal, and kills the workers on the second.
fn handle_stop_signals(home: &Home, keeper_pid: Pid) {
    let signals = SigSet::from_iter(STOP_SIGNALS);
    if signals.wait().is_ok() {
        let _ = kill(keeper_pid, Signal::SIGTERM);
    }

    let first_signal_at = Instant::now();
    while signals.wait().is_ok() {
        if first_signal_at.elapsed() >= DUPLICATE_SIGNAL_WINDOW {
            break;
        }
    }

    // A user who interrupts twice does not want to wait for `kill_timeout`.
    let message = WorkerMessage::Signal(Signal::SIGKILL as i32);
    let _ = client::send_to_workers(home, Vec::new(), message);
}

/// Sends commands to the private daemon.
struct DevController {
    home: Home,
    output: Output,
}

impl DevController {
    fn new(home: &Home, output: &Output) -> Self {
        Self { home: home.clone(), output: output.clone() }
    }

    /// Starts the apps, and then handles stdin. If a prerequisite fails, this stops the daemon.
    ///
    /// Nothing reads the result: the main thread shows what happens to the apps and the daemon.
    fn run(&self, stages: StagedSpecs, reads_stdin: bool) -> Result<()> {
        let apply = ControlCommand::Apply { specs: stages.prerequisites, overlap: false };
        let outcomes = client::send_control_and_wait(&self.home, &self.silent_output(), apply)?;
        if let Some(failed) = outcomes.iter().find(|outcome| outcome.error.is_some()) {
            self.print_error(failed);
            client::send_request_if_running(&self.home, &Request::Kill)?;
            return Ok(());
        }

        let apply = ControlCommand::Apply { specs: stages.others, overlap: false };
        for outcome in &self.send_without_waiting(apply)? {
            self.print_error(outcome);
        }

        if reads_stdin {
            self.read_stdin_commands()?;
        }
        Ok(())
    }

    /// Restarts the apps for the line `rs`, and forwards every other line to them.
    fn read_stdin_commands(&self) -> Result<()> {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            if line.trim() == "rs" {
                self.send_without_waiting(ControlCommand::Replace {
                    targets: Vec::new(),
                    overlap: false,
                    amendment: Box::default(),
                })?;
            } else {
                client::forward_input(&self.home, &self.output, Vec::new(), line);
            }
        }
        Ok(())
    }

    fn send_without_waiting(&self, command: ControlCommand) -> Result<Vec<AppOutcome>> {
        client::send_control(&self.home, &self.silent_output(), command, false)
    }

    /// Returns an output that hides progress, because the main thread prints the same events.
    fn silent_output(&self) -> Output {
        Output { silent: true, ..self.output.clone() }
    }

    /// Prints the outcome's error, if it has one.
    fn print_error(&self, outcome: &AppOutcome) {
        if let Some(error) = &outcome.error {
            // The next step is left out, because its commands would go to the user's main daemon.
            self.output.print_error(Some(&outcome.app), &Error::new(&error.cause), &[]);
        }
    }
}
