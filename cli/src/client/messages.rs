//! Sends signals, input lines and actions to running workers.

use pmr_core::Result;
use pmr_core::protocol::{Frame, Request, WorkerMessage, WorkerResponse};
use pmr_core::store::home::Home;

use super::connection::{next_frame, send_request, unexpected_reply_error};
use crate::view::Output;

/// Sends `message` to the workers of `targets`, or to all workers if `targets` is empty.
pub(crate) fn send_to_workers(
    home: &Home,
    targets: Vec<String>,
    message: WorkerMessage,
) -> Result<Vec<WorkerResponse>> {
    let mut connection = send_request(home, &Request::Tell { targets, message })?;
    let Frame::Responses(responses) = next_frame(&mut connection)? else {
        return Err(unexpected_reply_error());
    };
    Ok(responses)
}

/// Writes a line that the user typed to the workers' stdin. Warns if no worker received it.
pub(crate) fn forward_input(home: &Home, output: &Output, targets: Vec<String>, line: String) {
    let error = match send_to_workers(home, targets, WorkerMessage::Input(line)) {
        Ok(responses) if responses.iter().any(|response| response.result.is_ok()) => None,
        Ok(mut responses) => responses.pop().and_then(|response| response.result.err()),
        Err(error) => Some(error.cause),
    };
    if let Some(error) = error {
        output.warn(&format!("that line was not passed on: {error}"));
    }
}
