//! Sends a request to the daemon and reads the reply. Nothing here starts a daemon.

use pmr_core::protocol::client::DaemonClient;
use pmr_core::protocol::{DaemonInfo, Frame, Request};
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};

/// Whether a daemon accepts connections on the home's control socket.
pub(crate) fn is_daemon_running(home: &Home) -> Result<bool> {
    Ok(DaemonClient::connect(home)?.is_some())
}

/// Sends `request`, and returns the connection for the reply. Returns `None` if no daemon runs.
pub(crate) fn send_request_if_running(
    home: &Home,
    request: &Request,
) -> Result<Option<DaemonClient>> {
    let Some(mut connection) = DaemonClient::connect(home)? else { return Ok(None) };
    connection.send(request)?;
    Ok(Some(connection))
}

/// Sends `request`, and returns the connection for the reply. Fails if no daemon runs.
pub(crate) fn send_request(home: &Home, request: &Request) -> Result<DaemonClient> {
    send_request_if_running(home, request)?.ok_or_else(|| no_daemon_error(home))
}

/// Reads the next frame of a reply. Fails if the daemon closes the connection instead.
pub(crate) fn next_frame(connection: &mut DaemonClient) -> Result<Frame> {
    connection.receive()?.ok_or_else(|| {
        Error::new("the daemon hung up before it had answered")
            .next("See pmr.log in its home folder")
    })
}

/// Sends a request whose reply is one frame. Returns `None` if no daemon runs.
pub(super) fn request_one_frame(home: &Home, request: &Request) -> Result<Option<Frame>> {
    let Some(mut connection) = send_request_if_running(home, request)? else { return Ok(None) };
    next_frame(&mut connection).map(Some)
}

/// Returns the daemon's pid and version, or `None` if no daemon runs.
pub(crate) fn ping(home: &Home) -> Result<Option<DaemonInfo>> {
    request_daemon_info(home, &Request::Ping)
}

/// Sends a request whose reply is [`Frame::Pong`]. Returns `None` if no daemon runs.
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
    let advice = if has_daemon_crashed(home) {
        "The last one did not get to stop its apps: `pmr resurrect` replaces them, and `pmr kill` \
         stops them"
    } else {
        "`pmr start` starts one"
    };
    Error::new(format!("no daemon runs in {}", home.root().display())).next(advice)
}

/// Whether the last daemon exited without stopping its apps.
///
/// The answer means nothing while a daemon runs, because a running daemon keeps the same file.
pub(crate) fn has_daemon_crashed(home: &Home) -> bool {
    home.running_workers_file().exists()
}
