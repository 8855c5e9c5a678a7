//! The `--reveal` flag, for the commands that mask secrets in their output.

use clap::Args;

#[derive(Args, Clone, Copy, Default)]
pub(crate) struct RevealArgs {
    /// Show the values that look secret
    #[arg(long)]
    pub(crate) reveal: bool,
}
