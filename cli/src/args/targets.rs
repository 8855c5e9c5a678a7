//! Arguments that select apps, by target or from a process file.

use clap::Args;

#[derive(Args)]
pub(crate) struct TargetArgs {
    #[arg(required = true, value_name = "TARGET")]
    pub(crate) targets: Vec<String>,
    #[command(flatten)]
    pub(crate) process_file: ProcessFileArgs,
    /// Ignored. pm2 needs this flag to stop watching files, which `pmr stop` always does
    #[arg(long, hide = true)]
    watch: bool,
}

impl TargetArgs {
    /// Returns the arguments of a command that takes targets and no flags.
    pub(crate) fn new(targets: Vec<String>) -> Self {
        Self { targets, process_file: ProcessFileArgs::default(), watch: false }
    }
}

#[derive(Args, Default)]
pub(crate) struct ProcessFileArgs {
    /// Add a process file's env_NAME to its apps' variables
    #[arg(long, value_name = "NAME")]
    pub(crate) env: Option<String>,
    /// Only these apps of a process file
    #[arg(long, value_name = "APPS", value_delimiter = ',')]
    pub(crate) only: Vec<String>,
}
