//! `pmr sendSignal`: sends a signal to each worker's main process.

use pmr_core::home::Home;
use pmr_core::protocol::Message;

use super::shared::messages::send_and_report;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    signal: i32,
    targets: &[String],
) -> Result<(), EarlyExit> {
    send_and_report(home, output, targets, Message::Signal(signal))
}
