//! `pmr send`: writes a line to the standard input of workers.

use pmr_core::home::Home;
use pmr_core::protocol::Message;

use super::shared::messages::send_and_report;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    target: String,
    line: String,
) -> Result<(), EarlyExit> {
    send_and_report(home, output, &[target], Message::Input(line))
}
