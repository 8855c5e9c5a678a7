//! What can be typed. The flags for an app's settings come from [`crate::settings`].

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Arg, ArgAction, Args, Parser, Subcommand, ValueEnum};
use pmr_core::logs::{DateFormat, Level};
use pmr_core::protocol::Size;
use regex_lite::Regex;

use crate::completion::Shell;
use crate::settings::SettingFlags;
use crate::view::{Order, Secrets};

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
    pub(crate) command: Command,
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

#[derive(Subcommand)]
#[command(defer = true)]
pub(crate) enum Command {
    /// Start apps, and wait until their workers are up
    Start {
        /// A script, an executable, a program on PATH, a quoted command line, a folder with a
        /// package.json, a process file, or an app in the list; by default pmr.toml or ecosystem.config.js
        what: Vec<String>,
        #[command(flatten)]
        options: Box<LaunchOptions>,
    },
    /// Replace workers with new ones while the old go on serving; keep the old if the new fail
    #[command(visible_alias = "startOrReload", alias = "startOrGracefulReload")]
    Reload {
        /// By default, all. Of a process file, the apps that are missing are started
        #[arg(value_name = "TARGET")]
        targets: Vec<String>,
        #[command(flatten)]
        options: Box<LaunchOptions>,
    },
    /// Stop workers, then start new ones
    #[command(visible_alias = "startOrRestart")]
    Restart {
        /// Of a process file, the apps that are missing are started
        #[arg(required = true, value_name = "TARGET")]
        targets: Vec<String>,
        #[command(flatten)]
        options: Box<LaunchOptions>,
    },
    /// Stop workers, and keep them in the list
    Stop(Chosen),
    /// Stop workers, and remove them from the list
    #[command(visible_alias = "del")]
    Delete(Chosen),
    /// Change how many workers an app has
    Scale {
        target: String,
        /// N, +N or -N
        #[arg(allow_negative_numbers = true, value_parser = parse_size)]
        size: Size,
    },
    /// Show a table of workers
    #[command(visible_aliases = ["ls", "status"], aliases = ["l", "ps"])]
    List(ListOptions),
    /// Show workers in detail, with their recent exits
    #[command(visible_alias = "show", aliases = ["desc", "info"])]
    Describe {
        #[arg(required = true, value_name = "TARGET")]
        targets: Vec<String>,
    },
    /// Watch and steer the apps on a dashboard
    #[command(visible_alias = "dashboard", aliases = ["dash", "imonit"])]
    Monit,
    /// Print metrics for Prometheus, or serve them
    Metrics {
        /// Stay, and answer GET /metrics at PORT on loopback, or at IP:PORT [default: 9209]
        #[arg(long, value_name = "ADDRESS", num_args = 0..=1, default_missing_value = "9209")]
        #[arg(value_parser = crate::metrics::parse_address)]
        listen: Option<SocketAddr>,
    },
    /// Open the debugger of a running Node worker, and print its address
    Inspect {
        /// A worker's id, or an app that has one worker
        target: String,
    },
    /// Look for what commonly goes wrong, and name the fixes
    #[command(visible_alias = "report")]
    Doctor {
        /// Be the server of the trial of interception
        #[arg(long, hide = true)]
        trial_server: bool,
    },
    /// Print all workers as JSON, with their environments
    Jlist(Secrets),
    /// The same, indented
    Prettylist(Secrets),
    /// Print a worker's variables
    Env {
        target: String,
        #[command(flatten)]
        secrets: Secrets,
    },
    /// Print the ids of an app's workers
    Id { target: String },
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
    /// Zero the restart counts
    Reset(Chosen),
    /// Signal each worker's main process
    #[command(name = "sendSignal", alias = "signal")]
    SendSignal {
        #[arg(value_parser = crate::tell::parse_signal)]
        signal: i32,
        #[arg(required = true, value_name = "TARGET")]
        targets: Vec<String>,
    },
    /// Write a line to workers' standard input
    Send {
        target: String,
        #[arg(allow_hyphen_values = true)]
        line: String,
    },
    /// Type to a worker's standard input, and see its output
    Attach { target: String },
    /// Run an action that workers have registered, and print their replies
    Trigger { target: String, action: String, parameter: Option<String> },
    /// Show what a process file would run and change, and change nothing
    Check(CheckOptions),
    /// Write a pmr.toml to start from
    #[command(alias = "ecosystem")]
    Init {
        #[arg(hide = true)]
        template: Option<String>,
    },
    /// Print a JSON Schema of process files
    Schema,
    /// Run apps in the foreground, and restart them when their files change
    #[command(disable_help_flag = true)]
    Dev {
        /// See `pmr dev --help`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        words: Vec<String>,
    },
    /// Take a snapshot of the list
    #[command(alias = "dump")]
    Save {
        /// Even if the list is empty
        #[arg(short, long)]
        force: bool,
    },
    /// Start the apps of the snapshot, or else of the last list, that are not in the list
    Resurrect {
        /// Run them as `pmr runtime` does
        #[arg(long)]
        no_daemon: bool,
    },
    /// Move the daemon to this binary, and restart no worker
    #[command(aliases = ["updatePM2", "deepUpdate"])]
    Update,
    /// Run apps in the foreground, as a container's command
    Runtime {
        /// What `start` takes
        what: Vec<String>,
        #[command(flatten)]
        options: Box<LaunchOptions>,
        // After the options, some of which it hides.
        #[command(flatten)]
        flags: RuntimeFlags,
    },
    /// Put a new release on the hosts of a process file's deploy section
    #[command(override_usage = "pmr deploy [OPTIONS] [FILE] <ENV> [ACTION]", after_help = DEPLOY_ACTIONS)]
    Deploy(DeployOptions),
    /// Print a process file as manifests for Kubernetes
    Export(ExportOptions),
    /// Take orders from a pmr on another machine
    #[command(hide = true)]
    Agent,
    /// Install a systemd unit that starts the apps at boot
    Startup(StartupOptions),
    /// Stop that unit with its apps, and remove it
    Unstartup(UnitChoice),
    /// Print a script that has a shell complete commands, flags and app names
    Completion {
        shell: Shell,
        /// The script passes what has been typed.
        #[arg(last = true, hide = true)]
        typed: Vec<String>,
    },
    /// Write man pages, for a package
    #[command(hide = true)]
    ManPages { folder: PathBuf },
    /// Print a process file for the apps that pm2 has saved
    Import {
        #[arg(value_parser = ["pm2"])]
        from: String,
        /// By default the dump.pm2 in pm2's home
        dump: Option<PathBuf>,
    },
    /// Stand in for `pm2 install pm2-logrotate`
    #[command(alias = "module:install")]
    Install { module: String },
    /// Set a key of pm2-logrotate, such as pm2-logrotate:max_size
    Set { key: String, value: String },
    /// Put a key of pm2-logrotate back to its default
    Unset { key: String },
    /// Print the keys of pm2-logrotate
    #[command(aliases = ["conf", "config"])]
    Get { key: Option<String> },
    /// Check that the daemon answers, or that an app has a worker in service
    Ping { target: Option<String> },
    /// Stop every app, and then the daemon
    Kill,
    /// Run the daemon in the foreground, for an init system; other commands start it by themselves
    Daemon(DaemonOptions),
    #[command(external_subcommand)]
    Other(Vec<String>),
}

