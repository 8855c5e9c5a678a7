//! `pmr trigger`: runs an action that workers have registered, and prints their replies.

use pmr_core::home::Home;
use pmr_core::protocol::Message;

use super::shared::messages::send_and_report;
use crate::view::{EarlyExit, Output};

pub(crate) fn run(
    home: &Home,
    output: &Output,
    target: String,
    action: String,
    parameter: Option<String>,
) -> Result<(), EarlyExit> {
    send_and_report(home, output, &[target], Message::Action { name: action, parameter })
}
