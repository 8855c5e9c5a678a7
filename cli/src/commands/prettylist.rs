//! `pmr prettylist`: prints the JSON of `pmr jlist`, indented.

use pmr_core::store::home::Home;

use super::jlist;
use crate::args::RevealArgs;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, reveal: RevealArgs) -> Result<(), EarlyExit> {
    let workers = jlist::all_workers_json(home, reveal)?;
    output.print_line(format_args!("{workers:#}"))
}
