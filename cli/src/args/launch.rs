//! Arguments of the commands that launch apps: `start`, `restart`, `reload` and `runtime`.

use clap::{Arg, ArgAction, Args};
use pmr_core::spec::CanaryOptions;

use super::settings::SettingArgs;
use super::targets::ProcessFileArgs;
use super::value_parsers::parse_percent;

#[derive(Args)]
pub(crate) struct LaunchArgs {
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
    pub(crate) process_file: ProcessFileArgs,
    /// Delete the apps that have left the process file
    #[arg(long)]
    pub(crate) prune: bool,
    #[command(flatten)]
    pub(crate) pm2: Pm2Args,
    /// Arguments for the script
    #[arg(last = true)]
    pub(crate) args: Vec<String>,
    #[command(flatten)]
    pub(crate) settings: SettingArgs,
}

#[derive(Args)]
pub(crate) struct CanaryArgs {
    /// Give the new workers only this share of the connections during their probation
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    canary: Option<u8>,
    /// Return with both generations running, until `pmr promote` or `pmr rollback`
    #[arg(long, requires = "canary")]
    hold: bool,
}

impl CanaryArgs {
    pub(crate) fn options(&self) -> Option<CanaryOptions> {
        Some(CanaryOptions { percent: self.canary?, hold: self.hold, probation: None })
    }
}

// Flags that exist because scripts written for pm2 pass them. This is a plain comment, because a
// doc comment would replace the help of the commands.
#[derive(Args)]
pub(crate) struct Pm2Args {
    /// Ignored. These flags switch features of pm2 that pmr does not have
    #[arg(long, hide = true, action = ArgAction::Count)]
    #[arg(aliases = ["no-pmx", "no-automation", "source-map-support", "disable-source-map-support"])]
    no_vizion: u8,
    /// Stay in the foreground, as `pmr runtime` does
    #[arg(long)]
    pub(crate) no_daemon: bool,
}

#[derive(Args, Default)]
#[command(mut_args = hide_if_unused_by_runtime)]
pub(crate) struct RuntimeArgs {
    /// Stay, even when nothing is left to run
    #[arg(long)]
    pub(crate) no_auto_exit: bool,
    /// Ignored, because exiting is the default
    #[arg(long, hide = true)]
    auto_exit: bool,
    /// Wait so long before starting
    #[arg(long, value_name = "SECONDS", default_value_t = 0, hide_default_value = true)]
    pub(crate) delay: u64,
    /// Print the apps' lines as they are; the default
    #[arg(long)]
    raw: bool,
}

/// Hides the flags of [`LaunchArgs`] that have no effect on `pmr runtime` from its help.
fn hide_if_unused_by_runtime(arg: Arg) -> Arg {
    const UNUSED: [&str; 6] = ["no_wait", "update_env", "attach", "force", "prune", "no_daemon"];
    if UNUSED.contains(&arg.get_id().as_str()) { arg.hide(true) } else { arg }
}
