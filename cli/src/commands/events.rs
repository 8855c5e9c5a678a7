//! `pmr events`: follows the events of workers.

use pmr_core::protocol::{Frame, Request};
use pmr_core::store::home::Home;

use crate::client;
use crate::view::{self, EarlyExit, Output};

pub(crate) fn run(home: &Home, output: &Output, targets: &[String]) -> Result<(), EarlyExit> {
    let targets = client::resolve_targets_or_keep(home, targets)?;
    let filter = client::filter_for_targets(home, &targets)?;
    let mut connection = client::send_request(home, &Request::Events(filter))?;

    let mut is_following = false;
    while let Some(frame) = connection.receive()? {
        match frame {
            // Each daemon sends this frame once, so a second one comes from a new daemon.
            Frame::Following { .. } if is_following => {
                output.note("the daemon was replaced; `pmr logs` has any event from that moment");
            }
            Frame::Following { .. } => {
                is_following = true;
                output.print_stderr("Following events. Press Ctrl-C to leave.\n");
            }
            Frame::Event(event) if output.json => output.print_json(&event)?,
            Frame::Event(event) => {
                let time = view::format_local_time(event.time);
                output.print_escaped(format_args!("{time} {event}"))?;
            }
            Frame::Missed(count) => output
                .note(&format!("{count} events were missed: they came faster than they were read")),
            _ => return Err(client::unexpected_reply_error().into()),
        }
    }
    Ok(())
}
