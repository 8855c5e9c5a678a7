//! Implements `send`, `sendSignal` and `trigger`: sends a message to workers and prints the
//! replies.

use pmr_core::Error;
use pmr_core::protocol::{WorkerMessage, WorkerResponse};
use pmr_core::store::home::Home;
use serde_json::json;

use crate::client;
use crate::view::{EarlyExit, Output};

/// Sends `message` to the workers of `targets`, and prints each worker's response.
///
/// The command succeeds if any worker accepts the message, because some of the workers may be
/// stopped, or may not have registered the action.
pub(crate) fn send_and_report(
    home: &Home,
    output: &Output,
    targets: &[String],
    message: WorkerMessage,
) -> Result<(), EarlyExit> {
    let expects_replies = matches!(message, WorkerMessage::Action { .. });
    let targets = client::resolve_targets(home, targets)?;
    let responses = client::send_to_workers(home, targets, message)?;
    let any_accepted = responses.iter().any(|response| response.result.is_ok());

    let mut json_replies = Vec::new();
    for WorkerResponse { app, namespace, id, result } in responses {
        match result {
            Ok(reply) if output.json => json_replies.push(json!({
                "name": app,
                "pm_id": id,
                "namespace": namespace,
                "return": reply,
            })),
            Ok(reply) if expects_replies => {
                output.print_escaped(format_args!("[{app}:{id}:{namespace}]={reply}"))?;
            }
            Ok(_) => output.print_success(&format!("Sent to {app} worker {id}."))?,
            Err(reason) if any_accepted => output.warn(&format!("{app}: worker {id}: {reason}")),
            Err(reason) => {
                let error = Error::new(format!("worker {id}: {reason}"));
                output.print_error(Some(&app), &error, &[]);
            }
        }
    }

    if output.json {
        output.print_json(&json_replies)?;
    }
    if any_accepted { Ok(()) } else { Err(EarlyExit::Reported) }
}