#[derive(Args)]
pub(crate) struct Chosen {
    #[arg(required = true, value_name = "TARGET")]
    pub(crate) targets: Vec<String>,
    #[command(flatten)]
    pub(crate) file: FileChoice,
    /// In pm2 this turns watching off as well. Here a stop always does.
    #[arg(long, hide = true)]
    watch: bool,
}

#[derive(Args, Default)]
pub(crate) struct FileChoice {
    /// Add a process file's env_NAME to its apps' variables
    #[arg(long, value_name = "NAME")]
    pub(crate) env: Option<String>,
    /// Only these apps of a process file
    #[arg(long, value_name = "APPS", value_delimiter = ',')]
    pub(crate) only: Vec<String>,
}

#[derive(Args)]
pub(crate) struct CheckOptions {
    /// By default pmr.toml or ecosystem.config.js
    pub(crate) file: Option<String>,
    #[command(flatten)]
    pub(crate) choice: FileChoice,
    /// Compare as if running apps got this shell's environment
    #[arg(short = 'a', long)]
    pub(crate) update_env: bool,
    #[command(flatten)]
    pub(crate) secrets: Secrets,
}

const DEPLOY_ACTIONS: &str = "\
Actions:
  update, REF    Deploy the file's ref, which is the default, or this one
  setup          Prepare the hosts, with the hooks pre-setup and post-setup
  list           Show the releases on each host; current and previous show one
  revert [N]     Go back by N releases, or by one
  exec COMMAND   Run it in the current release of each host; pmr's flags go before exec";

#[derive(Args)]
pub(crate) struct DeployOptions {
    #[arg(hide = true)]
    pub(crate) words: Vec<String>,
    /// Print the plan, and connect to no host
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// In pm2 this overlooks changes that are not pushed. Here only the repo counts.
    #[arg(short, long, hide = true)]
    force: bool,
}

#[derive(Args)]
pub(crate) struct ExportOptions {
    #[arg(value_parser = ["kubernetes"])]
    to: String,
    /// A process file
    pub(crate) file: String,
    /// The image that has pmr and the project
    #[arg(long)]
    pub(crate) image: String,
    #[command(flatten)]
    pub(crate) choice: FileChoice,
}

#[derive(Args, Default)]
pub(crate) struct ListOptions {
    #[arg(value_name = "TARGET")]
    pub(crate) targets: Vec<String>,
    /// name, namespace, id, pid, status, uptime, cpu or memory; add :desc to reverse
    #[arg(long, value_name = "FIELD")]
    pub(crate) sort: Option<Order>,
    /// Print "key : value" lines instead of a table
    #[arg(short, long)]
    pub(crate) mini_list: bool,
}

#[derive(Args)]
pub(crate) struct StartupOptions {
    #[command(flatten)]
    pub(crate) choice: UnitChoice,
    /// At boot, wait until the network is up
    #[arg(long, conflicts_with = "user_unit")]
    pub(crate) wait_ip: bool,
    /// Print the unit, and change nothing
    #[arg(long)]
    pub(crate) print: bool,
}

