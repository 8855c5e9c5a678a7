//! The list of pmr's commands, with the help text and the arguments of each.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Subcommand;
use pmr_core::protocol::ScaleAmount;

use super::check::CheckArgs;
use super::completion::CompletionShell;
use super::daemon::DaemonArgs;
use super::deploy::{DEPLOY_ACTIONS_HELP, DeployArgs};
use super::export::ExportArgs;
use super::launch::{CanaryArgs, LaunchArgs, RuntimeArgs};
use super::list::ListArgs;
use super::logs::LogsArgs;
use super::reveal::RevealArgs;
use super::startup::{StartupArgs, UnitArgs};
use super::targets::TargetArgs;
use super::value_parsers::{parse_address, parse_scale_amount, parse_signal};

#[derive(Subcommand)]
#[command(defer = true)]
pub(crate) enum CliCommand {
    /// Start apps, and wait until their workers are up
    Start {
        /// A script, an executable, a program on PATH, a quoted command line, a folder with a
        /// package.json, a process file, or an app in the list; by default pmr.toml or
        /// ecosystem.config.js
        what: Vec<String>,
        #[command(flatten)]
        options: Box<LaunchArgs>,
    },
    /// Replace workers with new ones while the old go on serving; keep the old if the new fail
    #[command(visible_alias = "startOrReload", alias = "startOrGracefulReload")]
    Reload {
        /// By default, all. Of a process file, the apps that are missing are started
        #[arg(value_name = "TARGET")]
        targets: Vec<String>,
        #[command(flatten)]
        canary: CanaryArgs,
        #[command(flatten)]
        options: Box<LaunchArgs>,
    },
    /// Give all traffic to a canary's new workers
    Promote {
        #[arg(required = true, value_name = "APP")]
        targets: Vec<String>,
    },
    /// Reject a canary, or reload to an earlier generation
    Rollback {
        #[arg(value_name = "APP")]
        target: String,
        /// A number from `pmr history`; by default the last one that passed before the current one
        generation: Option<u32>,
    },
    /// Show an app's last generations, and how each ended
    History {
        /// By default, all
        #[arg(value_name = "APP")]
        targets: Vec<String>,
    },
    /// Stop workers, then start new ones
    #[command(visible_alias = "startOrRestart")]
    Restart {
        /// Of a process file, the apps that are missing are started
        #[arg(required = true, value_name = "TARGET")]
        targets: Vec<String>,
        #[command(flatten)]
        options: Box<LaunchArgs>,
    },
    /// Stop workers, and keep them in the list
    Stop(TargetArgs),
    /// Stop workers, and remove them from the list
    #[command(visible_alias = "del")]
    Delete(TargetArgs),
    /// Change how many workers an app has
    Scale {
        target: String,
        /// N, +N or -N
        #[arg(allow_negative_numbers = true, value_parser = parse_scale_amount)]
        size: ScaleAmount,
    },
    /// Show a table of workers
    #[command(visible_aliases = ["ls", "status"], aliases = ["l", "ps"])]
    List(ListArgs),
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
        #[arg(value_parser = parse_address)]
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
        /// Act as the server in the self-test of interception
        #[arg(long, hide = true)]
        trial_server: bool,
    },
    /// Print all workers as JSON, with their environments
    Jlist(RevealArgs),
    /// The same, indented
    Prettylist(RevealArgs),
    /// Print a worker's variables
    Env {
        target: String,
        #[command(flatten)]
        secrets: RevealArgs,
    },
    /// Print the ids of an app's workers
    Id { target: String },
    /// Print the pids of workers, 0 for one that is not running
    Pid { target: Option<String> },
    /// Show output and events as one timeline, and follow it
    #[command(alias = "log")]
    Logs(LogsArgs),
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
    Reset(TargetArgs),
    /// Signal each worker's main process
    #[command(name = "sendSignal", alias = "signal")]
    SendSignal {
        #[arg(value_parser = parse_signal)]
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
    Check(CheckArgs),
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
        options: Box<LaunchArgs>,
        // This field must come after `options`, because `RuntimeArgs` hides some of those flags.
        #[command(flatten)]
        flags: RuntimeArgs,
    },
    /// Put a new release on the hosts of a process file's deploy section
    #[command(override_usage = "pmr deploy [OPTIONS] [FILE] <ENV> [ACTION]")]
    #[command(after_help = DEPLOY_ACTIONS_HELP)]
    Deploy(DeployArgs),
    /// Print a process file as manifests for Kubernetes
    Export(ExportArgs),
    /// Take orders from a pmr on another machine
    #[command(hide = true)]
    Agent,
    /// Install a systemd unit that starts the apps at boot
    Startup(StartupArgs),
    /// Stop that unit with its apps, and remove it
    Unstartup(UnitArgs),
    /// Print a script that has a shell complete commands, flags and app names
    Completion {
        shell: CompletionShell,
        /// The command line so far, which the completion script passes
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
    Daemon(DaemonArgs),
    #[command(external_subcommand)]
    Unknown(Vec<String>),
}
