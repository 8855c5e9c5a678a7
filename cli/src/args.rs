//! What can be typed. The flags for an app's settings come from [`crate::settings`].

use clap::{ArgAction, Args, Parser, Subcommand};
use pmr_core::logs::{DateFormat, Level};
use pmr_core::protocol::Size;
use regex_lite::Regex;

use crate::settings::SettingFlags;

/// Runs servers in any language as clusters of workers, keeps them up, and reloads them without
/// losing a request
#[derive(Parser)]
#[command(name = "pmr", version, disable_version_flag = true, max_term_width = 100)]
#[command(after_help = "A TARGET is an app's name, a namespace, a worker's id, or all.")]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// Print JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// Print no colour, even on a terminal
    #[arg(long, global = true)]
    pub(crate) no_color: bool,
    /// Print the version
    #[arg(short = 'v', short_alias = 'V', long, action = ArgAction::Version)]
    version: (),
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Start an app, and wait until its workers are up
    Start(Box<Start>),
    /// Replace workers with new ones while the old go on serving; keep the old if the new fail
    Reload {
        /// By default, all
        #[arg(value_name = "TARGET")]
        targets: Vec<String>,
        #[command(flatten)]
        options: Box<LaunchOptions>,
    },
    /// Stop workers, then start new ones
    Restart {
        #[arg(required = true, value_name = "TARGET")]
        targets: Vec<String>,
        #[command(flatten)]
        options: Box<LaunchOptions>,
    },
    /// Stop workers, and keep them in the list
    Stop {
        #[arg(required = true, value_name = "TARGET")]
        targets: Vec<String>,
    },
    /// Stop workers, and remove them from the list
    #[command(visible_alias = "del")]
    Delete {
        #[arg(required = true, value_name = "TARGET")]
        targets: Vec<String>,
    },
    /// Change how many workers an app has
    Scale {
        target: String,
        /// N, +N or -N
        #[arg(allow_negative_numbers = true, value_parser = parse_size)]
        size: Size,
    },
    /// Show a table of workers
    #[command(visible_aliases = ["ls", "status"], aliases = ["l", "ps"])]
    List {
        #[arg(value_name = "TARGET")]
        targets: Vec<String>,
    },
    /// Show workers in detail, with their recent exits
    #[command(visible_alias = "show", aliases = ["desc", "info"])]
    Describe {
        #[arg(required = true, value_name = "TARGET")]
        targets: Vec<String>,
    },
    /// Print all workers as JSON, with their environments
    Jlist,
    /// Print the pids of workers, 0 for one that is not running
    Pid { target: Option<String> },
    /// Show output and events as one timeline, and follow it
    #[command(alias = "log")]
    Logs(LogOptions),
    /// Empty log files; their archives stay
    Flush {
        #[arg(value_name = "TARGET")]
        targets: Vec<String>,
    },
    /// Reopen every log file, and read config.toml again
    #[command(name = "reloadLogs", alias = "reload-logs")]
    ReloadLogs,
    /// Follow what happens to workers
    Events {
        #[arg(value_name = "TARGET")]
        targets: Vec<String>,
    },
    /// Check that the daemon answers
    Ping,
    /// Stop every app, and then the daemon
    Kill,
    /// Run the daemon in the foreground; other commands start it by themselves
    #[command(hide = true)]
    Daemon {
        /// Leave the terminal once ready
        #[arg(long)]
        detach: bool,
    },
}

#[derive(Args)]
pub(crate) struct Start {
    /// A script, an executable, a program on PATH, a quoted command line, a folder with a
    /// package.json, or an app that is already in the list
    pub(crate) script: String,
    #[command(flatten)]
    pub(crate) options: LaunchOptions,
}

#[derive(Args)]
pub(crate) struct LaunchOptions {
    /// Return at once, without waiting for the workers
    #[arg(long)]
    pub(crate) no_wait: bool,
    /// Give an existing app this shell's environment and limits
    #[arg(short = 'a', long)]
    pub(crate) update_env: bool,
    /// Arguments for the script
    #[arg(last = true)]
    pub(crate) args: Vec<String>,
    #[command(flatten)]
    pub(crate) settings: SettingFlags,
}

#[derive(Args)]
pub(crate) struct LogOptions {
    #[arg(value_name = "TARGET")]
    pub(crate) targets: Vec<String>,
    /// How many past lines to show [default: 15, or with --since all]
    #[arg(long, value_name = "N")]
    pub(crate) lines: Option<usize>,
    /// Begin so long ago (10m), or at this local time (03:04, 2030-01-02, "2030-01-02 03:04")
    #[arg(long, value_name = "WHEN", value_parser = crate::logs::parse_since)]
    pub(crate) since: Option<u64>,
    /// Only this level and above: trace, debug, info, warn, error or fatal
    #[arg(long)]
    pub(crate) level: Option<Level>,
    /// Only lines that match
    #[arg(long, value_name = "REGEX", allow_hyphen_values = true)]
    pub(crate) grep: Option<Regex>,
    /// Show when each line was captured
    #[arg(long, value_name = "FORMAT", num_args = 0..=1, default_missing_value = DateFormat::USUAL)]
    pub(crate) timestamp: Option<String>,
    /// Show the past lines and exit
    #[arg(long)]
    pub(crate) nostream: bool,
    /// Only standard output
    #[arg(long)]
    pub(crate) out: bool,
    /// Only standard error
    #[arg(long)]
    pub(crate) err: bool,
    /// Lines as they stand in the files, with no label and no events
    #[arg(long)]
    pub(crate) raw: bool,
}

fn parse_size(text: &str) -> Result<Size, &'static str> {
    match text.starts_with(['+', '-']) {
        true => text.parse().map(Size::By),
        false => text.parse().map(Size::Exactly),
    }
    .map_err(|_| "expected a number of workers, such as 4, +2 or -1")
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_flags_collide() {
        super::Cli::command().debug_assert();
    }
}
