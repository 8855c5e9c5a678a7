//! `pmr man-pages`: writes the man pages that packages install.

use std::path::Path;

use clap::CommandFactory;
use pmr_core::Context;

use crate::args::Cli;
use crate::view::EarlyExit;

/// Writes `pmr.1`, and a page for each command, into `folder`.
pub(crate) fn run(folder: &Path) -> Result<(), EarlyExit> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), folder))
        .cannot(format_args!("write man pages in {}", folder.display()))?;
    Ok(())
}
