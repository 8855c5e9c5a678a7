//! Arguments of `pmr export`.

use clap::Args;

use super::targets::ProcessFileArgs;

#[derive(Args)]
pub(crate) struct ExportArgs {
    #[arg(value_parser = ["kubernetes"])]
    to: String,
    /// A process file
    pub(crate) file: String,
    /// The image that has pmr and the project
    #[arg(long)]
    pub(crate) image: String,
    #[command(flatten)]
    pub(crate) process_file: ProcessFileArgs,
}
