//! Decides, for each pmr command, whether it works with `--host` and how its output is merged.

use pmr_core::{Error, Result};

use crate::args::{self, CliCommand, ListArgs, SortOrder};
use crate::view::Output;

/// How to run one command on several hosts.
pub(super) enum FanOutPlan {
    Collect(CollectPlan),
    Follow(FollowPlan),
}

/// The plan for a command whose output is printed after every host has finished.
pub(super) struct CollectPlan {
    /// The arguments for pmr on each host. `None` if only the table of workers is needed.
    pub(super) args: Option<Vec<String>>,
    pub(super) access: HostAccess,
    pub(super) format: MergeFormat,
}

/// The plan for a command that streams lines.
pub(super) struct FollowPlan {
    /// The arguments for pmr on each host.
    pub(super) args: Vec<String>,
    /// Whether the output starts with past lines, which are merged in the order of their stamps.
    pub(super) has_history: bool,
}

/// Whether a command changes anything on a host.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum HostAccess {
    /// The command runs on all hosts at once.
    Read,
    /// The command runs on one host at a time, so that a restart never takes all hosts down.
    Write,
}

/// How the output of the hosts is merged.
pub(super) enum MergeFormat {
    /// One table of the workers of all hosts.
    Table { targets: Vec<String>, sort: Option<SortOrder> },
    /// The lines of each host, one host after another.
    Lines,
    /// One JSON array of everything that the hosts printed.
    Json { is_pretty: bool },
}

impl MergeFormat {
    fn table(options: &ListArgs) -> Self {
        Self::Table { targets: options.targets.clone(), sort: options.sort }
    }
}

impl FanOutPlan {
    /// Plans `command`, which was parsed from `args`. Fails if it does not work with `--host`.
    pub(super) fn new(command: &CliCommand, args: Vec<String>, output: &Output) -> Result<Self> {
        use CliCommand::*;

        // This match has no wildcard arm, so that every new command has to be classified.
        let (access, format) = match command {
            Start { options, .. } | Restart { options, .. } | Reload { options, .. }
                if options.attach || options.pm2.no_daemon =>
            {
                return Err(Error::new("--attach and --no-daemon do not work with --host")
                    .next("Follow the apps with `pmr --host HOSTS logs`"));
            }
            Start { .. }
            | Restart { .. }
            | Reload { .. }
            | Promote { .. }
            | Rollback { .. }
            | Stop(_)
            | Delete(_)
            | Reset(_)
            | Scale { .. }
            | Resurrect { no_daemon: false } => {
                (HostAccess::Write, MergeFormat::table(&ListArgs::default()))
            }
            Kill
            | Save { .. }
            | Update
            | Flush { .. }
            | ReloadLogs
            | SendSignal { .. }
            | Send { .. }
            | Trigger { .. } => (HostAccess::Write, MergeFormat::Lines),
            List(options) if !options.mini_list => (HostAccess::Read, MergeFormat::table(options)),
            List(_)
            | Describe { .. }
            | History { .. }
            | Env { .. }
            | Id { .. }
            | Pid { .. }
            | Ping { .. }
            | Doctor { .. }
            | Check(_) => (HostAccess::Read, MergeFormat::Lines),
            Jlist(_) => (HostAccess::Read, MergeFormat::Json { is_pretty: false }),
            Prettylist(_) => (HostAccess::Read, MergeFormat::Json { is_pretty: true }),
            Logs(_) => return Ok(Self::Follow(FollowPlan::for_logs(args))),
            Events { .. } => return Ok(Self::Follow(FollowPlan { args, has_history: false })),
            Unknown(words) => return Err(args::unknown_command_error(&words[0])),
            Monit
            | Metrics { .. }
            | Inspect { .. }
            | Attach { .. }
            | Init { .. }
            | Schema
            | Dev { .. }
            | Resurrect { no_daemon: true }
            | Runtime { .. }
            | Deploy(_)
            | Export(_)
            | Agent
            | Startup(_)
            | Unstartup(_)
            | Completion { .. }
            | ManPages { .. }
            | Import { .. }
            | Install { .. }
            | Set { .. }
            | Unset { .. }
            | Get { .. }
            | Daemon(_) => {
                let name = &args[0];
                return Err(Error::new(format!("{name} does not work with --host"))
                    .next(format!("Run `ssh -t HOST pmr {name}`")));
            }
        };
        Ok(Self::Collect(CollectPlan::new(args, access, format, output)))
    }
}

impl CollectPlan {
    fn new(args: Vec<String>, access: HostAccess, format: MergeFormat, output: &Output) -> Self {
        let format = match format {
            MergeFormat::Table { .. } | MergeFormat::Lines if output.json => {
                MergeFormat::Json { is_pretty: false }
            }
            format => format,
        };

        // The table's rows come from a request of their own, so `pmr list` itself need not run.
        let is_only_table =
            access == HostAccess::Read && matches!(format, MergeFormat::Table { .. });
        let args = if is_only_table { None } else { Some(args) };
        Self { args, access, format }
    }
}

impl FollowPlan {
    fn for_logs(mut args: Vec<String>) -> Self {
        // `--stamped` makes `pmr logs` print each past line after its stamp.
        args.insert(1, "--stamped".to_owned());
        Self { args, has_history: true }
    }
}
