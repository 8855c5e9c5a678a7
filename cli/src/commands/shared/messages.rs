//! Implements `send`, `sendSignal` and `trigger`: sends a message to workers and prints the
//! replies.

use pmr_core::Error;
use pmr_core::protocol::{WorkerMessage, WorkerResponse};
use pmr_core::store::home::Home;
use serde_json::json;

use crate::client;
use crate::view::{EarlyExit, Output};

/// It succeeds if any worker took the message: not all need run, or have the action.
pub(crate) fn send_and_report(
    home: &Home,
    output: &Output,
    words: &[String],
    message: WorkerMessage,
) -> Result<(), EarlyExit> {
    let has_replies = matches!(message, WorkerMessage::Action { .. });
    let responses = client::send_to_workers(home, client::resolve_targets(home, words)?, message)?;
    let any_took_it = responses.iter().any(|response| response.result.is_ok());
    let mut replies = Vec::new();
    for WorkerResponse { app, namespace, id, result } in responses {
        match result {
            Ok(reply) if output.json => replies
                .push(json!({"name": app, "pm_id": id, "namespace": namespace, "return": reply})),
            Ok(reply) if has_replies => {
                output.print_line(format_args!("[{app}:{id}:{namespace}]={reply}"))?
            }
            Ok(_) => output.print_success(&format!("Sent to {app} worker {id}."))?,
            Err(fault) if any_took_it => output.warn(&format!("{app}: worker {id}: {fault}")),
            Err(fault) => {
                output.print_error(Some(&app), &Error::new(format!("worker {id}: {fault}")), &[])
            }
        }
    }
    if output.json {
        output.print_json(&replies)?;
    }
    if any_took_it { Ok(()) } else { Err(EarlyExit::Reported) }
}
