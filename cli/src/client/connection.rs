//! Sends a request to the daemon and reads the reply. Nothing here starts a daemon.

use pmr_core::protocol::client::DaemonClient;
use pmr_core::protocol::{DaemonInfo, Frame, Request};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

/// Sends `request` to the daemon, if one runs.
pub(crate) fn send_request_if_running(
    home: &Home,
    request: &Request,
) -> Result<Option<DaemonClient>> {
    let Some(mut client) = DaemonClient::connect(home)? else { return Ok(None) };
    client.send(request)?;
    Ok(Some(client))
}

pub(crate) fn send_request(home: &Home, request: &Request) -> Result<DaemonClient> {
    send_request_if_running(home, request)?.ok_or_else(|| no_daemon_error(home))
}

/// The next frame of an answer that is not complete yet.
pub(crate) fn next_frame(client: &mut DaemonClient) -> Result<Frame> {
    client.receive()?.ok_or_else(|| {
        Error::new("the daemon hung up before it had answered")
            .next("See pmr.log in its home folder")
    })
}

/// [`send_request_if_running`], for an answer of one frame.
pub(super) fn request_one_frame(home: &Home, request: &Request) -> Result<Option<Frame>> {
    send_request_if_running(home, request)?.as_mut().map(next_frame).transpose()
}

pub(crate) fn ping(home: &Home) -> Result<Option<DaemonInfo>> {
    request_daemon_info(home, &Request::Ping)
}

pub(crate) fn request_daemon_info(home: &Home, request: &Request) -> Result<Option<DaemonInfo>> {
    match request_one_frame(home, request)? {
        Some(Frame::Pong(info)) => Ok(Some(info)),
        Some(_) => Err(unexpected_reply_error()),
        None => Ok(None),
    }
}

pub(crate) fn unexpected_reply_error() -> Error {
    Error::new("the daemon's answer does not fit the question")
        .next("Check that `pmr ping` names this version")
}

pub(crate) fn no_daemon_error(home: &Home) -> Error {
    Error::new(format!("no daemon runs in {}", home.root().display())).next(match has_daemon_crashed(home) {
        true => "The last one did not get to stop its apps: `pmr resurrect` replaces them, and `pmr kill` stops them",
        false => "`pmr start` starts one",
    })
}

/// Given that no daemon runs: whether the last one ended without stopping its apps.
pub(crate) fn has_daemon_crashed(home: &Home) -> bool {
    home.running_workers_file().exists()
}
