//! The `pmr` command: parse the arguments, send a request, show the reply.

#![forbid(unsafe_code)]

mod args;
mod boot;
mod check;
mod completion;
mod control;
mod daemon;
mod debugger;
mod deploy;
mod dev;
mod doctor;
mod file;
#[cfg(test)]
#[path = "../../tests/format_check/mod.rs"]
mod format_check;
mod inspect;
mod kubernetes;
mod logs;
mod manual;
mod metrics;
mod monit;
mod output;
mod pm2;
mod remote;
mod runtime;
mod settings;
mod snapshot;
mod start;
mod targets;
mod tell;
mod update;
mod view;

use std::process::ExitCode;

use clap::Parser;
use clap::error::ContextKind;
use pmr_core::home::Home;
use pmr_core::protocol::{Control, Message};

use args::{Cli, Command};
use output::{Halt, Output};
use start::Verb;

fn main() -> ExitCode {
    let words = pm2::rearrange(std::env::args_os().collect());
    let cli = match Cli::try_parse_from(&words) {
        Ok(cli) => cli,
        Err(error) => {
            let _ = error.print();
            if error.get(ContextKind::InvalidArg).is_some_and(|it| it.to_string() == "--host") {
                Output::new(false, true, false)
                    .note("to reach other machines, --host must stand before the command");
            }
            // pm2 exits with 1 on a usage error, where clap would with 2.
            return if error.use_stderr() { ExitCode::FAILURE } else { ExitCode::SUCCESS };
        }
    };
    let output = Output::new(cli.json, cli.no_color, cli.silent);
    let result = match cli.hosts.is_empty() {
        true => run(cli.command, &output),
        false => remote::run(&output, cli.hosts, &cli.command, &words),
    };
    match result {
        Ok(()) | Err(Halt::PipeClosed) => ExitCode::SUCCESS,
        Err(Halt::Reported) => ExitCode::FAILURE,
        Err(Halt::Code(code)) => code.into(),
        Err(Halt::Error(error)) => {
            output.error(None, &error, &[]);
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command, output: &Output) -> Result<(), Halt> {
    let home = &Home::locate()?;
    match command {
        Command::Start { what, options }
        | Command::Restart { targets: what, options }
        | Command::Reload { targets: what, options }
            if options.pm2.no_daemon =>
        {
            runtime::run(home, output, what, &options, &Default::default())
        }
        Command::Runtime { what, options, flags } => {
            runtime::run(home, output, what, &options, &flags)
        }
        Command::Start { what, options } => start::run(home, output, Verb::Start, what, &options),
        Command::Restart { targets, options } => {
            start::run(home, output, Verb::Restart, targets, &options)
        }
        Command::Reload { targets, options } => {
            start::run(home, output, Verb::Reload, targets, &options)
        }
        Command::Stop(chosen) => {
            control::on_targets(home, output, &chosen, |targets| Control::Stop { targets })
        }
        Command::Delete(chosen) => {
            control::on_targets(home, output, &chosen, |targets| Control::Delete { targets })
        }
        Command::Reset(chosen) => {
            control::on_targets(home, output, &chosen, |targets| Control::Reset { targets })
        }
        Command::Scale { target, size } => control::scale(home, output, target, size),
        Command::Kill => control::kill(home, output),

        Command::List(options) => inspect::list(home, output, &options),
        Command::Describe { targets } => inspect::describe(home, output, &targets),
        Command::Jlist(secrets) => inspect::jlist(home, output, secrets, false),
        Command::Prettylist(secrets) => inspect::jlist(home, output, secrets, true),
        Command::Env { target, secrets } => inspect::env(home, output, target, secrets),
        Command::Pid { target } => inspect::pid(home, output, target),
        Command::Id { target } => inspect::id(home, output, target),
        Command::Events { targets } => inspect::events(home, output, &targets),
        Command::Ping { target } => inspect::ping(home, output, target),

        Command::Monit => monit::run(home, output),
        Command::Metrics { listen: None } => metrics::print(home, output),
        Command::Metrics { listen: Some(address) } => metrics::serve(home, output, address),
        Command::Inspect { target } => debugger::run(home, output, target),
        Command::Doctor { trial_server: true } => Ok(pmr_daemon::trial::be_server()?),
        Command::Doctor { .. } => doctor::run(home, output),

        Command::Logs(options) => logs::run(home, output, &options),
        Command::Flush { targets } => logs::flush(home, output, &targets),
        Command::ReloadLogs => logs::reload(home, output),

        Command::SendSignal { signal, targets } => {
            tell::run(home, output, &targets, Message::Signal(signal))
        }
        Command::Send { target, line } => tell::run(home, output, &[target], Message::Input(line)),
        Command::Trigger { target, action, parameter } => {
            tell::run(home, output, &[target], Message::Action { name: action, parameter })
        }
        Command::Attach { target } => tell::attach(home, output, target),

        Command::Check(options) => check::run(home, output, &options),
        Command::Init { .. } => file::init(output),
        Command::Schema => output.line(format_args!("{:#}", pmr_core::spec::schema())),
        Command::Dev { words } => dev::run(output, words),
        Command::Save { force } => snapshot::save(home, output, force),
        Command::Resurrect { no_daemon: true } => runtime::resurrect(home, output),
        Command::Resurrect { .. } => snapshot::resurrect(home, output),
        Command::Update => update::run(home, output),
        Command::Startup(options) => boot::startup(home, output, &options),
        Command::Unstartup(choice) => boot::unstartup(home, output, &choice),
        Command::Completion { shell, typed } => completion::run(output, shell, &typed),
        Command::ManPages { folder } => Ok(manual::write(&folder)?),

        Command::Deploy(options) => deploy::run(output, &options),
        Command::Export(options) => kubernetes::export(output, &options),
        Command::Agent => Ok(remote::agent::run(home)?),

        Command::Import { dump, .. } => pm2::import(output, dump),
        Command::Install { module } => pm2::logrotate::install(home, output, &module),
        Command::Set { key, value } => pm2::logrotate::set(home, output, &key, Some(&value)),
        Command::Unset { key } => pm2::logrotate::set(home, output, &key, None),
        Command::Get { key } => pm2::logrotate::get(home, output, key.as_deref()),
        Command::Daemon(options) => daemon::run(home, output, &options),
        Command::Other(words) => Err(pm2::lacking(words.first().map_or("", String::as_str)).into()),
    }
}
