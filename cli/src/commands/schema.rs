//! `pmr schema`: prints the JSON Schema of process files.

use crate::view::{EarlyExit, Output};

pub(crate) fn run(output: &Output) -> Result<(), EarlyExit> {
    output.print_line(format_args!("{:#}", pmr_core::spec::schema()))
}
