//! A client that has come while no daemon gets as far as serving it. The keeper answers in its place.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::time::Duration;

use pmr_core::Error;
use pmr_core::protocol::{Envelope, Frame, Request, check_peer_user};

const PATIENCE: Duration = Duration::from_millis(500);

/// Dropping it has the client ask again.
pub(super) struct FallbackClient(UnixStream);

impl FallbackClient {
    pub(super) fn accept(control: &UnixListener) -> Option<Self> {
        control.accept().ok().map(|(stream, _)| Self(stream))
    }

    /// The request's ticket and binary, if it is for an update. That is short, and sent in one piece.
    pub(super) fn asks_for_update(&mut self) -> Option<(u64, PathBuf)> {
        check_peer_user(&self.0).ok()?;
        self.0.set_read_timeout(Some(PATIENCE)).ok()?;
        let mut line = [0; 8 << 10];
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
