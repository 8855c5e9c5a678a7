//! The `pmr` binary: parses the arguments, runs the command, and turns the result into an exit
//! code.
//!
//! The modules are layers. Each imports only from those before it in this list: [`args`],
//! [`own_binary`], [`view`], [`systemd`], [`client`], [`tools`], [`commands`].

#![forbid(unsafe_code)]

mod args;
mod client;
mod commands;
#[cfg(test)]
#[path = "../../tests/format_check/mod.rs"]
mod format_check;
mod own_binary;
mod systemd;
mod tools;
mod view;

use std::process::ExitCode;

use args::{Cli, CliCommand};
use clap::Parser;
use clap::error::ContextKind;
use pmr_core::store::home::Home;
use tools::fleet::fan_out;
use view::{EarlyExit, Output};

fn main() -> ExitCode {
    let command_line = args::normalize_args(std::env::args_os().collect());
    let cli = match Cli::try_parse_from(&command_line) {
        Ok(cli) => cli,
        Err(error) => return print_usage(&error),
    };

    let output = Output::new(cli.json, cli.no_color, cli.silent);
    let result = if cli.hosts.is_empty() {
        dispatch(cli.command, &output)
    } else {
        fan_out::run(&output, cli.hosts, &cli.command, &command_line)
    };

    match result {
        Ok(()) | Err(EarlyExit::PipeClosed) => ExitCode::SUCCESS,
        Err(EarlyExit::Reported) => ExitCode::FAILURE,
        Err(EarlyExit::Code(code)) => code.into(),
        Err(EarlyExit::Error(error)) => {
            output.print_error(None, &error, &[]);
            ExitCode::FAILURE
        }
    }
}

/// Prints a usage error, or the help or version text, which clap also returns as an error.
fn print_usage(error: &clap::Error) -> ExitCode {
    view::print_usage_error(error);

    let invalid_arg = error.get(ContextKind::InvalidArg);
    if invalid_arg.is_some_and(|arg| arg.to_string() == "--host") {
        let plain_output = Output { silent: false, ..Output::quiet() };
        plain_output.note("to reach other machines, --host must stand before the command");
    }

    // pm2 exits with 1 on a usage error. clap would exit with 2.
    if error.use_stderr() { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// Runs a command on this machine.
fn dispatch(command: CliCommand, output: &Output) -> Result<(), EarlyExit> {
    let home = &Home::locate()?;
    match command {
        CliCommand::Start { what, options } => commands::start::run(home, output, what, &options),
        CliCommand::Reload { targets, canary, options } => {
            commands::reload::run(home, output, targets, canary.options(), &options)
        }
        CliCommand::Promote { targets } => commands::promote::run(home, output, &targets),
        CliCommand::Rollback { target, generation } => {
            commands::rollback::run(home, output, target, generation)
        }
        CliCommand::History { targets } => commands::history::run(home, output, &targets),
        CliCommand::Restart { targets, options } => {
            commands::restart::run(home, output, targets, &options)
        }
        CliCommand::Stop(args) => commands::stop::run(home, output, &args),
        CliCommand::Delete(args) => commands::delete::run(home, output, &args),
        CliCommand::Scale { target, size } => commands::scale::run(home, output, target, size),
        CliCommand::List(args) => commands::list::run(home, output, &args),
        CliCommand::Describe { targets } => commands::describe::run(home, output, &targets),
        CliCommand::Monit => commands::monit::run(home, output),
        CliCommand::Metrics { listen } => commands::metrics::run(home, output, listen),
        CliCommand::Inspect { target } => commands::inspect::run(home, output, target),
        CliCommand::Doctor { trial_server } => commands::doctor::run(home, output, trial_server),
        CliCommand::Jlist(secrets) => commands::jlist::run(home, output, secrets),
        CliCommand::Prettylist(secrets) => commands::prettylist::run(home, output, secrets),
        CliCommand::Env { target, secrets } => commands::env::run(home, output, target, secrets),
        CliCommand::Id { target } => commands::id::run(home, output, target),
        CliCommand::Pid { target } => commands::pid::run(home, output, target),
        CliCommand::Logs(args) => commands::logs::run(home, output, &args),
        CliCommand::Flush { targets } => commands::flush::run(home, output, &targets),
        CliCommand::ReloadLogs => commands::reload_logs::run(home, output),
        CliCommand::Events { targets } => commands::events::run(home, output, &targets),
        CliCommand::Reset(args) => commands::reset::run(home, output, &args),
        CliCommand::SendSignal { signal, targets } => {
            commands::send_signal::run(home, output, signal, &targets)
        }
        CliCommand::Send { target, line } => commands::send::run(home, output, target, line),
        CliCommand::Attach { target } => commands::attach::run(home, output, target),
        CliCommand::Trigger { target, action, parameter } => {
            commands::trigger::run(home, output, target, action, parameter)
        }
        CliCommand::Check(args) => commands::check::run(home, output, &args),
        CliCommand::Init { .. } => commands::init::run(output),
        CliCommand::Schema => commands::schema::run(output),
        CliCommand::Dev { words } => commands::dev::run(output, words),
        CliCommand::Save { force } => commands::save::run(home, output, force),
        CliCommand::Resurrect { no_daemon } => commands::resurrect::run(home, output, no_daemon),
        CliCommand::Update => commands::update::run(home, output),
        CliCommand::Runtime { what, options, flags } => {
            commands::runtime::run(home, output, what, &options, &flags)
        }
        CliCommand::Deploy(args) => commands::deploy::run(output, &args),
        CliCommand::Export(args) => commands::export::run(output, &args),
        CliCommand::Agent => commands::agent::run(home),
        CliCommand::Startup(args) => commands::startup::run(home, output, &args),
        CliCommand::Unstartup(args) => commands::unstartup::run(home, output, &args),
        CliCommand::Completion { shell, typed } => commands::completion::run(output, shell, &typed),
        CliCommand::ManPages { folder } => commands::man_pages::run(&folder),
        CliCommand::Import { dump, .. } => commands::import::run(output, dump),
        CliCommand::Install { module } => commands::install::run(home, output, &module),
        CliCommand::Set { key, value } => commands::set::run(home, output, &key, &value),
        CliCommand::Unset { key } => commands::unset::run(home, output, &key),
        CliCommand::Get { key } => commands::get::run(home, output, key.as_deref()),
        CliCommand::Ping { target } => commands::ping::run(home, output, target),
        CliCommand::Kill => commands::kill::run(home, output),
        CliCommand::Daemon(args) => commands::daemon::run(home, output, &args),
        CliCommand::Unknown(words) => {
            let name = words.first().map_or("", String::as_str);
            Err(args::unknown_command_error(name).into())
        }
    }
}
