//! Man pages, which packages carry.

use std::path::Path;

use clap::CommandFactory;
use pmr_core::{Context, Result};

use crate::args::Cli;

/// `pmr.1`, and a page for each command.
pub(crate) fn write(folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), folder))
        .cannot(format_args!("write man pages in {}", folder.display()))
}