#[derive(Args)]
pub(crate) struct UnitChoice {
    /// The init system
    pub(crate) platform: Option<Platform>,
    /// Whose apps the unit runs [default: yours]
    #[arg(short, long)]
    pub(crate) user: Option<String>,
    /// The folder that holds that user's .pmr
    #[arg(long, value_name = "FOLDER")]
    pub(crate) hp: Option<PathBuf>,
    /// The unit's name [default: pmr-USER, or pmr for a user unit]
    #[arg(long, value_name = "NAME")]
    pub(crate) service_name: Option<String>,
    /// A unit of your own systemd, with lingering; it needs no root
    #[arg(long, conflicts_with = "user")]
    pub(crate) user_unit: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Platform {
    /// Whichever runs; the default
    #[value(aliases = ["ubuntu", "debian", "centos", "arch", "oracle", "amazon"])]
    Auto,
    /// Even if it does not run now, as in an image
    Systemd,
    /// Only name the command that it must run
    #[value(aliases = ["openrc", "runit", "s6", "systemv", "upstart", "launchd", "rcd", "rcd-openbsd", "smf"])]
    Other,
}

#[derive(Args)]
pub(crate) struct DaemonOptions {
    /// Bring back the last list of apps, even after `pmr kill`
    #[arg(long, conflicts_with = "detach")]
    pub(crate) restore: bool,
    /// Leave the terminal once ready
    #[arg(long, hide = true)]
    pub(crate) detach: bool,
    /// End with the parent process, and remove the home
    #[arg(long, hide = true)]
    pub(crate) tied: bool,
    /// Only try whether this binary could take over, for `pmr update`
    #[arg(long, hide = true)]
    pub(crate) rehearse: bool,
}

#[derive(Args, Default)]
#[command(mut_args = hide_if_idle_in_the_foreground)]
pub(crate) struct RuntimeFlags {
    /// Stay, even when nothing is left to run
    #[arg(long)]
    pub(crate) no_auto_exit: bool,
    #[arg(long, hide = true)]
    auto_exit: bool,
    /// Wait so long before starting
    #[arg(long, value_name = "SECONDS", default_value_t = 0, hide_default_value = true)]
    pub(crate) delay: u64,
    /// Print the apps' lines as they are; the default
    #[arg(long)]
    raw: bool,
}

fn hide_if_idle_in_the_foreground(arg: Arg) -> Arg {
    let idle = ["no_wait", "update_env", "attach", "force", "prune", "no_daemon"];
    if idle.contains(&arg.get_id().as_str()) { arg.hide(true) } else { arg }
}

// Flags of pm2's that scripts pass. As a doc comment this would replace the commands' own help.
#[derive(Args)]
pub(crate) struct Pm2Flags {
    #[arg(long, hide = true, action = ArgAction::Count)]
    #[arg(aliases = ["no-pmx", "no-automation", "source-map-support", "disable-source-map-support"])]
    no_vizion: u8,
    /// Stay in the foreground, as `pmr runtime` does
    #[arg(long)]
    pub(crate) no_daemon: bool,
}

#[derive(Args)]
pub(crate) struct LaunchOptions {
    /// Return at once, without waiting for the workers
    #[arg(long)]
    pub(crate) no_wait: bool,
    /// Give an existing app this shell's environment and limits
    #[arg(short = 'a', long)]
    pub(crate) update_env: bool,
    /// Follow the apps' output afterwards
    #[arg(long)]
    pub(crate) attach: bool,
    /// Open each Node worker's debugger, on a port of its own; short for --node-args=--inspect
    #[arg(long)]
    pub(crate) inspect: bool,
    /// Start a copy, under a name of its own, of an app that already runs
    #[arg(short, long)]
    pub(crate) force: bool,
    #[command(flatten)]
    pub(crate) file: FileChoice,
    /// Delete the apps that have left the process file
    #[arg(long)]
    pub(crate) prune: bool,
    #[command(flatten)]
    pub(crate) pm2: Pm2Flags,
    /// Arguments for the script
    #[arg(last = true)]
    pub(crate) args: Vec<String>,
    #[command(flatten)]
    pub(crate) settings: SettingFlags,
}

#[derive(Args, Default)]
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
    /// Print key=value pairs
    #[arg(long, conflicts_with = "raw")]
    pub(crate) format: bool,
    /// Put a stamp before each past line and a blank line after them, so that hosts can be merged
    #[arg(long, hide = true)]
    pub(crate) stamped: bool,
    #[arg(skip)]
    pub(crate) is_for_dev: bool,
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

    #[test]
    fn building_a_command_leaves_its_headline() {
        let headlines = |cli: &clap::Command| {
            let own = cli.get_subcommands().filter(|it| it.get_name() != "help");
            Vec::from_iter(own.map(|it| it.get_about().map(ToString::to_string)))
        };
        let mut built = super::Cli::command();
        built.build();
        assert_eq!(headlines(&built), headlines(&super::Cli::command()));
    }
}
