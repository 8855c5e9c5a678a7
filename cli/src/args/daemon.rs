//! Arguments of `pmr daemon`.

use clap::Args;

#[derive(Args)]
pub(crate) struct DaemonArgs {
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
