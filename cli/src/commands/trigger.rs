//! `pmr trigger`: runs an action that workers have registered, and prints their replies.

use pmr_core::protocol::WorkerMessage;
use pmr_core::store::home::Home;

use super::shared::messages::send_and_report;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    target: String,
    action: String,
    parameter: Option<String>,
) -> Result<(), EarlyExit> {
    send_and_report(home, output, &[target], WorkerMessage::Action { name: action, parameter })
}
