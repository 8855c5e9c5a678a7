//! Sends the requests that change apps, and prints their progress.

use pmr_core::Result;
use pmr_core::protocol::{AppOutcome, ControlCommand, Frame, MAX_REQUEST_BYTES, Request};
use pmr_core::store::home::Home;
use serde::Serialize;

use super::autostart::ensure_daemon;
use super::connection::{next_frame, send_request, unexpected_reply_error};
use super::version::check_daemon_knows_command;
use crate::view::{Output, ProgressPrinter};

/// Sends `command`, prints its progress, and returns the outcome for each app.
///
/// If `wait` is false, the daemon replies without waiting for the workers.
pub(crate) fn send_control(
    home: &Home,
    output: &Output,
    command: ControlCommand,
    wait: bool,
) -> Result<Vec<AppOutcome>> {
    check_daemon_knows_command(home, &command)?;
    let mut connection = send_request(home, &Request::Control { command, wait })?;
    let mut progress = ProgressPrinter::new(output);
    loop {
        match next_frame(&mut connection)? {
            Frame::Accepted => {}
            Frame::Event(event) => progress.print_event(&event),
            Frame::Done(outcomes) => return Ok(outcomes),
            _ => return Err(unexpected_reply_error()),
        }
    }
}

/// Calls [`send_control`], and waits until the command has finished.
pub(crate) fn send_control_and_wait(
    home: &Home,
    output: &Output,
    command: ControlCommand,
) -> Result<Vec<AppOutcome>> {
    send_control(home, output, command, true)
}

/// Sends a command that adds `apps`, and starts the daemon first if necessary.
///
/// Each app carries its environment, so a thousand apps may not fit in one request. The apps are
/// therefore sent in batches, and `make_command` builds the command for each batch. If `apps` is
/// empty, nothing is sent and no daemon is started.
pub(crate) fn send_control_in_batches<App: Clone + Serialize>(
    home: &Home,
    output: &Output,
    apps: &[App],
    make_command: impl Fn(Vec<App>) -> ControlCommand,
    wait: bool,
) -> Result<Vec<AppOutcome>> {
    let mut outcomes = Vec::new();
    for batch in apps.chunks(batch_len(apps)) {
        ensure_daemon(home, output)?;
        outcomes.extend(send_control(home, output, make_command(batch.to_vec()), wait)?);
    }
    Ok(outcomes)
}

/// Returns how many apps, each as large as the largest, fit in half a request. It is at least 1.
fn batch_len(apps: &[impl Serialize]) -> usize {
    let json_len = |app| serde_json::to_vec(app).map_or(1, |json| json.len());
    let max_app_bytes = apps.iter().map(json_len).max().unwrap_or(1);
    (MAX_REQUEST_BYTES / 2 / max_app_bytes).max(1)
}
