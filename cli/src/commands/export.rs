//! `pmr export`: prints a process file as Kubernetes manifests.

use crate::args::ExportArgs;
use crate::tools::kubernetes;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(output: &Output, args: &ExportArgs) -> Result<(), EarlyExit> {
    kubernetes::print_manifests(output, args)
}
