//! Arguments of `pmr check`.

use clap::Args;

use super::reveal::RevealArgs;
use super::targets::ProcessFileArgs;

#[derive(Args)]
pub(crate) struct CheckArgs {
    /// By default pmr.toml or ecosystem.config.js
    pub(crate) file: Option<String>,
    #[command(flatten)]
    pub(crate) process_file: ProcessFileArgs,
    /// Compare as if running apps got this shell's environment
    #[arg(short = 'a', long)]
    pub(crate) update_env: bool,
    #[command(flatten)]
    pub(crate) secrets: RevealArgs,
}
