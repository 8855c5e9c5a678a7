//! The `pmr` command: parse the arguments, send a request, show the reply.

#![forbid(unsafe_code)]

mod args;
mod control;
mod daemon;
mod inspect;
mod logs;
mod output;
mod settings;
mod start;
mod view;

use std::process::ExitCode;

use clap::Parser;
use pmr_core::home::Home;
use pmr_core::protocol::Control;

use args::{Cli, Command};
use output::{Halt, Output};

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            let _ = error.print();
            // pm2 exits with 1 on a usage error, where clap would with 2.
            return if error.use_stderr() { ExitCode::FAILURE } else { ExitCode::SUCCESS };
        }
    };
    let output = Output::new(cli.json, cli.no_color);
    match run(cli.command, &output) {
        Ok(()) | Err(Halt::PipeClosed) => ExitCode::SUCCESS,
        Err(Halt::Reported) => ExitCode::FAILURE,
        Err(Halt::Error(error)) => {
            output.error(None, &error, &[]);
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command, output: &Output) -> Result<(), Halt> {
    let home = &Home::locate()?;
    match command {
        Command::Start(start) => start::run(home, output, *start),
        Command::Stop { targets } => control::run(home, output, Control::Stop { targets }, true),
        Command::Delete { targets } => {
            control::run(home, output, Control::Delete { targets }, true)
        }
        Command::Restart { targets, options } => {
            start::replace(home, output, targets, false, *options)
        }
        Command::Reload { targets, options } => {
            start::replace(home, output, targets, true, *options)
        }
        Command::Scale { target, size } => {
            control::run(home, output, Control::Scale { target, size }, true)
        }
        Command::List { targets } => inspect::list(home, output, targets),
        Command::Describe { targets } => inspect::describe(home, output, targets),
        Command::Jlist => inspect::jlist(home, output),
        Command::Pid { target } => inspect::pid(home, output, target),
        Command::Logs(options) => logs::run(home, output, options),
        Command::Flush { targets } => logs::flush(home, output, &targets),
        Command::ReloadLogs => logs::reload(home, output),
        Command::Events { targets } => inspect::events(home, output, targets),
        Command::Ping => inspect::ping(home, output),
        Command::Kill => control::kill(home, output),
        Command::Daemon { detach } => daemon::run(home, detach),
    }
}
