//! `pmr sendSignal`: sends a signal to each worker's main process.

use pmr_core::protocol::WorkerMessage;
use pmr_core::store::home::Home;

use super::shared::messages::send_and_report;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    signal: i32,
    targets: &[String],
) -> Result<(), EarlyExit> {
    send_and_report(home, output, targets, WorkerMessage::Signal(signal))
}
