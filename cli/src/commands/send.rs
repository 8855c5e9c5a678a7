//! `pmr send`: writes a line to the standard input of workers.

use pmr_core::protocol::WorkerMessage;
use pmr_core::store::home::Home;

use super::shared::messages::send_and_report;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    target: String,
    line: String,
) -> Result<(), EarlyExit> {
    send_and_report(home, output, &[target], WorkerMessage::Input(line))
}
