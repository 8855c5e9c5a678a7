//! Arguments of `pmr daemon`.

use clap::Args;

#[derive(Args)]
pub(crate) struct DaemonArgs {
    /// Bring back the last list of apps, even after `pmr kill`
    #[arg(long, conflicts_with = "detach")]
    pub(crate) restore: bool,
    /// Start a new session, and close stdout and stderr once the daemon is ready
    #[arg(long, hide = true)]
    pub(crate) detach: bool,
    /// Exit when the parent process exits, and then remove the home; for `pmr dev`
    #[arg(long, hide = true)]
    pub(crate) tied: bool,
    /// Only check that this binary could take over from the running daemon; for `pmr update`
    #[arg(long = "rehearse", hide = true)]
    pub(crate) verify_takeover: bool,
}
