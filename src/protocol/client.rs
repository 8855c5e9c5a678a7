//! The client's end of the control socket.

use std::hash::{BuildHasher, RandomState};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::path::Path;

use interprocess::local_socket::prelude::*;
use interprocess::local_socket::{GenericFilePath, Stream};
use nix::unistd::geteuid;

use super::{Envelope, Frame, Request, VERSION, peer_credentials};
use crate::store::home::Home;
use crate::{Context, Error, Result};

/// How many daemons in a row may exit without answering before the client gives up. The request
/// itself may be what crashes them.
const MAX_ATTEMPTS: u32 = 10;

/// A connection to the daemon, for a single request.
///
/// If the daemon is replaced during the request, the client sends the request again to the next
/// daemon, and the response starts again from its first frame.
pub struct DaemonClient {
    home: Home,
    stream: BufReader<Stream>,
    /// The pid of the process that created the listening socket. It does not change when one
    /// daemon replaces another, so a different pid means an unrelated daemon.
    socket_owner_pid: i32,
    /// The encoded request, if it is safe to send again.
    request_to_resend: Option<Vec<u8>>,
}

impl DaemonClient {
    /// Connects to the daemon in `home`. Returns `None` if no daemon runs there.
    pub fn connect(home: &Home) -> Result<Option<Self>> {
        let connect = |path: &Path| Stream::connect(path.to_fs_name::<GenericFilePath>()?);
        let stream = match home.with_socket_path(connect) {
            Ok(stream) => stream,
            Err(error) => {
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) {
                    return Ok(None);
                }
                let cause = format!("cannot reach {}: {error}", home.socket().display());
                return Err(Error::new(cause)
                    .next("Run pmr as the user who owns that folder, or set PMR_HOME"));
            }
        };

        // Requests contain the caller's environment, which must not reach another user's socket.
        let Stream::UdSocket(socket) = &stream;
        let peer = peer_credentials(socket).cannot("identify the daemon")?;
        if !geteuid().is_root() && peer.uid() != geteuid().as_raw() {
            let cause = format!("the daemon in {} is another user's", home.root().display());
            return Err(Error::new(cause)
                .next("Run pmr as that user, or set PMR_HOME to a folder of your own"));
        }

        Ok(Some(Self {
            home: home.clone(),
            stream: BufReader::new(stream),
            socket_owner_pid: peer.pid(),
            request_to_resend: None,
        }))
    }

    /// Sends `request` with a random ticket. Call [`Self::receive`] for the response.
    pub fn send(&mut self, request: &Request) -> Result<()> {
        let ticket = RandomState::new().hash_one(std::process::id());
        let envelope = Envelope { protocol: VERSION, ticket: Some(ticket), request };
        let mut line = serde_json::to_vec(&envelope).cannot("encode the request")?;
        line.push(b'\n');
        self.write(&line)?;

        // A worker must not get the same signal, input line or action twice.
        let can_resend = !matches!(request, Request::Tell { .. });
        self.request_to_resend = can_resend.then_some(line);
        Ok(())
    }

    fn write(&mut self, line: &[u8]) -> Result<()> {
        match self.stream.get_mut().write_all(line) {
            // The daemon closed the connection early. It may have sent a refusal that says why,
            // which `receive` will read.
            Err(error)
                if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) =>
            {
                Ok(())
            }
            result => result.cannot("send the request"),
        }
    }

    /// Reads the next frame. Returns `None` if the daemon has exited and no other daemon takes
    /// over the request. A [`Frame::Refused`] is returned as an error.
    pub fn receive(&mut self) -> Result<Option<Frame>> {
        for _ in 0..MAX_ATTEMPTS {
            if let Some(line) = self.read_line()? {
                let frame =
                    serde_json::from_slice(&line).cannot("understand the daemon's answer")?;
                return match frame {
                    Frame::Refused(error) => Err(error_for_refusal(error)),
                    frame => Ok(Some(frame)),
                };
            }
            if !self.resend_to_next_daemon()? {
                break;
            }
        }
        Ok(None)
    }

    /// Returns `None` if the connection closes before a complete line has arrived.
    fn read_line(&mut self) -> Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        if let Err(error) = self.stream.read_until(b'\n', &mut line)
            && error.kind() != ErrorKind::ConnectionReset
        {
            return Err(error).cannot("read the daemon's answer");
        }
        Ok(line.ends_with(b"\n").then_some(line))
    }

    /// Reconnects and sends the request again. Returns `false` if the request must not be sent
    /// twice, or if no daemon has taken over the socket.
    fn resend_to_next_daemon(&mut self) -> Result<bool> {
        let Some(line) = self.request_to_resend.take() else { return Ok(false) };
        let Some(next) = Self::connect(&self.home)? else { return Ok(false) };
        if next.socket_owner_pid != self.socket_owner_pid {
            return Ok(false);
        }

        self.stream = next.stream;
        self.write(&line)?;
        self.request_to_resend = Some(line);
        Ok(true)
    }

    /// Reads the `count` bytes that follow a [`Frame::Output`]. Returns `None` if the connection
    /// closes first.
    pub fn receive_bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.stream.read_exact(&mut bytes).ok()?;
        Some(bytes)
    }
}

/// The kinds of [`Frame::Refused`] that the client treats differently.
#[derive(Debug, PartialEq)]
enum RefusalKind {
    /// The daemon is pmr 0.1 and does not know the request. Its error gives the user no advice.
    UnknownToVersion01,
    /// The daemon's error can be shown as it is.
    Other,
}

impl RefusalKind {
    /// Classifies a refusal. This is the only place that inspects a refusal's text.
    ///
    /// A refusal has no error code on the wire. A `Pong` would show that the daemon is pmr 0.1, but
    /// not why it refused. Matching the text is reliable here because that release's text is
    /// fixed, and later releases always add a next step to the same message.
    fn of(refusal: &Error) -> Self {
        const UNKNOWN_REQUEST: &str = "cannot understand the request: unknown variant";

        if refusal.cause.starts_with(UNKNOWN_REQUEST) && refusal.next_step.is_none() {
            Self::UnknownToVersion01
        } else {
            Self::Other
        }
    }
}

/// Returns the error to show the user for a refusal.
fn error_for_refusal(refusal: Error) -> Error {
    match RefusalKind::of(&refusal) {
        // Version 0.1 has no keeper, so `pmr update` cannot replace that daemon.
        RefusalKind::UnknownToVersion01 => Error::new(
            "the daemon is pmr 0.1, which has no such request and cannot be updated in place",
        )
        .next("Run `pmr save && pmr kill && pmr resurrect`, which restarts the apps this once"),
        RefusalKind::Other => refusal,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unknown_request_without_advice_is_from_version_0_1() {
        let unknown = Error::new("cannot understand the request: unknown variant `update`");
        assert_eq!(RefusalKind::of(&unknown), RefusalKind::UnknownToVersion01);
        assert_eq!(RefusalKind::of(&unknown.next("Run `pmr update`")), RefusalKind::Other);
        assert_eq!(RefusalKind::of(&Error::new("no such app")), RefusalKind::Other);
    }
}
