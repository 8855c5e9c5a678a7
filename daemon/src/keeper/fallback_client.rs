//! A client that the keeper answers itself, because no daemon manages to start.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::time::Duration;

use pmr_core::Error;
use pmr_core::protocol::{Envelope, Frame, Request, check_peer_user};

const READ_TIMEOUT: Duration = Duration::from_millis(500);
const MAX_REQUEST_BYTES: usize = 8 << 10;

/// Dropping this closes the connection, and the client then repeats its request.
pub(super) struct FallbackClient(UnixStream);

impl FallbackClient {
    pub(super) fn accept(control: &UnixListener) -> Option<Self> {
        control.accept().ok().map(|(stream, _)| Self(stream))
    }

    /// Returns the ticket and the new binary if the client asks for an update. Such a request is
    /// short and is sent in one write, so one read is enough.
    pub(super) fn read_update_request(&mut self) -> Option<(u64, PathBuf)> {
        check_peer_user(&self.0).ok()?;
        self.0.set_read_timeout(Some(READ_TIMEOUT)).ok()?;
        let mut line = [0; MAX_REQUEST_BYTES];
        let length = self.0.read(&mut line).ok()?;
        match serde_json::from_slice(&line[..length]).ok()? {
            Envelope { ticket, request: Request::Update { binary }, .. } => Some((ticket?, binary)),
            _ => None,
        }
    }

    pub(super) fn refuse(mut self, error: Error) {
        let refusal = serde_json::to_string(&Frame::Refused(error)).unwrap_or_default();
        let _ = self.0.write_all((refusal + "\n").as_bytes());
    }
}
