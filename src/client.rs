//! The client's end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};

use interprocess::local_socket::{GenericFilePath, Stream, prelude::*};
use nix::unistd::geteuid;

use crate::home::Home;
use crate::protocol::{Envelope, Frame, Request, VERSION};
use crate::{Context, Error, Result};

/// A connection to the daemon, good for one request.
pub struct Client {
    stream: BufReader<Stream>,
}

impl Client {
    /// Returns `None` if no daemon runs in `home`.
    pub fn connect(home: &Home) -> Result<Option<Self>> {
        let connect =
            |path: &std::path::Path| Stream::connect(path.to_fs_name::<GenericFilePath>()?);
        let stream = match home.with_socket_path(connect) {
            Ok(stream) => stream,
            Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                return Ok(None);
            }
            Err(e) => {
                return Err(Error::new(format!("cannot reach {}: {e}", home.socket().display()))
                    .next("Run pmr as the user who owns that folder, or set PMR_HOME"));
            }
        };
        // Requests carry our environment, which a stranger's socket must not get.
        let owner = stream.peer_creds().cannot("identify the daemon")?.euid();
        if !geteuid().is_root() && owner != Some(geteuid().as_raw()) {
            return Err(Error::new(format!(
                "the daemon in {} is another user's",
                home.root().display()
            ))
            .next("Run pmr as that user, or set PMR_HOME to a folder of your own"));
        }
        Ok(Some(Self { stream: BufReader::new(stream) }))
    }

    pub fn send(&mut self, request: &Request) -> Result<()> {
        let mut line = serde_json::to_vec(&Envelope { protocol: VERSION, request })
            .cannot("encode the request")?;
        line.push(b'\n');
        match self.stream.get_mut().write_all(&line) {
            // The daemon hung up early, and has left a refusal that says why.
            Err(e) if e.kind() == ErrorKind::BrokenPipe => Ok(()),
            sent => sent.cannot("send the request"),
        }
    }

    /// The next frame, or `None` once the daemon has closed the connection. A refusal is an error.
    pub fn receive(&mut self) -> Result<Option<Frame>> {
        let mut line = Vec::new();
        match self.stream.read_until(b'\n', &mut line) {
            Err(e) if e.kind() == ErrorKind::ConnectionReset => return Ok(None),
            read => read.cannot("read the daemon's answer")?,
        };
        if line.last() != Some(&b'\n') {
            return Ok(None);
        }
        match serde_json::from_slice(&line).cannot("understand the daemon's answer")? {
            Frame::Refused(error) => Err(error),
            frame => Ok(Some(frame)),
        }
    }

    /// The bytes that follow a [`Frame::Output`].
    pub fn receive_bytes(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.stream.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}
