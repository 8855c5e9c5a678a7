//! Defines and parses the command line. This module imports nothing from the rest of the crate.
//!
//! clap turns the doc comments on commands and arguments into `--help` text. A doc comment on a
//! struct that derives `Args` can replace the help of the command that uses the struct, so
//! such structs have plain comments. The name of a positional field also appears in the help.

mod check;
mod command;
mod completion;
mod daemon;
mod deploy;
mod dev;
mod export;
mod launch;
mod list;
mod logs;
mod normalize;
mod reveal;
mod settings;
mod startup;
mod targets;
mod unknown_command;
mod value_parsers;

pub(crate) use check::CheckArgs;
use clap::{ArgAction, Parser};
pub(crate) use command::CliCommand;
pub(crate) use completion::CompletionShell;
pub(crate) use daemon::DaemonArgs;
pub(crate) use deploy::DeployArgs;
pub(crate) use dev::{DevArgs, DevCommandLine};
pub(crate) use export::ExportArgs;
pub(crate) use launch::{LaunchArgs, RuntimeArgs};
pub(crate) use list::{ListArgs, SortOrder};
pub(crate) use logs::LogsArgs;
pub(crate) use normalize::{count_host_args, normalize_args};
pub(crate) use reveal::RevealArgs;
pub(crate) use startup::{InitSystem, StartupArgs, UnitArgs};
pub(crate) use targets::{ProcessFileArgs, TargetArgs};
pub(crate) use unknown_command::unknown_command_error;

/// Runs servers in any language as clusters of workers, keeps them up, and reloads them without
/// losing a request
#[derive(Parser)]
#[command(
    name = "pmr",
    bin_name = "pmr",
    version,
    disable_version_flag = true,
    max_term_width = 100
)]
#[command(
    after_help = "A TARGET is an app's name, a namespace, a worker's id, all, a /regex/, a process file or a script."
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: CliCommand,
    /// Run the command on these hosts, over ssh; it must stand before the command
    #[arg(long = "host", value_name = "HOSTS", value_delimiter = ',')]
    pub(crate) hosts: Vec<String>,
    /// Print JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// Print no colour, even on a terminal
    #[arg(long, global = true)]
    pub(crate) no_color: bool,
    /// Print nothing but errors and what was asked for
    #[arg(short, long, global = true)]
    pub(crate) silent: bool,
    /// Print the version
    #[arg(short = 'v', short_alias = 'V', long, action = ArgAction::Version)]
    version: (),
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::Cli;

    #[test]
    fn no_two_flags_collide() {
        Cli::command().debug_assert();
    }

    /// Returns the one-line description of each command.
    fn descriptions(cli: &clap::Command) -> Vec<Option<String>> {
        cli.get_subcommands()
            .filter(|command| command.get_name() != "help")
            .map(|command| command.get_about().map(ToString::to_string))
            .collect()
    }

    #[test]
    fn no_argument_struct_replaces_the_description_of_its_command() {
        // clap adds a command's argument structs only when the command is built.
        let mut built = Cli::command();
        built.build();
        assert_eq!(descriptions(&built), descriptions(&Cli::command()));
    }
}
