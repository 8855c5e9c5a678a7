//! `pmr events`: follows the events of workers.

use pmr_core::protocol::{Frame, Request};
use pmr_core::store::home::Home;

use crate::client;
use crate::view::{
    EarlyExit, Output, {self},
};

pub(crate) fn run(home: &Home, output: &Output, words: &[String]) -> Result<(), EarlyExit> {
    let interest = client::subscription_for(home, &client::resolve_targets_or_keep(home, words)?)?;
    let mut client = client::send_request(home, &Request::Events(interest))?;
    let mut has_begun = false;
    while let Some(frame) = client.receive()? {
        match frame {
            Frame::Following { .. } if std::mem::replace(&mut has_begun, true) => {
                output.note("the daemon was replaced; `pmr logs` has any event from that moment");
            }
            Frame::Following { .. } => {
                output.print_stderr("Following events. Press Ctrl-C to leave.\n")
            }
            Frame::Event(event) if output.json => output.print_json(&event)?,
            Frame::Event(event) => output.print_line(format_args!(
                "{} {}",
                view::format_local_time(event.time),
                event
            ))?,
            Frame::Missed(count) => output
                .note(&format!("{count} events were missed: they came faster than they were read")),
            _ => return Err(client::unexpected_reply_error().into()),
        }
    }
    Ok(())
}
