//! Arguments of `pmr deploy`.

use clap::Args;

pub(super) const DEPLOY_ACTIONS_HELP: &str = "\
Actions:
  update, REF    Deploy the file's ref, which is the default, or this one
  setup          Prepare the hosts, with the hooks pre-setup and post-setup
  list           Show the releases on each host; current and previous show one
  revert [N]     Go back by N releases, or by one
  exec COMMAND   Run it in the current release of each host; pmr's flags go before exec";

#[derive(Args)]
pub(crate) struct DeployArgs {
    /// The process file, the environment and the action. Only the environment is required
    #[arg(hide = true)]
    pub(crate) words: Vec<String>,
    /// Print the plan, and connect to no host
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Ignored. pm2 needs this flag to overlook unpushed changes, which pmr never looks at
    #[arg(short, long, hide = true)]
    force: bool,
}
