//! Sends signals, input lines and actions to running workers.

use pmr_core::Result;
use pmr_core::protocol::{Frame, Request, WorkerMessage, WorkerResponse};
use pmr_core::store::home::Home;

use super::connection::{next_frame, send_request, unexpected_reply_error};
use crate::view::Output;

pub(crate) fn send_to_workers(
    home: &Home,
    targets: Vec<String>,
    message: WorkerMessage,
) -> Result<Vec<WorkerResponse>> {
    let mut client = send_request(home, &Request::Tell { targets, message })?;
    let Frame::Responses(responses) = next_frame(&mut client)? else {
        return Err(unexpected_reply_error());
    };
    Ok(responses)
}

/// Passes on a line that was typed, and complains if nobody took it.
pub(crate) fn forward_input(home: &Home, output: &Output, targets: Vec<String>, line: String) {
    let results = send_to_workers(home, targets, WorkerMessage::Input(line))
        .map(|all| all.into_iter().map(|response| response.result));
    let best = results
        .map_or_else(|error| Some(Err(error.cause)), |results| results.max_by_key(Result::is_ok));
    if let Some(Err(fault)) = best {
        output.warn(&format!("that line was not passed on: {fault}"));
    }
}
