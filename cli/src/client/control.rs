//! Sends the requests that change apps, and prints their progress.

use pmr_core::protocol::{AppOutcome, ControlCommand, Frame, MAX_REQUEST_BYTES, Request};
use pmr_core::store::home::Home;
use serde::Serialize;

use super::autostart::ensure_daemon;
use super::connection::{next_frame, send_request, unexpected_reply_error};
use crate::view::{Output, ProgressPrinter};

/// Shows the command's progress until it ends.
pub(crate) fn send_control(
    home: &Home,
    output: &Output,
    command: ControlCommand,
    wait: bool,
) -> pmr_core::Result<Vec<AppOutcome>> {
    let mut client = send_request(home, &Request::Control { command, wait })?;
    let mut progress = ProgressPrinter::new(output);
    loop {
        match next_frame(&mut client)? {
            Frame::Accepted => {}
            Frame::Event(event) => progress.print_event(&event),
            Frame::Done(outcomes) => return Ok(outcomes),
            _ => return Err(unexpected_reply_error()),
        }
    }
}

/// The same for a command that adds apps, and so may have to start the daemon. Each app carries an
/// environment, so a thousand may not fit one request.
pub(crate) fn send_control_in_batches<App: Clone + Serialize>(
    home: &Home,
    output: &Output,
    apps: &[App],
    command: impl Fn(Vec<App>) -> ControlCommand,
    wait: bool,
) -> pmr_core::Result<Vec<AppOutcome>> {
    let largest = apps.iter().map(|app| serde_json::to_vec(app).map_or(1, |json| json.len())).max();
    let mut outcomes = Vec::new();
    for part in apps.chunks((MAX_REQUEST_BYTES / 2 / largest.unwrap_or(1)).max(1)) {
        ensure_daemon(home, output)?;
        outcomes.extend(send_control(home, output, command(part.to_vec()), wait)?);
    }
    Ok(outcomes)
}
